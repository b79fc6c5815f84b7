//! Installing a policy. The new tables are built beside the live ones, and one map update switches.

use std::sync::Arc;

use anyhow::{Context, Result};
use firewall_policy::{Config, Directory, Host, Loaded, Mode, SkillName, load_managed, printable};
use serde_json::json;

use super::calls::Claims;
use super::definitions::Definitions;
use super::registry::{Registry, Skill};
use super::{Caller, Service, State, Via};
use crate::kernel::{Image, Maps, process, uptime};
use crate::records::Reloaded;
use crate::store::Settings;
use crate::{name_service, policy_files};

#[derive(Clone)]
pub struct Policy {
    pub config: Arc<Config>,
    pub image: Arc<Image>,
    pub directory: Arc<Directory>,
}

#[derive(Clone, Default)]
pub struct Reloads {
    pub accepted: u64,
    pub refused: u64,
    pub last_error: Option<String>,
}

impl Policy {
    pub fn upload(loaded: Loaded) -> Result<Self> {
        for warning in &loaded.warnings {
            tracing::warn!("{warning}");
        }
        for (skill, cause) in &loaded.unfit {
            let cause = printable(cause);
            tracing::error!(%skill, %cause, "denied everything: its manifest cannot be enforced");
        }
        let (image, directory) = Image::upload(loaded.tables)?;
        Ok(Self { config: loaded.config.into(), image: image.into(), directory: directory.into() })
    }

    pub fn has_sequences(&self) -> bool {
        self.config.policies.iter().any(|it| !it.sequences.is_empty())
    }

    pub fn bind(&self, name: &SkillName, skill: &Skill) {
        self.image.bind(skill.slot, &self.directory.binding(&self.config, name, skill.mode()));
    }
}

impl State {
    /// If it fails, nothing has changed for any run. What `store` writes is in the same transaction.
    pub(super) fn install<T>(
        &mut self,
        maps: &Maps,
        policy: Policy,
        registry: Registry,
        store: impl FnOnce(&Settings) -> Result<T>,
    ) -> Result<T> {
        let (registry, stored) = self.prepare(&policy, registry, store)?;
        self.switch(maps, policy, registry).map(|()| stored)
    }

    /// The part of [`Self::install`] that can refuse.
    pub(super) fn prepare<T>(
        &mut self,
        policy: &Policy,
        registry: Registry,
        store: impl FnOnce(&Settings) -> Result<T>,
    ) -> Result<(Registry, T)> {
        let registry = registry.under(&policy.config, &self.ledger.skills())?;
        for (name, skill) in &registry.skills {
            policy.bind(name, skill);
        }
        self.legend.extend(policy.directory.legend.clone());
        let skills = registry.skills.iter().map(|(name, skill)| (name, &skill.stored));
        let stored = self.settings.atomically(|| {
            self.settings.save(skills, &self.legend)?;
            store(&self.settings)
        })?;
        Ok((registry, stored))
    }

    pub(super) fn switch(&mut self, maps: &Maps, policy: Policy, registry: Registry) -> Result<()> {
        for (name, skill) in &registry.skills {
            let mode = skill.mode();
            if mode != Mode::Allow
                && self.registry.skills.get(name).is_some_and(|old| old.mode() != mode)
            {
                self.revoke_approved(maps, name, mode)?;
            }
        }
        maps.install(&policy.image)?;
        registry.name_slots(maps);
        self.claims = Claims::of(&registry);
        self.servers
            .retain(|name, _| registry.skills.get(name).is_some_and(|it| it.record.is_some()));
        (self.registry, self.policy) = (registry, policy);
        Ok(())
    }

    /// What was approved was not approved despite a later quarantine.
    pub(super) fn revoke_approved(
        &mut self,
        maps: &Maps,
        skill: &SkillName,
        mode: Mode,
    ) -> Result<()> {
        self.revoke_grants(maps, |it| mode == Mode::Quarantine && it.concerns(skill));
        let mut launches = self.ledger.live().filter(|it| it.1.skill == *skill);
        launches.try_for_each(|(id, _)| maps.change_launch(id, |it| it.is_admitted = 0))
    }
}

