//! Refuses the few system calls that would lead around the eBPF hooks and Landlock, and hands to
//! the wrapper those that this kernel cannot judge by itself.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::{FromRawFd, OwnedFd};

use anyhow::Result;
use firewall_common::state::INET_ADDRESS_BYTES;
use seccompiler::SeccompCmpArgLen::{Dword, Qword};
use seccompiler::SeccompCmpOp::{Eq, Le, MaskedEq, Ne};
use seccompiler::{
    BpfProgram, SeccompAction, SeccompCmpOp, SeccompCondition, SeccompFilter, SeccompRule,
    sock_filter,
};

use super::files::Landlock;
use crate::kernel::SocketGuard;

/// The hooks see these two IP families, and the other two do not leave the host.
const FAMILIES: [i32; 4] = [libc::AF_INET, libc::AF_INET6, libc::AF_UNIX, libc::AF_NETLINK];
const SOCKET_TYPE: u64 = 0xf;
const NEW_LISTENER: u64 = 1 << 3;
const FIOASYNC: u64 = 0x5452;
const F_SETOWN_EX: u64 = 15;
const FIOSETOWN: u64 = 0x8901;
const SIOCSPGRP: u64 = 0x8902;
/// The first argument of each is a process, a thread or a group.
pub const SIGNAL_CALLS: [i64; 5] = [
    libc::SYS_kill,
    libc::SYS_tkill,
    libc::SYS_tgkill,
    libc::SYS_rt_sigqueueinfo,
    libc::SYS_rt_tgsigqueueinfo,
];

/// A call matches if any of its rules does, or if it has none.
type Rules = BTreeMap<i64, Vec<SeccompRule>>;

/// A system call of another architecture, such as a 32-bit one, ends the process.
pub struct Filter {
    steps: BpfProgram,
    refers: bool,
}

impl Filter {
    /// A nested run has the referrals of the run around it, and the kernel allows no second.
    pub fn compile(landlock: Landlock, sockets: SocketGuard, is_nested: bool) -> Result<Self> {
        let referred = if is_nested { Rules::new() } else { referred(landlock, sockets)? };
        let mut filter = Self { steps: WITHOUT_X32.into(), refers: !referred.is_empty() };
        filter.append(referred, libc::SECCOMP_RET_USER_NOTIF)?;
        filter.append(refused(landlock, sockets)?, libc::SECCOMP_RET_ERRNO | libc::EPERM as u32)?;
        filter.append(absent(landlock), libc::SECCOMP_RET_ERRNO | libc::ENOSYS as u32)?;
        filter.steps.push(sock_filter { code: RETURN, jt: 0, jf: 0, k: libc::SECCOMP_RET_ALLOW });
        Ok(filter)
    }

    /// seccompiler gives a program one action, and knows no listener. So it compiles with two that
    /// stand in for `action` and for going on: one program costs each call less than three.
    fn append(&mut self, rules: Rules, action: u32) -> Result<()> {
        let part = SeccompFilter::new(
            rules,
            SeccompAction::Allow,
            SeccompAction::Trap,
            std::env::consts::ARCH.try_into()?,
        )?;
        let part = BpfProgram::try_from(part)?;
        for (rest, step) in (0..part.len() as u32).rev().zip(part) {
            self.steps.push(match (step.code, step.k) {
                (RETURN, libc::SECCOMP_RET_ALLOW) => sock_filter { code: JUMP, k: rest, ..step },
                (RETURN, libc::SECCOMP_RET_TRAP) => sock_filter { k: action, ..step },
                _ => step,
            });
        }
        Ok(())
    }

    /// The process must have `no_new_privs`. Returns the descriptor on which the referred calls
    /// arrive, if there are any.
    pub fn apply(&self) -> io::Result<Option<OwnedFd>> {
        let program = libc::sock_fprog {
            len: self.steps.len() as u16,
            filter: self.steps.as_ptr().cast_mut().cast(),
        };
        // Once the wrapper has a call, no signal may restart it: it would be made twice.
        let listen =
            libc::SECCOMP_FILTER_FLAG_NEW_LISTENER | libc::SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV;
        let flags = if self.refers { listen } else { 0 };
        // SAFETY: the program outlives the call. With a listener, the result is a new descriptor.
        unsafe {
            match libc::syscall(
                libc::SYS_seccomp,
                libc::SECCOMP_SET_MODE_FILTER,
                flags,
                &raw const program,
            ) {
                ..0 => Err(io::Error::last_os_error()),
                listener => Ok(self.refers.then(|| OwnedFd::from_raw_fd(listener as i32))),
            }
        }
    }
}

const JUMP: u16 = (libc::BPF_JMP | libc::BPF_JA) as u16;
const RETURN: u16 = (libc::BPF_RET | libc::BPF_K) as u16;
/// The x32 calls pass for the same architecture, under other numbers.
const WITHOUT_X32: [sock_filter; 3] = [
    sock_filter { code: (libc::BPF_LD | libc::BPF_W | libc::BPF_ABS) as u16, jt: 0, jf: 0, k: 0 },
    sock_filter {
        code: (libc::BPF_JMP | libc::BPF_JGE | libc::BPF_K) as u16,
        jt: 0,
        jf: 1,
        k: 0x4000_0000,
    },
    sock_filter { code: RETURN, jt: 0, jf: 0, k: libc::SECCOMP_RET_ERRNO | libc::ENOSYS as u32 },
];

