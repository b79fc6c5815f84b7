//! `skillwall wait`. It asks the kernel and not the agent, so it needs no socket, mount or token,
//! and its answer is the effect itself.

use std::net::{Ipv4Addr, UdpSocket};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use firewall_common::state::BEACON;

use crate::moment::Period;
use crate::output;

const INTERVAL: Duration = Duration::from_millis(10);
const QUIET_FOR: Duration = Duration::from_secs(2);
const HINT: &str = "it needs an agent on this host, and the label skillwall/skill on its pod or a \
    skill whose `cgroups` select it";

#[derive(clap::Args)]
pub struct Options {
    /// Give up with exit code 1 after this long, such as 30s [default: never]
    #[arg(long, value_name = "TIME")]
    timeout: Option<Period>,
}

pub fn run(options: &Options, json: bool) -> Result<()> {
    let (start, mut has_told) = (Instant::now(), false);
    while !is_governed()? {
        let waited = start.elapsed();
        ensure!(
            options.timeout.is_none_or(|it| waited < it.0),
            "this process is not governed: {HINT}"
        );
        if waited > QUIET_FOR && !std::mem::replace(&mut has_told, true) {
            output::note(&format!("waiting until this process is governed: {HINT}"));
        }
        std::thread::sleep(INTERVAL);
    }
    match json {
        true => output::json(
            &serde_json::json!({ "governed": true, "waited_ms": start.elapsed().as_millis() as u64 }),
        ),
        false => output::line("governed"),
    }
}

/// Nothing is sent.
fn is_governed() -> Result<bool> {
    let connected = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0))?.connect(BEACON);
    Ok(connected.is_err_and(|error| error.raw_os_error() == Some(libc::EISCONN)))
}
