//! A container runtime starts its own helpers in a pod's cgroup, some from files with no path, which
//! no rule could allow. They are root on the node, and so beyond any policy anyway.

use firewall_common::state::Origin;

use crate::bpf::{self, offset, peek};
use crate::maps::{GLOBALS, LAUNCHES};

const CAP_SYS_ADMIN: u32 = 21;

/// Whether the current process is in a pod's cgroup, but not yet in a container.
#[inline(never)]
pub fn is_at_work(cgroup: u64) -> bool {
    // SAFETY: a hash map's value stays allocated while the program runs.
    let origin = LAUNCHES.get_ptr(cgroup).map_or(0, |launch| unsafe { (*launch).origin });
    if origin != Origin::Pod as u64 {
        return false;
    }
    let task = bpf::current_task();
    let cred: u64 = peek(task + offset!(task_cred));
    let pids: u64 = peek(peek::<u64>(task + offset!(task_namespaces)) + offset!(namespaces_pids));
    peek::<u32>(cred + offset!(cred_capabilities)) >> CAP_SYS_ADMIN & 1 != 0
        && peek::<u32>(peek::<u64>(cred + offset!(cred_users)) + offset!(users_level)) == 0
        && GLOBALS
            .get(0)
            .is_some_and(|it| it.node_pids == u64::from(peek::<u32>(pids + offset!(pids_inode))))
}
