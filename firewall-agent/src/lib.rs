//! skillwall: an egress and exec firewall for Linux hosts that run AI agents.
//!
//! `cli`, `control`, `api`, `mcp`, `http` and `kubernetes` are front ends to `service`, which alone
//! uses `kernel`, `store` and `upstream` in an agent. `launch` is the wrapper around a command.
//!
//! rustc compiles each static and each free `pub async fn`, with all that it reaches, even for unit
//! tests that never use it. So that their build stays short, no free async function is plain `pub`.

#![deny(unsafe_code)]

mod api;
mod cli;
mod conduct;
mod control;
mod destination;
mod dry_run;
mod exit;
mod http;
#[allow(unsafe_code)]
mod kernel;
mod kubernetes;
#[allow(unsafe_code)]
mod launch;
mod lock;
mod mcp;
mod moment;
mod name_service;
mod output;
mod pod;
mod policy_files;
mod programs;
mod records;
mod refusal;
mod replay;
mod route;
mod service;
mod skill_view;
mod store;
mod upstream;
mod views;
mod webhook;

#[doc(hidden)]
pub use cli::reference;

/// The whole program. It is a library only so that it is compiled once for both of its binaries, the
/// static and the dynamic, and is no interface for others.
#[doc(hidden)]
pub fn main(has_static_libc: bool) -> std::process::ExitCode {
    if has_static_libc {
        kernel::process::avoid_name_plugins();
    }
    cli::main().into()
}
