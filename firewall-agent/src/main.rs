//! skillwall: an egress and exec firewall for Linux hosts that run AI agents.
//!
//! `cli`, `control` and `http` are front ends to `service`, which alone uses `kernel` and `store`
//! in an agent. `launch` is the wrapper around a command.

#![deny(unsafe_code)]

mod cli;
mod control;
mod exit;
mod http;
#[allow(unsafe_code)]
mod kernel;
#[allow(unsafe_code)]
mod launch;
mod lock;
mod name_service;
mod output;
mod policy_files;
mod programs;
mod records;
mod replay;
mod route;
mod service;
mod skill_view;
mod store;

fn main() -> std::process::ExitCode {
    cli::main().into()
}
