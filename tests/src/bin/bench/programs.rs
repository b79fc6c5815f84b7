//! Starting programs, in a run and outside any, and a real job.

use std::fs;

use rustix::process::Signal;
use skillwall_lab::step::Step;
use skillwall_lab::{Lab, Ran, policy};

use crate::fixtures::{
    HOST, bare_probe, drain, lab_with, pinned, repeat, rules, script, serve_files,
};
use crate::peers;
use crate::timing::{Contest, OURS, heading};

/// Each applies to the program that is measured, so its arguments are read for all.
fn exec_rules(count: u32) -> String {
    let rule = |n| {
        format!(
            "exec: {{ path: [tool{n}, 'true'], args_regex: '(^| )--flag{n}( |$)' }}, verdict: deny"
        )
    };
    let named =
        format!("egress: {{ to: {} }}, cost: {{ per_action_cents: 0.01 }}, verdict: allow", HOST.1);
    policy(&(0..count).map(rule).chain([named]).collect::<Vec<_>>())
}

fn ordinary() -> Step {
    Step::exec("/bin/true", &["--some", "ordinary", "arguments"])
}

pub fn measure() {
    let lab = lab_with(&exec_rules(10));
    let (mut bare, mut guarded) = (pinned(bare_probe(&lab)), pinned(lab.probe()));
    let text: String = (0..)
        .flat_map(|n| format!("--flags=src/part{n}/file.c ").into_bytes())
        .take(100_000)
        .map(char::from)
        .collect();
    let long = Step::exec("/bin/true", &[&text]);
    heading();
    for (count, work, times, step) in [
        (200, "ordinary arguments", 10, &ordinary()),
        (10, "100 kB of arguments", 3, &long),
        (200, "100 kB of arguments", 3, &long),
    ] {
        lab.reload(&exec_rules(count));
        Contest::of(301, &mut bare, [(OURS, Some(&mut guarded))], |it| repeat(it, times, step))
            .print_ratios(&format!("Spawn with {work}, {count} exec rules"));
    }

    let url = serve_files(&lab);
    publish_sources(&lab);
    let job = format!(
        "set -e; cd $(mktemp -d /tmp/job.XXXXXX); \
         GIT_CONFIG_GLOBAL=/dev/null EMAIL=a git clone -q {url}/project/.git .; \
         for file in *.c; do cc -O2 -c $file; done; cc *.o; ./a.out; rm -rf $PWD"
    );
    let (mut bare, mut guarded, mut peers) =
        (bare_probe(&lab), lab.probe(), peers::probes_by_name(&lab));
    let others = peers.iter_mut().map(|(name, probe)| (*name, probe.as_mut()));
    let others = [(OURS, Some(&mut guarded))].into_iter().chain(others);
    Contest::of(41, &mut bare, others, |it| script(it, &job))
        .print_ratios("`git clone`, then a C build of 21 files");
}

fn publish_sources(lab: &Lab) {
    let project = lab.path("www/project");
    fs::create_dir(&project).unwrap();
    for n in 0..20 {
        let function =
            format!("int part{n}(int n) {{ while (n--) printf(\"%d\", rand()); return n; }}");
        fs::write(
            format!("{project}/part{n}.c"),
            format!("#include <stdio.h>\n#include <stdlib.h>\n{function}\n"),
        )
        .unwrap();
    }
    fs::write(
        format!("{project}/main.c"),
        "int part0(int);\nint main(void) { return part0(0) + 1; }\n",
    )
    .unwrap();
    let publish =
        "git init -q; git add .; git -c user.name=bench -c user.email= commit -qm Start; git gc -q";
    Ran::of(lab.program("sh").current_dir(project).args(["-ec", publish])).succeeded();
}

/// The exec hook sees every process, so this takes turns with no agent at all.
pub fn outside() {
    let mut lab = lab_with(&rules(6, 1));
    let (mut probe, connect) = (pinned(bare_probe(&lab)), Step::Connect(drain(80)));
    let mut is_attached = true;
    heading();
    for (work, times, step) in [("Spawn", 200, ordinary()), ("New TCP connection", 5000, connect)] {
        let measure = |&mut wanted: &mut bool| {
            if wanted && !is_attached {
                lab.start(&[]);
            } else if is_attached && !wanted {
                lab.stop_agent(Signal::TERM);
                Ran::of(&mut lab.with_directories("detach")).succeeded();
            }
            is_attached = wanted;
            // The kernel frees programs and maps a while later.
            std::thread::sleep(std::time::Duration::from_millis(100));
            repeat(&mut probe, times, &step)
        };
        Contest::of(31, &mut false, [(OURS, Some(&mut true))], measure)
            .print_ratios(&format!("{work}, outside any run"));
    }
}
