//! The life of an installed skill: its content is pinned, and only a person loosens what it is held to.

use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use firewall_policy::{Mode, Profile, SkillName};
use firewall_skill::{Package, Publishers, Report, Texts, Tier, scan, trust};
use jiff::Timestamp;

use super::changes::Note;
use super::{Caller, Service};
use crate::records::{SkillChange, time_text};
use crate::skill_view::SkillView;
use crate::store::Record;

/// The record with a new report, and the least mode that this calls for. `is_asked` is set for a
/// rescan by command, which also undoes a mode that was looser than the scan's, short of an approval.
pub fn revise(old: &Record, report: Report, profile: Profile, is_asked: bool) -> (Record, Mode) {
    let assessed = report.assessment;
    let by_scan = || {
        (
            assessed.mode,
            format!("its scan is {}, and its risk {}", assessed.scan_verdict, assessed.risk_band),
        )
    };
    let hold = trust::after_edit(profile, &old.report, &report)
        .or_else(|| (is_asked && !old.is_approved).then(by_scan));
    let (least, held_because) = hold.filter(|it| it.0 > Mode::Allow).unzip();
    let least = least.unwrap_or(Mode::Allow);
    let record = Record {
        tier: old.tier.min(
            report
                .manifest
                .trust
                .filter(|_| report.manifest.trust != old.report.manifest.trust)
                .unwrap_or(old.tier),
        ),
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
        let known = self
            .state()
            .registry
            .skills
            .get(name)
            .and_then(|it| Some((it.record.clone()?, it.stamp)));
        let (Some((record, stamp)), name) = (known, name.clone()) else { return Ok(()) };
        if has_expired(&record) {
            return self.expire().await;
        }
        let unchanged = {
            let (record, name) = (record.clone(), name.clone());
            move |service: &Self| {
                // First, so that a change while the files are read leaves it stale.
                let now = record.origin.stamp();
                let is_same = now.is_some() && now == stamp
                    || read(&name, &record)?
                        .is_none_or(|it| it.content_hash == record.report.content_hash);
                let mut state = service.state();
                let is_same = is_same
                    && match &record.report.provenance.publisher {
                        Some(publisher) => state.settings.publishers()?.contains_key(publisher),
                        None => true,
                    };
                let is_current = |it: &&mut super::registry::Skill| {
                    is_same && it.record.as_ref().is_some_and(|it| Arc::ptr_eq(it, &record))
                };
                state
                    .registry
                    .skills
                    .get_mut(&name)
                    .filter(is_current)
                    .into_iter()
                    .for_each(|skill| skill.stamp = now);
                anyhow::Ok(is_same)
            }
        };
        if self.in_background(unchanged).await?? {
            return Ok(());
        }
        self.exclusively(move |service| service.review(&name, false, None).map(drop)).await
    }

    pub async fn rescan(self: &Arc<Self>, name: SkillName, caller: Caller) -> Result<SkillView> {
        self.exclusively(move |service| {
            let skill = service.state().registry.find(&name)?.clone();
            if skill.record.is_some() {
                service.review(&name, true, Some(caller))?;
            } else if skill.stored.is_listed {
                bail!("only the policy file names \"{name}\", so it has no files to scan; `skillwall skill add` gives it some");
            } else {
                let assessed = scan(&skill.stored.observed.package(name.as_str()), None, &Publishers::new()).assessment;
                if assessed.mode > skill.mode() {
                    service.command_mode(&name, assessed.mode)?;
                    let reason = format!("the scan of what it was seen to do is {}", assessed.scan_verdict);
                    service.announce(&name, Note { change: SkillChange::Worsened, reason, caller: Some(caller) });
                }
            }
            service.view(&name, false)
        })
        .await
    }

    /// Scans an installed skill again, and tells whether its content has changed.
    pub(super) fn review(
        &self,
        name: &SkillName,
        is_asked: bool,
        caller: Option<Caller>,
    ) -> Result<bool> {
        let (skill, profile, publishers) = {
            let state = self.state();
            (
                state.registry.find(name)?.clone(),
                state.policy.config.profile,
                state.settings.publishers()?,
            )
        };
        let old = skill.record.as_ref().with_context(|| format!("\"{name}\" is not installed"))?;
        let (report, texts): (_, Option<Texts>) = match read(name, old)? {
            Some(package) => {
                (scan(&package, Some(old.report.source), &publishers), Some(package.texts))
            }
            None if is_asked => {
                bail!("cannot rescan \"{name}\": {} is gone", old.origin.path().display())
            }
            None => return Ok(false),
        };
        let (record, least) = revise(old, report, profile, is_asked);
        if record.report == old.report && least <= skill.mode() {
            return Ok(false);
        }
        let is_edited = record.report.content_hash != old.report.content_hash;
        let [before, after] = [old.as_ref(), &record].map(|it| it.report.assessment.scan_verdict);
        let (change, reason) = match record.held_because.clone().filter(|_| least > Mode::Allow) {
            _ if after > before => {
                (SkillChange::Worsened, format!("its scan went from {before} to {after}"))
            }
            Some(cause) => (SkillChange::Held, cause),
            None => (SkillChange::Edited, format!("its content has changed; its scan is {after}")),
        };
        let note =
            (is_edited || change != SkillChange::Edited).then_some(Note { change, reason, caller });
        self.commit(name, Some((record, texts)), note, |stored| {
            stored.commanded_mode.take_if(|mode| *mode < least);
        })?;
        Ok(is_edited)
    }

    /// A person has read the skill: it leaves quarantine, and is no longer held to its manifest.
    pub async fn approve(self: &Arc<Self>, name: SkillName, caller: Caller) -> Result<SkillView> {
        self.exclusively(move |service| {
            let is_installed = service.state().registry.find(&name)?.record.is_some();
            ensure!(
                !(is_installed && service.review(&name, false, Some(caller))?),
                "\"{name}\" has changed since it was last scanned; look at it with `skillwall skill show {name}`, then approve it again"
            );
            let skill = service.state().registry.find(&name)?.clone();
            let own_mode = skill.stored.commanded_mode.or(skill.record.as_ref().map(|it| it.mode));
            ensure!(
                own_mode.unwrap_or(skill.mode()) != Mode::Block,
                "\"{name}\" is blocked, which approval does not lift; `skillwall skill mode {name} quarantine` does"
            );
            let by = format!("approved by uid {}", caller.uid);
            let note = |reason| Note { change: SkillChange::Approved, reason, caller: Some(caller) };
            match skill.record.as_deref().cloned() {
                Some(old) => {
                    let note = note(format!("{by}, with the content {}", old.report.content_hash));
                    let record = Record { tier: old.tier.max(Tier::Approved), mode: Mode::Allow, is_mode_given: true, held_because: None, is_approved: true, ..old };
                    service.commit(&name, Some((record, None)), Some(note), |stored| { stored.commanded_mode.take_if(|mode| *mode > Mode::Allow); })?;
                }
                None => {
                    service.command_mode(&name, Mode::Allow)?;
                    service.announce(&name, note(by));
                }
            }
            service.view(&name, false)
        })
        .await
    }

    /// Its record is kept, its name is free, and what still runs under that name is held.
    pub async fn remove(self: &Arc<Self>, name: SkillName, caller: Caller) -> Result<SkillView> {
        self.exclusively(move |service| {
            let view = service.view(&name, false)?;
            ensure!(
                view.installed.is_some() || !view.is_listed,
                "only the policy file names \"{name}\"; remove it there"
            );
            service.uninstall(
                &name,
                Note {
                    change: SkillChange::Removed,
                    reason: format!("removed by uid {}", caller.uid),
                    caller: Some(caller),
                },
            )?;
            Ok(SkillView { removed: Some(time_text(Timestamp::now())), ..view })
        })
        .await
    }

    /// Removes the skills whose time is up.
    pub(super) async fn expire(self: &Arc<Self>) -> Result<()> {
        let next = |service: &Self| {
            service.state().registry.records().find(|it| has_expired(it.1)).map(|it| it.0.clone())
        };
        if next(self).is_none() {
            return Ok(());
        }
        self.exclusively(move |service| {
            while let Some(name) = next(service) {
                let note = Note {
                    change: SkillChange::Expired,
                    reason: "its time to live is up".to_owned(),
                    caller: None,
                };
                // If that cannot be stored, it must stop all the same.
                service
                    .uninstall(&name, note)
                    .inspect_err(|_| drop(service.command_mode(&name, Mode::Block)))?;
            }
            Ok(())
        })
        .await
    }

    fn uninstall(&self, name: &SkillName, note: Note) -> Result<()> {
        self.commit(name, None, Some(note), |stored| stored.commanded_mode = None)
    }
}

fn has_expired(record: &Record) -> bool {
    record
        .expires
        .as_ref()
        .is_some_and(|time| time.parse().is_ok_and(|time: Timestamp| time <= Timestamp::now()))
}

/// `None` for a manifest or a configuration that is gone: nothing runs from it, so its record stands.
fn read(name: &SkillName, record: &Record) -> Result<Option<Package>> {
    let origin = &record.origin;
    if origin.folder().is_none() && !origin.path().try_exists()? {
        return Ok(None);
    }
    let package = Package::read(origin).and_then(|it| it.validate(origin.path()).map(|()| it));
    package.map(Some).with_context(|| {
        format!("the skill \"{name}\" cannot be checked against what was installed")
    })
}
