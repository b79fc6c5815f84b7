//! skillwall with real programs and at full size: what the guests of `cargo xtask vm` lack.

use std::fs::File;
use std::io::{Read, Write};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use firewall_common::state::PASS_SLOTS;
use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, kill_process, waitid};
use rustix::pty::{OpenptFlags, ioctl_tiocgptpeer, openpt, unlockpt};
use skillwall_lab::step::{DONE, Step};
use skillwall_lab::{Lab, Ran, TcpServer, policy};

#[test]
fn curl_and_python_reach_only_what_is_allowed() {
    let lab = Lab::with(&policy(&["egress: { to: 127.0.0.1, ports: 80 }, verdict: allow"]));
    let [allowed, denied] = ["127.0.0.1:80", "127.0.0.1:81"].map(|address| {
        TcpServer::serve(address, |stream, _| {
            drop(stream.write_all(b"HTTP/1.0 200 OK\r\nContent-Length: 2\r\n\r\nhi"))
        })
    });
    let fetch = "import sys, urllib.request as r; print(r.build_opener(r.ProxyHandler({})).open(sys.argv[1]).read().decode(), end='')";
    for (client, code) in
        [(&["curl", "-sS", "--noproxy", "*"][..], 7), (&["python3", "-c", fetch], 1)]
    {
        assert_eq!(lab.run(&[client, &["http://127.0.0.1:80/"]].concat()).succeeded().stdout, "hi");
        lab.run(&[client, &["http://127.0.0.1:81/"]].concat())
            .failed(code, "connect to 127.0.0.1:81");
    }
    assert_eq!((allowed.connections(), denied.connections()), (2, 0));
    let denials = lab.json(&["events", "--verdict", "deny"]);
    assert_eq!(denials[0]["exe"], "/usr/bin/curl");
    assert!(denials[1]["exe"].as_str().unwrap().starts_with("/usr/bin/python3."));

    // Threads, child processes and the sorting of addresses need no rule, and raise no alarm.
    let ordinary = "import multiprocessing as m, socket, subprocess, threading as t
t.Thread(target=subprocess.run, args=[['true']]).start(); m.Pool(2).map(abs, [1]); socket.getaddrinfo(None, 9)";
    assert_eq!(lab.run(&["python3", "-c", ordinary]).succeeded().stderr, "");
}

#[test]
fn an_old_connection_is_still_judged_after_later_ones_have_taken_its_pass() {
    let rules = ["egress: { ports: 80 }, verdict: allow", "egress: { ports: 81 }, verdict: allow"];
    let lab = Lab::with(&policy(&rules));
    let (server, mut probe) = (TcpServer::echo("[::]:80"), lab.probe());
    let [used, idle] =
        ["127.0.0.1:80", "[::1]:80"].map(|to| probe.perform(Step::Open(to.parse().unwrap())));
    let refused = Step::Connect("127.0.0.1:81".parse().unwrap());
    probe.perform(Step::Repeat(4 * PASS_SLOTS as u64, refused.into()));
    assert_eq!(probe.echo(used), DONE);
    lab.reload(&policy(&rules[1..]));
    server.wait_for_ends(2);
    assert!(probe.echo(used).is_err() && probe.echo(idle).is_err());
    assert_eq!(lab.decisions("egress", "deny"), 2);
}

#[test]
fn a_name_in_a_rule_means_the_program_that_a_shell_would_start() {
    let lab = Lab::with(&policy(&[
        "exec: { path: python3 }, verdict: deny",
        "exec: { path: /bin/rm, args_regex: -r }, verdict: deny",
    ]));
    let script =
        "mkdir d; rm -r d; python3 -c 'print(1)'; env python3 -V; echo d | xargs rm -r; ls -d d";
    assert_eq!(lab.run(&["sh", "-c", script]).succeeded().stdout, "d\n");
}

#[test]
fn a_script_is_recognized_on_overlayfs() {
    let lab = Lab::with(&policy(&["exec: { path: denied }, verdict: deny"]));
    std::fs::create_dir(lab.path("layer")).unwrap();
    let layers = std::ffi::CString::new(format!("lowerdir=/usr:{}", lab.path("layer"))).unwrap();
    rustix::mount::mount("overlay", "/usr", "overlay", rustix::mount::MountFlags::RDONLY, &*layers)
        .unwrap();
    let [allowed, denied] =
        ["allowed", "denied"].map(|name| lab.install_bytes("#!/bin/sh\n", name));
    lab.run(&[&allowed]).succeeded();
    lab.run(&[&denied]).failed(126, "denied");
}

