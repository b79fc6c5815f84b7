//! Every packet of a run's sockets. Most pass on a remembered verdict; the rest are sorted here.

use aya_ebpf::bindings::{__sk_buff, BPF_TCP_CLOSE, BPF_TCP_ESTABLISHED, BPF_TCP_LISTEN, bpf_sock};
use aya_ebpf::helpers::generated as helper;
use aya_ebpf::macros::cgroup_skb;
use aya_ebpf::programs::SkBuffContext;
use firewall_common::destination::{Destination, Protocol};
use firewall_common::event::{Fault, Hold};
use firewall_common::protocol::DNS_PORT;
use firewall_common::state::{Flow, FlowState};

use super::case::Case;
use super::header::{self, Direction, Packet};
use super::judge::judge;
use super::{address, datagram, dns, greeting, hold, pass, storage};
use crate::bpf::{load, verified_once};
use crate::maps::{FLOWS, LAUNCHES, NAMINGS};
use crate::{report, run};

#[cgroup_skb(egress)]
pub fn egress(context: SkBuffContext) -> i32 {
    if filter(&context, Direction::Out).unwrap_or(false) { 1 } else { hold::drop_result(&context) }
}

#[cgroup_skb(ingress)]
pub fn ingress(context: SkBuffContext) -> i32 {
    super::result(filter(&context, Direction::In).unwrap_or(false))
}

/// A packet on its way.
pub struct Passage<'a> {
    pub context: &'a SkBuffContext,
    pub socket: *mut bpf_sock,
    pub direction: Direction,
    pub epoch: u64,
}

#[inline(always)]
fn filter(context: &SkBuffContext, direction: Direction) -> Option<bool> {
    let skb = context.skb.skb;
    // SAFETY: the kernel passes a valid context.
    let socket = unsafe { (*skb).__bindgen_anon_2.sk.as_mut() }?;
    // SAFETY: it is the hook's context.
    let (cookie, epoch) = (unsafe { helper::bpf_get_socket_cookie(skb.cast()) }, run::epoch());
    // A socket that was disconnected, and perhaps listens now, still has its old verdict.
    let is_connected = !matches!(load(&socket.state), BPF_TCP_CLOSE | BPF_TCP_LISTEN);
    let is_ordinary = is_connected && (direction == Direction::In || header::is_plain(context));
    let is_free = |flow: &mut Flow| flow.free_at_epoch == epoch && flow.roaming == 0;
    if is_ordinary
        && (pass::holds(cookie, epoch) || storage::get(&FLOWS, socket).is_some_and(is_free))
    {
        return Some(true);
    }
    // SAFETY: takes a socket.
    let socket = unsafe { helper::bpf_sk_fullsock(socket).as_mut() }?;
    if storage::get(&FLOWS, socket).is_none() {
        pass::make_flow(socket, cookie);
    }
    let flow = storage::get(&FLOWS, socket)?;
    let protocol = address::protocol(load(&socket.protocol));
    let packet = Packet::parse(context, protocol)?;
    // The peer of a forbidden connection may be told that it is over, and nothing more. That is
    // judged all the same, as the only sign of an idle one that the agent has reset.
    let is_farewell = direction == Direction::Out && packet.is_bare_reset();
    if flow.state == FlowState::Cut as u8
        || is_farewell && LAUNCHES.get_ptr(flow.actor.cgroup).is_none() && flow.actor.cgroup != 0
    {
        return Some(is_farewell);
    }
    if flow.actor.cgroup == 0 {
        // SAFETY: as above.
        adopt(unsafe { &mut *skb }, flow);
    }
    let passes = Case::with(
        #[inline(always)]
        |case| {
            (case.packet, case.event.header.actor) = (packet, flow.actor);
            sort(&Passage { context, socket, direction, epoch }, protocol, case, flow)
                .unwrap_or(false)
        },
    );
    Some(passes || is_farewell)
}

verified_once! {
    /// Finds the launch of a socket that no system call of its run has named.
    fn adopt(packet: &mut __sk_buff, flow: &mut Flow) -> u32 {
        let packet = core::ptr::from_mut(packet);
        // SAFETY: it is the hook's context.
        let ancestor = |depth| unsafe { helper::bpf_skb_ancestor_cgroup_id(packet, depth) };
        flow.actor.cgroup = run::find_cgroup(ancestor).unwrap_or(0);
        // SAFETY: as above.
        flow.actor.place = unsafe { helper::bpf_skb_cgroup_id(packet) };
        0
    }
}

#[inline(always)]
fn sort(
    passage: &Passage<'_>,
    protocol: Protocol,
    case: &mut Case,
    flow: &mut Flow,
) -> Option<bool> {
    let (context, direction) = (passage.context, passage.direction);
    read_ends(context, direction, protocol, case).then_some(())?;
    if direction == Direction::Out && case.packet.has_options {
        return Some(case.refuse(Fault::PacketOptions));
    }
    // On a resolver's address, it could answer its own questions.
    if direction == Direction::Out && case.usage.exposed.is_dns() {
        return Some(case.refuse(Fault::DnsServer));
    }
    if case.usage.exposed.address.is_loopback() {
        case.usage.exposed.port = 0;
    }
    // SAFETY: the hook holds the socket.
    let (state, has_peer) = (
        load(unsafe { &(*passage.socket).state }),
        load(&flow.state) != FlowState::Unconnected as u8,
    );
    if load(&case.event.to.protocol) != Protocol::Tcp as u8 {
        if has_peer && state == BPF_TCP_CLOSE {
            flow.roaming = 1;
        } else if !has_peer && state == BPF_TCP_ESTABLISHED {
            // It was connected before its cgroup was governed, and sends past the `sendmsg` hook.
            (flow.peer, flow.roaming, flow.state) = (case.event.to, 1, FlowState::Unjudged as u8);
        }
        Some(datagram(passage, case, flow))
    } else if has_peer && state != BPF_TCP_LISTEN {
        connection(passage, case, flow)
    } else {
        // One that had a connection before would hand its flow to those that it accepts.
        Some(accepted(passage, case, flow) && !has_peer)
    }
}

