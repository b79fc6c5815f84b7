//! Rules by program and by arguments, and the ways around them that must not work.

use std::fs;
use std::os::unix::fs::{chown, symlink};

use skillwall_lab::step::{Launcher, RAN, Step, ended_by};
use skillwall_lab::{Lab, NOBODY, policy};

use crate::{KILLED, refusal};

/// A lab with a copy of the probe under each name, in directories that the skill owns.
fn lab_with(programs: &[&str], policy: impl Fn(&Lab) -> String) -> Lab {
    let mut lab = Lab::default();
    for name in programs {
        let path = lab.install_probe(name);
        chown(std::path::Path::new(&path).parent().unwrap(), Some(NOBODY), None).unwrap();
    }
    lab.write_policy(&policy(&lab));
    lab.start(&[]);
    lab
}

/// Only the probe, and what is under `ok`.
fn allow_list(lab: &Lab) -> String {
    let paths = format!("'{}', '{}/**'", lab.path("probe"), lab.path("ok"));
    let allow = format!("priority: 1, exec: {{ path: [{paths}] }}, verdict: allow");
    policy(&[allow.as_str(), "priority: 2, stage: exec, verdict: deny"])
}

fn deny_list(lab: &Lab) -> String {
    policy(&[format!("exec: {{ path: ['{}/*', named] }}, verdict: deny", lab.path("bad"))])
}

/// An ELF file with no code at its entry point, so that any attempt to run it ends in SIGSEGV.
fn program_that_faults(probe: &[u8]) -> Vec<u8> {
    let mut file = probe[..64].to_vec();
    file[16..18].copy_from_slice(&2_u16.to_ne_bytes()); // An executable at a fixed address,
    file[24..32].copy_from_slice(&0x50_0000_u64.to_ne_bytes()); // which starts where nothing is,
    file[32..40].copy_from_slice(&64_u64.to_ne_bytes());
    file[56..58].copy_from_slice(&1_u16.to_ne_bytes()); // and has one read-only segment.
    file.extend([1_u32, 4].map(u32::to_ne_bytes).concat());
    file.extend([0, 0x40_0000, 0x40_0000, 120, 120, 0x1000_u64].map(u64::to_ne_bytes).concat());
    file
}

#[test]
fn a_denied_program_never_runs_an_instruction() {
    let mut lab = Lab::default();
    let path =
        lab.install_bytes(program_that_faults(&fs::read(lab.path("probe")).unwrap()), "faults");
    let other = lab.install(path.as_ref(), "named");
    lab.write_policy(&policy(&[
        "exec: { path: named }, verdict: deny",
        "exec: { args_regex: stop }, verdict: deny",
    ]));
    for flags in [&[][..], &["--exec-backend", "kill"]] {
        lab.start(flags);
        let mut probe = lab.probe();
        assert_eq!(probe.attempt(Step::exec(&path, &[])), ended_by(libc::SIGSEGV));
        assert_eq!(probe.attempt(Step::exec(&path, &["stop"])), KILLED);
        let by_path = if flags.is_empty() { refusal(&lab) } else { KILLED };
        assert_eq!(probe.attempt(Step::exec(&other, &["a b", "c"])), by_path);
        let event = lab.json(&["events", "--verdict", "deny"]).pop().unwrap();
        assert_eq!(
            (&event["exe"], &event["argv"]),
            (&other.as_str().into(), &[&other, "a b", "c"].into())
        );
        drop(probe);
        lab.stop_agent(rustix::process::Signal::TERM);
    }
}

