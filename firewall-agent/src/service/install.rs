//! The one way in for a skill's files: parse, validate, scan, summarise, confirm, install.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use firewall_policy::{Config, Mode, Profile, SkillName};
use firewall_skill::{Origin, Package, Report, Source, Texts, Tier, scan, trust};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::changes::Note;
use super::review::{Occasion, revise};
use super::{Caller, Service};
use crate::records::{SkillChange, time_text};
use crate::refusal::{Kind, require};
use crate::skill_view::SkillView;
use crate::store::{Record, StoredSkill, shortened};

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

pub(super) struct Draft {
    pub name: SkillName,
    record: Record,
    texts: Texts,
    needs_confirmation: bool,
    /// For an update, the least mode that it calls for.
    pub update: Option<Mode>,
}

impl Draft {
    /// What is left of a mode that was commanded for the name.
    fn adjust(&self) -> impl Fn(&mut StoredSkill) + use<> {
        let (update, is_mode_given) = (self.update, self.record.is_mode_given);
        move |stored| {
            // Leave to run under this name was not given to new files.
            let is_void = |mode| mode == Mode::Allow || is_mode_given || stored.is_removed;
            stored.commanded_mode = stored
                .commanded_mode
                .filter(|&mode| update.map_or(!is_void(mode), |least| mode >= least));
            stored.is_removed = false;
        }
    }
}

impl Service {
    pub async fn propose(self: &Arc<Self>, installation: Installation) -> Result<Proposal> {
        let draft = self.in_background(move |service| service.draft(installation)).await??;
        let mut skill = SkillView::of(draft.name.clone(), &draft.record);
        skill.texts = Some(shortened(&draft.texts));
        if let Some(mut known) = self.state().registry.skills.get(&draft.name).cloned() {
            draft.adjust()(&mut known.stored);
            known.record = Some(draft.record.into());
            (skill.mode, skill.is_listed) = (known.mode(), known.stored.is_listed);
        }
        Ok(Proposal { skill, needs_confirmation: draft.needs_confirmation })
    }

    /// Takes every step again, so that nothing rests on the proposal.
    pub async fn install(
        self: &Arc<Self>,
        installation: Installation,
        consent: Consent,
        caller: Caller,
    ) -> Result<SkillView> {
        self.exclusively(move |service| {
            let draft = service.draft(installation)?;
            let name = draft.name.clone();
            let is_as_shown = draft.record.report.content_hash == consent.content_hash;
            ensure!(is_as_shown, "the skill changed after it was shown; nothing was installed");
            ensure!(
                consent.is_confirmed || !draft.needs_confirmation,
                "the skill needs confirmation"
            );
            if draft.update.is_some() {
                service.review(&name, Occasion::Check, Some(caller))?;
            } else {
                service.install_new(draft, caller)?;
            }
            service.view(&name, false)
        })
        .await
    }

    pub(super) fn install_new(&self, draft: Draft, caller: Caller) -> Result<()> {
        let (adjust, Draft { name, record, texts, .. }) = (draft.adjust(), draft);
        let (tier, verdict) = (record.tier, record.report.assessment.scan_verdict);
        let reason = format!("its tier is {tier}, and its scan is {verdict}");
        let note = Note { change: SkillChange::Installed, reason, caller: Some(caller) };
        self.end_strays(&name)?;
        self.commit(&name, Some((record, Some(texts))), Some(note), adjust)
    }

    pub(super) fn draft(&self, asked: Installation) -> Result<Draft> {
        let invalid = |error| Kind::Invalid.says(error);
        let package = Package::read(&asked.origin).map_err(invalid)?;
        package.validate(asked.origin.path()).map_err(invalid)?;
        let name = asked.name.clone().map_or_else(|| package.manifest.skill_name(), Ok);
        let name = name
            .map_err(|fault| Kind::Invalid.says(format!("{fault}; give it another with --name")))?;
        let state = self.state();
        let (config, publishers) = (state.policy.config.clone(), state.settings.publishers()?);
        let known = state.registry.skills.get(&name).and_then(|it| it.record.clone());
        drop(state);

        let report =
            scan(&package, asked.source.or(known.as_ref().map(|it| it.report.source)), &publishers);
        let needs_confirmation = trust::needs_confirmation(config.profile, &report);
        let (record, update) = match known {
            None => (first_record(asked, report, &config).map_err(invalid)?, None),
            Some(known) => {
                check_update(&name, &known, &asked, &report)?;
                let (record, least) = revise(&known, report, config.profile, Occasion::Check);
                (record, Some(least))
            }
        };
        Ok(Draft { name, record, texts: package.texts, needs_confirmation, update })
    }
}

fn check_update(
    name: &SkillName,
    known: &Record,
    asked: &Installation,
    new: &Report,
) -> Result<()> {
    let kind = known.report.manifest.kind;
    let place =
        known.origin.file().map_or("from the API".to_owned(), |it| format!("at {}", it.display()));
    require!(
        Conflict,
        known.origin == asked.origin,
        "the name \"{name}\" is already taken by the {kind} {place}; remove that, or pass --name"
    );
    require!(
        Conflict,
        known.report.content_hash != new.content_hash,
        "\"{name}\" is already installed, and unchanged"
    );
    let has_new_terms = asked.tier.is_some_and(|it| it != known.tier)
        || new.source != known.report.source
        || asked.mode.is_some()
        || asked.ttl.is_some();
    require!(
        Conflict,
        !has_new_terms,
        "an update of \"{name}\" takes no --source, --tier, --mode or --ttl"
    );
    Ok(())
}

fn first_record(asked: Installation, report: Report, config: &Config) -> Result<Record> {
    let skills_dir = config.skills_dir.as_ref().and_then(|it| Path::new(it).canonicalize().ok());
    let tier =
        trust::tier(asked.tier, asked.origin.path(), skills_dir.as_deref(), &report.manifest);
    if tier == Tier::Untrusted && config.profile == Profile::Paranoid {
        let hint = match report.manifest.trust {
            Some(Tier::Untrusted) => "its own `trust` says so",
            _ => "once you have reviewed it, pass --tier approved",
        };
        bail!("the profile is paranoid, which refuses untrusted skills; {hint}");
    }
    let now = Timestamp::now();
    let expires = asked.ttl.map(|ttl| now.checked_add(ttl)).transpose();
    Ok(Record {
        origin: asked.origin,
        tier,
        mode: asked.mode.unwrap_or_else(|| trust::first_mode(&report)),
        is_mode_given: asked.mode.is_some(),
        held_because: None,
        is_approved: false,
        installed: time_text(now),
        expires: expires.context("the time to live is too long")?.map(time_text),
        report,
    })
}
