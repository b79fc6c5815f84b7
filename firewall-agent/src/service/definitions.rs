//! What is in force is loaded from the policy files, as they were last read, and from what was
//! defined through the API. This changes the second.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use anyhow::Result;
use firewall_policy::{Config, MANAGED, Managed, Place, Source};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Caller, Service};
use crate::refusal::{self, Kind};
use crate::store::Document;

/// Of all that is defined through the API, as each change loads it whole.
const MAX_MANAGED_BYTES: usize = 16 << 20;
/// A larger value is left out of its audit row.
const AUDITED_BYTES: usize = 8192;

#[derive(Clone)]
pub struct Definitions {
    pub files: Arc<[Source]>,
    pub managed: Arc<Managed>,
}

/// By section of [`Managed`], then by key. Null stands for none.
pub type Difference = BTreeMap<String, BTreeMap<String, Replaced>>;

#[derive(Serialize, Deserialize)]
pub struct Replaced {
    pub before: Value,
    pub after: Value,
}

pub struct Edit<'a> {
    pub caller: Caller,
    /// For the audit row.
    pub action: &'a str,
    pub target: &'a str,
    pub can_be_undone: bool,
}

pub struct Edited {
    pub audit_id: i64,
    pub warnings: Vec<String>,
}

pub fn is_in_file(place: &Place) -> bool {
    *place.file != *MANAGED
}

/// Refuses the change of what a file defines.
pub fn check_writable(what: impl std::fmt::Display, place: Option<&Place>) -> Result<()> {
    place.filter(|it| is_in_file(it)).map_or(Ok(()), |place| Err(refusal::read_only(what, place)))
}

impl Service {
    /// If it fails, nothing has changed. Call it [`Self::exclusively`].
    pub(super) fn redefine(
        &self,
        edit: Edit<'_>,
        change: impl FnOnce(&Config, &mut Managed) -> Result<()>,
    ) -> Result<Edited> {
        let state = self.state();
        let (config, old) = (state.policy.config.clone(), state.definitions.clone());
        let mut managed = Managed::clone(&old.managed);
        managed.attachments.retain(|skill, _| state.registry.find(skill).is_ok());
        let (host, narrowings) = (state.host.clone(), state.registry.narrowings());
        drop(state);

        change(&config, &mut managed)?;
        let (before, after) = (json!(*old.managed), json!(managed));
        if after.to_string().len() > MAX_MANAGED_BYTES {
            let limit = MAX_MANAGED_BYTES >> 20;
            return Err(Kind::TooLarge
                .says(format!("the API can define {limit} MiB in all; use a policy file")));
        }
        let mut loaded = firewall_policy::load_managed(&old.files, &managed, &host, &narrowings)
            .map_err(|fault| {
                Kind::Invalid.says(if is_in_file(&fault.place) {
                    fault.to_string()
                } else {
                    fault.message
                })
            })?;
        let own = loaded.warnings.drain(..).filter(|it| !is_in_file(&it.place));
        let warnings = own.map(|it| it.message).collect();

        let difference = difference(&before, &after);
        let row = edit.caller.did(edit.action, edit.target, audited(&difference));
        let undo = edit.can_be_undone.then(|| json!(difference));
        let new = Definitions { managed: managed.into(), ..old };
        let audit_id = self.switch_to(loaded, new.clone(), |settings| {
            settings.save_document(Document::MANAGED, &*new.managed)?;
            settings.audit(&row, undo.as_ref())
        })?;
        Ok(Edited { audit_id, warnings })
    }
}

fn difference(before: &Value, after: &Value) -> Difference {
    fn keys(sides: [&Value; 2]) -> BTreeSet<&String> {
        sides.into_iter().filter_map(Value::as_object).flat_map(|it| it.keys()).collect()
    }
    let mut difference = Difference::new();
    for section in keys([before, after]) {
        let (before, after) = (&before[section], &after[section]);
        for key in keys([before, after]).into_iter().filter(|&key| before[key] != after[key]) {
            let replaced = Replaced { before: before[key].clone(), after: after[key].clone() };
            difference.entry(section.clone()).or_default().insert(key.clone(), replaced);
        }
    }
    difference
}

fn audited(difference: &Difference) -> Value {
    let shown = |key: &str, value: &Value| match value {
        Value::Null => Value::Null,
        _ if key == "approval_webhook" => "[redacted]".into(),
        _ if value.to_string().len() > AUDITED_BYTES => "[too long to keep]".into(),
        _ => value.clone(),
    };
    let section = |changes: &BTreeMap<String, Replaced>| -> Value {
        let both = |key, it: &Replaced| json!({ "before": shown(key, &it.before), "after": shown(key, &it.after) });
        changes.iter().map(|(key, it)| (key, both(key, it))).collect()
    };
    difference.iter().map(|(name, changes)| (name, section(changes))).collect()
}
