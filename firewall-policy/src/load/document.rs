//! Settings, policies and skills, merged across files.

use std::collections::hash_map::{Entry, HashMap};

use firewall_common::verdict::{Mode, RuleVerdict};

use super::fields::{Result, Value, suggest};
use super::text::File;
use super::{Host, Source, rule, settings, skill, yaml};
use crate::call::CallIndex;
use crate::diagnostic::{Diagnostic, Place};
use crate::limits;
use crate::model::{Attachment, Config, Policy, Rule, Skill};
use crate::names::SkillName;
use crate::preset::{PRESETS, Preset};
use crate::printable::quoted;

/// The version of the file format.
const VERSION: &str = "1";
const EMPTY: &str = "the file is empty; a policy starts with `version: 1`";

#[derive(Default)]
pub struct Merged {
    config: Config,
    pub warnings: Vec<Diagnostic>,
    /// Where each setting, policy and skill was defined.
    pub defined: HashMap<String, Place>,
    /// The policies that skills name, which a later file may define.
    pub references: Vec<(SkillName, String, Place)>,
    counts: rule::Counts,
}

impl Merged {
    pub fn new() -> Self {
        Self { config: settings::defaults(), ..Self::default() }
    }

    pub fn add_source(&mut self, source: &Source, host: &dyn Host) -> Result<()> {
        let file = File::decode(source)?;
        let root = yaml::parse(&file)?.ok_or_else(|| file.place(0).says(EMPTY))?;
        self.add(Value::root(&file, &root), host)
    }

