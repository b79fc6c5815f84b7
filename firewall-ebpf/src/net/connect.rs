//! `connect(2)`, and the implicit one of TCP Fast Open.

use aya_ebpf::macros::cgroup_sock_addr;
use aya_ebpf::programs::SockAddrContext;
use aya_log_ebpf::warn;
use firewall_common::destination::Protocol;
use firewall_common::event::{EgressEvent, Fault};
use firewall_common::state::{Flow, FlowState};

use super::address::{self, Family};
use super::judge::{Usage, judge};
use crate::run::{self, Run};

#[cgroup_sock_addr(connect4)]
pub fn connect4(context: SockAddrContext) -> i32 {
    super::result(connect(&context, Family::V4))
}

#[cgroup_sock_addr(connect6)]
pub fn connect6(context: SockAddrContext) -> i32 {
    super::result(connect(&context, Family::V6))
}

#[inline(always)]
fn connect(context: &SockAddrContext, family: Family) -> bool {
    let mut event = super::syscall_event();
    event.to = address::destination(context, family);
    let Some(flow) = super::flow_of(address::socket(context)) else {
        warn!(context, "no memory to track a socket; its connection is denied");
        let run = Run::find(event.header.actor.cgroup);
        return super::refuse(run.as_ref(), &mut event, Fault::Internal);
    };
    if event.to.protocol != Protocol::Tcp as u8 {
        remember_peer(flow, &event);
        return true;
    }
    let epoch = run::epoch();
    let outcome = judge(&mut event, Usage::ONE_ACTION);
    if outcome.passes() {
        flow.actor = event.header.actor;
        flow.peer = event.to;
        flow.free_at_epoch = if outcome.is_free() { epoch } else { 0 };
        flow.warned = outcome.rules_object().into();
        flow.state = FlowState::Open as u8;
    }
    outcome.passes()
}

/// Connecting a datagram socket sends nothing, and `getaddrinfo` does it to every address just to
/// sort them. So the verdict waits for the first datagram.
///
/// The peer is written once, under the socket's lock. Senders do not take that lock, and a verdict
/// on one peer must not be kept for the next; so a socket that names a second one is marked
/// roaming, and its packets are judged by their own headers. A ping socket roams from the start,
/// as no hook sees the address in its `sendto`. So does a socket that was used unconnected: it may
/// hold a corked datagram for somewhere else.
#[inline(always)]
fn remember_peer(flow: &mut Flow, event: &EgressEvent) {
    if flow.state == FlowState::Unconnected as u8 {
        let was_used = flow.actor.cgroup != 0;
        flow.roaming = (was_used || event.to.protocol == Protocol::Icmp as u8).into();
        flow.actor = event.header.actor;
        flow.peer = event.to;
        flow.state = FlowState::Unjudged as u8;
    } else if !flow.peer.is(&event.to) && !flow.later_peer.is(&event.to) {
        flow.roaming = 1;
        flow.later_peer = event.to;
        flow.unpaid = 1;
    }
}