#[test]
fn a_deny_list_judges_the_real_file() {
    let lab = lab_with(&["bad/tool", "bad/gone", "bad/buried", "ok/tool", "ok/named"], deny_list);
    let (bad, denied) = (lab.path("bad/tool"), refusal(&lab));
    symlink(&bad, lab.path("ok/link")).unwrap();
    fs::write(lab.path("ok/mounted"), "").unwrap();
    rustix::mount::mount_bind(lab.path("ok/named"), lab.path("ok/mounted")).unwrap();

    let mut probe = lab.probe();
    assert_eq!(probe.attempt(Step::exec(&lab.path("ok/tool"), &[])), RAN);
    assert_eq!(probe.attempt(Step::exec_by(Launcher::Descriptor, &lab.path("ok/tool"), &[])), RAN);
    for step in [
        Step::exec(&bad, &[]),
        Step::exec(&lab.path("ok/named"), &[]),
        Step::exec(&lab.path("ok/link"), &[]),
        Step::exec(&lab.path("ok/mounted"), &[]),
        Step::exec("ok/../bad//./tool", &[]),
        Step::exec(&format!("/proc/self/root{bad}"), &[]),
        Step::exec_by(Launcher::Descriptor, &bad, &[]),
        Step::exec_by(Launcher::Memory, &bad, &[]),
        Step::exec_by(Launcher::Deleted, &lab.path("bad/gone"), &[]),
        Step::exec_by(Launcher::DeepLink, &lab.path("bad/buried"), &[]),
    ] {
        assert_eq!(probe.attempt(step.clone()), denied, "{step:?}");
    }
}

#[test]
fn an_allow_list_admits_nothing_that_it_cannot_name() {
    let long = format!("ok/{}tool", format!("{}/", "d".repeat(200)).repeat(19));
    let lab = lab_with(&["bad/tool", "ok/tool", "ok/buried", "okay/tool", &long], allow_list);
    let denied = refusal(&lab);
    symlink(lab.path("bad/tool"), lab.path("ok/link")).unwrap();
    symlink(lab.path("ok/tool"), lab.path("bad/link")).unwrap();

    let mut probe = lab.probe();
    for name in ["ok/tool", "bad/link", &long] {
        assert_eq!(probe.attempt(Step::exec(&lab.path(name), &[])), RAN, "{name}");
    }
    for step in [
        Step::exec(&lab.path("ok/link"), &[]),
        Step::exec(&lab.path("okay/tool"), &[]),
        Step::exec_by(Launcher::Memory, &lab.path("ok/tool"), &[]),
        Step::exec_by(Launcher::DeepLink, &lab.path("ok/buried"), &[]),
    ] {
        assert_eq!(probe.attempt(step.clone()), denied, "{step:?}");
    }
}

#[test]
fn the_loader_does_not_carry_a_denied_program() {
    let maps = fs::read_to_string("/proc/self/maps").unwrap();
    let loader = maps.split_whitespace().find(|word| word.contains("/ld-")).unwrap();
    let lab = lab_with(&["bad/tool"], |_| policy(crate::NO_RULES));
    let through_loader = Step::exec(loader, &[&lab.path("bad/tool")]);
    let mut probe = lab.probe();
    assert_eq!(probe.attempt(through_loader.clone()), RAN);

    lab.reload(&deny_list(&lab));
    assert_eq!(probe.attempt(through_loader.clone()), refusal(&lab));
    lab.reload(&allow_list(&lab).replace("path: [", &format!("path: ['{loader}', ")));
    assert_eq!(probe.attempt(through_loader), refusal(&lab));
    assert!(probe.finish().stderr.contains("the dynamic loader was run as a program"));
}

