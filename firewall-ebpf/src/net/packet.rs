//! Every packet of a run's sockets. Most pass on a remembered verdict; the rest are judged, metered
//! or dropped here.

use aya_ebpf::helpers::generated as helper;
use aya_ebpf::macros::cgroup_skb;
use aya_ebpf::programs::SkBuffContext;
use firewall_common::destination::Protocol;
use firewall_common::event::{EgressEvent, Fault};
use firewall_common::state::{Flow, FlowState};
use firewall_common::verdict::{Mode, RuleVerdict, conclude};

use super::header::{Direction, Packet};
use super::judge::{Usage, judge};
use super::{address, refuse};
use crate::bpf::load;
use crate::report;
use crate::run::{self, Run};

#[cgroup_skb(egress)]
pub fn egress(context: SkBuffContext) -> i32 {
    super::result(filter(&context, Direction::Out).unwrap_or(false))
}

#[cgroup_skb(ingress)]
pub fn ingress(context: SkBuffContext) -> i32 {
    super::result(filter(&context, Direction::In).unwrap_or(false))
}

/// What a packet is to the policy.
#[derive(Clone, Copy, PartialEq)]
enum Role {
    /// Part of the socket's connection.
    Connection,
    /// A datagram that leaves with no verdict yet on where it goes.
    Unvetted,
    /// A datagram that `sendmsg` passed, or one that arrives outside a connection: only metered.
    Vetted,
}

#[inline(always)]
fn filter(context: &SkBuffContext, direction: Direction) -> Option<bool> {
    let skb = context.skb.skb;
    // SAFETY: the kernel passes a valid context, and each pointer is checked before its use.
    let socket = unsafe {
        let socket = (*skb).__bindgen_anon_2.sk.as_mut()?;
        helper::bpf_sk_fullsock(socket).as_mut()?
    };
    let protocol = address::protocol(load(&socket.protocol));
    let flow = super::flow_of(socket)?;
    let epoch = run::epoch();
    let is_free = flow.free_at_epoch == epoch && flow.roaming == 0;
    if is_free && direction == Direction::In {
        return Some(true);
    }
    let packet = Packet::parse(context, protocol)?;
    let is_rerouted = direction == Direction::Out && packet.has_options;
    if is_free && !is_rerouted {
        return Some(true);
    }

    // The peer of a cut connection may be told that it is over, and nothing more.
    let is_farewell = direction == Direction::Out && packet.is_bare_reset();
    if flow.state == FlowState::Cut as u8 {
        return Some(is_farewell);
    }
    if flow.actor.cgroup == 0 {
        // SAFETY: as above.
        let ancestor = |depth| unsafe { helper::bpf_skb_ancestor_cgroup_id(skb, depth) };
        flow.actor.cgroup = run::find_cgroup(ancestor).unwrap_or(0);
    }
    let mut event = super::new_event();
    event.header.actor = flow.actor;
    event.to = packet.remote(context, direction, protocol)?;
    let Some(run) = Run::find(flow.actor.cgroup) else {
        return Some(is_farewell || refuse(None, &mut event, Fault::UnknownRun));
    };
    if is_rerouted {
        return Some(refuse(Some(&run), &mut event, Fault::PacketOptions));
    }

    let passes = if protocol == Protocol::Tcp && flow.state == FlowState::Unconnected as u8 {
        if direction == Direction::Out && packet.opens_connection() {
            return Some(refuse(Some(&run), &mut event, Fault::Internal));
        }
        accepted(&run, flow, &mut event, epoch)
    } else {
        // SAFETY: as above.
        let (segments, tcp) =
            unsafe { (load(&(*skb).gso_segs), helper::bpf_tcp_sock(socket).as_ref()) };
        let bytes = match (tcp, direction) {
            (Some(tcp), Direction::Out) => packet.payload_from(load(&tcp.snd_nxt)),
            (Some(tcp), Direction::In) => packet.payload_from(load(&tcp.rcv_nxt)),
            (None, _) => packet.payload,
        };
        carry(flow, &mut event, Transfer { direction, bytes, segments, epoch })
    };
    Some(passes || is_farewell)
}

/// A listener, or a connection that it accepted. Rules are about where a run goes, so only the
/// skill's mode applies.
#[inline(always)]
fn accepted(run: &Run, flow: &mut Flow, event: &mut EgressEvent, epoch: u64) -> bool {
    let mode = run.mode();
    if mode == Mode::Allow {
        flow.free_at_epoch = epoch;
        flow.warned = 0;
        return true;
    }
    if flow.warned == 0 {
        flow.warned = 1;
        event.header.verdict = conclude(RuleVerdict::Allow, false, false, mode) as u8;
        event.header.mode = mode as u8;
        event.header.mid_flow = 1;
        super::send(Some(run), event);
    }
    false
}

struct Transfer {
    direction: Direction,
    bytes: u32,
    /// How many datagrams the packet will be split into.
    segments: u32,
    epoch: u64,
}

#[inline(always)]
fn carry(flow: &mut Flow, event: &mut EgressEvent, transfer: Transfer) -> bool {
    let protocol = Protocol::from_byte(event.to.protocol);
    let state = FlowState::from_byte(load(&flow.state));
    let is_to_peer = flow.roaming == 0 || flow.peer.is(&event.to);
    // An action is what is counted and paid for: a connection, or a datagram sent without one.
    let (role, is_action) = match (state, transfer.direction) {
        (FlowState::Open, _) if is_to_peer => (Role::Connection, false),
        (_, Direction::In) => (Role::Vetted, false),
        (FlowState::Unconnected, _) if protocol == Protocol::Udp => (Role::Vetted, false),
        (FlowState::Unconnected, _) => (Role::Unvetted, true),
        _ if is_to_peer => (Role::Connection, true),
        _ => (Role::Unvetted, flow.unpaid != 0 || !flow.later_peer.is(&event.to)),
    };
    if role == Role::Connection {
        event.to = flow.peer;
    }
    if is_action {
        event.header.actor = report::current_actor(flow.actor.cgroup);
    }
    let mut actions = u32::from(is_action);
    let is_connected = role == Role::Connection || flow.later_peer.is(&event.to);
    if !is_connected && transfer.direction == Direction::Out {
        actions += transfer.segments.saturating_sub(1);
    }
    event.header.mid_flow = (role == Role::Connection && !is_action).into();
    let usage = Usage {
        bytes: transfer.bytes,
        actions,
        is_action: is_action.into(),
        is_warned: flow.warned,
        is_vetted: (role == Role::Vetted).into(),
    };
    let outcome = judge(event, usage);
    if outcome.rules_object() {
        flow.warned = 1;
    }

    match (role, outcome.passes()) {
        (Role::Connection, true) => {
            if is_action {
                flow.state = FlowState::Open as u8;
            }
            if outcome.is_free() {
                flow.free_at_epoch = transfer.epoch;
            }
        }
        (Role::Connection, false) if protocol == Protocol::Tcp => flow.state = FlowState::Cut as u8,
        (Role::Unvetted, true) if flow.later_peer.is(&event.to) => flow.unpaid = 0,
        _ => {}
    }
    outcome.passes()
}
