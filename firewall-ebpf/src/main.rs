//! skillwall's kernel programs. Each decides alone, from maps; none waits for user space.
//!
//! | Hook | File | Job |
//! | --- | --- | --- |
//! | `sock_create` | `net/create.rs` | Refuse the sockets that the other hooks cannot judge |
//! | `connect4`, `connect6` | `net/connect.rs` | Judge TCP connections |
//! | `sendmsg4`, `sendmsg6` | `net/sendmsg.rs` | Judge addressed datagrams |
//! | `egress`, `ingress` | `net/packet.rs` | Judge the other datagrams; read names; meter and cut flows |
//! | `bprm_check_security` | `exec/lsm.rs` | Refuse a program with EPERM |
//! | `sched_process_exec` | `exec/kill.rs` | Judge a program with its arguments; kill it if denied |
//! | `connect_unix`, `sendmsg_unix` | `unix/address.rs` | Refuse a Unix socket by its address |
//! | `unix_stream_connect`, `unix_may_send` | `unix/peer.rs` | Refuse a Unix socket by whose it is |

#![no_std]
#![no_main]
#![feature(asm_experimental_arch)]
#![allow(clippy::needless_borrows_for_generic_args, reason = "a copy takes room on the stack")]

mod appeal;
mod bpf;
mod docket;
mod exec;
mod maps;
mod net;
mod report;
mod run;
mod unix;

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    // The verifier rejects a program from which this can be reached.
    loop {}
}

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";
