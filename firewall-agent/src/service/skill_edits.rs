//! Adding, changing and removing a skill through the API, where what a file defines is read-only.

use std::sync::Arc;

use anyhow::Result;
use firewall_policy::{Managed, Mode, SkillName};
use firewall_skill::Origin;

use super::definitions::check_writable;
use super::review::Occasion;
use super::{Caller, Installation, Service, policies};
use crate::refusal::require;
use crate::skill_view::SkillView;

/// What is `None` stays as it is.
pub struct SkillEdit {
    pub manifest: Option<String>,
    pub policy: Option<Option<String>>,
    pub mode: Option<Mode>,
}

impl Service {
    /// The caller's token is their consent. The scan's mode stands unless they give one.
    pub async fn add_skill(
        self: &Arc<Self>,
        installation: Installation,
        policy: Option<String>,
        caller: Caller,
    ) -> Result<SkillView> {
        self.exclusively(move |service| {
            let draft = service.draft(installation)?;
            let name = draft.name.clone();
            service.check_unlisted(&name)?;
            require!(Conflict, draft.update.is_none(), "\"{name}\" is already installed");
            if policy.is_some() {
                // First, so that it never runs under another.
                service.attach_policy(&name, policy.as_deref(), caller)?;
            }
            service.install_new(draft, caller).or_else(|error| {
                policy.map(|_| service.attach_policy(&name, None, caller)).transpose()?;
                Err(error)
            })?;
            service.view(&name, false)
        })
        .await
    }

    pub async fn edit_skill(
        self: &Arc<Self>,
        name: SkillName,
        edit: SkillEdit,
        caller: Caller,
    ) -> Result<SkillView> {
        self.exclusively(move |service| {
            service.check_edit(&name, &edit)?;
            if let Some(text) = edit.manifest {
                service.review_as(
                    &name,
                    Some(Origin::Given(text)),
                    Occasion::Check,
                    Some(caller),
                )?;
            }
            if let Some(policy) = &edit.policy {
                service.attach_policy(&name, policy.as_deref(), caller)?;
            }
            if let Some(mode) = edit.mode {
                service.command_mode(&name, mode, caller)?;
            }
            service.view(&name, false)
        })
        .await
    }

    /// So that a refusal changes nothing.
    fn check_edit(&self, name: &SkillName, edit: &SkillEdit) -> Result<()> {
        let state = self.state();
        let (skill, config) = (state.registry.find(name)?, &state.policy.config);
        if let Some(mode) = edit.mode {
            let entry = config.skills.get(name).filter(|it| it.is_mode_given);
            check_writable(format!("the mode of \"{name}\""), entry.map(|it| &it.place))?;
            skill.with_mode(name, mode)?;
        }
        if let Some(policy) = &edit.policy {
            policies::attach(config, &mut Managed::default(), name, policy.as_deref())?;
        }
        let is_given =
            skill.record.as_ref().is_some_and(|it| matches!(it.origin, Origin::Given(_)));
        require!(
            Conflict,
            edit.manifest.is_none() || is_given,
            "\"{name}\" was not added with a `manifest`, so it takes none"
        );
        Ok(())
    }

    pub async fn delete_skill(
        self: &Arc<Self>,
        name: SkillName,
        caller: Caller,
    ) -> Result<SkillView> {
        self.check_unlisted(&name)?;
        self.remove(name, caller).await
    }

    fn check_unlisted(&self, name: &SkillName) -> Result<()> {
        let config = self.state().policy.config.clone();
        check_writable(format!("the skill \"{name}\""), config.skills.get(name).map(|it| &it.place))
    }
}
