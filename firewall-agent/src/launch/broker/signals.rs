//! Before Linux 6.12, keeps a run's signals within it. Every argument that counts is a number, so
//! the caller cannot change it after the verdict.

use procfs::process::{Process, all_processes};
use rustix::io::Errno;

use super::{Answer, Call};
use crate::kernel::cgroup_of;

pub fn judge(call: &Call) -> Answer {
    let target =
        call.argument(if i64::from(call.0.data.nr) == libc::SYS_fcntl { 2 } else { 0 }) as i32;
    match check(call.thread(), target) {
        Ok(()) => Answer::Proceed,
        Err(errno) => Answer::Done(Err(errno)),
    }
}

/// `target` is as `kill` takes it.
fn check(caller: i32, target: i32) -> Result<(), Errno> {
    let caller = Process::new(caller).map_err(|_| Errno::PERM)?;
    let (Ok(cgroup), Ok(status), Ok(stat)) = (cgroup_of(&caller), caller.status(), caller.stat())
    else {
        return Err(Errno::PERM);
    };
    let targets: Vec<Process> = match target {
        1.. => Process::new(target).into_iter().collect(),
        -1 => return Err(Errno::PERM),
        _ => {
            let group = if target == 0 { stat.pgrp } else { target.wrapping_neg() };
            let all = all_processes().map_err(|_| Errno::PERM)?.flatten();
            all.filter(|it| it.stat().is_ok_and(|it| it.pgrp == group)).collect()
        }
    };
    // The child of a nested wrapper is in a cgroup of its own.
    let is_ours = |it: &Process| {
        cgroup_of(it).is_ok_and(|it| it == cgroup)
            || it.stat().is_ok_and(|it| it.ppid == status.tgid)
    };
    match targets.iter().all(|it| is_ours(it) || it.stat().is_err()) {
        _ if targets.is_empty() => Err(Errno::SRCH),
        true => Ok(()),
        false => Err(Errno::PERM),
    }
}
