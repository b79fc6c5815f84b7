//! The tables of untrusted skills. They have a budget of their own, and one that does not fit is
//! denied everything, so that no skill can make a policy fail to load.

use firewall_common::tables::{Binding, FIRST_NARROWING};

use super::Tables;
use crate::diagnostic::Diagnostic;
use crate::limits::{MANIFEST_BYTES, MANIFESTS_BYTES};
use crate::model::Config;
use crate::names::SkillName;
use crate::narrowing::Narrowed;

impl Tables {
    /// Returns the skills that did not fit, each with the cause.
    pub(crate) fn add_manifests(
        &mut self,
        config: &Config,
    ) -> Result<Vec<(SkillName, Diagnostic)>, Diagnostic> {
        let (start, mut unfit) = (self.builder.begin_manifests(), Vec::new());
        let mut closed = None;
        for ((skill, narrowed), slot) in config.narrowed.iter().zip((FIRST_NARROWING..).step_by(2))
        {
            let added = if self.builder.next_offset::<u8>() as usize - start
                > MANIFESTS_BYTES - 2 * MANIFEST_BYTES
            {
                let limit = MANIFESTS_BYTES >> 20;
                Err(narrowed.policies[0].place.says(format!(
                    "the untrusted skills need more than the limit of {limit} MiB of kernel tables"
                )))
            } else {
                self.add_pair(narrowed, config)
            };
            let [offline, mut online] = match (added, closed) {
                (Ok(pair), _) => pair,
                (Err(fault), known) => {
                    unfit.push((skill.clone(), fault));
                    *closed.insert(
                        known.map_or_else(|| self.add_pair(&*Narrowed::closed()?, config), Ok)?,
                    )
                }
            };
            online.listen = *self.directory.listen.get(skill).unwrap_or(&online.listen);
            self.builder.set_binding(slot, &offline);
            self.builder.set_binding(slot + 1, &online);
            self.directory.narrowings.insert(skill.clone(), slot);
        }
        self.builder.automata_bytes = 0;
        Ok(unfit)
    }

    fn add_pair(
        &mut self,
        narrowed: &Narrowed,
        config: &Config,
    ) -> Result<[Binding; 2], Diagnostic> {
        self.builder.automata_bytes = 0;
        let [offline, online] = &narrowed.policies;
        Ok([
            self.add_whole(offline, &config.name_service)?,
            self.add_whole(online, &config.name_service)?,
        ])
    }
}
