//! What a run may use of its host: files, variables, ports and other processes.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::Duration;

use skillwall_lab::step::{DONE, EPERM, Step};
use skillwall_lab::{Lab, NOBODY, Ran, TcpServer, eventually, policy};

use crate::{NO_RULES, assert_reset, at, count_events, is_alive, skill_with};

/// Anyone may read and write each, so that only the confinement stands in the way.
fn open_files(paths: &[&str]) {
    for path in paths.iter().map(std::path::Path::new) {
        let directory = path.parent().unwrap();
        fs::create_dir_all(directory).unwrap();
        fs::write(path, "data").unwrap();
        [directory, path]
            .into_iter()
            .for_each(|it| fs::set_permissions(it, fs::Permissions::from_mode(0o777)).unwrap());
    }
}

#[test]
fn a_run_uses_only_the_system_its_own_places_and_what_is_listed() {
    let lab =
        Lab::with(&skill_with("filesystem: { read: [/srv/in], write: [/srv/out] }", NO_RULES));
    ["/srv", "/home"].into_iter().for_each(|path| lab.replace_directory(path));
    let [key, profile, project] =
        ["/home/me/.ssh/key", "/home/me/.profile", "/home/me/project/file"];
    open_files(&[key, profile, project, "/srv/in/file", "/srv/out/file", "/srv/other/file"]);
    let rights = |directory: &str, flags: &[&str], paths: &[&str]| {
        let script =
            "for f; do cat $f >/dev/null && printf r; echo data >>$f && printf w; printf ,; done";
        let mut command = lab.command(
            &[&["run", "--skill", "s"], flags, &["--", "sh", "-c", script, "sh"], paths].concat(),
        );
        Ran::of(command.current_dir(directory)).succeeded().stdout
    };
    let usual = [key, profile, project, "/srv/in/file", "/srv/out/file", "/srv/other/file"];
    assert_eq!(rights("/home/me/project", &[], &usual), ",,rw,r,rw,,");
    for unfit in ["/", "/home", "/home/me", "/home/me/.ssh"] {
        assert_eq!(rights(unfit, &[], &[key, profile, project]), ",,,", "{unfit}");
    }
    assert_eq!(
        rights("/home/me", &["--read", "project", "--write", "/srv/other/file"], &usual),
        ",,r,r,rw,rw,"
    );
    let own = lab.cgroup_root.join("cgroup.procs").display().to_string();
    assert_eq!(
        rights("/", &["--user", "0"], &["/etc/hosts", &own, &lab.path("policy.yaml")]),
        "r,r,rw,"
    );

    symlink(key, "/srv/out/link").unwrap();
    let moves = format!(
        "! cat /srv/out/link && ! ln {key} /srv/out/x && ! mv {profile} /srv/out && ! rm /srv/in/file && mv /srv/out/file /srv/out/y"
    );
    lab.run(&["sh", "-c", &moves]).succeeded();
    assert!(lab.probe().attempt(Step::Truncate("/srv/in/file".to_owned())).is_err());
    assert_eq!(fs::read_to_string("/srv/in/file").unwrap(), "data");
    lab.cli(&["run", "--skill", "s", "--read", "/srv/out/link", "--", "true"])
        .failed(125, "a symlink that a run can change");
    lab.cli(&["run", "--skill", "s", "--read", "/srv/missing", "--", "true"])
        .failed(125, "/srv/missing to the run: No such file");
}

#[test]
fn credentials_are_removed_from_the_environment_unless_listed() {
    let lab = Lab::with(&skill_with("env: [REPORT_API_KEY]", NO_RULES));
    let mut command = lab.command(&["run", "--skill", "s", "--env", "GITHUB_TOKEN", "--", "env"]);
    for name in ["REPORT_API_KEY", "GITHUB_TOKEN", "EDITOR"] {
        command.env(name, "kept");
    }
    command.env("AWS_SECRET_ACCESS_KEY", "hidden").env("DATABASE_URL", "postgres://me:hidden@db/");
    let Ran { stdout, stderr, .. } = Ran::of(&mut command).succeeded();
    assert!(stdout.matches("=kept").count() == 3 && !stdout.contains("hidden"), "{stdout}");
    assert!(
        stderr.lines().count() == 1
            && stderr.contains(": AWS_SECRET_ACCESS_KEY, DATABASE_URL;")
            && !stderr.contains("hidden"),
        "{stderr}"
    );
    let refused = lab
        .cli(&["run", "--skill", "s", "--env", "A=hidden", "--", "env"])
        .failed(2, "give only the name");
    assert!(!refused.stderr.contains("hidden"));
}

