//! skillwall: an egress and exec firewall for Linux hosts that run AI agents.
//!
//! `cli`, `control`, `api`, `mcp`, `http` and `kubernetes` are front ends to `service`, which alone
//! uses `kernel`, `store` and `upstream` in an agent. `launch` is the wrapper around a command.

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

fn main() -> std::process::ExitCode {
    kernel::process::avoid_name_plugins();
    cli::main().into()
}
