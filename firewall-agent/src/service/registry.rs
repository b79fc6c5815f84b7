//! The known skills: the mode of each, and its slot in the kernel's maps.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use anyhow::{Context, Result, ensure};
use firewall_common::state::SKILL_SLOTS;
use firewall_policy::{Config, Mode, SkillName};

use crate::kernel::{FIRST_SLOT, Maps, unpadded};
use crate::store::StoredSkill;

pub const MAX_AUTO_DETECTED: usize = 1024;

const NEVER_LISTED: StoredSkill =
    StoredSkill { is_listed: false, file_mode: Mode::Allow, commanded_mode: None };

#[derive(Clone, Copy, Debug)]
pub struct Skill {
    pub slot: u32,
    pub stored: StoredSkill,
}

impl Skill {
    pub fn mode(&self) -> Mode {
        let StoredSkill { is_listed, file_mode, commanded_mode } = self.stored;
        commanded_mode.unwrap_or(if is_listed { file_mode } else { Mode::Quarantine })
    }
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
    pub fn restore(
        maps: &Maps,
        stored: Vec<(SkillName, StoredSkill)>,
        in_use: &HashSet<SkillName>,
    ) -> Result<Self> {
        let mut stored: HashMap<_, _> = stored.into_iter().collect();
        let mut registry = Self { skills: BTreeMap::new(), free: slots().collect() };
        for (slot, name) in slots().filter_map(|slot| Some((slot, name_in_slot(maps, slot)?))) {
            if let Some(stored) =
                stored.remove(&name).or(in_use.contains(&name).then_some(NEVER_LISTED))
            {
                registry.free.remove(&slot);
                registry.skills.insert(name, Skill { slot, stored });
            }
        }
        for (name, stored) in stored {
            registry.add(name, stored)?;
        }
        Ok(registry)
    }

    fn add(&mut self, name: SkillName, stored: StoredSkill) -> Result<Skill> {
        let slot = self.free.pop_first();
        let slot =
            slot.with_context(|| format!("too many skills: the limit is {}", slots().len()))?;
        self.skills.insert(name, Skill { slot, stored });
        Ok(Skill { slot, stored })
    }

    pub fn auto_detect(&mut self, name: &SkillName) -> Result<Skill> {
        ensure!(
            self.skills.values().filter(|it| !it.stored.is_listed).count() < MAX_AUTO_DETECTED,
            "the skill \"{name}\" is not registered, and the limit of {MAX_AUTO_DETECTED} \
             auto-detected skills is reached; list it under `skills` in the policy"
        );
        self.add(name.clone(), NEVER_LISTED)
    }

    /// The registry under a new policy. A mode that was set by command stands unless the file's
    /// has changed. A skill that the policy drops is no longer allowed, and is forgotten if
    /// nothing is left to remember.
    pub fn under(&self, config: &Config, in_use: &HashSet<SkillName>) -> Result<Self> {
        let mut next = self.clone();
        next.skills.retain(|name, Skill { slot, stored }| {
            let was_listed =
                std::mem::replace(&mut stored.is_listed, config.skills.contains_key(name));
            if let Some(listed) = config.skills.get(name) {
                if std::mem::replace(&mut stored.file_mode, listed.mode) != listed.mode {
                    stored.commanded_mode = None;
                }
            } else if was_listed {
                stored.commanded_mode.take_if(|mode| *mode == Mode::Allow);
                if stored.commanded_mode.is_none() && !in_use.contains(name) {
                    next.free.insert(*slot);
                    return false;
                }
            }
            true
        });
        for (name, listed) in config.skills.iter().filter(|it| !self.skills.contains_key(it.0)) {
            let stored =
                StoredSkill { is_listed: true, file_mode: listed.mode, commanded_mode: None };
            next.add(name.clone(), stored)?;
        }
        Ok(next)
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
