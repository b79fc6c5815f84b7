//! What operators define through the API. It is read after the files, by the same loader, and
//! gives way wherever a file defines the same thing.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::document::{Merged, describe};
use super::fields::Result;
use super::{Host, Source};
use crate::diagnostic::Place;
use crate::names::SkillName;

/// In place of a file's name.
pub const MANAGED: &str = "(api)";

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Managed {
    pub settings: BTreeMap<String, Value>,
    /// By name, each as a file would have it.
    pub policies: BTreeMap<String, Value>,
    /// The policy of each skill. Unlike an entry under `skills`, one registers nothing.
    pub attachments: BTreeMap<SkillName, String>,
}

impl Merged {
    pub fn add_managed(&mut self, managed: &Managed, host: &dyn Host) -> Result<()> {
        // The files must stand alone, as `check` sees them.
        self.attach()?;
        let mut settings = managed.settings.clone();
        settings.retain(|key, _| !self.overrides(&format!("the setting `{key}`")));
        let mut policies = Vec::new();
        for (name, policy) in &managed.policies {
            if self.overrides(&describe("policy", Some(name))) {
                continue;
            }
            let mut policy = policy.clone();
            if policy["is_default"] == true && self.overrides("the default policy") {
                policy["is_default"] = false.into();
            }
            policies.push(policy);
        }
        // A refusal would keep the agent from starting, and so from being told of a better policy.
        for name in managed.attachments.values().collect::<BTreeSet<_>>() {
            let what = describe("policy", Some(name));
            if !managed.policies.contains_key(name) && !self.defined.contains_key(&what) {
                self.warnings.push(Place::start_of(MANAGED).says(format!(
                    "no file defines {what} any more, so the skills that have it are denied everything"
                )));
                policies.push(json!({ "name": name, "default_verdict": "deny" }));
            }
        }
        let document = json!({ "version": 1, "settings": settings, "policies": policies });
        self.add_source(
            &Source { name: MANAGED.to_owned(), bytes: format!("{document:#}").into() },
            host,
        )?;

        for (skill, policy) in &managed.attachments {
            self.references.push((skill.clone(), policy.clone(), Place::start_of(MANAGED)));
        }
        Ok(())
    }

    fn overrides(&mut self, what: &str) -> bool {
        let place = self.defined.get(what);
        let warning =
            place.map(|it| it.says(format!("{what} is also set through the API; this one stands")));
        self.warnings.extend(warning);
        place.is_some()
    }
}
