//! Before Linux 6.12, keeps a run's signals within it. Every argument that counts is a number, so
//! the caller cannot change it after the verdict.

use procfs::process::{Process, all_processes};
use rustix::io::Errno;

use super::{Answer, Call};
use crate::kernel::cgroup_of;

pub fn judge(call: &Call) -> Answer {
    let number = i64::from(call.0.data.nr);
    let target = call.argument(if number == libc::SYS_fcntl { 2 } else { 0 }) as i32;
    match sort(call.thread(), target) {
        Err(errno) => Answer::Done(Err(errno)),
        // The caller's group may have the wrapper and its caller in it, or come to.
        Ok((ours, _)) if target == 0 && number == libc::SYS_kill => {
            // SAFETY: takes numbers.
            let sent = ours
                .iter()
                .filter(|it| unsafe { libc::kill(it.pid, call.argument(1) as i32) } == 0)
                .count();
            Answer::Done(if sent > 0 { Ok(()) } else { Err(Errno::INVAL) })
        }
        Ok((_, others)) if target == 0 || !others.is_empty() => Answer::Done(Err(Errno::PERM)),
        Ok((ours, _)) if ours.is_empty() => Answer::Done(Err(Errno::SRCH)),
        Ok(_) => Answer::Proceed,
    }
}

/// The processes that `target` stands for, as `kill` takes it: the run's own, and the others.
fn sort(caller: i32, target: i32) -> Result<(Vec<Process>, Vec<Process>), Errno> {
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
    Ok(targets.into_iter().filter(|it| it.stat().is_ok()).partition(is_ours))
}
