//! Every other way to a packet gives the same verdict, or is refused.

use std::net::TcpStream;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::process::CommandExt;

use skillwall_lab::step::{DONE, EPERM, Step};
use skillwall_lab::{Lab, Ran, Sink, TcpServer, policy};

use crate::at;

const ALLOW_ALL: &[&str] = &["stage: egress, verdict: allow"];

#[test]
fn other_spellings_of_an_address_get_its_verdict() {
    let deny_loopback = "priority: 1, egress: { to: [127.0.0.1, '::1'], ports: 80 }, verdict: deny";
    let lab = Lab::with(&policy(&[deny_loopback, ALLOW_ALL[0]]));
    let mut probe = lab.probe();
    for (port, outcome, arrivals) in [(80, EPERM, 0), (81, DONE, 1)] {
        for spellings in [
            &["127.0.0.1", "[::ffff:127.0.0.1]", "0.0.0.0", "[::ffff:0.0.0.0]"][..],
            &["[::1]", "[::]"],
        ] {
            let listening = format!("{}:{port}", spellings[0]);
            let (server, sink) = (TcpServer::echo(&listening), Sink::new(&listening));
            for to in spellings.iter().map(|host| at(&format!("{host}:{port}"))) {
                assert_eq!(probe.attempt(Step::Connect(to)), outcome, "{to}");
                assert_eq!(probe.attempt(Step::FastOpen(to)), outcome, "{to}");
                assert_eq!(probe.attempt(Step::SendTo(to)), outcome, "{to}");
                let socket = probe.perform(Step::OpenUdp(to));
                assert_eq!(probe.attempt(Step::Send(socket, 1)), outcome, "{to}");
            }
            let arrivals = 2 * arrivals * spellings.len();
            assert_eq!(
                (server.connections() as usize, sink.take()),
                (arrivals, arrivals),
                "{listening}"
            );
        }
    }
}

#[test]
fn sockets_that_no_rule_could_govern_are_refused() {
    use libc::{AF_INET, AF_INET6, SOCK_DGRAM, SOCK_RAW, SOCK_STREAM};
    let lab = Lab::with(&policy(ALLOW_ALL));
    for user in ["65534", "0"] {
        let mut probe = lab.probe_with(&["--skill", "s", "--user", user]);
        for (family, kind, protocol) in [
            (AF_INET, SOCK_RAW, libc::IPPROTO_TCP),
            (AF_INET6, SOCK_RAW, libc::IPPROTO_ICMPV6),
            (AF_INET, SOCK_STREAM, libc::IPPROTO_MPTCP),
            (AF_INET6, SOCK_STREAM, libc::IPPROTO_MPTCP),
            (libc::AF_PACKET, SOCK_RAW, 0),
            (libc::AF_VSOCK, SOCK_STREAM, 0),
            (libc::AF_XDP, SOCK_RAW, 0),
            (libc::AF_TIPC, libc::SOCK_RDM, 0),
        ] {
            assert_eq!(
                probe.attempt(Step::Socket(family, kind, protocol)),
                EPERM,
                "{family} {kind} {protocol}"
            );
        }
        // A kernel without these says so before any hook is asked.
        for (kind, protocol) in
            [(SOCK_STREAM, libc::IPPROTO_SCTP), (SOCK_DGRAM, libc::IPPROTO_UDPLITE)]
        {
            let outcome = probe.attempt(Step::Socket(AF_INET, kind, protocol));
            assert!(
                matches!(outcome, Err(libc::EPERM | libc::EPROTONOSUPPORT)),
                "{protocol}: {outcome:?}"
            );
        }
        for (family, kind) in
            [(AF_INET, SOCK_STREAM), (libc::AF_UNIX, SOCK_STREAM), (libc::AF_NETLINK, SOCK_RAW)]
        {
            assert_eq!(probe.attempt(Step::Socket(family, kind, 0)), DONE);
        }
        assert_eq!(probe.attempt(Step::Syscall(libc::SYS_io_uring_setup, 1, 0)), Err(libc::ENOSYS));
        assert_eq!(probe.attempt(Step::Syscall(libc::SYS_clone3, 0, 0)), Err(libc::ENOSYS));
        assert_eq!(
            probe.attempt(Step::Syscall(libc::SYS_unshare, libc::CLONE_NEWUSER as u64, 0)),
            EPERM
        );
        assert_eq!(probe.attempt(Step::Syscall(libc::SYS_ioctl, 0, libc::TIOCSTI)), EPERM);
    }
    let refused = &lab.json(&["events", "--verdict", "deny"])[0];
    assert_eq!(
        (&refused["socket_protocol"], &refused["dest"]),
        (&libc::IPPROTO_MPTCP.into(), &().into())
    );
}

#[test]
fn a_packet_with_ip_options_is_dropped() {
    let lab = Lab::with(&policy(ALLOW_ALL));
    let (mut probe, sink) = (lab.probe(), Sink::new("127.0.0.1:52"));
    assert_eq!(probe.attempt(Step::SendWithOption(sink.address)), EPERM);
    assert_eq!(probe.attempt(Step::SendTo(sink.address)), DONE);
    assert_eq!(sink.take(), 1);
}

#[test]
fn an_inherited_socket_does_not_reach_the_command() {
    let lab = Lab::with(&policy(crate::NO_RULES));
    let server = TcpServer::echo("127.0.0.1:80");
    let connection = OwnedFd::from(TcpStream::connect(server.address).unwrap());

    let mut command = lab.command(&["run", "--skill", "s", "--", "sh", "-c", "echo leak >&7"]);
    let inherited = connection.as_raw_fd();
    // SAFETY: the closure makes system calls only.
    unsafe {
        command.pre_exec(move || {
            libc::dup2(inherited, 7);
            libc::fcntl(7, libc::F_SETFD, 0);
            Ok(())
        })
    };
    assert_ne!(Ran::of(&mut command).code, 0);

    let mut command = lab.command(&["run", "--skill", "s", "--", "echo", "leak"]);
    Ran::of(command.stdout(connection)).failed(125, "standard output is a network socket");
    drop(command);
    server.wait_for_ends(1);
    assert_eq!(server.bytes(), 0);
}