fn refused(landlock: Landlock, sockets: SocketGuard) -> Result<Rules> {
    let other_family = rule(FAMILIES.map(|family| (0, Ne, family as u64)))?;
    let new_user = libc::CLONE_NEWUSER as u64;
    let new_user = rule([(0, MaskedEq(new_user), new_user)])?;
    let of_another =
        [SeccompCondition::new(0, Dword, Ne, 0)?, SeccompCondition::new(2, Qword, Ne, 0)?];
    let mut rules = Rules::from([
        (libc::SYS_socket, vec![other_family.clone()]),
        (libc::SYS_socketpair, vec![other_family]),
        // In a user namespace a process could mount any file at an allowed path, or make a
        // network of its own and be its own resolver.
        (libc::SYS_unshare, vec![new_user.clone()]),
        (libc::SYS_clone, vec![new_user]),
        (libc::SYS_setns, Vec::new()),
        // Once the wrapper is gone, a listener of the run's own would get the referred calls.
        (libc::SYS_seccomp, vec![rule([(1, MaskedEq(NEW_LISTENER), NEW_LISTENER)])?]),
        // A limit that is set on another process can kill it.
        (libc::SYS_prlimit64, vec![SeccompRule::new(of_another.into())?]),
    ]);
    let mut add = |call, rule| rules.entry(call).or_default().push(rule);
    // Typing into the caller's terminal runs a command outside the run.
    for request in [libc::TIOCSTI, libc::TIOCLINUX] {
        #[allow(clippy::useless_conversion, reason = "the type depends on the C library")]
        add(libc::SYS_ioctl, rule([(1, Eq, request.into())])?);
    }
    if sockets == SocketGuard::Closed {
        add(libc::SYS_socket, rule([(0, Eq, libc::AF_UNIX as u64)])?);
        // One of a datagram pair can send to any address.
        for kind in [libc::SOCK_DGRAM, libc::SOCK_RAW] {
            add(libc::SYS_socketpair, rule([(1, MaskedEq(SOCKET_TYPE), kind as u64)])?);
        }
    }
    if !landlock.has_scopes() {
        // Each names, in memory, a process to be sent SIGIO.
        add(libc::SYS_fcntl, rule([(1, Eq, F_SETOWN_EX)])?);
        add(libc::SYS_ioctl, rule([(1, Eq, FIOSETOWN)])?);
        add(libc::SYS_ioctl, rule([(1, Eq, SIOCSPGRP)])?);
        // On a terminal, these have it sent to the foreground group.
        let asynchronous = libc::O_ASYNC as u64;
        add(
            libc::SYS_fcntl,
            rule([(1, Eq, libc::F_SETFL as u64), (2, MaskedEq(asynchronous), asynchronous)])?,
        );
        add(libc::SYS_ioctl, rule([(1, Eq, FIOASYNC)])?);
    }
    if !landlock.guards_truncation() {
        #[cfg(target_arch = "x86_64")]
        let opens = [(libc::SYS_openat, 2), (libc::SYS_open, 1)];
        #[cfg(not(target_arch = "x86_64"))]
        let opens = [(libc::SYS_openat, 2)];
        // Landlock would not take these for writing.
        for ((call, flags), mode) in
            opens.into_iter().flat_map(|it| [(it, libc::O_RDONLY), (it, libc::O_ACCMODE)])
        {
            add(
                call,
                rule([(
                    flags,
                    MaskedEq((libc::O_ACCMODE | libc::O_TRUNC) as u64),
                    (mode | libc::O_TRUNC) as u64,
                )])?,
            );
        }
        rules.insert(libc::SYS_truncate, Vec::new());
    }
    Ok(rules)
}

/// Programs fall back from these.
fn absent(landlock: Landlock) -> Rules {
    // A filter cannot read what the first two are asked to do. The keyring holds the user's
    // secrets, and has the kernel make lookups.
    let mut calls = vec![
        libc::SYS_clone3,
        libc::SYS_io_uring_setup,
        libc::SYS_add_key,
        libc::SYS_keyctl,
        libc::SYS_request_key,
    ];
    calls.extend((!landlock.has_scopes()).then_some(libc::SYS_pidfd_send_signal));
    calls.extend((!landlock.guards_truncation()).then_some(libc::SYS_openat2));
    calls.into_iter().map(|call| (call, Vec::new())).collect()
}

fn referred(landlock: Landlock, sockets: SocketGuard) -> Result<Rules> {
    let mut rules = Rules::new();
    if sockets == SocketGuard::Broker {
        // A filter sees no family, and no IP connection may wait for the wrapper.
        let ([ipv4, ipv6], longest) = (INET_ADDRESS_BYTES, size_of::<libc::sockaddr_un>() as u64);
        rules.insert(
            libc::SYS_connect,
            vec![rule([(2, Le, longest), (2, Ne, ipv4), (2, Ne, ipv6)])?],
        );
    }
    if !landlock.has_scopes() {
        rules.extend(SIGNAL_CALLS.map(|call| (call, Vec::new())));
        rules.insert(libc::SYS_fcntl, vec![rule([(1, Eq, libc::F_SETOWN as u64), (2, Ne, 0)])?]);
    }
    Ok(rules)
}

/// Each condition is the index of an argument, a comparison and a value.
fn rule<const N: usize>(conditions: [(u8, SeccompCmpOp, u64); N]) -> Result<SeccompRule> {
    let build = |(index, op, value)| SeccompCondition::new(index, Dword, op, value);
    Ok(SeccompRule::new(conditions.into_iter().map(build).collect::<Result<_, _>>()?)?)
}