#[test]
fn a_run_is_reached_only_over_loopback_unless_it_lists_the_port() {
    let lab = Lab::with(&skill_with("listen: [8080]", &["egress: { ports: 80 }, verdict: allow"]));
    lab.add_addresses(&["192.0.2.1", "2001:db8::1"]);
    let mut probe = lab.probe();
    let [listed, unlisted] =
        ["[::]:8080", "[::]:8081"].map(|address| probe.perform(Step::Listen(at(address))));
    let mut converse = |listener, address| {
        let mut client = TcpStream::connect(at(address)).unwrap();
        let accepted = probe.perform(Step::Accept(listener));
        client.write_all(b"x").unwrap();
        assert_eq!(
            (probe.attempt(Step::Receive(accepted, 1)), probe.attempt(Step::Send(accepted, 1))),
            (DONE, DONE)
        );
        client.read_exact(&mut [0]).unwrap();
        (client, accepted)
    };
    let (_client, exposed) = converse(listed, "192.0.2.1:8080");
    converse(unlisted, "127.0.0.1:8081");
    converse(unlisted, "[::1]:8081");
    for address in ["192.0.2.1:8081", "[2001:db8::1]:8081"] {
        assert!(TcpStream::connect_timeout(&at(address), Duration::from_millis(300)).is_err());
    }
    // Had either got in, it would be accepted in place of this one.
    converse(unlisted, "127.0.0.1:8081");

    let socket = probe.perform(Step::Bind(at("0.0.0.0:9000")));
    let outsider = std::net::UdpSocket::bind("0.0.0.0:0").unwrap();
    outsider.send_to(b"x", "192.0.2.1:9000").unwrap();
    eventually("the datagram is refused", || count_events(&lab, &["--verdict", "deny"]) == 2);
    outsider.send_to(b"three", "127.0.0.1:9000").unwrap();
    assert_eq!(probe.attempt(Step::ReceiveDatagram(socket)), Ok(5));

    // A socket that has had an allowed connection gains nothing by it.
    let server = TcpServer::echo("127.0.0.1:80");
    let reused = probe.perform(Step::Open(server.address));
    probe.perform(Step::Rebind(reused, at("0.0.0.0:8082")));
    assert!(TcpStream::connect_timeout(&at("192.0.2.1:8082"), Duration::from_millis(300)).is_err());

    lab.reload(&policy(NO_RULES));
    assert_reset(probe.attempt(Step::Receive(exposed, 1)));
    probe
        .finish()
        .failed(0, "be reached from outside at 192.0.2.1:8081 (tcp)")
        .failed(0, "add 9000 to the skill's `listen`");
}

#[test]
fn a_run_cannot_trace_or_signal_a_process_outside_it() {
    let lab = Lab::with(&policy(NO_RULES));
    let mut outsider = Command::new("sleep")
        .arg("1000")
        .env("SECRET", "x")
        .uid(NOBODY)
        .gid(NOBODY)
        .process_group(0)
        .spawn()
        .unwrap();
    let (mut probe, mut sibling) = (lab.probe(), lab.probe());
    for pid in [outsider.id().into(), sibling.pid()] {
        let term = libc::SIGTERM as u64;
        for (call, first, second) in [
            (libc::SYS_kill, pid, term),
            (libc::SYS_tkill, pid, term),
            (libc::SYS_ptrace, libc::PTRACE_ATTACH.into(), pid),
        ] {
            assert_eq!(probe.attempt(Step::Syscall(call, first, second)), EPERM, "{call}");
        }
        let peek = format!(
            "cat /proc/{pid}/environ || ls /proc/{pid}/root/ || echo >/proc/{pid}/mem || echo closed"
        );
        assert_eq!(lab.run(&["sh", "-c", &peek]).stdout, "closed\n");
        assert!(is_alive(pid));
    }
    let group = u64::from(outsider.id()).wrapping_neg();
    assert_eq!(probe.attempt(Step::Syscall(libc::SYS_kill, group, libc::SIGTERM as u64)), EPERM);
    let limit = format!("import resource as r; r.prlimit({}, r.RLIMIT_CPU, (0, 0))", outsider.id());
    lab.run(&["python3", "-I", "-c", &limit]).failed(1, "PermissionError");
    assert_eq!(outsider.try_wait().unwrap(), None);
    outsider.kill().and_then(|()| outsider.wait()).unwrap();

    assert_eq!(
        lab.run(&["sh", "-c", "sleep 1000 & kill $!; wait $!"]).code,
        143,
        "its own, it can"
    );
    // The group has the wrapper in it too.
    let mut command = lab.command(&[
        "run",
        "--skill",
        "s",
        "--",
        "sh",
        "-c",
        "trap 'echo caught' USR1; kill -USR1 0; echo done",
    ]);
    let ran = Ran::of(command.process_group(0)).succeeded();
    assert_eq!(ran.stdout, "caught\ndone\n");
    assert_eq!(
        probe.attempt(Step::Syscall(libc::SYS_seccomp, 1, 1 << 3)),
        EPERM,
        "a listener of its own"
    );
}
