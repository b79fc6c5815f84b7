//! The known skills: the mode of each, its record if it is installed, and its slot in the kernel's maps.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use firewall_common::state::SKILL_SLOTS;
use firewall_policy::{Config, Mode, Narrowing, Narrowings, Profile, SkillName};
use firewall_skill::{Stamp, Tier, trust};

use crate::kernel::{FIRST_SLOT, Maps, unpadded};
use crate::refusal::{Kind, require};
use crate::store::{Record, Settings, StoredSkill};

pub const MAX_AUTO_DETECTED: usize = 1024;

#[derive(Clone, Debug)]
pub struct Skill {
    pub slot: u32,
    pub stored: StoredSkill,
    pub record: Option<Arc<Record>>,
    /// Of its folder, when that last had the content of the record.
    pub stamp: Option<Stamp>,
    is_paranoid: bool,
}

impl Skill {
    pub fn mode(&self) -> Mode {
        self.mode_with_cause().0
    }

    pub fn mode_with_cause(&self) -> (Mode, &'static str) {
        if self.is_paranoid && self.is_narrowed() {
            (Mode::Block, "profile")
        } else {
            self.own_mode()
        }
    }

    /// Without a command, the stricter of the file's mode and the record's stands.
    pub fn own_mode(&self) -> (Mode, &'static str) {
        let StoredSkill { is_listed, is_removed, file_mode, commanded_mode, .. } = self.stored;
        let by_record = self
            .record
            .as_ref()
            .map(|it| (it.mode, if it.is_mode_given { "command" } else { "scan" }));
        let by_file = is_listed.then_some((file_mode, "file"));
        let by_default =
            (is_removed || !self.is_registered()).then_some((Mode::Quarantine, "default"));
        match commanded_mode {
            Some(mode) if self.stored.reputation.held_because.is_some() => (mode, "reputation"),
            Some(mode) => (mode, "command"),
            None => [by_default, by_file, by_record]
                .into_iter()
                .flatten()
                .max_by_key(|it| it.0)
                .unwrap_or((Mode::Block, "default")),
        }
    }

    /// Refuses a mode that would not take effect.
    pub fn with_mode(&self, name: &SkillName, mode: Mode) -> Result<Self> {
        let mut skill = self.clone();
        skill.stored.commanded_mode = Some(mode);
        require!(
            Conflict,
            skill.mode() == mode,
            "the profile is paranoid, so an untrusted skill stays blocked; \
             `skillwall skill approve {name}` promotes it"
        );
        Ok(skill)
    }

    /// The risk of its files, if it has any.
    pub fn scanned_risk(&self) -> u8 {
        self.record.as_ref().map_or(0, |it| it.report.assessment.risk_score)
    }

    pub fn is_registered(&self) -> bool {
        self.stored.is_listed || self.record.is_some()
    }

    /// One that was removed keeps its slot only for the sake of its last launches.
    pub fn is_visible(&self) -> bool {
        self.is_registered() || !self.stored.is_removed
    }

    pub fn is_narrowed(&self) -> bool {
        self.record.as_ref().is_some_and(|it| it.tier == Tier::Untrusted)
    }
}

pub fn narrowing_of(record: &Record) -> Option<Narrowing> {
    (record.tier == Tier::Untrusted)
        .then(|| trust::narrowing(&record.report, record.origin.folder()))
}

#[derive(Clone)]
pub struct Registry {
    pub skills: BTreeMap<SkillName, Skill>,
    free: BTreeSet<u32>,
}

fn slots() -> std::ops::Range<u32> {
    FIRST_SLOT..SKILL_SLOTS as u32
}

pub fn name_in_slot(maps: &Maps, slot: u32) -> Option<SkillName> {
    unpadded(&maps.counters(slot).name)
}

impl Registry {
    /// Skills keep the slots that they have in the pinned maps. One that is running but not stored
    /// is taken for auto-detected.
    pub fn restore(maps: &Maps, settings: &Settings, in_use: &HashSet<SkillName>) -> Result<Self> {
        let mut stored: HashMap<_, _> = settings.skills()?.into_iter().collect();
        let mut registry = Self { skills: BTreeMap::new(), free: slots().collect() };
        for (slot, name) in slots().filter_map(|slot| Some((slot, name_in_slot(maps, slot)?))) {
            if let Some(stored) =
                stored.remove(&name).or(in_use.contains(&name).then(StoredSkill::default))
            {
                registry.free.remove(&slot);
                registry.skills.insert(
                    name,
                    Skill { slot, stored, record: None, stamp: None, is_paranoid: false },
                );
            }
        }
        for (name, stored) in stored {
            registry.entry(&name)?.stored = stored;
        }
        for (name, record, _) in settings.records(false)? {
            registry.entry(&name)?.record = Some(record.into());
        }
        Ok(registry)
    }

