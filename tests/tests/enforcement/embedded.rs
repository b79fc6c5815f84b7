//! `skillwall run` with no agent.

use std::ffi::CString;
use std::fs;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;

use rustix::mount::{MountFlags, UnmountFlags, mount, unmount};
use rustix::process::{Pid, Signal, kill_process};
use rustix::thread::{UnshareFlags, unshare_unsafe};
use skillwall_lab::step::{DONE, EPERM, Step};
use skillwall_lab::{Lab, MEMBER, Probe, Ran, TcpServer, eventually, policy};

use crate::{at, is_alive};

/// The cgroup root of the embedded agent that governs a probe.
fn root_of(probe: &mut Probe) -> PathBuf {
    let cgroups = fs::read_to_string(format!("/proc/{}/cgroup", probe.pid())).unwrap();
    let path = cgroups.lines().find_map(|line| line.strip_prefix("0::/")).unwrap();
    Lab::hierarchy().join(path.split('/').next().unwrap())
}

#[test]
fn with_no_agent_and_no_policy_nothing_runs() {
    let lab = Lab::default();
    let marker = lab.path("marker");
    lab.run(&["touch", &marker]).failed(125, "no agent is listening");
    lab.cli(&["run", "--", "touch", &marker]).failed(125, "nothing was run");
    lab.write_policy("version: 1\npolicies: [{ name: p, rulez: [] }]");
    let with_policy = ["run", "--policy", &lab.path("policy.yaml"), "--", "touch", &marker];
    lab.cli(&with_policy).failed(125, "policy.yaml:2:");
    lab.write_policy("version: 1\npolicies: [{ name: p }]");
    lab.cli(&with_policy).failed(125, "no enabled default policy");
    Ran::of(&mut lab.command_as(MEMBER, &["run", "--allow", "127.0.0.1", "--", "touch", &marker]))
        .failed(125, "needs root");
    assert!(!fs::exists(marker).unwrap());
}

#[test]
fn allow_flags_permit_only_their_destinations_and_leave_nothing_behind() {
    let lab = Lab::default();
    let servers = ["127.0.0.1:80", "[::1]:81", "127.0.1.5:9", "127.0.0.1:81"].map(TcpServer::echo);
    let mut probe =
        lab.probe_with(&["--allow", "127.0.0.1:80", "[::1]:81", "--allow", "127.0.1.0/24"]);
    let root = root_of(&mut probe);
    assert_eq!(
        servers.each_ref().map(|it| probe.attempt(Step::Connect(it.address))),
        [DONE, DONE, DONE, EPERM]
    );
    assert_eq!(servers[3].connections(), 0);
    probe.finish().failed(0, "pass --allow 127.0.0.1:81");
    assert!(!root.exists());
}

#[test]
fn a_policy_file_is_enforced_and_cleaned_up_after_a_killed_wrapper() {
    let lab = Lab::default();
    lab.write_policy(&policy(&["egress: { ports: 52 }, verdict: allow"]));
    let mut probe = lab.probe_with(&["--policy", &lab.path("policy.yaml")]);
    let root = root_of(&mut probe);
    probe.kill_wrapper();
    assert_eq!(probe.attempt(Step::SendTo(at("127.0.0.1:52"))), DONE);
    assert_eq!(probe.attempt(Step::SendTo(at("127.0.0.1:54"))), EPERM);
    drop(probe);
    eventually("the cgroups are gone", || !root.exists());

    lab.cli(&["run", "--policy", &lab.path("policy.yaml"), "--skill", "stranger", "--", "true"])
        .failed(75, "quarantine");
}

#[test]
fn a_run_stays_governed_when_wrapper_and_embedded_agent_are_both_killed() {
    let lab = Lab::default();
    let mut probe = lab.probe_with(&["--allow", "127.0.0.1:52"]);
    let (root, command, wrapper) = (root_of(&mut probe), probe.pid(), probe.wrapper.id());
    let children = fs::read_to_string(format!("/proc/{wrapper}/task/{wrapper}/children")).unwrap();
    let agent = children
        .split_whitespace()
        .map(|pid| pid.parse().unwrap())
        .find(|&pid| pid != command)
        .unwrap();
    probe.kill_wrapper();
    kill_process(Pid::from_raw(agent as i32).unwrap(), Signal::KILL).unwrap();
    eventually("the agent is dead", || !is_alive(agent));

    // Another launch takes long enough for the kernel to drop a link that nothing holds.
    lab.cli(&["run", "--allow", "127.0.0.1", "--", "true"]).succeeded();
    assert_eq!(probe.attempt(Step::SendTo(at("127.0.0.1:54"))), EPERM);
    assert_eq!(probe.attempt(Step::SendTo(at("127.0.0.1:52"))), DONE);
    drop(probe);
    eventually("the command has ended", || !is_alive(command));
    lab.cli(&["run", "--allow", "127.0.0.1", "--", "true"]).succeeded();
    assert!(!root.exists(), "the next embedded agent removes what was abandoned");
}

#[test]
fn a_cgroup_namespace_hides_no_run() {
    let lab = Lab::default();
    let container = lab.cgroup_root.join("pod/container");
    fs::create_dir_all(&container).unwrap();
    let procs = fs::File::options().write(true).open(container.join("cgroup.procs")).unwrap();
    let hierarchy = CString::new(Lab::hierarchy().as_os_str().as_encoded_bytes()).unwrap();
    lab.write_policy(&policy(&[
        "egress: { ports: 52 }, verdict: allow",
        "exec: { args_regex: stop }, verdict: deny",
    ]));
    let mut command = lab.command(&["run", "--policy", "policy.yaml", "--", &lab.path("probe")]);
    // SAFETY: the closure makes system calls only, and shares its descriptors with no thread.
    unsafe {
        command.pre_exec(move || {
            rustix::io::write(&procs, b"0")?;
            unshare_unsafe(UnshareFlags::NEWCGROUP | UnshareFlags::NEWNS)?;
            unmount(&*hierarchy, UnmountFlags::DETACH)?;
            Ok(mount(c"none", &*hierarchy, c"cgroup2", MountFlags::empty(), None)?)
        })
    };
    let mut probe = Probe::start(&mut command);
    assert_eq!(probe.attempt(Step::SendTo(at("127.0.0.1:52"))), DONE);
    assert_eq!(probe.attempt(Step::SendTo(at("127.0.0.1:54"))), EPERM);
    assert_eq!(probe.attempt(Step::exec(&lab.path("probe"), &["stop"])), crate::KILLED);
    drop(probe);
    fs::remove_dir(&container).and_then(|()| fs::remove_dir(lab.cgroup_root.join("pod"))).unwrap();
}
