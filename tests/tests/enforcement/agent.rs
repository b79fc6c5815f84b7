//! The agent is ready only while it enforces, and keeps to its own directories.

use std::fs;

use skillwall_lab::step::{DONE, EPERM, Step};
use skillwall_lab::{Lab, NOBODY, Ran, eventually, policy};

use crate::{NO_RULES, at};

#[test]
fn doctor_and_auto_find_the_back_end_that_really_works() {
    let mut lab = Lab::default();
    let findings = lab.json(&["doctor"]);
    let status_of =
        |check: &str| &findings.iter().find(|it| it["check"] == check).unwrap()["status"];
    for hook in ["connect4", "connect6", "sendmsg4", "sendmsg6", "egress", "ingress", "exec"] {
        assert_eq!(status_of(hook), "ok");
    }
    let backend = if status_of("bpf-lsm") == "ok" { "lsm" } else { "kill" };
    assert_eq!(Lab::required_backend().as_deref().unwrap_or(backend), backend);

    lab.write_policy(&policy(&["exec: { path: denied }, verdict: deny"]));
    if backend == "kill" {
        Ran::of(&mut lab.agent_command(&["--exec-backend", "lsm"]))
            .failed(1, "cannot use --exec-backend lsm");
    }
    lab.start(&["--exec-backend", "auto"]);
    assert_eq!(lab.metric(&format!("enforcing{{backend=\"{backend}\",hook=\"exec\"}}")), 1.0);
    let outcome = lab.probe().attempt(Step::exec(&lab.install_probe("denied"), &[]));
    assert_eq!(outcome, if backend == "lsm" { EPERM } else { crate::KILLED });

    let unprivileged = Ran::of(&mut lab.command_as(NOBODY, &["doctor"]));
    assert!(
        unprivileged.code == 1 && unprivileged.stdout.contains("fix: use sudo"),
        "{unprivileged:#?}"
    );
}

/// Detaches a pinned link behind the agent's back, as `bpftool link detach` would.
fn detach_link(pin: &str) {
    const BPF_OBJ_GET: i32 = 7;
    const BPF_LINK_DETACH: i32 = 34;
    let pin = std::ffi::CString::new(pin).unwrap();
    // SAFETY: each attribute is the start of its command's, and the path outlives the call.
    unsafe {
        let link = libc::syscall(libc::SYS_bpf, BPF_OBJ_GET, &[pin.as_ptr() as u64, 0], 16) as i32;
        assert_eq!(libc::syscall(libc::SYS_bpf, BPF_LINK_DETACH, &link, 4), 0);
        libc::close(link);
    }
}

#[test]
fn an_agent_that_does_not_enforce_is_not_ready_and_launches_nothing() {
    let mut lab = Lab::with(&policy(NO_RULES));
    assert_eq!((lab.get("/readyz").0, lab.get("/healthz").0), (200, 200));
    detach_link(&lab.path("pins/links/connect6"));
    lab.run(&["true"]).failed(125, "not enforcing");
    eventually("the self-test notices", || {
        assert_eq!((lab.get("/readyz").0, lab.get("/healthz").0), (503, 200));
        lab.metric("enforcing{backend=\"cgroup\",hook=\"connect6\"}") == 0.0
    });
    assert_eq!(lab.metric("enforcing{backend=\"cgroup\",hook=\"connect4\"}"), 1.0);
    assert_eq!(lab.cli(&["status"]).code, 1);

    lab.stop_agent(rustix::process::Signal::TERM);
    lab.start(&[]);
    assert_eq!(lab.probe().attempt(Step::Connect(at("[::1]:80"))), EPERM);
    fs::remove_file(lab.path("pins/links/exec_kill")).unwrap();
    assert_eq!(lab.get("/readyz").0, 503);
}

#[test]
fn agents_side_by_side_keep_apart() {
    let first = Lab::with(&policy(NO_RULES));
    let mut strict = first.probe();
    let mut second = Lab::default();
    second.write_policy(&policy(&["stage: egress, verdict: allow"]));
    let with = |flag: &str, value: &str| {
        let command = second.agent_command(&[]);
        let mut arguments: Vec<_> = command.get_args().map(|it| it.to_str().unwrap()).collect();
        let index = arguments.iter().position(|it| *it == flag).unwrap();
        arguments[index + 1] = value;
        second.cli(&arguments)
    };
    with("--state-dir", &first.path("state")).failed(1, "a running agent uses the state directory");
    with("--pin-dir", &first.path("pins")).failed(1, "a running agent uses the pin directory");
    with("--cgroup-root", first.cgroup_root.to_str().unwrap())
        .failed(1, "a running agent uses the cgroup root");
    with("--cgroup-root", first.cgroup_root.join("inner").to_str().unwrap())
        .failed(1, "inside another agent's");
    with("--cgroup-root", &first.path("plain")).failed(1, "not on a cgroup2 file system");

    second.start(&[]);
    let send = Step::SendTo(at("127.0.0.1:9"));
    assert_eq!([strict.attempt(send.clone()), second.probe().attempt(send.clone())], [EPERM, DONE]);
    drop(second);
    assert_eq!(strict.attempt(send), EPERM);
}

#[test]
fn a_cgroup_that_holds_other_processes_is_never_governed() {
    let lab = Lab::default();
    lab.write_policy(&policy(NO_RULES));
    fs::create_dir(&lab.cgroup_root).unwrap();
    let mut bystander =
        skillwall_lab::Probe::start(&mut std::process::Command::new(lab.path("probe")));
    fs::write(lab.cgroup_root.join("cgroup.procs"), bystander.pid().to_string()).unwrap();
    Ran::of(&mut lab.agent_command(&[])).failed(1, "is in use by something else");
    assert_eq!(bystander.attempt(Step::SendTo(at("127.0.0.1:9"))), DONE);
}
