//! The network hooks. They are attached to the cgroup root, so every caller is governed.

mod address;
mod connect;
mod create;
mod header;
mod judge;
mod packet;
mod sendmsg;

use aya_ebpf::bindings::{BPF_SK_STORAGE_GET_F_CREATE, bpf_sock};
use aya_ebpf::helpers::generated as helper;
use bytemuck::Zeroable;
use firewall_common::event::{EgressEvent, Fault};
use firewall_common::state::Flow;
use firewall_common::verdict::Stage;

use crate::maps::{self, FLOWS};
use crate::run::{self, Run};
use crate::{bpf, report};

const IPPROTO_ICMP: u32 = 1;
const IPPROTO_TCP: u32 = 6;
const IPPROTO_UDP: u32 = 17;
const IPPROTO_ICMPV6: u32 = 58;

/// A hook's result, which the verifier wants to see is 0 or 1.
#[inline(always)]
fn result(passes: bool) -> i32 {
    (bpf::opaque(passes.into()) & 1) as i32
}

/// The socket's flow, made on first use. `None` if the kernel is out of memory.
#[inline(always)]
fn flow_of(socket: *mut bpf_sock) -> Option<&'static mut Flow> {
    let create = BPF_SK_STORAGE_GET_F_CREATE.into();
    // SAFETY: the storage lives as long as the socket, which the hook holds. Other CPUs may write
    // it too; `connect.rs` says why no interleaving passes a forbidden packet.
    unsafe {
        let nothing = core::ptr::null_mut();
        helper::bpf_sk_storage_get(maps::handle(&FLOWS), socket.cast(), nothing, create)
            .cast::<Flow>()
            .as_mut()
    }
}

#[inline(always)]
fn new_event() -> EgressEvent {
    let mut event = EgressEvent::zeroed();
    event.header.stage = Stage::Egress as u8;
    event
}

/// An event for a system call of the current process.
#[inline(always)]
fn syscall_event() -> EgressEvent {
    let mut event = new_event();
    event.header.actor = report::current_actor(run::current_cgroup().unwrap_or(0));
    event
}

#[inline(always)]
fn send(run: Option<&Run>, event: &mut EgressEvent) {
    // SAFETY: the length is the event's.
    unsafe { report::send(run, (&raw mut *event).cast(), size_of::<EgressEvent>() as u64) }
}

/// Denies for a cause that is not a rule.
#[inline(always)]
fn refuse(run: Option<&Run>, event: &mut EgressEvent, fault: Fault) -> bool {
    report::fail(&mut event.header, fault);
    send(run, event);
    false
}