    fn add(&mut self, root: Value<'_>, host: &dyn Host) -> Result<()> {
        // Before the keys: another version may have others.
        match root.peek("version") {
            Some(VERSION) | None => {}
            Some(other) => {
                let fields = root.fields("", &ROOT_KEYS).ok();
                let at = fields.and_then(|fields| fields.get("version")).unwrap_or(root);
                let other = quoted(other);
                return Err(
                    at.error(format!("unknown version {other}; this release reads version 1"))
                );
            }
        }
        let fields = root.fields("the file", &ROOT_KEYS)?;
        if fields.read("version", Value::text)?.is_none() {
            if ROOT_KEYS.iter().all(|key| fields.get(key).is_none()) {
                return Err(root.error(EMPTY));
            }
            self.warnings.push(root.error("no `version`; taken as `version: 1`"));
        }
        for settings in fields.get("settings").into_iter().flat_map(Value::items) {
            self.add_settings(settings)?;
        }
        for policy in fields.get("policies").into_iter().flat_map(Value::items) {
            self.add_policy(policy, host)?;
        }
        for skill in fields.get("skills").into_iter().flat_map(Value::items) {
            self.add_skill(skill)?;
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<(Config, Vec<Diagnostic>)> {
        self.attach()?;
        Ok((self.config, self.warnings))
    }

    /// Gives each skill the policy that it names, of those that are defined by now.
    pub fn attach(&mut self) -> Result<()> {
        let names: Vec<&str> = self.config.policies.iter().map(|it| it.name.as_str()).collect();
        for (skill, policy, place) in &self.references {
            // A file's comes first.
            if self.config.attachments.contains_key(skill) {
                continue;
            }
            let index = names.iter().position(|name| name == policy).ok_or_else(|| {
                let (hint, policy) = (suggest(policy, &names), quoted(policy));
                place.says(format!("skill \"{skill}\" names the unknown policy {policy}; {hint}"))
            })?;
            self.config
                .attachments
                .insert(skill.clone(), Attachment { policy: index, place: place.clone() });
        }
        Ok(())
    }

    fn define(&mut self, what: String, at: Value<'_>) -> Result<()> {
        match self.defined.entry(what) {
            Entry::Occupied(first) => Err(at.error(format!(
                "{} is defined twice; the first is at {}",
                first.key(),
                first.get()
            ))),
            Entry::Vacant(entry) => {
                entry.insert(at.place());
                Ok(())
            }
        }
    }

    fn add_settings(&mut self, all: Value<'_>) -> Result<()> {
        let fields = all.fields("`settings`", &settings::KEYS)?;
        for key in settings::KEYS {
            let Some(value) = fields.get(key) else { continue };
            self.define(format!("the setting `{key}`"), value)?;
            settings::set(&mut self.config, key, value)?;
            self.config.setting_places.insert(key, value.place());
        }
        Ok(())
    }

    fn add_policy(&mut self, policy: Value<'_>, host: &dyn Host) -> Result<()> {
        let what = describe("policy", policy.peek("name"));
        let keys = [
            "name",
            "is_default",
            "enabled",
            "default_verdict",
            "shadow_mode",
            "lookups",
            "presets",
            "rules",
            "notes",
        ];
        let fields = policy.fields(what, &keys)?;
        let name = fields.require("name")?.parse(rule::identifier)?;
        self.define(describe("policy", Some(&name)), policy)?;
        check_count(policy, self.config.policies.len() + 1, limits::POLICIES, "policies")?;

        let is_default = fields.read("is_default", Value::boolean)?.unwrap_or(false);
        if let Some(other) =
            self.config.policies.iter().find(|other| is_default && other.is_default)
        {
            return Err(fields.require("is_default")?.error(format!(
                "two default policies: {} and {} ({}); only one may have `is_default: true`",
                quoted(&name),
                quoted(&other.name),
                other.place
            )));
        }
        let verdict =
            |it: Value<'_>| it.choice(&["allow", "audit", "deny"], RuleVerdict::from_name);
        let default_verdict =
            fields.read("default_verdict", verdict)?.unwrap_or(RuleVerdict::Audit);
        if is_default {
            self.define("the default policy".to_owned(), policy)?;
        }
        let mut reader = rule::Reader { host, counts: &mut self.counts };
        let mut rules = fields.read("rules", |rules| reader.rules(rules))?.unwrap_or_default();
        let mut presets: Vec<&Preset> = Vec::new();
        for item in fields.get("presets").into_iter().flat_map(Value::items) {
            let preset = item.choice(&PRESETS.map(|it| it.name), Preset::named)?;
            if presets.iter().all(|it| it.name != preset.name) {
                presets.push(preset);
                if (preset.verdict, default_verdict) == (RuleVerdict::Audit, RuleVerdict::Deny) {
                    self.warnings.push(item.error(format!(
                        "the preset {} flags nothing here: what no rule allows is denied",
                        preset.name
                    )));
                }
                reader.include(preset, item, default_verdict, &mut rules)?;
            }
        }
        let (sequences, rules): (Vec<_>, _) =
            rules.into_iter().partition(|it| it.sequence.is_some());
        let index = CallIndex::new(&rules).map_err(|fault| policy.error(fault))?;
        let (call_rules, rules) = rules.into_iter().partition(Rule::is_for_calls);
        check_count(policy, sequences.len(), limits::SEQUENCES, "sequences in one policy")?;
        self.config.policies.push(Policy {
            name,
            is_default,
            enabled: fields.read("enabled", Value::boolean)?.unwrap_or(true),
            default_verdict,
            shadow_mode: fields.read("shadow_mode", Value::boolean)?.unwrap_or(false),
            lookups: fields.read("lookups", |list| reader.lookups(list))?.unwrap_or_default(),
            presets,
            rules,
            call_rules,
            index,
            sequences,
            place: policy.place(),
            narrows: false,
        });
        Ok(())
    }

    fn add_skill(&mut self, skill: Value<'_>) -> Result<()> {
        let what = describe("skill", skill.peek("name"));
        let keys = [
            "name",
            "policy",
            "mode",
            "filesystem",
            "unix_sockets",
            "env",
            "listen",
            "cgroups",
            "notes",
        ];
        let fields = skill.fields(what, &keys)?;
        let name: SkillName = fields.require("name")?.parse(str::parse)?;
        if name.is_unowned() {
            return Err(skill.error(format!("the name \"{name}\" is reserved")));
        }
        self.define(describe("skill", Some(name.as_str())), skill)?;
        check_count(skill, self.config.skills.len() + 1, limits::SKILLS, "skills")?;
        if let Some(policy) = fields.get("policy") {
            self.references.push((name.clone(), policy.text()?.to_owned(), policy.place()));
        }
        let mode = fields.read("mode", |mode| mode.choice(Mode::NAMES, Mode::from_name))?;
        let entry = Skill {
            mode: mode.unwrap_or(Mode::Allow),
            is_mode_given: mode.is_some(),
            confinement: skill::confinement(&fields)?,
            cgroups: skill::cgroups(&fields)?,
            listen: skill::listen(&fields)?,
            place: skill.place(),
        };
        let unmet = ["filesystem", "unix_sockets", "env"].into_iter().find_map(|it| fields.get(it));
        if let Some(key) = unmet.filter(|_| !entry.cgroups.is_empty()) {
            self.warnings.push(key.error("this confines only `skillwall run`, not the `cgroups`"));
        }
        self.config.skills.insert(name, entry);
        Ok(())
    }
}

const ROOT_KEYS: [&str; 4] = ["version", "settings", "policies", "skills"];

pub fn describe(kind: &str, name: Option<&str>) -> String {
    name.map_or_else(|| format!("a {kind}"), |name| format!("{kind} {}", quoted(name)))
}

pub fn check_count(at: Value<'_>, count: usize, limit: usize, what: &str) -> Result<()> {
    if count > limit {
        return Err(at.error(format!("too many {what}: the limit is {limit}")));
    }
    Ok(())
}
