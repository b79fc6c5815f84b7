//! Who is at the other end: root, a member of the launch group, or a process inside a run.

use std::os::fd::AsFd;

use anyhow::{Context, Result, bail, ensure};
use procfs::process::Process;
use tokio::net::UnixStream;

use super::proxy_mark;
use crate::kernel::{Whereabouts, process};
use crate::service::{Caller, Service, Via};

/// Refuses anyone else. Inside a run, the uid counts for nothing.
pub fn identify(stream: &UnixStream, group: Option<u32>, service: &Service) -> Result<Caller> {
    let credentials = stream.peer_cred().context("cannot identify the caller")?;
    let (pid, uid) = (credentials.pid().unwrap_or(0), credentials.uid());
    let within = match (
        locate(stream, pid, service).context("cannot identify the caller")?,
        proxy_mark::of_peer(stream.as_fd()),
    ) {
        (Whereabouts::Run(launch), _) => Some(launch),
        (Whereabouts::Outside, Some(launch)) if service.is_wrapper_of(launch, pid) => Some(launch),
        (Whereabouts::Outside, None) => None,
        (Whereabouts::Workload, _) => {
            bail!("a process in a governed cgroup or pod may not use the agent")
        }
        _ => bail!("a process inside a run may use only the agent that launched it"),
    };
    let is_member =
        |group| credentials.gid() == group || process::peer_has_group(stream.as_fd(), group);
    ensure!(
        within.is_some() || uid == 0 || group.is_some_and(is_member),
        "only root and members of the launch group may use the agent"
    );
    Ok(Caller { pid, uid, within, via: Via::Socket })
}

fn locate(stream: &UnixStream, pid: i32, service: &Service) -> Result<Whereabouts> {
    ensure!(pid > 0, "it is in another PID namespace");
    let whereabouts = service.whereabouts(&Process::new(pid)?)?;
    // If the process that connected still has the id now, it had it during the look-up.
    if let Some(pidfd) = process::peer_of(stream.as_fd())? {
        ensure!(process::id_of(pidfd.as_fd()) == Some(pid), "it has ended");
    }
    Ok(whereabouts)
}