/// Apart, so that its stack is free again by the time of the verdict.
#[inline(never)]
fn read_ends(
    context: &SkBuffContext,
    direction: Direction,
    protocol: Protocol,
    case: &mut Case,
) -> bool {
    let far = case.packet.remote(context, direction, protocol).map(|far| case.event.to = far);
    let near = case
        .packet
        .remote(context, direction.opposite(), protocol)
        .map(|near| case.usage.exposed = near);
    far.and(near).is_some()
}

/// A listener, or a connection that it accepted. Rules are about where a run goes, so only the
/// skill's mode and its `listen` apply.
#[inline(always)]
fn accepted(passage: &Passage<'_>, case: &mut Case, flow: &mut Flow) -> bool {
    if passage.direction == Direction::Out && case.packet.opens_connection() {
        return case.refuse(Fault::Internal);
    }
    (case.usage.is_accepted, case.usage.is_warned, case.event.header.mid_flow) =
        (1, flow.warned, 1);
    let passes = judge(case);
    flow.warned = (!passes).into();
    if passes && passage.direction == Direction::Out {
        flow.free_at_epoch = passage.epoch;
    }
    passes
}

#[inline(always)]
fn connection(passage: &Passage<'_>, case: &mut Case, flow: &mut Flow) -> Option<bool> {
    let (context, socket) = (passage.context, passage.socket);
    let is_out = passage.direction == Direction::Out;
    // SAFETY: the hook holds the socket.
    let tcp = unsafe { helper::bpf_tcp_sock(socket).as_ref() }?;
    let next = if is_out { load(&tcp.snd_nxt) } else { load(&tcp.rcv_nxt) };
    (case.event.to, case.docket.bytes) = (flow.peer, case.packet.payload_from(next));
    (case.usage.is_warned, case.event.header.mid_flow) = (flow.warned, 1);

    let is_waiting = load(&flow.state) == FlowState::Held as u8;
    if is_waiting {
        (is_out && case.packet.opens_connection()).then_some(())?;
        (case.docket.actions, case.usage.is_action) = (1, 1);
        (case.event.header.hold, case.event.header.mid_flow) = (Hold::Waiting as u8, 0);
    } else {
        // Its greeting may name a host that is held.
        (case.usage.approved, case.usage.may_ask) =
            (flow.action, flow.is_greeting & u8::from(is_out));
    }

    // Only a packet that leaves settles a flow. One that arrives does not hold the socket's lock,
    // so the socket may have another connection by the end of this.
    let mut is_settled = is_out && flow.is_greeting == 0;
    if flow.is_named != 0 {
        let naming = storage::get(&NAMINGS, socket)?;
        if is_out && !is_settled {
            greeting::read(context, case, naming);
            is_settled = naming.greeting.is_over();
        }
        greeting::present(case, naming);
    }
    let mut passes = judge(case);
    if case.docket.rules_object != 0 {
        flow.warned = 1;
    }
    if case.event.header.is_reminder() {
        return Some(false);
    } else if passes && case.event.header.hold != Hold::None as u8 {
        (flow.action, flow.state) = (case.event.header.action, FlowState::Open as u8);
    }
    if passes && case.event.to.is_dns() {
        if !is_out {
            return Some(dns::hear(context, socket, case).unwrap_or(true));
        }
        (case.usage.is_warned, case.usage.is_action, case.docket.actions) = (0, 0, 0);
        passes = dns::ask(context, socket, case);
    } else if passes && is_settled {
        flow.is_greeting = 0;
        if case.docket.is_free != 0 {
            flow.free_at_epoch = passage.epoch;
        }
    }
    if !passes {
        flow.state = FlowState::Cut as u8;
    }
    Some(passes)
}

#[inline(always)]
fn datagram(passage: &Passage<'_>, case: &mut Case, flow: &mut Flow) -> bool {
    if passage.direction == Direction::In {
        let is_answer =
            case.event.to.is_dns() && dns::hear(passage.context, passage.socket, case).is_some();
        return is_answer || datagram::carry(passage, case, flow);
    }
    // Where the program sent it, if that is certain. NAT may have changed the header.
    if load(&flow.state) != FlowState::Unconnected as u8 {
        if flow.roaming == 0 {
            case.event.to = flow.peer;
        }
    } else if flow.has_asked != 0 && flow.has_strayed == 0 {
        case.event.to = Destination::new(flow.resolver, DNS_PORT, Protocol::Udp);
    }
    if !case.event.to.is_dns() {
        return datagram::carry(passage, case, flow);
    }
    report::name_current(&mut case.event.header.actor, flow.actor.cgroup);
    dns::ask(passage.context, passage.socket, case)
}
