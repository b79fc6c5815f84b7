//! A network action that needs a person. A TCP connection waits for one: its `connect` goes ahead,
//! and each SYN is judged as the action again, and dropped while it is held.

use aya_ebpf::helpers::generated as helper;
use aya_ebpf::programs::{SkBuffContext, SockAddrContext};
use firewall_common::destination::Key;
use firewall_common::event::Deed;
use firewall_common::protocol::greeting::Claim;
use firewall_common::state::FlowState;

use super::case::Case;
use super::{IPPROTO_TCP, storage};
use crate::appeal;
use crate::bpf::{self, Space, verified_once};
use crate::maps::FLOWS;

const TCP_SYNCNT: i32 = 7;
/// The most that Linux takes.
const SYN_RETRIES: i32 = 127;
/// How many of them come half a second apart. The rest back off, and last another 20 minutes.
const QUICK_RETRIES: u8 = 110;
/// An egress program's result for a drop that TCP takes for local congestion.
const DROP_AS_CONGESTED: i32 = 2;

/// Whether a held action passes after all.
#[inline(always)]
pub fn appeal(case: &mut Case) -> bool {
    let is_new = case.usage.is_action | case.usage.may_ask != 0;
    if case.usage.is_accepted != 0 || !is_new && case.usage.approved == 0 || describe(case) == 0 {
        return false;
    }
    let (action, approved) = (case.docket.printer.finish(), case.usage.approved);
    if approved != 0 && (approved == action || case.usage.is_vetted != 0) {
        return appeal::settle_as_approved(&mut case.docket, &mut case.event.header);
    }
    case.event.header.action = action * u64::from(is_new);
    is_new && appeal::appeal(&mut case.docket, &mut case.event.header)
}

verified_once! {
    /// Prints the name where there is one, as a retry may get another of its addresses.
    fn describe(case: &mut Case) -> u32 {
        if !case.docket.printer.start() {
            return 0;
        }
        let (to, is_lookup) = (&case.event.to, case.event.deed == Deed::Lookup as u8);
        let service = if is_lookup { 0 } else { u64::from(to.protocol) << 16 | u64::from(to.port) };
        let label = u64::from(case.event.deed) << 24 | service;
        let (label, text, len) = if case.name.is_empty() || !is_lookup && to.address.is_local() {
            (label | 1 << 31, (&raw const to.address).cast::<u8>(), size_of::<Key>() as u32)
        } else if !is_lookup && case.usage.claim == Claim::Name as u8 {
            (label, (&raw const case.claimed).cast(), 1 + case.claimed.len())
        } else {
            (label, (&raw const case.name).cast(), 1 + case.name.len())
        };
        case.docket.printer.add(label, Space::Kernel, bpf::address_of(text), len.into());
        1
    }
}

/// Keeps a held `connect` from timing out after two minutes.
#[inline(always)]
pub fn make_patient(context: &SockAddrContext) {
    let mut retries = SYN_RETRIES;
    // SAFETY: it is the hook's context, and the length is the value's.
    unsafe {
        helper::bpf_setsockopt(
            context.sock_addr.cast(),
            IPPROTO_TCP as i32,
            TCP_SYNCNT,
            (&raw mut retries).cast(),
            size_of::<i32>() as i32,
        );
    }
}

/// The result for a packet that is dropped. TCP would double its wait for each lost SYN, and so
/// notice an approval late; after congestion it does not.
#[inline(always)]
pub fn drop_result(context: &SkBuffContext) -> i32 {
    // SAFETY: the kernel passes a valid context.
    let socket = unsafe { (*context.skb.skb).__bindgen_anon_2.sk.as_mut() };
    match socket.and_then(|socket| storage::get(&FLOWS, socket)) {
        Some(flow) if flow.state == FlowState::Held as u8 && flow.syns < QUICK_RETRIES => {
            flow.syns += 1;
            DROP_AS_CONGESTED
        }
        _ => 0,
    }
}