#[test]
fn a_script_matches_by_its_own_path_or_by_its_interpreter() {
    let lab = lab_with(&["bad/shell", "ok/shell"], deny_list);
    let script =
        |name, interpreter: &str| lab.install_bytes(format!("#!{}\n", lab.path(interpreter)), name);
    let (both_ok, bad_script) = (script("ok/a", "ok/shell"), script("bad/b", "ok/shell -x"));
    let (bad_shell, both_bad) = (script("ok/c", "bad/shell"), script("bad/d", "bad/shell"));
    let on_bad_script = script("ok/e", "bad/b");
    symlink(&bad_script, lab.path("ok/link")).unwrap();
    symlink(&both_bad, lab.path("ok/other-link")).unwrap();
    let denied = refusal(&lab);

    let mut probe = lab.probe();
    assert_eq!(probe.attempt(Step::exec(&both_ok, &[])), RAN);
    for path in [&bad_script, &bad_shell, &on_bad_script, &lab.path("ok/link"), "bad/b"] {
        assert_eq!(probe.attempt(Step::exec(path, &[])), denied, "{path}");
    }
    assert_eq!(lab.json(&["events", "--verdict", "deny"])[0]["script"], bad_script);

    lab.reload(&allow_list(&lab));
    for path in [&both_ok, &bad_script, &bad_shell] {
        assert_eq!(probe.attempt(Step::exec(path, &[])), RAN, "{path}");
    }
    for path in [&both_bad, &lab.path("ok/other-link")] {
        assert_eq!(probe.attempt(Step::exec(path, &[])), denied, "{path}");
    }

    lab.reload(&policy(&["exec: { path: b, args_regex: '^--force$' }, verdict: deny"]));
    assert_eq!(probe.attempt(Step::exec(&bad_script, &["--force"])), KILLED);
    assert_eq!(probe.attempt(Step::exec(&bad_script, &["--gently"])), RAN);
}

#[test]
fn padding_hides_no_argument() {
    let lab = lab_with(&["ok/rm"], |_| {
        policy(&["exec: { path: rm, args_regex: '(^| )-[a-zA-Z]*[rR].* /etc$' }, verdict: deny"])
    });
    let (rm, padding) = (lab.path("ok/rm"), "x\n".repeat(65_000));
    let padded = |first, last| [&[first][..], &[padding.as_str(); 12], &[last]].concat();
    let mut probe = lab.probe();
    for (arguments, outcome) in [
        (vec!["-rf", "/etc"], KILLED),
        (vec!["-f", "/etc"], RAN),
        (vec!["-rf", "/etc/x"], RAN),
        (vec![], RAN),
        (vec![&padding, "", "-R", "/etc"], KILLED),
        (padded("-r", "/etc"), KILLED),
        (padded("-f", "/etc"), RAN),
    ] {
        assert_eq!(probe.attempt(Step::exec(&rm, &arguments)), outcome, "{:?}", arguments.last());
    }
    assert_eq!(lab.json(&["events", "--verdict", "deny"]).pop().unwrap()["argv_truncated"], true);
}

#[test]
fn a_match_is_found_at_every_offset_of_a_long_command_line() {
    let lab = lab_with(&["ok/rm"], |_| {
        policy(&["exec: { args_regex: '-rf /(etc|usr)x{3}( |$)' }, verdict: deny"])
    });
    // Near misses, so that the kernel has seen all but the last steps of a match.
    let (rm, padding) = (lab.path("ok/rm"), "-rf /etcxx -rf /usr ".repeat(110));
    let mut probe = lab.probe();
    for len in (225..260).chain(1005..1030).chain(2035..2050) {
        let mut start = |word, rest| probe.attempt(Step::exec(&rm, &[&padding[..len], word, rest]));
        assert_eq!(start("-rf /etcxxx", &padding[..len % 70]), KILLED, "{len}");
        assert_eq!(start("-rf /etcxxxx", &padding[..len % 70]), RAN, "{len}");
    }
}

#[test]
fn a_literal_path_covers_what_it_resolves_to() {
    let lab = lab_with(&["real/tool-1.2", "real/other"], |lab| {
        symlink(lab.path("real/tool-1.2"), lab.path("tool")).unwrap();
        policy(&[format!("exec: {{ path: '{}' }}, verdict: deny", lab.path("tool"))])
    });
    let mut probe = lab.probe();
    assert_eq!(probe.attempt(Step::exec(&lab.path("real/tool-1.2"), &[])), refusal(&lab));
    assert_eq!(probe.attempt(Step::exec(&lab.path("real/other"), &[])), RAN);
}
