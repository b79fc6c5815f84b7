//! A UDP datagram that names its destination.

use aya_ebpf::macros::cgroup_sock_addr;
use aya_ebpf::programs::SockAddrContext;
use firewall_common::event::Fault;
use firewall_common::state::FlowState;

use super::address::{self, Family};
use super::judge::{Usage, judge};
use crate::run::Run;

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
    let mut event = super::syscall_event();
    event.to = address::destination(context, family);
    let Some(flow) = super::flow_of(address::socket(context)) else {
        let run = Run::find(event.header.actor.cgroup);
        return super::refuse(run.as_ref(), &mut event, Fault::Internal);
    };
    if flow.state != FlowState::Unconnected as u8 {
        // The packet hook judges all that a connected socket sends. This one also runs, with no
        // address, for a send to the peer with control messages.
        if event.to.port != 0 && !flow.peer.is(&event.to) {
            flow.roaming = 1;
        }
        return true;
    }
    flow.actor = event.header.actor;
    let outcome = judge(&mut event, Usage::ONE_ACTION);
    if outcome.rules_object() {
        flow.warned = 1;
    }
    outcome.passes()
}
