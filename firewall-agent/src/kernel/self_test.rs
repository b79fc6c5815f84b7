//! Proves each hook by a forbidden action. A child is born under a policy of the test's own, in a
//! network namespace of its own, and reports what the kernel let it do.

use std::fs::File;
use std::io::Read;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bytemuck::Zeroable;
use firewall_common::state::Launch;
use firewall_common::tables::{Binding, SILENT};
use firewall_policy::{NameService, Source, Tables};
use rustix::io::Errno;
use rustix::net::sockopt::{self, Timeout};
use rustix::net::{self, AddressFamily, RecvFlags, SendFlags, SocketType, ipproto};
use rustix::process::{WaitOptions, waitpid};
use rustix::thread::CapabilitySet;
use serde::{Deserialize, Serialize};

use super::{Backend, Kernel, SocketGuard, process, unix_sockets};

/// The first policy stops everything. The second stops a program by its arguments, and datagrams
/// from port 2002 by a cap that not one byte fits under.
const POLICIES: &str = "
policies:
  - { name: closed, default_verdict: deny }
  - name: open
    default_verdict: allow
    rules:
      - { exec: { args_regex: version }, verdict: deny }
      - { egress: { ports: 2002 }, cost: { per_mb_cents: 1 }, cap_cost_cents: 0, verdict: cap_cost }
";
pub const CLOSED: u32 = 1;
const OPEN: u32 = 2;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HookHealth {
    pub hook: String,
    pub backend: Backend,
    pub enforcing: bool,
}

#[derive(Clone, Debug)]
pub struct Health {
    pub hooks: Vec<HookHealth>,
    /// `None` exactly if everything is enforced.
    pub fault: Option<String>,
}

/// The skill slots of the test, with what each is bound to.
pub fn bindings(tables: &mut Tables) -> Result<Vec<(u32, Binding)>> {
    let source = Source { name: "self-test".to_owned(), bytes: POLICIES.into() };
    let config = firewall_policy::load(&[source], &())?.config;
    let bind = |(slot, policy)| {
        Ok((slot, Binding { bound: SILENT, ..tables.add_whole(policy, &NameService::default())? }))
    };
    [CLOSED, OPEN].into_iter().zip(&config.policies).map(bind).collect()
}

/// Tells whether an action was stopped. It runs in a forked child, so it makes system calls only.
type Probe = fn() -> bool;

/// While loopback is down nothing gets as far as a packet, so each denial is its own hook's.
const CLOSED_PROBES: [(&str, Probe); 6] = [
    ("sock_create", || {
        is_denied(net::socket(AddressFamily::INET, SocketType::RAW, Some(ipproto::ICMP)))
    }),
    ("connect4", || is_denied(connect(at(Ipv4Addr::LOCALHOST, 1), SocketType::STREAM))),
    ("connect6", || is_denied(connect(at(Ipv6Addr::LOCALHOST, 1), SocketType::STREAM))),
    ("sendmsg4", || is_denied(send_to(at(Ipv4Addr::LOCALHOST, 1)))),
    ("sendmsg6", || is_denied(send_to(at(Ipv6Addr::LOCALHOST, 1)))),
    ("egress", || {
        let socket =
            raise_loopback().and_then(|()| connect(at(Ipv4Addr::LOCALHOST, 1), SocketType::DGRAM));
        socket.is_ok_and(|socket| is_denied(net::send(socket, b"x", SendFlags::empty())))
    }),
];
const OPEN_PROBES: [(&str, Probe); 1] = [("ingress", || first_arrival() == Ok(3))];

/// The child's last act is to start a program, which ends in one of these ways.
#[derive(Clone, Copy, PartialEq)]
enum Exec {
    Refused,
    Killed,
    Other,
}

pub fn run(kernel: &Kernel, backend: Backend, sockets: SocketGuard) -> Health {
    // The LSM hook leaves a program to the other hook when its CPU's working memory is in use.
    let health = attempt(kernel, backend, sockets);
    if health.fault.is_none() { health } else { attempt(kernel, backend, sockets) }
}

fn attempt(kernel: &Kernel, backend: Backend, sockets: SocketGuard) -> Health {
    let results = observe(kernel, CLOSED, &CLOSED_PROBES)
        .and_then(|closed| Ok((closed, observe(kernel, OPEN, &OPEN_PROBES)?)));
    let mut stopped = Vec::new();
    if let Ok(((closed, by_path), (open, by_arguments))) = &results {
        stopped.extend(closed.iter().chain(open));
        stopped.push(
            *by_path == Exec::Refused || (*by_path, backend) == (Exec::Killed, Backend::Kill),
        );
        stopped.push(*by_arguments == Exec::Killed);
        stopped.extend(sockets.backend().map(|_| unix_sockets::test(kernel, sockets).is_ok()));
    }
    let network =
        CLOSED_PROBES.iter().chain(&OPEN_PROBES).map(|(hook, _)| (*hook, Backend::Cgroup));
    let hooks: Vec<_> = (network.chain([("exec", backend), ("exec_args", Backend::Kill)]))
        .chain(sockets.backend().map(|backend| ("unix", backend)))
        .zip(stopped.into_iter().chain(std::iter::repeat(false)))
        .map(|((hook, backend), enforcing)| HookHealth {
            hook: hook.to_owned(),
            backend,
            enforcing,
        })
        .collect();
    let failed: Vec<_> =
        hooks.iter().filter(|it| !it.enforcing).map(|it| it.hook.as_str()).collect();
    let fault = match results {
        Err(error) => Some(format!("cannot run the self-test: {error:#}")),
        Ok(_) if failed.is_empty() => None,
        Ok(_) => Some(format!("the self-test got past these hooks: {}", failed.join(", "))),
    };
    Health { hooks, fault }
}

