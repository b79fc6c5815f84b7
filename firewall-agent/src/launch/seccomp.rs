//! Refuses the few system calls that would lead around the eBPF hooks.

use std::collections::BTreeMap;

use anyhow::Result;
use seccompiler::SeccompCmpOp::{Eq, MaskedEq, Ne};
use seccompiler::{
    BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter,
    SeccompRule, apply_filter,
};

/// The hooks see these two IP families, and the other two do not leave the host.
const FAMILIES: [i32; 4] = [libc::AF_INET, libc::AF_INET6, libc::AF_UNIX, libc::AF_NETLINK];

type Rules = BTreeMap<i64, Vec<SeccompRule>>;

/// A system call of another architecture, such as a 32-bit one, ends the process.
pub struct Filters([BpfProgram; 2]);

impl Filters {
    pub fn compile() -> Result<Self> {
        let other_family = rule(FAMILIES.map(|family| (0, Ne, family as u64)))?;
        let new_user = libc::CLONE_NEWUSER as u64;
        let new_user = rule([(0, MaskedEq(new_user), new_user)])?;
        #[allow(
            clippy::useless_conversion,
            reason = "the type of a request depends on the C library"
        )]
        let typing =
            [libc::TIOCSTI, libc::TIOCLINUX].map(|request| rule([(1, Eq, request.into())]));
        let refused = Rules::from([
            (libc::SYS_socket, vec![other_family.clone()]),
            (libc::SYS_socketpair, vec![other_family]),
            // In a user namespace a process could mount any file at an allowed path, or make a
            // network of its own.
            (libc::SYS_unshare, vec![new_user.clone()]),
            (libc::SYS_clone, vec![new_user]),
            (libc::SYS_setns, Vec::new()),
            // Typing into the caller's terminal runs a command outside the run.
            (libc::SYS_ioctl, typing.into_iter().collect::<Result<_>>()?),
        ]);
        // A filter cannot read what these are asked to do. Programs fall back from both.
        let absent =
            Rules::from([(libc::SYS_clone3, Vec::new()), (libc::SYS_io_uring_setup, Vec::new())]);
        Ok(Self([filter(refused, libc::EPERM)?, filter(absent, libc::ENOSYS)?]))
    }

    pub fn apply(&self) -> Result<()> {
        Ok(self.0.iter().try_for_each(|filter| apply_filter(filter))?)
    }
}

/// Each condition is the index of an argument, a comparison and a value.
fn rule<const N: usize>(conditions: [(u8, SeccompCmpOp, u64); N]) -> Result<SeccompRule> {
    let build =
        |(index, op, value)| SeccompCondition::new(index, SeccompCmpArgLen::Dword, op, value);
    Ok(SeccompRule::new(conditions.into_iter().map(build).collect::<Result<_, _>>()?)?)
}

fn filter(mut rules: Rules, errno: i32) -> Result<BpfProgram> {
    if cfg!(target_arch = "x86_64") {
        // The x32 calls pass for the same architecture, under other numbers.
        const X32: i64 = 0x4000_0000;
        const X32_IOCTL: i64 = 514;
        let number = |call| X32 | if call == libc::SYS_ioctl { X32_IOCTL } else { call };
        rules.extend(rules.clone().into_iter().map(|(call, rules)| (number(call), rules)));
    }
    let (refuse, arch) = (SeccompAction::Errno(errno as u32), std::env::consts::ARCH.try_into()?);
    Ok(SeccompFilter::new(rules, SeccompAction::Allow, refuse, arch)?.try_into()?)
}
