//! Plays a skill. With `--serve`, it does each step that it reads and prints the outcome. With
//! `--mcp` and a file of tools, it is an MCP server. With anything else it exits at once, which makes
//! it a program for other steps to start.

mod exec;
mod host;
mod net;
mod storm;

use std::io;

use skillwall_lab::step::{Outcome, Step};

fn main() -> io::Result<()> {
    if let [_, flag, tools] = &std::env::args_os().collect::<Vec<_>>()[..]
        && flag == "--mcp"
    {
        return skillwall_lab::mcp::serve_stdio(tools.as_ref());
    }
    if std::env::args_os().nth(1).is_none_or(|first| first != "--serve") {
        return Ok(());
    }
    let (mut sockets, mut storm) = (net::Sockets::default(), storm::Storm::default());
    for line in io::stdin().lines() {
        let outcome = match serde_json::from_str(&line?)? {
            Step::StartStorm(steps) => Ok(storm.start(steps)),
            Step::StormCount { step, succeeded } => Ok(storm.count(step, succeeded)),
            Step::StopStorm => Ok(storm.stop()),
            step => perform(&step, &mut sockets),
        };
        println!("{}", serde_json::to_string(&outcome)?);
    }
    Ok(())
}

fn perform(step: &Step, sockets: &mut net::Sockets) -> Outcome {
    let result = match step {
        Step::Pid => Ok(std::process::id().into()),
        Step::Exec { how, path, arguments } => exec::start(*how, path, arguments),
        Step::Race { to, processes, each } => exec::race(*to, *processes, *each),
        Step::Repeat(times, step) => {
            Ok((0..*times).filter(|_| perform(step, sockets).is_ok()).count() as u64)
        }
        Step::Syscall(number, first, second) => {
            // SAFETY: tests ask for calls that take numbers, or fail on a null pointer.
            match unsafe { libc::syscall(*number, *first, *second) } {
                ..0 => Err(io::Error::last_os_error()),
                _ => Ok(0),
            }
        }
        other => host::perform(other).unwrap_or_else(|| sockets.perform(other)),
    };
    result.map_err(|error| error.raw_os_error().unwrap_or(libc::ENOTCONN))
}