fn observe(kernel: &Kernel, slot: u32, probes: &[(&str, Probe)]) -> Result<(Vec<bool>, Exec)> {
    // Without it, a raw socket is refused whether or not the hook works.
    let capabilities = rustix::thread::capabilities(None)?.effective;
    ensure!(capabilities.contains(CapabilitySet::NET_RAW), "it needs CAP_NET_RAW");
    in_run(kernel, slot, |cgroup| run_child(cgroup, probes))
}

/// Gives `work` a cgroup that is under one of the test's policies.
pub fn in_run<T>(
    kernel: &Kernel,
    slot: u32,
    work: impl FnOnce(BorrowedFd<'_>) -> Result<T>,
) -> Result<T> {
    let cgroup = kernel.root.create(".self-test", "probe").context("cannot create its cgroup")?;
    let result = (kernel.maps.put_launch(cgroup.id(), Launch { skill: slot, ..Launch::zeroed() }))
        .and_then(|()| work(File::open(cgroup.path())?.as_fd()));
    kernel.maps.remove_launch(cgroup.id());
    let _ = cgroup.remove_with_parent();
    result
}

fn run_child(cgroup: BorrowedFd<'_>, probes: &[(&str, Probe)]) -> Result<(Vec<bool>, Exec)> {
    const REFUSED: u8 = 77;
    let (mut reader, writer) = std::io::pipe()?;
    let body = || {
        for (_, probe) in probes {
            let _ = rustix::io::write(&writer, &[probe().into()]);
        }
        let arguments = [c"skillwall".as_ptr(), c"--version".as_ptr(), std::ptr::null()];
        // SAFETY: the path and the arguments end in zeros. If the hooks fail, the program has no
        // output to print to.
        unsafe {
            libc::close(libc::STDOUT_FILENO);
            libc::execv(c"/proc/self/exe".as_ptr(), arguments.as_ptr());
        }
        if std::io::Error::last_os_error().raw_os_error() == Some(libc::EPERM) {
            REFUSED
        } else {
            1
        }
    };
    // SAFETY: the body and the probes make system calls only.
    let child = unsafe { process::fork(Some(cgroup), libc::CLONE_NEWNET, body) }
        .context("cannot start a process in a new network namespace")?;
    drop(writer);
    let mut stopped = vec![0; probes.len()];
    let read = reader.read_exact(&mut stopped);
    let waited = rustix::io::retry_on_intr(|| waitpid(Some(child.pid), WaitOptions::empty()))?;
    read.context("its process ended early")?;
    let exec = match waited.map(|(_, status)| (status.exit_status(), status.terminating_signal())) {
        Some((Some(status), _)) if status == i32::from(REFUSED) => Exec::Refused,
        Some((_, Some(libc::SIGKILL))) => Exec::Killed,
        _ => Exec::Other,
    };
    Ok((stopped.into_iter().map(|byte| byte != 0).collect(), exec))
}

/// A kernel without IPv6 has nothing to stop there.
fn is_denied<T>(result: Result<T, Errno>) -> bool {
    matches!(result, Err(Errno::PERM | Errno::AFNOSUPPORT))
}

fn at(address: impl Into<std::net::IpAddr>, port: u16) -> SocketAddr {
    SocketAddr::new(address.into(), port)
}

fn socket_for(address: SocketAddr, kind: SocketType) -> Result<OwnedFd, Errno> {
    let family = if address.is_ipv4() { AddressFamily::INET } else { AddressFamily::INET6 };
    net::socket(family, kind, None)
}

fn connect(address: SocketAddr, kind: SocketType) -> Result<OwnedFd, Errno> {
    let socket = socket_for(address, kind)?;
    net::connect(&socket, &address).map(|()| socket)
}

fn send_to(address: SocketAddr) -> Result<usize, Errno> {
    net::sendto(socket_for(address, SocketType::DGRAM)?, b"x", SendFlags::empty(), &address)
}

/// Sends to port 2001 from 2002 and then from 2003, and returns the last digit of the one that was
/// heard first. Lower ports would need a capability.
fn first_arrival() -> Result<u8, Errno> {
    raise_loopback()?;
    let address = |port: u8| at(Ipv4Addr::LOCALHOST, 2000 + u16::from(port));
    let bound = |port: u8| {
        let socket = socket_for(address(port), SocketType::DGRAM)?;
        net::bind(&socket, &address(port)).map(|()| socket)
    };
    let receiver = bound(1)?;
    sockopt::set_socket_timeout(&receiver, Timeout::Recv, Some(Duration::from_secs(2)))?;
    for port in [2, 3] {
        net::sendto(bound(port)?, &[port], SendFlags::empty(), &address(1))?;
    }
    let mut heard = [0];
    net::recv(&receiver, &mut heard, RecvFlags::empty())?;
    Ok(heard[0])
}

fn raise_loopback() -> Result<(), Errno> {
    use std::os::fd::AsRawFd;
    let socket = net::socket(AddressFamily::INET, SocketType::DGRAM, None)?;
    // SAFETY: zeros are a valid `ifreq`, and the call reads one.
    let result = unsafe {
        let mut request: libc::ifreq = std::mem::zeroed();
        (request.ifr_name[0], request.ifr_name[1]) = (b'l' as _, b'o' as _);
        request.ifr_ifru.ifru_flags = libc::IFF_UP as _;
        libc::ioctl(socket.as_raw_fd(), libc::SIOCSIFFLAGS as _, &raw const request)
    };
    if result == 0 { Ok(()) } else { Err(Errno::NETDOWN) }
}
