//! `skillwall run` with a running agent.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process};
use skillwall_lab::step::{DONE, EPERM, RAN, Step};
use skillwall_lab::{Lab, MEMBER, NOBODY, Probe, Ran, TcpServer, eventually, policy};

use crate::{NO_RULES, at, count_events, is_alive};

#[test]
fn the_exit_code_is_the_commands_own_or_says_why_it_did_not_run() {
    let lab = Lab::with(&policy(&[
        "exec: { path: denied }, verdict: deny",
        "exec: { args_regex: '^--forbidden' }, verdict: deny",
        "exec: { path: held }, verdict: pending_approval",
    ]));
    fs::write(lab.path("data"), "").unwrap();
    for (command, code, message) in [
        (&["sh", "-c", "exit 3"][..], 3, ""),
        (&["sh", "-c", "kill -TERM $$"], 143, ""),
        (&["sh", "-c", "kill -KILL $$"], 137, ""),
        (&[&lab.install_probe("denied")], 126, "denied: skill \"s\" tried to run"),
        (&[&lab.path("probe"), "--forbidden"], 126, "denied: "),
        (&[&lab.install_probe("held")], 75, "held for approval a-"),
        (&["no-such-program"], 127, "command not found"),
        (&[&lab.path("data")], 126, "Permission denied"),
    ] {
        let ran = lab.run(command).failed(code, message);
        assert_eq!(ran.stdout, "");
        assert_eq!(lab.json(&["runs"]).pop().unwrap()["exit_code"], code);
    }
    lab.cli(&["run", "--skill", "s", "--user", "no-such-user", "--", "true"])
        .failed(125, "no user");
}

#[test]
fn the_command_has_no_privileges() {
    let lab = Lab::with(&policy(NO_RULES));
    let show = ["--", "cat", "/proc/self/status"];
    let as_root = |flags: &[&str]| lab.command(&[&["run", "--skill", "s"], flags, &show].concat());
    let mut by_sudo = as_root(&[]);
    by_sudo.env("SUDO_UID", "61001");
    let by_member = lab.command_as(MEMBER, &[&["run", "--skill", "s"][..], &show].concat());
    for (mut command, uid) in [
        (as_root(&[]), NOBODY),
        (by_sudo, 61_001),
        (as_root(&["--user", "61002"]), 61_002),
        (as_root(&["--user", "0"]), 0),
        (by_member, MEMBER),
    ] {
        let status = Ran::of(&mut command).succeeded().stdout;
        let none = ["CapPrm", "CapEff", "CapInh", "CapAmb"].map(|set| format!("{set}:\t{:016}", 0));
        let ids = ["Uid", "Gid"].map(|kind| format!("{kind}:{}", format!("\t{uid}").repeat(4)));
        for line in
            none.iter().chain(&ids).map(String::as_str).chain(["NoNewPrivs:\t1", "Seccomp:\t2"])
        {
            assert!(status.lines().any(|it| it == line), "no {line:?} in\n{status}");
        }
    }
    Ran::of(&mut lab.command_as(MEMBER, &["run", "--skill", "s", "--user", "0", "--", "true"]))
        .failed(125, "only root may pass --user");
}

#[test]
fn a_command_cannot_leave_its_cgroup_or_command_the_agent() {
    let lab = Lab::with(&policy(NO_RULES));
    let elsewhere = lab.cgroup_root.join("elsewhere");
    fs::create_dir(&elsewhere).unwrap();
    let skillwall = lab.path("skillwall");
    for (user, script, message) in [
        ("65534", format!("echo 0 > {}/cgroup.procs", elsewhere.display()), "Permission denied"),
        ("0", format!("echo 0 > {}/cgroup.procs", elsewhere.display()), "Read-only"),
        ("0", format!("rm {}", lab.path("pins/links/connect4")), "Read-only"),
        ("0", format!("{skillwall} skill mode s allow"), "inside a run"),
        ("0", format!("{skillwall} status"), "inside a run"),
        ("65534", format!("{skillwall} reload"), "inside a run"),
    ] {
        let ran = lab.cli(&["run", "--skill", "s", "--user", user, "--", "sh", "-c", &script]);
        assert!(ran.code != 0 && ran.stderr.contains(message), "{script}: {ran:#?}");
    }
    let status = ["run", "--skill", "s", "--", &skillwall, "status"];
    Ran::of(&mut lab.command_as(MEMBER, &status)).failed(1, "inside a run");
}

#[test]
fn a_member_of_the_launch_group_launches_under_policy_and_nobody_else_does() {
    let lab = Lab::with(&policy(&[
        "egress: { ports: 80 }, verdict: allow",
        "exec: { path: denied }, verdict: deny",
    ]));
    let server = TcpServer::echo("127.0.0.1:80");
    let mut probe = Probe::start(
        &mut lab.command_as(MEMBER, &["run", "--skill", "s", "--", &lab.path("probe")]),
    );
    assert_eq!(probe.attempt(Step::Connect(server.address)), DONE);
    assert_eq!(probe.attempt(Step::Connect(at("127.0.0.1:81"))), EPERM);
    probe.finish().failed(0, "tried to connect to 127.0.0.1:81");

    let as_user = |user, arguments: &[&str]| Ran::of(&mut lab.command_as(user, arguments));
    as_user(MEMBER, &["run", "--skill", "s", "--", &lab.install_probe("denied")])
        .failed(126, "denied");
    as_user(MEMBER, &["status"]).succeeded();
    for verb in
        [&["reload"][..], &["skill", "mode", "s", "block"], &["events"], &["spend", "r", "1"]]
    {
        as_user(MEMBER, verb).failed(1, "only root may");
    }
    as_user(NOBODY, &["run", "--skill", "s", "--", "true"]).failed(125, "launch group");
}

