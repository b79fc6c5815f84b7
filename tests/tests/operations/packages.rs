//! Each way to install, and then the main job.

use std::ffi::CString;
use std::fs;
use std::os::unix::net::UnixDatagram;
use std::path::Path;

use rustix::mount::{MountFlags, mount};
use rustix::process::Signal;
use skillwall_lab::step::{DONE, EPERM, RAN, Step};
use skillwall_lab::{DEADLINE, Lab, Ran, TcpServer, eventually, policy, prepared};

use crate::package;

fn main_job(lab: &mut Lab, binary: &Path) {
    let capped = "egress: { ports: 80 }, cost: { per_action_cents: 1 }, cap_cost_cents: 3, verdict: cap_cost";
    lab.use_binary(binary);
    lab.write_policy(&policy(&[capped, "exec: { path: rm }, verdict: deny"]));
    lab.start(&[]);
    let [open, closed] = ["127.0.0.1:80", "127.0.0.1:81"].map(TcpServer::echo);
    let mut probe = lab.probe();
    assert_eq!(probe.perform(Step::Repeat(5, Step::Connect(open.address).into())), 3);
    assert_eq!((probe.attempt(Step::Connect(closed.address)), closed.connections()), (EPERM, 0));
    assert_eq!(probe.attempt(Step::exec("/usr/bin/true", &[])), RAN);
    lab.run(&["rm", &lab.path("hosts")]).failed(126, "denied");

    lab.write_policy(&policy(&["egress: { ports: 81 }, verdict: allow"]));
    lab.signal_agent(Signal::HUP);
    eventually("the policy is reloaded", || {
        lab.metric("policy_reloads_total{result=\"ok\"}") == 1.0
    });
    assert_eq!(
        (probe.attempt(Step::Connect(closed.address)), lab.decisions("egress", "deny")),
        (DONE, 3)
    );
    assert!(lab.get("/").1.contains("<title>skillwall</title>"));
    probe.finish();
    lab.stop_agent(Signal::TERM);
    lab.cli(&["run", "--allow", "127.0.0.1:80", "--user", "no-such-user", "--", "true"])
        .failed(125, "no-such-user");
    lab.cli(&["run", "--allow", "127.0.0.1:80", "--", "true"]).succeeded();
}

/// What is written there from now on stays in the lab.
fn shield(lab: &Lab, directory: &str) {
    let [upper, work] = ["upper", "work"].map(|it| lab.path(&format!("{it}{directory}")));
    [&upper, &work].into_iter().for_each(|it| fs::create_dir_all(it).unwrap());
    let layers =
        CString::new(format!("lowerdir={directory},upperdir={upper},workdir={work}")).unwrap();
    mount("overlay", directory, "overlay", MountFlags::empty(), layers.as_c_str()).unwrap();
}

#[test]
#[ignore = "needs the packages"]
fn the_deb_installs_does_the_main_job_by_its_unit_and_is_removed() {
    let mut lab = Lab::default();
    ["/usr", "/etc", "/var"].into_iter().for_each(|it| shield(&lab, it));
    // So that its scripts find no systemd to talk to.
    lab.replace_directory("/run");
    let shell =
        |lab: &Lab, line: &str| Ran::of(lab.program("sh").args(["-ec", line])).succeeded().stdout;
    shell(
        &lab,
        &format!(
            "dpkg --path-include '*' -i {}; getent group skillwall",
            package(".deb").display()
        ),
    );
    assert!(shell(&lab, "man skillwall-skill-add").contains("ttl"));
    let complete = "source /usr/share/bash-completion/completions/skillwall; COMP_WORDS=(skillwall appro); \
        COMP_CWORD=1; _skillwall skillwall appro skillwall; echo ${COMPREPLY[@]}";
    assert_eq!(shell(&lab, &format!("bash -c '{complete}'")), "approvals approve\n");
    shell(&lab, "test -s /usr/share/skillwall/policy.schema.json");
    let verified =
        Ran::of(lab.program("systemd-analyze").args(["verify", "skillwall.service"])).succeeded();
    assert!(!verified.stderr.contains("skillwall"), "{verified:#?}");

    // The unit's own lines, with the lab's directories added.
    let unit = fs::read_to_string("/usr/lib/systemd/system/skillwall.service").unwrap();
    let line = |key| unit.lines().find_map(|it| it.strip_prefix(key)).unwrap();
    let systemd = UnixDatagram::bind(lab.path("notify")).unwrap();
    systemd.set_read_timeout(Some(DEADLINE)).unwrap();
    let socket = format!("--socket {}", lab.path("control.sock"));
    let start = format!(
        "exec {} {socket} --pin-dir {} --cgroup-root {}",
        line("ExecStart="),
        lab.path("pins"),
        lab.cgroup_root.display()
    );
    lab.start_by(lab.program("sh").args(["-c", &start]).env("NOTIFY_SOCKET", lab.path("notify")));
    let mut said = [0; 7];
    assert_eq!((systemd.recv(&mut said).unwrap(), &said), (7, b"READY=1"));
    assert!(shell(&lab, &format!("{} {socket}", line("ExecReload="))).contains("generation 2"));
    lab.stop_agent(Signal::TERM);
    Ran::of(&mut lab.with_directories("detach")).succeeded();

    main_job(&mut lab, "/usr/bin/skillwall".as_ref());
    shell(&lab, "dpkg --purge skillwall; test ! -e /usr/bin/skillwall; test ! -e /etc/skillwall");
}

#[test]
#[ignore = "needs the packages"]
fn the_static_tarball_does_the_main_job() {
    let mut lab = Lab::default();
    Ran::of(lab.program("tar").args(["--strip-components=1", "-xf"]).arg(package(".tar.gz")))
        .succeeded();
    let binary = lab.path("bin/skillwall");
    assert!(Ran::of(lab.program("ldd").arg(&binary)).stdout.contains("statically linked"));
    assert!(fs::exists(lab.path("share/man/man1/skillwall.1.gz")).unwrap());
    main_job(&mut lab, binary.as_ref());
}

#[test]
#[ignore = "needs a build from a git URL"]
fn what_cargo_installs_from_git_does_the_main_job() {
    main_job(&mut Lab::default(), &prepared("NEXT_RELEASE"));
}
