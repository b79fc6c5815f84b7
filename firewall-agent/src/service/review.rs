//! An installed skill's content is pinned. What changes is scanned again, and can only tighten.

use std::sync::Arc;

use anyhow::{Context, Result};
use firewall_policy::{Mode, Profile, SkillName};
use firewall_skill::{Origin, Package, Publishers, Report, Stamp, scan, trust};

use super::changes::Note;
use super::registry::Skill;
use super::removal::has_expired;
use super::{Caller, Service};
use crate::records::SkillChange;
use crate::refusal::{Kind, require};
use crate::skill_view::SkillView;
use crate::store::Record;

#[derive(Clone, Copy, PartialEq)]
pub enum Occasion {
    /// The content, or the trust in its publisher, may have changed.
    Check,
    /// It also undoes a mode that was looser than the scan's, short of an approval.
    Rescan,
}

/// The record with a new report, and the least mode that this calls for.
pub fn revise(
    old: &Record,
    report: Report,
    profile: Profile,
    occasion: Occasion,
) -> (Record, Mode) {
    let assessed = report.assessment;
    let by_scan = (occasion == Occasion::Rescan && !old.is_approved).then(|| {
        let (verdict, band) = (assessed.scan_verdict, assessed.risk_band);
        (assessed.mode, format!("its scan is {verdict}, and its risk {band}"))
    });
    let hold = trust::after_edit(profile, &old.report, &report).or(by_scan);
    let (least, held_because) = hold.filter(|it| it.0 > Mode::Allow).unzip();
    let least = least.unwrap_or(Mode::Allow);
    // A person may have promoted it past the `trust` that it had.
    let new_trust = report.manifest.trust.filter(|it| Some(*it) != old.report.manifest.trust);
    let record = Record {
        tier: new_trust.map_or(old.tier, |own| own.min(old.tier)),
        mode: old.mode.max(least),
        is_mode_given: old.is_mode_given && least <= old.mode,
        is_approved: old.is_approved && held_because.is_none(),
        held_because: held_because.or(old.held_because.clone()),
        report,
        ..old.clone()
    };
    (record, least)
}

impl Service {
    /// Before a launch: takes in what has changed in the skill's files.
    pub(super) async fn refresh(self: &Arc<Self>, name: &SkillName) -> Result<()> {
        let known = self.state().registry.skills.get(name).map(|it| (it.record.clone(), it.stamp));
        let Some((Some(record), stamp)) = known else { return Ok(()) };
        if has_expired(&record) {
            return self.expire().await;
        }
        let (name, again) = (name.clone(), name.clone());
        if self.in_background(move |service| service.is_current(&name, &record, stamp)).await?? {
            return Ok(());
        }
        self.exclusively(move |service| service.review(&again, Occasion::Check, None)).await
    }

    fn is_current(
        &self,
        name: &SkillName,
        record: &Arc<Record>,
        known: Option<Stamp>,
    ) -> Result<bool> {
        // First, so that a change while the files are read leaves it stale.
        let stamp = record.origin.stamp();
        if (stamp.is_none() || stamp != known)
            && read(name, &record.origin)?
                .is_some_and(|it| it.content_hash != record.report.content_hash)
        {
            return Ok(false);
        }
        let mut state = self.state();
        if let Some(skill) = state.registry.skills.get_mut(name)
            && skill.record.as_ref().is_some_and(|it| Arc::ptr_eq(it, record))
        {
            skill.stamp = stamp;
        }
        let Some(publisher) = &record.report.provenance.publisher else { return Ok(true) };
        Ok(state.settings.publishers()?.contains_key(publisher))
    }

