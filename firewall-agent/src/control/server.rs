//! The agent's end of the control socket: what each caller may ask, and the answers.

use std::fs::File;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use tokio::io::Interest;
use tokio::net::UnixStream;

use super::wire::{self, Inbox};
use super::{ControlSocket, Envelope, Reply, Request, VERSION, callers};

use crate::api;
use crate::mcp::Gateway;
use crate::records::{EventFilter, path_text};
use crate::refusal::{Kind, Refusal};
use crate::service::{Caller, Denials, LaunchRequest, Opened, Service};
use crate::skill_view::SkillView;

const MAX_REQUEST_BYTES: usize = 8192;
/// The largest body of the API, escaped as a string.
const MAX_API_REQUEST_BYTES: usize = 2 * api::MAX_BODY_BYTES + MAX_REQUEST_BYTES;

/// For a request that is due.
const PATIENCE: Duration = Duration::from_secs(30);

pub(crate) async fn serve(socket: &ControlSocket, service: Arc<Service>) {
    loop {
        match socket.listener.accept().await {
            Ok((stream, _)) => drop(tokio::spawn(converse(stream, socket.group, service.clone()))),
            Err(error) => {
                tracing::error!("cannot accept a control connection: {error}");
                tokio::time::sleep(Duration::from_millis(250)).await;
            }
        }
    }
}

/// `group` is the launch group.
pub(crate) async fn converse(stream: UnixStream, group: Option<u32>, service: Arc<Service>) {
    let mut connection =
        Connection { stream, inbox: Inbox::new(MAX_REQUEST_BYTES), service, gateway: None };
    if let Err(error) = connection.answer(group).await {
        let is_refused =
            error.downcast_ref().is_some_and(|it: &Refusal| it.kind == Kind::Forbidden);
        let reply = if is_refused { Reply::Refused } else { Reply::Error };
        let _ = connection.send([reply(format!("{error:#}"))], &[]).await;
    } else if let Some(gateway) = connection.gateway {
        // It fails only if the client has gone.
        let _ = gateway.serve_stream(connection.stream).await;
    }
}

fn skills(all: impl IntoIterator<Item = SkillView>) -> Vec<Reply> {
    all.into_iter().map(|it| Reply::Skill(it.into())).collect()
}

struct Connection {
    stream: UnixStream,
    inbox: Inbox,
    service: Arc<Service>,
    /// Set once the connection is to carry MCP.
    gateway: Option<Gateway>,
}

/// Leaves a launch to the agent, however the conversation with its wrapper ends.
struct Custody(Arc<Service>, u64);

impl Drop for Custody {
    fn drop(&mut self) {
        self.0.abandon_launch(self.1);
    }
}

impl Connection {
    async fn answer(&mut self, group: Option<u32>) -> Result<()> {
        let caller = callers::identify(&self.stream, group, &self.service)?;
        let turn = caller.within.map(|launch| self.service.take_turn(launch)).transpose()?;
        if caller.within.is_none() {
            self.inbox = Inbox::new(MAX_API_REQUEST_BYTES);
        }
        let service = self.service.clone();
        let replies = match self.receive_soon().await? {
            Request::Launch(request) => {
                let (custody, denials) = self.launch(request, caller).await?;
                drop(turn);
                return self.accompany(custody, denials).await;
            }
            Request::Resume { launch } => {
                let denials = service.resume_launch(launch, caller)?;
                drop(turn);
                return self.accompany(Custody(service, launch), denials).await;
            }
            Request::Start(_) | Request::Finish { .. } => bail!("no launch is open"),
            _ if caller.within.is_some() => {
                bail!("a process inside a run may only start a nested run")
            }
            Request::Await(id) => tokio::select! {
                biased;
                state = service.await_answer(&id) => vec![Reply::Answered(state?)],
                _hung_up = self.receive() => return Ok(()),
            },
            Request::Status => vec![Reply::Status(service.status().await.into())],
            Request::Mcp(client) => {
                self.gateway = Some(Gateway { service, caller, client });
                Vec::new()
            }
            Request::Api { method, target, body } => {
                let (status, body) = api::call(service, caller, &method, &target, body).await?;
                vec![Reply::Api { status, body }]
            }
            _ if caller.uid != 0 => bail!(api::ONLY_ROOT),
            Request::Reload => vec![Reply::Reloaded(service.reload(caller).await?)],
            Request::Events { filter, follow } => return self.stream_events(filter, follow).await,
            Request::Runs => {
                service.runs().await?.into_iter().map(|it| Reply::Run(it.into())).collect()
            }
            Request::Skills => skills(service.skills().await?),
            Request::RemovedSkills => skills(service.removed_skills()?),
            Request::Skill(name) => skills([service.skill(name).await?]),
            Request::SetMode(name, mode) => skills([service.set_mode(name, mode, caller).await?]),
            Request::Propose(installation) => {
                vec![Reply::Proposal(service.propose(installation).await?.into())]
            }
            Request::Install(installation, consent) => {
                skills([service.install(installation, consent, caller).await?])
            }
            Request::Rescan(name) => skills([service.rescan(name, caller).await?]),
            Request::Approve(name, content) => {
                skills([service.approve(name, content, caller).await?])
            }
            Request::Remove(name) => skills([service.remove(name, caller).await?]),
            Request::Publishers => {
                service.publishers()?.into_iter().map(Reply::Publisher).collect()
            }
            Request::AddPublisher(name, key) => {
                vec![Reply::Publisher(service.add_publisher(name, key, caller).await?)]
            }
            Request::RemovePublisher(name) => {
                vec![Reply::Publisher(service.remove_publisher(name, caller).await?)]
            }
            Request::Spend(run, amount) => {
                vec![Reply::Run(service.spend(run, amount).await?.into())]
            }
        };
        self.send(replies.into_iter().chain([Reply::Done]), &[]).await
    }