impl Service {
    pub async fn reload(self: &Arc<Self>, caller: Caller) -> Result<Reloaded> {
        let _one_at_a_time = self.reloading.lock().await;
        let untended = self.tending.pause().await;
        let result = self.in_background(move |it| it.read_and_install(caller)).await?;
        drop(untended);
        self.tend_workloads().await;
        let reloads = &mut self.state().reloads;
        reloads.last_error = result.as_ref().err().map(|error| format!("{error:#}"));
        if let Ok(Reloaded { generation, .. }) = &result {
            reloads.accepted += 1;
            tracing::info!(generation, "policy reloaded");
        } else if let Some(error) = &reloads.last_error {
            reloads.refused += 1;
            tracing::error!("reload refused, the old policy stays in force: {}", printable(error));
        }
        result
    }

    /// Reloads if the kubelet has put in another version of the ConfigMap.
    pub(super) async fn follow_config_map(self: &Arc<Self>) {
        let revision = self.setup.policy_path.as_deref().and_then(policy_files::revision);
        if revision.is_some() && revision != self.state().revision {
            // It logs its own result.
            let _ = self.reload(Caller::by(Via::Agent)).await;
        }
    }

    fn read_and_install(&self, caller: Caller) -> Result<Reloaded> {
        let path = self.setup.policy_path.as_deref().context("this agent has no policy file")?;
        let narrowings = self.state().registry.narrowings();
        let managed = self.state().definitions.managed.clone();
        let host = self.state().host.clone();
        self.state().revision = policy_files::revision(path);
        let files = policy_files::read(path)?;
        let loaded = load_managed(&files, &managed, &host, &narrowings)?;
        let warnings = loaded.warnings.iter().map(ToString::to_string).collect();
        let row = caller.did("policy.reloaded", path.display(), json!({ "files": files.len() }));
        self.switch_to(loaded, Definitions { files: files.into(), managed }, |it| {
            it.audit(&row, None)
        })?;
        Ok(Reloaded { generation: self.kernel.maps.globals().generation, warnings })
    }

    pub(super) fn switch_to<T>(
        &self,
        loaded: Loaded,
        definitions: Definitions,
        store: impl FnOnce(&Settings) -> Result<T>,
    ) -> Result<T> {
        let policy = Policy::upload(loaded)?;
        let is_reload = !Arc::ptr_eq(&definitions.files, &self.state().definitions.files);
        let leaving = if is_reload { self.deselected_by(&policy.config) } else { Vec::new() };
        let mut state = self.state();
        let registry = state.registry.clone();
        let (registry, stored) = state.prepare(&policy, registry, store)?;
        // Else the policy that frees them would first cut their connections.
        state.ledger.let_go(&leaving, &self.kernel, &self.history);
        state.switch(&self.kernel.maps, policy, registry)?;
        state.definitions = definitions;
        self.after_install(&mut state);
        drop(state);
        process::release_free_memory();
        Ok(stored)
    }

    /// Compiles the policy in force again if the resolvers, the search list or the hosts have changed.
    pub(super) async fn follow_name_service(self: &Arc<Self>) {
        let is_current = |state: &State| {
            state
                .followed
                .as_ref()
                .is_some_and(|it| it.0 == name_service::stamp() && it.1 == state.host)
        };
        if is_current(&self.state()) {
            return;
        }
        let _one_at_a_time = self.reloading.lock().await;
        let follow = |service: &Self| {
            let (stamp, config) = (name_service::stamp(), service.state().policy.config.clone());
            let narrowings = service.state().registry.narrowings();
            let definitions = service.state().definitions.clone();
            let host = service.state().host.clone();
            let installed = (host.name_service() != config.name_service).then(|| {
                service
                    .switch_to(Loaded::again(&config, &host, &narrowings)?, definitions, |_| Ok(()))
            });
            service.state().followed = Some((stamp, host));
            installed.transpose()
        };
        match self.in_background(follow).await.flatten() {
            Ok(Some(())) => {
                tracing::info!("followed a change of the resolvers, search domains or hosts")
            }
            Ok(None) => {}
            Err(error) => tracing::error!(
                "cannot follow a change of the resolvers, search domains or hosts: {error:#}"
            ),
        }
    }

    /// No program reads the old tables now, so once their events are read their tags can go.
    pub(super) fn after_install(&self, state: &mut State) {
        state.stale_tags_until = Some(uptime());
        self.collect_events_in(state);
        state.desk.review_notices();
        self.sweep_launches(state, |_| true);
    }
}