    pub async fn rescan(self: &Arc<Self>, name: SkillName, caller: Caller) -> Result<SkillView> {
        self.exclusively(move |service| {
            let skill = service.state().registry.find(&name)?.clone();
            if skill.record.is_some() {
                service.review(&name, Occasion::Rescan, Some(caller))?;
            } else if skill.stored.is_listed {
                let config = service.state().policy.config.clone();
                let file = config
                    .skills
                    .get(&name)
                    .map(|it| it.place.file.to_string())
                    .unwrap_or_default();
                let message = format!(
                    "only the policy file names \"{name}\", so it has no files to scan ({file})"
                );
                return Err(Kind::ReadOnly(file).says(message));
            } else {
                service.review_observed(&name, &skill, caller)?;
            }
            let view = service.view(&name, false)?;
            let row = caller.did(
                "skill.rescanned",
                &name,
                serde_json::json!({ "scan_verdict": view.scan_verdict }),
            );
            service.state().settings.audit(&row, None)?;
            Ok(view)
        })
        .await
    }

    /// Scans what an auto-detected skill was seen to do.
    pub(super) fn review_observed(
        &self,
        name: &SkillName,
        skill: &Skill,
        caller: Caller,
    ) -> Result<()> {
        let package = skill.stored.observed.package(name.as_str());
        let assessed = scan(&package, None, &Publishers::new()).assessment;
        if assessed.mode > skill.mode() {
            self.command_mode(name, assessed.mode, caller)?;
            let reason = format!("the scan of what it was seen to do is {}", assessed.scan_verdict);
            self.announce(
                name,
                Note { change: SkillChange::Worsened, reason, caller: Some(caller) },
            );
        }
        Ok(())
    }

    /// Scans an installed skill again.
    pub(super) fn review(
        &self,
        name: &SkillName,
        occasion: Occasion,
        caller: Option<Caller>,
    ) -> Result<()> {
        self.review_as(name, None, occasion, caller)
    }

    /// With `origin`, its content is there from now on.
    pub(super) fn review_as(
        &self,
        name: &SkillName,
        origin: Option<Origin>,
        occasion: Occasion,
        caller: Option<Caller>,
    ) -> Result<()> {
        let (skill, profile, publishers) = {
            let state = self.state();
            (
                state.registry.find(name)?.clone(),
                state.policy.config.profile,
                state.settings.publishers()?,
            )
        };
        let old = skill.record.as_ref().with_context(|| format!("\"{name}\" is not installed"))?;
        let is_moved = origin.is_some();
        let origin = origin.unwrap_or_else(|| old.origin.clone());
        let kind = if is_moved { Kind::Invalid } else { Kind::Conflict };
        let Some(package) = read(name, &origin).map_err(|error| kind.says(error))? else {
            let signer = old.report.provenance.publisher.as_ref();
            let stands =
                occasion == Occasion::Check && signer.is_none_or(|it| publishers.contains_key(it));
            require!(
                Conflict,
                stands,
                "cannot rescan \"{name}\": {} is gone",
                old.origin.path().display()
            );
            return Ok(());
        };
        let report = scan(&package, Some(old.report.source), &publishers);
        let (record, least) = revise(old, report, profile, occasion);
        let record = Record { origin, ..record };
        if record.report == old.report && least <= skill.mode() {
            return Ok(());
        }
        let is_edited = record.report.content_hash != old.report.content_hash;
        let [before, after] = [old.as_ref(), &record].map(|it| it.report.assessment.scan_verdict);
        let news = match record.held_because.clone().filter(|_| least > Mode::Allow) {
            _ if after > before => {
                Some((SkillChange::Worsened, format!("its scan went from {before} to {after}")))
            }
            Some(cause) => Some((SkillChange::Held, cause)),
            None => is_edited.then(|| (SkillChange::Edited, format!("its scan is {after}"))),
        };
        let note = news.map(|(change, reason)| Note { change, reason, caller });
        self.commit(name, Some((record, Some(package.texts))), note, |stored| {
            stored.commanded_mode.take_if(|mode| *mode < least);
        })
    }
}

/// `None` for a manifest or a configuration that is gone: nothing runs from it, so its record stands.
fn read(name: &SkillName, origin: &Origin) -> Result<Option<Package>> {
    if let Some(file) = origin.file().filter(|_| origin.folder().is_none())
        && !file.try_exists()?
    {
        return Ok(None);
    }
    let package = Package::read(origin).and_then(|it| it.validate(origin.path()).map(|()| it));
    package.map(Some).with_context(|| format!("\"{name}\" cannot be checked against its record"))
}
