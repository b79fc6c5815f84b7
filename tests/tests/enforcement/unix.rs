//! Unix sockets. `cargo xtask vm` runs these with each guard that a kernel can have.

use std::fs;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::os::unix::net::{SocketAddr, UnixDatagram, UnixListener};

use skillwall_lab::step::{DONE, EPERM, Step};
use skillwall_lab::{Lab, MEMBER, Probe, policy};

use crate::{NO_RULES, count_events, skill_with};

/// A server outside any run, that anyone may connect to.
struct Server(UnixListener);

impl Server {
    fn at(name: &str) -> Self {
        let listener = match name.strip_prefix('@') {
            Some(name) => UnixListener::bind_addr(&SocketAddr::from_abstract_name(name).unwrap()),
            None => UnixListener::bind(name).inspect(|_| open_to_all(name)),
        };
        Self(listener.and_then(|it| it.set_nonblocking(true).map(|()| it)).unwrap())
    }

    /// How many connections have arrived since the last call.
    fn take(&self) -> usize {
        self.0.incoming().map_while(Result::ok).count()
    }
}

fn open_to_all(path: &str) {
    fs::set_permissions(path, fs::Permissions::from_mode(0o777)).unwrap();
}

fn connect(to: &str) -> Step {
    Step::UnixConnect(to.to_owned())
}

/// Before Linux 6.7, and without BPF LSM.
fn is_closed(lab: &Lab) -> bool {
    lab.json(&["status"])[0]["unix_sockets"] == "closed"
}

#[test]
fn a_socket_outside_the_run_is_closed_however_it_is_reached() {
    let lab = Lab::with(&policy(NO_RULES));
    lab.replace_directory("/run");
    fs::create_dir("/run/nscd").unwrap();
    // The second and third have the length of an IP address, which a wrapper never sees.
    let names =
        ["/run/engine.sock", "/run/thirteen", "@thirteen-long", "@bus", &lab.path("agent.sock")];
    let servers = names.map(Server::at);
    let journal =
        UnixDatagram::bind("/run/journal").inspect(|_| open_to_all("/run/journal")).unwrap();
    symlink(names[0], lab.path("link")).unwrap();
    let (mut probe, mut sibling) = (lab.probe(), lab.probe());
    // Not sooner, and not for longer: what looks up a user outside a run would wait for its reply.
    let nscd = Server::at("/run/nscd/socket");
    assert_eq!((probe.attempt(connect("/run/nscd/socket")), nscd.take()), (EPERM, 0));
    drop(nscd);
    for name in names.into_iter().chain([&lab.path("link")[..], "agent.sock"]) {
        assert_eq!(probe.attempt(connect(name)), EPERM, "{name}");
    }
    assert_eq!(probe.attempt(Step::UnixSend("/run/journal".to_owned())), EPERM);
    journal.set_nonblocking(true).unwrap();
    assert!(journal.recv(&mut [0]).is_err());

    if is_closed(&lab) {
        let pair =
            "import socket as s; s.socketpair(); print('stream'); s.socketpair(type=s.SOCK_DGRAM)";

        assert_eq!(
            lab.run(&["python3", "-I", "-c", pair]).failed(1, "PermissionError").stdout,
            "stream\n"
        );
    } else {
        let [own, others] = ["own.sock", "others.sock"].map(|name| lab.path(name));
        probe.perform(Step::UnixListen(own.clone()));
        sibling.perform(Step::UnixListen(others.clone()));
        assert_eq!(probe.attempt(connect(&others)), EPERM);
        let targets = [own, names[0].to_owned()];
        assert!(probe.perform(Step::UnixRace { link: lab.path("flip"), targets, times: 300 }) > 0);
        let stderr = probe.finish().failed(0, "the Unix socket /run/engine.sock;").stderr;
        assert!(stderr.contains("the Unix socket @bus") && !stderr.contains("nscd"), "{stderr}");
    }
    assert_eq!(servers.map(|server| server.take()), [0; 5]);
}

#[test]
fn a_run_reaches_its_own_sockets_and_the_listed_ones() {
    let mut lab = Lab::default();
    lab.replace_directory("/srv");
    fs::create_dir("/srv/db").unwrap();
    // The kernel alone admits the first, as the run cannot change where it leads.
    let names = ["/srv/db/fixed", "/srv/movable.sock", "@listed"];
    lab.write_policy(
        &skill_with(&format!("unix_sockets: {names:?}"), NO_RULES)
            .replace("skills: [", "skills: [{ name: plain }, "),
    );
    lab.start(&[]);
    let multiprocessing = |script| {
        lab.cli(&["run", "--skill", "plain", "--", "python3", "-I", "-c", script]).succeeded()
    };
    multiprocessing(
        "import multiprocessing as m; assert m.Pool(2).map(abs, [-1]) == [1]; m.Pipe()",
    );
    if is_closed(&lab) {
        lab.run(&["true"]).failed(125, "this kernel cannot open one");
        let nested = [
            "run",
            "--skill",
            "plain",
            "--",
            "./skillwall",
            "run",
            "--skill",
            "plain",
            "--",
            "true",
        ];
        lab.cli(&nested).failed(125, "closed to a process inside a run");
        assert!(lab.cli(&["doctor"]).stdout.contains("only a stream socketpair"));
        return;
    }
    multiprocessing("import multiprocessing as m; d = m.Manager().dict(a=1); assert d['a'] == 1");

    let (servers, other) = (names.map(Server::at), Server::at("/srv/other.sock"));
    let by_member = Probe::start(
        &mut lab.command_as(MEMBER, &["run", "--skill", "s", "--", &lab.path("probe")]),
    );
    for (number, mut probe) in [lab.probe(), by_member].into_iter().enumerate() {
        for own in [
            lab.path(&format!("own{number}")),
            format!("relative{number}"),
            format!("@own{number}"),
        ] {
            probe.perform(Step::UnixListen(own.clone()));
            assert_eq!(probe.attempt(connect(&own)), DONE, "{own}");
        }
        assert_eq!(names.map(|name| probe.attempt(connect(name))), [DONE; 3]);
        assert_eq!(probe.attempt(connect("/srv/none")), Err(libc::ENOENT));
    }
    assert_eq!(
        (servers.each_ref().map(Server::take), count_events(&lab, &["--verdict", "deny"])),
        ([2; 3], 0)
    );

    let mut probe = lab.probe();
    fs::rename("/srv/other.sock", names[1]).unwrap();
    assert_eq!((probe.attempt(connect(names[1])), other.take()), (EPERM, 0));
    lab.cli(&["skill", "mode", "s", "block"]).succeeded();
    assert_eq!([names[0], names[2]].map(|name| probe.attempt(connect(name))), [EPERM; 2]);
    lab.cli(&["skill", "mode", "s", "allow"]).succeeded();
    probe.kill_wrapper();
    assert!(probe.attempt(connect(names[1])).is_err());
    assert_eq!((other.take(), servers.map(|server| server.take())), (0, [0; 3]));
}
