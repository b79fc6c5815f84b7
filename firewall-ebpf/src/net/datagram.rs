//! A UDP or ICMP packet that is no part of a lookup.

use firewall_common::destination::Protocol;
use firewall_common::protocol::greeting::Claim;
use firewall_common::state::{Flow, FlowState};

use super::case::Case;
use super::greeting;
use super::header::Direction;
use super::judge::judge;
use super::learned::{self, Age, Wanted};
use super::packet::Passage;
use crate::bpf::load;
use crate::report;

/// What a datagram is to the policy.
#[derive(Clone, Copy, PartialEq)]
enum Role {
    /// Part of the socket's connection.
    Connection,
    /// One that leaves with no verdict yet on where it goes.
    Unvetted,
    /// One that `sendmsg` passed, or one that arrives outside a connection: only metered.
    Vetted,
}

#[inline(always)]
pub fn carry(passage: &Passage<'_>, case: &mut Case, flow: &mut Flow) -> bool {
    let is_out = passage.direction == Direction::Out;
    let is_udp = case.event.to.protocol == Protocol::Udp as u8;
    if is_out && is_udp && greeting::may_be_quic(passage.context, case) {
        case.usage.claim = Claim::Hidden as u8;
    }
    let (role, is_action) = role(case, flow, is_out);
    if role == Role::Connection {
        case.event.to = flow.peer;
    }
    if is_action {
        report::name_current(&mut case.event.header.actor, flow.actor.cgroup);
    }
    (case.docket.bytes, case.docket.actions) = (case.packet.payload, is_action.into());
    if is_out {
        case.usage.exposed.port = 0;
        if role != Role::Connection && !flow.later_peer.is(&case.event.to) {
            // SAFETY: the kernel passes a valid context.
            case.docket.actions +=
                load(unsafe { &(*passage.context.skb.skb).gso_segs }).saturating_sub(1);
        }
    }
    case.event.header.mid_flow = (role == Role::Connection && !is_action).into();
    (case.usage.is_action, case.usage.is_warned) = (is_action.into(), flow.warned);
    case.usage.is_vetted = (role == Role::Vetted).into();
    case.usage.may_ask = (is_out && role != Role::Vetted).into();
    case.usage.approved = if is_action { 0 } else { flow.action };
    learned::choose(case, Wanted::Strictest, if is_action { Age::Fresh } else { Age::Any });
    let passes = judge(case);
    case.leave_marks(flow);

    if passes && role == Role::Connection {
        flow.state = FlowState::Open as u8;
        // Where a name matters, any later datagram may open QUIC.
        if case.docket.is_free != 0 && case.names_matter == 0 {
            flow.free_at_epoch = passage.epoch;
        }
    } else if passes && role == Role::Unvetted && flow.later_peer.is(&case.event.to) {
        flow.unpaid = 0;
    }
    passes
}

/// The role, and whether it is an action: a connection, or a datagram sent without one.
#[inline(always)]
fn role(case: &Case, flow: &Flow, is_out: bool) -> (Role, bool) {
    let to = &case.event.to;
    let is_to_peer = flow.roaming == 0 || flow.peer.is(to);
    match FlowState::from_byte(load(&flow.state)) {
        FlowState::Open if is_to_peer => (Role::Connection, false),
        _ if !is_out => (Role::Vetted, false),
        FlowState::Unconnected if to.protocol == Protocol::Udp as u8 => {
            // `sendmsg` judges neither what may be for a resolver behind NAT, nor the payload.
            let is_doubtful = flow.has_asked != 0 || flow.is_named != 0 && case.usage.claim != 0;
            (if is_doubtful { Role::Unvetted } else { Role::Vetted }, false)
        }
        FlowState::Unconnected => (Role::Unvetted, true),
        _ if is_to_peer => (Role::Connection, true),
        _ => (Role::Unvetted, flow.unpaid != 0 || !flow.later_peer.is(to)),
    }
}
