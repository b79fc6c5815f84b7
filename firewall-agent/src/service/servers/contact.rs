//! Keeps a link to each server that is in use. What one server does holds up no other.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use firewall_policy::{BLOCKED, Mode, RunId, SkillName, printable};
use tokio::sync::watch;

use crate::service::Service;
use crate::upstream::{Address, Host, Link};
use crate::views::ServerState;

/// After a failure, before it is tried again.
const PAUSE: Duration = Duration::from_secs(1);
/// A call has the tools listed again if they are older.
const FRESH: Duration = Duration::from_secs(5);

pub struct Line {
    /// Of each start of a stdio server, so that it sheds no spend by ending.
    pub run: RunId,
    status: Mutex<Status>,
}

impl Default for Line {
    fn default() -> Self {
        Self { run: RunId::numbered(rand::random()), status: Mutex::default() }
    }
}

#[derive(Default)]
struct Status {
    /// Of the last contact, and when it ended.
    outcome: Option<(Result<Arc<Link>, String>, Instant)>,
    /// The contact that is under way: when it began, and what closes at its end.
    pending: Option<(Instant, watch::Receiver<()>)>,
}

impl Line {
    fn status(&self) -> MutexGuard<'_, Status> {
        self.status.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn state(&self) -> (ServerState, Option<String>) {
        let status = self.status();
        match &status.outcome {
            Some((Ok(link), _)) if !link.is_closed() => (ServerState::Ready, None),
            Some((Err(fault), _)) => (ServerState::Failed, Some(fault.clone())),
            _ if status.pending.is_some() => (ServerState::Starting, None),
            _ => (ServerState::Idle, None),
        }
    }

    /// For how long the contact that is under way has been.
    pub fn waited(&self) -> Duration {
        self.status().pending.as_ref().map_or(Duration::ZERO, |it| it.0.elapsed())
    }

    /// Its link, if nothing says that its tools have changed.
    pub fn fresh_link(&self) -> Option<Arc<Link>> {
        let status = self.status();
        let (Ok(link), time) = status.outcome.as_ref()? else { return None };
        (time.elapsed() < FRESH && !link.is_closed() && !link.has_news()).then(|| link.clone())
    }

    /// After a call that the server did not answer.
    pub fn doubt(&self) {
        if let Some((Ok(_), time)) = &mut self.status().outcome {
            *time = time.checked_sub(FRESH).unwrap_or(*time);
        }
    }
}

impl Service {
    /// Reaches the server, has it list its tools, and holds those to their pins. Callers share one
    /// contact, which goes on if they stop waiting.
    pub(super) async fn contact(self: &Arc<Self>, name: &SkillName) -> Result<Arc<Link>> {
        let (line, address) = {
            let state = self.state();
            ensure!(state.registry.find(name)?.mode() != Mode::Block, BLOCKED);
            let known = state.server(name)?;
            (known.line.clone(), known.stored.address.clone())
        };
        let mut ended = {
            let mut status = line.status();
            match (&status.pending, &status.outcome) {
                (Some((_, ended)), _) => ended.clone(),
                (_, Some((Err(fault), time))) if time.elapsed() < PAUSE => {
                    return Err(anyhow!("{fault}"));
                }
                (_, outcome) => {
                    let link = outcome.as_ref().and_then(|it| it.0.clone().ok());
                    let (end, ended) = watch::channel(());
                    status.pending = Some((Instant::now(), ended.clone()));
                    let (service, name, line) = (self.clone(), name.clone(), line.clone());
                    tokio::spawn(async move {
                        let outcome = service.reach(&name, &address, &line.run, link).await.map_err(|error| {
                            let fault = address.scrub(&format!("{error:#}"));
                            tracing::warn!(server = %name, "cannot be reached: {}", printable(&fault));
                            fault
                        });
                        *line.status() =
                            Status { outcome: Some((outcome, Instant::now())), pending: None };
                        drop(end);
                    });
                    ended
                }
            }
        };
        let _ = ended.changed().await;
        let outcome = line
            .status()
            .outcome
            .clone()
            .map_or(Err("the agent is stopping".to_owned()), |it| it.0);
        outcome.map_err(anyhow::Error::msg)
    }

    async fn reach(
        self: &Arc<Self>,
        name: &SkillName,
        address: &Address,
        run: &RunId,
        known: Option<Arc<Link>>,
    ) -> Result<Arc<Link>> {
        let mut listed = None;
        if let Some(link) = known.filter(|it| !it.is_closed()) {
            // It may have restarted, and forgotten us.
            listed = link.tools().await.ok().map(|tools| (link, tools));
        }
        let (link, tools) = match listed {
            Some(listed) => listed,
            None => {
                let link = Link::open(address, &self.host_of(name, run)).await?;
                let tools = link.tools().await?;
                (link.into(), tools)
            }
        };
        self.hold_to_pins(name, address, tools).await?;
        Ok(link)
    }

    fn host_of(self: &Arc<Self>, skill: &SkillName, run: &RunId) -> Host {
        let service = Arc::downgrade(self);
        let kill = move |start: &str| {
            let Some(service) = service.upgrade() else { return };
            for (_, launch) in service
                .state()
                .ledger
                .live()
                .filter(|it| it.1.request.as_ref().is_some_and(|it| it.as_str() == start))
            {
                launch.cgroup.as_ref().map(|it| it.kill());
            }
        };
        Host {
            skill: skill.clone(),
            run: run.clone(),
            socket: self.setup.control.clone(),
            kill: Arc::new(kill),
        }
    }
}