    async fn launch(
        &mut self,
        request: LaunchRequest,
        caller: Caller,
    ) -> Result<(Custody, Denials)> {
        let opened = self.service.open_launch(request, caller).await?;
        let Opened { cgroup, run, terms, .. } = &opened;
        let custody = Custody(self.service.clone(), cgroup.id());
        {
            let (directory, kill) = (File::open(cgroup.path())?, cgroup.kill_switch()?);
            let reply = Reply::Opened {
                launch: cgroup.id(),
                run: run.clone(),
                cgroup: path_text(cgroup.path()),
                terms: terms.clone().into(),
            };
            self.send([reply], &[directory.as_fd(), kill.as_fd()]).await?;
        }
        let Request::Start(confirmation) = self.receive_soon().await? else {
            bail!("expected the start")
        };
        let child = self.inbox.descriptors.pop().context("the start came without a process")?;
        self.service.start_launch(&opened, &confirmation, child, caller).await?;
        Ok((custody, opened.denials))
    }

    /// Passes denials to the wrapper until its command ends.
    async fn accompany(&mut self, custody: Custody, mut denials: Denials) -> Result<()> {
        self.send([Reply::Done], &[]).await?;
        let request = loop {
            tokio::select! {
                request = self.receive() => break request?,
                Some(denial) = denials.recv() => self.send([Reply::Denial(denial)], &[]).await?,
            }
        };
        let Request::Finish { exit_code } = request else { bail!("expected the finish") };
        let verdict = self.service.finish_launch(custody.1, exit_code).await;
        let last = std::iter::from_fn(|| denials.try_recv().ok()).map(Reply::Denial);
        self.send(last.chain([Reply::Finished(verdict)]), &[]).await
    }

    async fn stream_events(&mut self, filter: EventFilter, follow: bool) -> Result<()> {
        let service = self.service.clone();
        let mut cursor = service.events(filter).await;
        loop {
            let (events, is_last) = cursor.next_page().await?;
            self.send(events.into_iter().map(|event| Reply::Event(event.into())), &[]).await?;
            if is_last && !follow {
                return self.send([Reply::Done], &[]).await;
            } else if is_last {
                tokio::select! {
                    () = cursor.wait_for_more() => {}
                    _hung_up = self.receive() => return Ok(()),
                }
            }
        }
    }

    async fn receive_soon(&mut self) -> Result<Request> {
        tokio::time::timeout(PATIENCE, self.receive()).await.context("no request came")?
    }

    /// Loses nothing if it is cancelled.
    async fn receive(&mut self) -> Result<Request> {
        loop {
            if let Some(Envelope::<serde_json::Value> { version, request }) = self.inbox.take()? {
                ensure!(version == VERSION, "this agent is older than its client; restart it");
                return serde_json::from_value(request)
                    .context("the agent does not know this request");
            }
            let fill = || self.inbox.fill(self.stream.as_fd());
            ensure!(self.stream.async_io(Interest::READABLE, fill).await?, "the client hung up");
        }
    }

    async fn send(
        &self,
        replies: impl IntoIterator<Item = Reply>,
        mut attached: &[BorrowedFd<'_>],
    ) -> Result<()> {
        let mut lines = Vec::new();
        replies.into_iter().try_for_each(|reply| wire::encode(&reply, &mut lines))?;
        let mut rest = lines.as_slice();
        while !rest.is_empty() {
            let send = || wire::send(self.stream.as_fd(), rest, attached);
            let sent = self.stream.async_io(Interest::WRITABLE, send).await?;
            (rest, attached) = (&rest[sent..], &[]);
        }
        Ok(())
    }
}
