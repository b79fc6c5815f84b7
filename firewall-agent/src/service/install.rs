//! The one way in for a skill's files: parse, validate, scan, summarise, confirm, install.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use firewall_policy::{Mode, Profile, SkillName};
use firewall_skill::{Origin, Package, Source, Texts, Tier, scan, trust};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::changes::Note;
use super::{Caller, Service};
use crate::records::{SkillChange, time_text};
use crate::skill_view::SkillView;
use crate::store::{Record, shortened};

/// What the operator asks for.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Installation {
    pub origin: Origin,
    /// In place of the skill's own.
    pub name: Option<SkillName>,
    pub source: Option<Source>,
    pub tier: Option<Tier>,
    pub mode: Option<Mode>,
    pub ttl: Option<Duration>,
}

/// What would be installed.
#[derive(Debug, Serialize, Deserialize)]
pub struct Proposal {
    pub skill: SkillView,
    pub needs_confirmation: bool,
}

/// What the operator was shown, and whether they agreed to it.
#[derive(Debug, Serialize, Deserialize)]
pub struct Consent {
    pub content_hash: String,
    pub is_confirmed: bool,
}

struct Draft {
    name: SkillName,
    record: Record,
    texts: Texts,
    needs_confirmation: bool,
    is_update: bool,
}

impl Service {
    pub async fn propose(self: &Arc<Self>, installation: Installation) -> Result<Proposal> {
        let Draft { name, record, texts, needs_confirmation, .. } =
            self.in_background(move |service| service.draft(installation)).await??;
        let is_listed = self.state().policy.config.skills.contains_key(&name);
        let skill =
            SkillView { texts: Some(shortened(&texts)), is_listed, ..SkillView::of(name, &record) };
        Ok(Proposal { skill, needs_confirmation })
    }

    /// Takes every step again, so that nothing rests on the proposal.
    pub async fn install(
        self: &Arc<Self>,
        installation: Installation,
        consent: Consent,
        caller: Caller,
    ) -> Result<SkillView> {
        self.exclusively(move |service| {
            let Draft { name, record, texts, needs_confirmation, is_update } =
                service.draft(installation)?;
            ensure!(
                record.report.content_hash == consent.content_hash,
                "the skill changed after it was shown; nothing was installed"
            );
            ensure!(
                consent.is_confirmed || !needs_confirmation,
                "the skill needs confirmation; nothing was installed"
            );
            let reason = format!(
                "installed as {}; its scan is {}",
                record.tier, record.report.assessment.scan_verdict
            );
            if is_update {
                service.review(&name, false, Some(caller))?;
            } else {
                let note = Note { change: SkillChange::Installed, reason, caller: Some(caller) };
                let is_mode_given = record.is_mode_given;
                service.commit(&name, Some((record, Some(texts))), Some(note), |stored| {
                    // Leave to run under this name was not given to these files.
                    stored.commanded_mode.take_if(|mode| *mode == Mode::Allow || is_mode_given);
                })?;
            }
            service.view(&name, false)
        })
        .await
    }

    fn draft(&self, installation: Installation) -> Result<Draft> {
        let Installation { origin, name, source, tier, mode, ttl } = installation;
        let package = Package::read(&origin)?;
        package.validate(origin.path())?;
        let name = name
            .map_or_else(|| package.manifest.skill_name(), Ok)
            .map_err(|fault| anyhow!("{fault}; give it another with --name"))?;
        let (config, publishers, known) = {
            let state = self.state();
            (
                state.policy.config.clone(),
                state.settings.publishers()?,
                state.registry.skills.get(&name).and_then(|it| it.record.clone()),
            )
        };
        let report =
            scan(&package, source.or(known.as_ref().map(|it| it.report.source)), &publishers);
        let needs_confirmation = trust::needs_confirmation(config.profile, &report);
        if let Some(known) = known {
            if known.origin != origin || known.report.content_hash == report.content_hash {
                let (kind, path) = (known.report.manifest.kind, known.origin.path().display());
                bail!(
                    "the name \"{name}\" is already taken by the {kind} at {path}; remove that first, or pass --name"
                );
            }
            ensure!(
                tier.is_none_or(|it| it == known.tier)
                    && report.source == known.report.source
                    && mode.is_none()
                    && ttl.is_none(),
                "\"{name}\" is already installed, and an update takes no new --source, --tier, --mode or --ttl; remove it first"
            );
            let record = super::review::revise(&known, report, config.profile, false).0;
            return Ok(Draft {
                name,
                record,
                texts: package.texts,
                needs_confirmation,
                is_update: true,
            });
        }

        let skills_dir =
            config.skills_dir.as_ref().and_then(|it| Path::new(it).canonicalize().ok());
        let tier = trust::tier(tier, origin.path(), skills_dir.as_deref(), &report.manifest);
        ensure!(
            tier != Tier::Untrusted || config.profile != Profile::Paranoid,
            "the profile is paranoid, which refuses untrusted skills; if you have reviewed \"{name}\", pass --tier approved"
        );
        let now = Timestamp::now();
        let record = Record {
            origin,
            tier,
            mode: mode.unwrap_or_else(|| trust::first_mode(&report)),
            is_mode_given: mode.is_some(),
            held_because: None,
            is_approved: false,
            installed: time_text(now),
            expires: ttl
                .map(|ttl| now.checked_add(ttl))
                .transpose()
                .context("the time to live is too long")?
                .map(time_text),
            report,
        };
        Ok(Draft { name, record, texts: package.texts, needs_confirmation, is_update: false })
    }
}