#[test]
fn a_thousand_skills_run_at_once_and_a_full_registry_harms_none() {
    let skills: Vec<_> = (0..1000).map(|n| format!("{{ name: s{n} }}")).collect();
    let rule = "skill_name_glob: '*7', exec: { path: ls }, verdict: deny";
    let lab = Lab::with(&policy(&[rule]).replace("{ name: s }", &skills.join(",")));
    let (gate, opener) = std::io::pipe().unwrap();
    let launch = |n| {
        let mut command =
            lab.command(&["run", "--skill", &format!("s{n}"), "--", "sh", "-c", "read _; ls"]);
        command
            .stdin(gate.try_clone().unwrap())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .unwrap()
    };
    let wrappers: Vec<_> = (0..1000).map(launch).collect();
    skillwall_lab::eventually("all are running", || lab.metric("runs_active") == 1000.0);
    for n in 0..1024 {
        lab.cli(&["run", "--skill", &format!("new{n}"), "--", "true"]).failed(75, "quarantine");
    }
    lab.cli(&["run", "--skill", "one-more", "--", "true"]).failed(125, "the limit of 1024");
    drop(opener);
    for (n, mut wrapper) in wrappers.into_iter().enumerate() {
        assert_eq!(wrapper.wait().unwrap().success(), n % 10 != 7, "s{n}");
    }
}

#[test]
fn idle_http_connections_do_not_use_up_the_agents_files() {
    let lab = Lab::with(&policy::<&str>(&[]));
    let few = rustix::process::Rlimit { current: Some(200), maximum: Some(200) };
    rustix::process::prlimit(
        Pid::from_raw(lab.agent_pid() as i32),
        rustix::process::Resource::Nofile,
        few,
    )
    .unwrap();
    let idle: Vec<_> =
        (0..240).map(|_| std::net::TcpStream::connect("127.0.0.1:9477").unwrap()).collect();
    lab.run(&["true"]).succeeded();
    drop(idle);
    assert_eq!(lab.get("/readyz").0, 200);
}

#[test]
fn the_metrics_pass_promtool() {
    let lab = Lab::with(&policy(&["stage: egress, verdict: allow"]));
    lab.run(&["true"]).succeeded();
    std::fs::write(lab.path("metrics"), lab.get("/metrics").1).unwrap();
    let mut promtool =
        Command::new(std::env::var_os("PROMTOOL").unwrap_or_else(|| "promtool".into()));
    Ran::of(promtool.args(["check", "metrics"]).stdin(File::open(lab.path("metrics")).unwrap()))
        .succeeded();
}

#[test]
fn with_json_each_line_of_the_log_is_an_object() {
    let mut lab = Lab::default();
    lab.write_policy(&policy(&["exec: { args_regex: forged }, verdict: deny"]));
    lab.start(&["--json"]);
    lab.run(&["echo", "\nforged"]).failed(126, "denied");
    let lines = Ran { code: 0, stdout: lab.log(), stderr: String::new() }.json_lines();
    assert!(
        lines.iter().any(|line| line["skill"] == "s" && line["verdict"] == "deny"),
        "{lines:?}"
    );
}

#[test]
fn the_command_has_the_terminal_and_its_job_control() {
    let lab = Lab::with(&policy::<&str>(&[]));
    let controller =
        openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC).unwrap();
    unlockpt(&controller).unwrap();
    let terminal = ioctl_tiocgptpeer(
        &controller,
        OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC,
    )
    .unwrap();
    let script = "import os, signal, sys
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
open('/dev/tty', 'w').write('ready')
signal.sigwait([signal.SIGINT])
sys.exit(40 + os.isatty(0) + 2 * bool(signal.sigtimedwait([signal.SIGINT], 0.3)))";
    let mut command = lab.command(&["run", "--skill", "s", "--", "python3", "-c", script]);
    // SAFETY: the closure makes system calls only.
    unsafe {
        command.stdin(terminal).pre_exec(|| {
            rustix::process::setsid()?;
            Ok(rustix::process::ioctl_tiocsctty(rustix::stdio::stdin())?)
        })
    };
    let (mut wrapper, mut controller) = (command.spawn().unwrap(), File::from(controller));
    controller.read_exact(&mut [0; 5]).unwrap();
    controller.write_all(b"\x03").unwrap();
    assert_eq!(wrapper.wait().unwrap().code(), Some(41), "one SIGINT, on a terminal");

    let mut command =
        lab.command(&["run", "--skill", "s", "--", "sh", "-c", "echo; exec sleep 1000"]);
    let mut wrapper = command.process_group(0).stdout(Stdio::piped()).spawn().unwrap();
    wrapper.stdout.take().unwrap().read_exact(&mut [0]).unwrap();
    let pid = Pid::from_child(&wrapper);
    kill_process(pid, Signal::TSTP).unwrap();
    assert!(waitid(WaitId::Pid(pid), WaitIdOptions::STOPPED).unwrap().unwrap().stopped());
    kill_process(pid, Signal::CONT).unwrap();
    kill_process(pid, Signal::TERM).unwrap();
    assert_eq!(wrapper.wait().unwrap().code(), Some(143));
}
