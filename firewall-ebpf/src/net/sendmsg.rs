//! A UDP datagram that names its destination.

use aya_ebpf::macros::cgroup_sock_addr;
use aya_ebpf::programs::SockAddrContext;
use firewall_common::event::Fault;

use firewall_common::state::{Flow, FlowState};

use super::address::{self, Family};
use super::case::Case;
use super::judge::judge;
use super::learned::{self, Age, Wanted};
use super::{rules, storage};
use crate::maps::FLOWS;

#[cgroup_sock_addr(sendmsg4)]
pub fn sendmsg4(context: SockAddrContext) -> i32 {
    super::result(sendmsg(&context, Family::V4))
}

#[cgroup_sock_addr(sendmsg6)]
pub fn sendmsg6(context: SockAddrContext) -> i32 {
    super::result(sendmsg(&context, Family::V6))
}

#[inline(always)]
fn sendmsg(context: &SockAddrContext, family: Family) -> bool {
    Case::of_syscall(
        #[inline(always)]
        |case| {
            case.event.to = address::destination(context, family);
            match storage::create(&FLOWS, address::socket(context)) {
                Some(flow) => vet(case, flow),
                None => case.refuse(Fault::NoMemory),
            }
        },
    )
}

#[inline(always)]
fn vet(case: &mut Case, flow: &mut Flow) -> bool {
    let to = &case.event.to;
    if flow.state != FlowState::Unconnected as u8 {
        // The packet hook judges all that a connected socket sends. This one also runs, with no
        // address, for a send to the peer with control messages.
        if to.port != 0 && !flow.peer.is(to) {
            flow.roaming = 1;
        }
        return true;
    }
    flow.actor = case.event.header.actor;
    if to.is_dns() {
        // The packet hook has the question to judge, but sees the address only after NAT.
        (flow.has_asked, flow.roaming) = (1, 1);
        match rules::is_resolver_now(case) {
            true => flow.resolver = case.event.to.address,
            false => flow.has_strayed = 1,
        }
        return true;
    }
    (case.docket.actions, case.usage.is_action) = (1, 1);
    learned::choose(case, Wanted::Strictest, Age::Fresh);
    let passes = judge(case);
    if passes {
        flow.has_strayed = 1;
    }
    if case.names_matter != 0 {
        flow.is_named = 1;
    }
    case.leave_marks(flow);
    passes
}
