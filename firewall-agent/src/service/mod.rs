//! The service layer. It alone touches the kernel and the store; the control socket, HTTP and
//! signals are front ends to it.

mod advice;
mod approvals;
mod attribution;
mod autonomy;
mod caller;
mod calls;
mod changes;
mod conduct;
mod definitions;
mod events;
mod health;
mod insight;
mod install;
mod launches;
mod ledger;
mod nesting;
mod policies;
mod policy;
mod publishers;
mod registry;
mod removal;
mod report;
mod review;
mod runs;
mod sequences;
mod servers;
mod settings;
mod skill_edits;
mod skills;
mod sweep;
mod terms;
mod tokens;
mod upkeep;
mod vouching;
mod workloads;

use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anyhow::{Result, bail};
use firewall_policy::{Loaded, Managed, Ruling, Source, load_managed};
use tokio::sync::{Notify, watch};

use self::approvals::Desk;
pub use self::caller::{Caller, Via};
pub use self::calls::Proof;
use self::calls::{Claims, Untold};
use self::conduct::Watches;
use self::definitions::Definitions;
use self::health::Monitor;
pub use self::install::{Consent, Installation, Proposal};
pub use self::launches::{Denials, LaunchRequest, Opened};
use self::ledger::Ledger;
use self::policy::{Policy, Reloads};
use self::registry::Registry;
pub use self::report::Measurements;
use self::sequences::Trails;
pub use self::servers::Relayed;
use self::servers::Servers;
pub use self::skill_edits::SkillEdit;
pub use self::terms::{Confirmation, Terms};
use self::upkeep::Tidied;
use self::workloads::{Census, Tending};
use crate::kernel::{BackendChoice, EventReader, Kernel, Places, process};
use crate::name_service;
use crate::policy_files::ThisHost;
use crate::records::Event;
use crate::store::{Document, History, Settings, Store};
use crate::views::{Role, TokenId};

pub struct Setup {
    pub places: Places,
    pub exec_backend: BackendChoice,
    /// What a reload reads. An embedded agent has none, and nobody to approve anything.
    pub policy_path: Option<PathBuf>,
    /// Its [revision](crate::policy_files::revision) before it was read.
    pub policy_revision: Option<PathBuf>,
    pub listen: Option<SocketAddr>,
    pub has_tls: bool,
    /// The control socket: an absolute path, or `@` and an abstract name.
    pub control: String,
}

pub struct Service {
    setup: Setup,
    kernel: Kernel,
    history: History,
    state: Mutex<State>,
    monitor: Monitor,
    /// Held from reading a policy or a skill to installing it, so that an older one never wins.
    reloading: tokio::sync::Mutex<()>,
    /// Held from reading a stored run to changing it.
    resuming: tokio::sync::Mutex<()>,
    tending: Tending,
    launched: Notify,
    sweep_wanted: Notify,
    events_added: watch::Sender<()>,
    _state_lock: Option<File>,
}

/// Never held across an `await`.
struct State {
    policy: Policy,
    /// What the tags in events mean: the policy's, and at a reload also those of the one before.
    legend: HashMap<u64, Ruling>,
    /// Once the events up to this time since boot are read, only the policy's tags are needed.
    stale_tags_until: Option<Duration>,
    definitions: Definitions,
    desk: Desk,
    trails: Trails,
    claims: Claims,
    servers: Servers,
    token_policies: HashMap<TokenId, String>,
    /// The valid tokens that have been shown, by their hashes.
    roles: HashMap<Vec<u8>, (TokenId, Role)>,
    /// The events of tool calls that are not in the history yet.
    calls: Vec<Event>,
    untold: Untold,
    watches: Watches,
    /// The latest second with a denial, and how many it had.
    logged: (u64, u32),
    reloads: Reloads,
    registry: Registry,
    ledger: Ledger,
    settings: Settings,
    reader: EventReader,
    /// The launches that may hold a connection that is now forbidden.
    to_sweep: HashSet<u64>,
    tidied: Tidied,
    census: Census,
    host: ThisHost,
    /// What the policy's name service was last compared with.
    followed: Option<(name_service::Stamp, ThisHost)>,
    /// Of the ConfigMap that was last read, if the policy is one.
    revision: Option<PathBuf>,
}