#[test]
fn stdio_the_directory_and_signals_are_passed_on() {
    let lab = Lab::with(&policy(NO_RULES));
    let script = "trap 'echo caught; exit 7' USR1; read line; echo \"$line $PWD $SKILLWALL_RUN_ID\"; \
        while :; do sleep 0.05; done";
    let mut command =
        lab.command(&["run", "--skill", "s", "--run-id", "r", "--", "sh", "-c", script]);
    let mut wrapper = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    wrapper.stdin.take().unwrap().write_all(b"hello\n").unwrap();
    let mut lines = BufReader::new(wrapper.stdout.take().unwrap()).lines().map(Result::unwrap);
    assert_eq!(lines.next().unwrap(), format!("hello {} r", lab.path("").trim_end_matches('/')));
    kill_process(Pid::from_child(&wrapper), Signal::USR1).unwrap();
    assert_eq!(lines.next().unwrap(), "caught");
    assert_eq!(wrapper.wait().unwrap().code(), Some(7));
}

#[test]
fn when_the_command_ends_its_leftovers_are_killed_and_its_cgroup_is_removed() {
    let lab = Lab::with(&policy(NO_RULES));
    let script = "cat /proc/self/cgroup; (setsid sleep 1000 >/dev/null 2>&1 & echo $!)";
    let ran =
        lab.cli(&["run", "--skill", "s", "--run-id", "r", "--", "sh", "-c", script]).succeeded();
    let root = lab.cgroup_root.file_name().unwrap().display();
    assert!(ran.stdout.contains(&format!("/{root}/s/r\n")), "{ran:#?}");
    let daemon = ran.stdout.lines().last().unwrap().parse().unwrap();
    eventually("the daemon is dead", || !is_alive(daemon));
    assert!(!lab.cgroup_root.join("s").exists());
    assert_eq!(lab.metric("runs_active"), 0.0);
}

#[test]
fn if_the_wrapper_is_killed_the_run_stays_governed_and_is_cleaned_up() {
    let lab = Lab::with(&policy(NO_RULES));
    let mut probe = lab.probe();
    assert_eq!(probe.attempt(Step::exec("/bin/sh", &["-c", "sleep 1000 2>/dev/null &"])), RAN);
    probe.kill_wrapper();
    assert_eq!(probe.attempt(Step::Connect(at("127.0.0.1:80"))), EPERM);
    assert_eq!(
        (lab.metric("runs_active"), count_events(&lab, &["--skill", "s", "--verdict", "deny"])),
        (1.0, 1)
    );
    drop(probe);
    eventually("the run is cleaned up", || !lab.cgroup_root.join("s").exists());
    assert_eq!(lab.json(&["runs"])[0]["active"], false);
}

#[test]
fn a_denial_line_gives_a_rule_that_permits_the_action() {
    let mut rules = vec![
        "id: no-force, label: not by force, exec: { args_regex: force }, verdict: deny".to_owned(),
    ];
    let lab = Lab::with(&policy(&rules));
    let server = TcpServer::echo("[::1]:80");
    let steps = [
        Step::Connect(server.address),
        Step::exec(&lab.install_probe("a [tool]"), &["--force", "\x1b[2J'\""]),
    ];
    let mut probe = lab.probe();
    assert_eq!(probe.perform(Step::Repeat(20, steps[0].clone().into())), 0);
    assert_eq!(probe.attempt(steps[1].clone()), crate::KILLED);
    let stderr = probe.finish().stderr;
    let lines: Vec<_> = stderr.lines().collect();
    assert!(lines.len() == 3 && !stderr.contains('\x1b'), "{stderr}");
    assert!(
        lines[0].contains(
            "skill \"s\" tried to connect to [::1]:80 (tcp); policy \"p\": no rule matched"
        )
    );
    assert!(lines[1].contains("rule \"no-force\" of policy \"p\": not by force"));
    assert!(lines[2].contains("20 times"));

    let suggested =
        |line: &&str| line.split_once("the rule { ").unwrap().1.trim_end_matches(" }").to_owned();
    rules.extend(lines[..2].iter().map(suggested));
    lab.reload(&policy(&rules));
    let mut probe = lab.probe();
    assert_eq!(steps.map(|step| probe.attempt(step)), [DONE, RAN]);
    assert_eq!(
        probe.attempt(Step::exec(&lab.path("a [tool]"), &["--force", "more"])),
        crate::KILLED
    );
}

#[test]
fn no_name_escapes_its_directory_or_collides_with_a_cgroup_file() {
    let lab = Lab::with(&policy(NO_RULES).replace("name: s", "name: cgroup.procs"));
    for name in ["..", "../x", "a/b", ".self-test", ""] {
        lab.cli(&["run", "--skill", name, "--", "true"]).failed(2, "skill name");
        lab.cli(&["run", "--skill", "s", "--run-id", name, "--", "true"]).failed(2, "run id");
    }
    lab.cli(&["run", "--skill", "cgroup.procs", "--run-id", "cpu.stat", "--", "true"]).succeeded();

    // The agent does not rely on its client for that.
    let mut stream = std::os::unix::net::UnixStream::connect(lab.path("control.sock")).unwrap();
    writeln!(
        stream,
        r#"{{"version":1,"request":{{"launch":{{"skill":"../x","run":null,"session":null}}}}}}"#
    )
    .unwrap();
    assert!(std::io::read_to_string(stream).unwrap().contains("may hold only"));
}
