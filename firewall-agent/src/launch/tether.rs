//! The wrapper's hold on its launch. The agent may die and come back meanwhile.

use std::ops::RangeInclusive;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use firewall_policy::{RunId, Verdict};
use rustix::event::Timespec;

use super::denials::DenialLog;
use crate::control::{Client, Reply, Request};
use crate::kernel::Cgroup;
use crate::service::{Confirmation, LaunchRequest, Terms};

/// For each step. An agent that is stopped or stuck must not hold up the caller for long.
const PATIENCE: Duration = Duration::from_secs(20);
/// Between looks for a new agent. It doubles, as thousands of wrappers may be looking.
const RETRY: RangeInclusive<Duration> = Duration::from_millis(100)..=Duration::from_secs(5);

/// Why the approval that a launch names is no good.
#[derive(Debug)]
pub struct Refused(String);

impl std::fmt::Display for Refused {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

pub struct Tether {
    client: Option<Client>,
    /// Where a later agent would listen.
    socket: Option<PathBuf>,
    retry: Duration,
    launch: u64,
    run: RunId,
    pub terms: Terms,
    cgroup_path: PathBuf,
    cgroup: OwnedFd,
    kill_switch: OwnedFd,
}

impl Tether {
    pub fn open(
        mut client: Client,
        request: LaunchRequest,
        socket: Option<PathBuf>,
    ) -> Result<Self> {
        if socket.is_some() {
            client.set_patience(Some(PATIENCE))?;
        }
        client.send(&Request::Launch(request), &[]);
        let reply = match client.receive()? {
            Reply::Refused(cause) => bail!(Refused(cause)),
            reply => reply,
        };
        let (Reply::Opened { launch, run, cgroup: path, terms }, Ok([cgroup, kill_switch])) =
            (reply, <[OwnedFd; 2]>::try_from(client.take_descriptors()))
        else {
            bail!("the agent did not send the run's cgroup");
        };
        Ok(Self {
            client: Some(client),
            socket,
            retry: *RETRY.start(),
            launch,
            run,
            terms: *terms,
            cgroup_path: path.into(),
            cgroup,
            kill_switch,
        })
    }

    pub fn launch(&self) -> u64 {
        self.launch
    }

    pub fn cgroup_root(&self) -> PathBuf {
        self.cgroup_path.ancestors().nth(2).unwrap_or(&self.cgroup_path).to_owned()
    }

    pub fn run(&self) -> &RunId {
        &self.run
    }

    /// The cgroup, if this process has the right to start a child in it.
    pub fn cgroup_to_enter(&self) -> Option<BorrowedFd<'_>> {
        super::privileges::has_root_powers().then(|| self.cgroup.as_fd())
    }

    /// On return, the child is in the cgroup.
    pub fn start(&mut self, child: BorrowedFd<'_>, confirmation: Confirmation) -> Result<()> {
        let Some(client) = &mut self.client else { bail!("the agent is gone") };
        client.send(&Request::Start(confirmation), &[child]);
        ensure!(matches!(client.receive()?, Reply::Done), "the agent did not confirm the launch");
        Ok(())
    }

    pub fn connection(&self) -> Option<BorrowedFd<'_>> {
        self.client.as_ref().map(Client::as_fd)
    }

    pub fn time_to_retry(&self) -> Option<Timespec> {
        self.retry.try_into().ok().filter(|_| self.client.is_none() && self.socket.is_some())
    }

    /// Reads from the agent if there is something to read, or looks for a new agent.
    pub fn attend(&mut self, has_news: bool) {
        if self.client.is_none() {
            self.reconnect();
        } else if has_news {
            self.client.take_if(|client| client.read().is_err());
        }
    }

    pub fn take_denials(&mut self, denials: &mut DenialLog) {
        while let Some(client) = &mut self.client {
            match client.take_arrived() {
                Ok(Some(Reply::Denial(denial))) => denials.add(&denial),
                Ok(Some(_)) => {}
                Ok(None) => break,
                // An agent that does not know the launch never will.
                Err(_) => (self.client, self.socket) = (None, None),
            }
        }
    }

    fn reconnect(&mut self) {
        self.client = self.socket.as_deref().and_then(|socket| Client::connect(socket).ok());
        self.retry = (self.retry * 2).min(*RETRY.end());
        if let Some(client) = &self.client {
            self.retry = *RETRY.start();
            let _ = client.set_patience(Some(PATIENCE));
            client.send(&Request::Resume { launch: self.launch }, &[]);
        }
    }

    /// Ends the launch, and returns the verdict on its command if an agent can tell it.
    pub fn finish(mut self, exit_code: u8, denials: &mut DenialLog) -> Option<Verdict> {
        self.report_end(exit_code, denials)
            .or_else(|_| {
                self.reconnect();
                self.report_end(exit_code, denials)
            })
            .unwrap_or_else(|_| {
                self.clean_up_alone();
                None
            })
    }

    fn report_end(&mut self, exit_code: u8, denials: &mut DenialLog) -> Result<Option<Verdict>> {
        let Some(client) = &mut self.client else { bail!("the agent is gone") };
        client.send(&Request::Finish { exit_code }, &[]);
        loop {
            match client.receive()? {
                Reply::Denial(denial) => denials.add(&denial),
                Reply::Finished(verdict) => return Ok(verdict),
                _ => {}
            }
        }
    }

    /// Only root can remove the cgroup. What is left, the next agent removes.
    fn clean_up_alone(&self) {
        let _ = rustix::io::write(&self.kill_switch, b"1");
        let cgroup = Cgroup::at(self.cgroup_path.clone()).ok().filter(|it| it.id() == self.launch);
        if let Some(cgroup) = cgroup.filter(|_| self.cgroup_to_enter().is_some()) {
            for pause in (0..10).map(|round| Duration::from_millis(1 << round)) {
                if cgroup.remove_with_parent().is_ok() {
                    break;
                }
                std::thread::sleep(pause);
            }
        }
    }
}