impl Service {
    /// Adopts what an earlier agent left, installs the policy, and proves that it is enforced.
    /// The order leaves running skills under the old tables or the new at every moment.
    /// `loaded` is what `files` hold.
    pub async fn start(
        setup: Setup,
        files: Vec<Source>,
        loaded: Loaded,
        store: Store,
    ) -> Result<Arc<Self>> {
        process::bound_free_memory();
        let Store { settings, history, lock } = store;
        let (kernel, programs, reader) = Kernel::open(&setup.places)?;
        let ledger = Ledger::adopt(&kernel, &history).await?;
        let registry = Registry::restore(&kernel.maps, &settings, &ledger.skills())?;
        let narrowings = registry.narrowings();
        let managed: Managed = settings.document(Document::MANAGED)?.unwrap_or_default();
        let host = ThisHost { namespaces: ledger.namespaces() };
        let policy = Policy::upload(match narrowings.is_empty() && host.namespaces.is_empty() {
            _ if managed != Managed::default() => {
                load_managed(&files, &managed, &host, &narrowings)?
            }
            true => loaded,
            false => Loaded {
                warnings: loaded.warnings,
                ..Loaded::again(&loaded.config, &host, &narrowings)?
            },
        })?;
        let watches = Watches::restore(Watches::stored_snoozes(&settings)?, &history).await?;
        let mut state = State {
            stale_tags_until: None,
            definitions: Definitions { files: files.into(), managed: managed.into() },
            desk: if setup.policy_path.is_some() {
                Desk::restore(&settings)?
            } else {
                Desk::default()
            },
            trails: Trails::new(),
            claims: Claims::default(),
            servers: servers::restore(&settings)?,
            token_policies: tokens::policies(&settings)?,
            roles: HashMap::new(),
            calls: Vec::new(),
            untold: Untold::new(),
            watches,
            logged: (0, 0),
            legend: settings.rulings()?,
            registry: registry.clone(),
            reloads: Reloads::default(),
            to_sweep: HashSet::new(),
            tidied: Tidied::default(),
            census: Census::default(),
            host,
            followed: None,
            revision: setup.policy_revision.clone(),
            policy: policy.clone(),
            ledger,
            settings,
            reader,
        };
        let (registry, ()) = state.prepare(&policy, registry, |_| Ok(()))?;
        let leaving = state.ledger.deselected_by(&policy.config, &kernel);
        state.ledger.let_go(&leaving, &kernel, &history);
        state.switch(&kernel.maps, policy, registry)?;
        state.adopt_grants(&kernel.maps)?;
        terms::hush_plumbing(&kernel.maps)?;

        let health = kernel.attach(programs, setup.exec_backend)?;
        if let Some(fault) = &health.fault {
            bail!("this host does not enforce: {fault}; `skillwall doctor` says more");
        }
        if let Some(refusal) = kernel.lsm_refusal() {
            tracing::info!("denied programs are killed, as BPF LSM is not available: {refusal}");
        }
        let service = Arc::new(Self {
            setup,
            kernel,
            history,
            state: Mutex::new(state),
            monitor: Monitor::new(health),
            reloading: Default::default(),
            resuming: Default::default(),
            tending: Tending::default(),
            launched: Notify::new(),
            sweep_wanted: Notify::new(),
            events_added: watch::Sender::new(()),
            _state_lock: lock,
        });
        service.after_install(&mut service.state());
        service.end_leftover_servers();
        service.tend_workloads().await;
        service.start_upkeep()?;
        process::release_free_memory();
        Ok(service)
    }

    /// Stores what is not stored yet. Enforcement goes on.
    pub async fn stop(&self) {
        self.end_leftover_servers();
        self.catch_up().await;
        self.save_spend();
        self.tend_conduct();
        self.save_baselines();
        self.history.checkpoint().await;
        self.state().settings.checkpoint();
    }

    /// For an embedded agent: waits for its launch to end, then removes its cgroups.
    pub async fn dismantle(&self) -> Result<()> {
        while self.state().ledger.has_live_launches() {
            tokio::time::sleep(upkeep::REAP_INTERVAL).await;
        }
        let _no_test_in_progress = self.monitor.pause().await;
        self.kernel.dismantle()
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Runs work that may take long, on another thread.
    async fn in_background<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> Result<T> {
        let service = self.clone();
        Ok(tokio::task::spawn_blocking(move || work(&service)).await?)
    }
}
