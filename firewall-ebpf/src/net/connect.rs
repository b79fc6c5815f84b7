//! `connect(2)`, and the implicit one of TCP Fast Open.

use aya_ebpf::bindings::bpf_sock;
use aya_ebpf::helpers::generated as helper;
use aya_ebpf::macros::cgroup_sock_addr;
use aya_ebpf::programs::SockAddrContext;
use firewall_common::destination::{Destination, Key, Protocol};
use firewall_common::event::{EgressEvent, Fault};
use firewall_common::state::{BEACON, Flow, FlowState};
use firewall_common::verdict::Verdict;

use super::address::{self, Family};
use super::case::Case;
use super::judge::judge;
use super::learned::{self, Age, Wanted};
use super::{hold, pass, storage};
use crate::maps::{DIALOGUES, FLOWS, NAMINGS};
use crate::{bpf, run};

const EISCONN: i32 = 106;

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
    Case::of_syscall(
        #[inline(always)]
        |case| {
            case.event.to = address::destination(context, family);
            let socket = address::socket(context);
            let passes = if case.event.to.protocol == Protocol::Tcp as u8 {
                open(context, case, socket)
            } else if is_beacon(&case.event.to) {
                // SAFETY: takes a number.
                unsafe { helper::bpf_set_retval(-EISCONN) };
                Some(false)
            } else {
                storage::create(&FLOWS, socket)
                    .map(|flow| remember_peer(flow, &case.event))
                    .map(|()| true)
            };
            passes.unwrap_or_else(|| case.refuse(Fault::NoMemory))
        },
    )
}

#[inline(always)]
fn is_beacon(to: &Destination) -> bool {
    to.port == BEACON.port() && to.address.is(Key::ipv4(BEACON.ip().to_bits()))
}

/// `None` if the kernel is out of memory.
#[inline(always)]
fn open(context: &SockAddrContext, case: &mut Case, socket: *mut bpf_sock) -> Option<bool> {
    // SAFETY: it is the hook's context.
    let cookie = unsafe { helper::bpf_get_socket_cookie(context.sock_addr.cast()) };
    let epoch = run::epoch();
    (case.docket.actions, case.usage.is_action) = (1, 1);
    learned::choose(case, Wanted::Hopeful, Age::Fresh);
    if !judge(case) {
        if !is_held(case) || case.event.header.action == 0 {
            return Some(false);
        }
        hold::make_patient(context);
        case.docket.is_free = 0;
    }
    // A name that does not matter now may after a reload.
    let is_named = (case.names_matter != 0 || !case.name.is_empty()) && !case.event.to.is_dns();
    let is_free = case.docket.is_free != 0 && !is_named && !case.event.to.is_dns();
    let is_plain = case.docket.rules_object == 0 && case.event.header.action == 0;
    if is_free && is_plain && storage::get(&FLOWS, socket).is_none() {
        pass::issue(cookie, epoch, &case.event.header.actor);
        return Some(true);
    }
    pass::revoke(cookie);
    let flow = storage::create(&FLOWS, socket)?;
    // The socket may have had another connection.
    storage::delete(&NAMINGS, socket);
    storage::delete(&DIALOGUES, socket);
    if is_named {
        let naming = storage::create(&NAMINGS, socket)?;
        bpf::assign(&mut naming.learned, &case.name);
        naming.paid_under = case.docket.tag;
    }
    (flow.actor, flow.peer) = (case.event.header.actor, case.event.to);
    (flow.is_named, flow.is_greeting) = (is_named.into(), is_named.into());
    flow.free_at_epoch = if is_free { epoch } else { 0 };
    flow.warned = case.docket.rules_object;
    (flow.action, flow.syns) = (case.event.header.action, 0);
    flow.state = if is_held(case) { FlowState::Held } else { FlowState::Open } as u8;
    Some(true)
}

#[inline(always)]
fn is_held(case: &Case) -> bool {
    bpf::load(&case.event.header.verdict) == Verdict::PendingApproval as u8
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
    // It may have been bound anew.
    flow.free_at_epoch = 0;
    if flow.state == FlowState::Unconnected as u8 {
        let was_used = flow.actor.cgroup != 0;
        if was_used || event.to.protocol == Protocol::Icmp as u8 {
            flow.roaming = 1;
        }
        flow.actor = event.header.actor;
        flow.peer = event.to;
        flow.state = FlowState::Unjudged as u8;
    } else if !flow.peer.is(&event.to) && !flow.later_peer.is(&event.to) {
        flow.roaming = 1;
        flow.later_peer = event.to;
        flow.unpaid = 1;
    }
}