    /// A skill that is new here is one that nobody registered.
    pub fn entry(&mut self, name: &SkillName) -> Result<&mut Skill> {
        use std::collections::btree_map::Entry;
        Ok(match self.skills.entry(name.clone()) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(entry) => {
                require!(Invalid, !name.is_unowned(), "the name \"{name}\" is reserved");
                let slot = self
                    .free
                    .pop_first()
                    .with_context(|| format!("too many skills: the limit is {}", slots().len()))?;
                entry.insert(Skill {
                    slot,
                    stored: StoredSkill::default(),
                    record: None,
                    stamp: None,
                    is_paranoid: false,
                })
            }
        })
    }

    pub fn find(&self, name: &SkillName) -> Result<&Skill> {
        let skill = self.skills.get(name).filter(|it| it.is_visible());
        skill.ok_or_else(|| {
            Kind::NotFound
                .says(format!("no skill is named \"{name}\"; `skillwall skill list` shows them"))
        })
    }

    pub fn auto_detect(&mut self, name: &SkillName) -> Result<Skill> {
        ensure!(
            self.skills.values().filter(|it| !it.is_registered() && it.is_visible()).count()
                < MAX_AUTO_DETECTED,
            "the skill \"{name}\" is not registered, and the limit of {MAX_AUTO_DETECTED} \
             auto-detected skills is reached; list it under `skills` in the policy"
        );
        let skill = self.entry(name)?;
        skill.stored.is_removed = false;
        Ok(skill.clone())
    }

    pub fn records(&self) -> impl Iterator<Item = (&SkillName, &Arc<Record>)> {
        self.skills.iter().filter_map(|(name, skill)| Some((name, skill.record.as_ref()?)))
    }

    pub fn narrowings(&self) -> Narrowings {
        self.records()
            .filter_map(|(name, record)| Some((name.clone(), narrowing_of(record)?)))
            .collect()
    }

    /// The registry under a new policy. A mode that was set by command stands unless the file's
    /// has changed. A skill that the policy drops is no longer allowed unless it is installed, and
    /// is forgotten if nothing is left to remember.
    pub fn under(mut self, config: &Config, in_use: &HashSet<SkillName>) -> Result<Self> {
        self.skills.retain(|name, Skill { slot, stored, record, .. }| {
            let was_listed =
                std::mem::replace(&mut stored.is_listed, config.skills.contains_key(name));
            if let Some(listed) = config.skills.get(name) {
                if std::mem::replace(&mut stored.file_mode, listed.mode) != listed.mode {
                    stored.commanded_mode = None;
                    stored.reputation.forgive();
                }
                return true;
            }
            stored.file_mode = Mode::Allow;
            if record.is_none() && (was_listed || stored.is_removed) {
                stored.commanded_mode.take_if(|mode| *mode == Mode::Allow);
                if (stored.is_removed || stored.commanded_mode.is_none()) && !in_use.contains(name)
                {
                    self.free.insert(*slot);
                    return false;
                }
            }
            true
        });
        for (name, listed) in &config.skills {
            let stored = &mut self.entry(name)?.stored;
            (stored.is_listed, stored.file_mode) = (true, listed.mode);
        }
        for skill in self.skills.values_mut() {
            skill.is_paranoid = config.profile == Profile::Paranoid;
        }
        Ok(self)
    }

    /// Writes into each slot whose it is, for the next agent to read.
    pub fn name_slots(&self, maps: &Maps) {
        let used = self.skills.iter().map(|(name, skill)| (skill.slot, Some(name)));
        for (slot, name) in used.chain(self.free.iter().map(|&slot| (slot, None))) {
            if name_in_slot(maps, slot).as_ref() != name {
                maps.name_slot(slot, name);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_skill_gets_a_slot_and_the_next_is_refused() {
        let mut registry = Registry { skills: BTreeMap::new(), free: slots().collect() };
        let mut slot =
            |n: usize| registry.entry(&format!("s{n}").parse().unwrap()).map(|it| it.slot);
        assert_eq!((0..4093).map(|n| slot(n).unwrap()).collect::<HashSet<_>>().len(), 4093);
        assert_eq!(slot(4093).unwrap_err().to_string(), "too many skills: the limit is 4093");
        assert_eq!(slot(0).unwrap(), FIRST_SLOT);
    }
}
