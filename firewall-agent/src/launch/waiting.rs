//! `run --wait`: a launch that is held starts again once a person has approved it.

use std::path::Path;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use firewall_policy::ApprovalId;

use crate::control::{Client, Reply, Request};
use crate::views::ApprovalState;

/// How long an agent may be away, as for a restart, and how often it is looked for meanwhile.
const ABSENCE: Duration = Duration::from_mins(5);
const RETRY: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, PartialEq)]
pub enum Wait {
    AcrossRestarts,
    /// The agent is who wants the launch.
    ForThisAgent,
}

pub fn await_answer(socket: &Path, id: &ApprovalId, wait: Wait) -> Result<ApprovalState> {
    let mut away = Duration::ZERO;
    loop {
        match Client::connect(socket) {
            Err(error) if away > ABSENCE => return Err(error),
            Err(_) => away += RETRY,
            Ok(mut client) => {
                client.set_patience(None)?;
                client.send(&Request::Await(id.clone()), &[]);
                while client.read().is_ok() {
                    match client.take_arrived()? {
                        Some(Reply::Answered(state)) => return Ok(state),
                        Some(other) => bail!("the agent sent an unexpected reply: {other:?}"),
                        None => {}
                    }
                }
                away = Duration::ZERO;
            }
        }
        ensure!(wait == Wait::AcrossRestarts, "the agent has gone");
        std::thread::sleep(RETRY);
    }
}
