//! Settings, policies and skills, merged across files.

use std::collections::hash_map::{Entry, HashMap};
use std::net::IpAddr;
use std::time::Duration;

use firewall_common::verdict::{Mode, RuleVerdict};

use super::fields::{Result, Value, suggest};
use super::{Host, rule, skill};
use crate::diagnostic::{Diagnostic, Place};
use crate::limits;
use crate::model::{Config, Policy, Profile, Skill};
use crate::names::SkillName;
use crate::printable::quoted;

/// The version of the file format.
const VERSION: &str = "1";
pub const EMPTY: &str = "the file is empty; a policy starts with `version: 1`";
const DEFAULT_GRACE: Duration = Duration::from_secs(3600);

#[derive(Default)]
pub struct Merged {
    config: Config,
    warnings: Vec<Diagnostic>,
    /// Where each setting, policy and skill was defined.
    defined: HashMap<String, Place>,
    /// The policies that skills name, which a later file may define.
    references: Vec<(SkillName, String, Place)>,
    counts: rule::Counts,
    grace: Option<Duration>,
}

impl Merged {
    pub fn add(&mut self, root: Value<'_>, host: &dyn Host) -> Result<()> {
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
        let names: Vec<&str> = self.config.policies.iter().map(|it| it.name.as_str()).collect();
        for (skill, policy, place) in &self.references {
            let index = names.iter().position(|name| name == policy).ok_or_else(|| {
                let (hint, policy) = (suggest(policy, &names), quoted(policy));
                place.says(format!("skill \"{skill}\" names the unknown policy {policy}; {hint}"))
            })?;
            self.config.skills.entry(skill.clone()).and_modify(|skill| skill.policy = Some(index));
        }
        self.config.name_grace = self.grace.unwrap_or(DEFAULT_GRACE);
        Ok((self.config, self.warnings))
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

    fn add_settings(&mut self, settings: Value<'_>) -> Result<()> {
        let fields = settings.fields(
            "`settings`",
            &["observe_mode", "resolvers", "name_grace_seconds", "profile", "skills_dir"],
        )?;
        if let Some(value) = fields.get("profile") {
            self.define("the setting `profile`".to_owned(), value)?;
            self.config.profile = value.choice(&Profile::NAMES, Profile::from_name)?;
        }
        if let Some(value) = fields.get("skills_dir") {
            self.define("the setting `skills_dir`".to_owned(), value)?;
            let absolute = |text: &str| match text.starts_with('/') {
                true => Ok(text.to_owned()),
                false => Err(format!("{} is relative; start it with \"/\"", quoted(text))),
            };
            self.config.skills_dir = Some(value.parse(absolute)?);
        }
        if let Some(value) = fields.get("name_grace_seconds") {
            self.define("the setting `name_grace_seconds`".to_owned(), value)?;
            self.grace = Some(value.parse(seconds)?);
        }
        if let Some(value) = fields.get("observe_mode") {
            self.define("the setting `observe_mode`".to_owned(), value)?;
            self.config.observe_mode = value.boolean()?;
        }
        if let Some(value) = fields.get("resolvers") {
            self.define("the setting `resolvers`".to_owned(), value)?;
            let address = |text: &str| {
                text.parse::<IpAddr>().map_err(|_| format!("{} is not an IP address", quoted(text)))
            };
            self.config.resolvers = Some(value.each(|item| item.parse(address))?);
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
        let mut reader = rule::Reader { host, counts: &mut self.counts };
        self.config.policies.push(Policy {
            name,
            is_default,
            enabled: fields.read("enabled", Value::boolean)?.unwrap_or(true),
            default_verdict: fields.read("default_verdict", verdict)?.unwrap_or(RuleVerdict::Audit),
            shadow_mode: fields.read("shadow_mode", Value::boolean)?.unwrap_or(false),
            lookups: fields.read("lookups", |list| reader.lookups(list))?.unwrap_or_default(),
            rules: fields.read("rules", |rules| reader.rules(rules))?.unwrap_or_default(),
            place: policy.place(),
            narrows: false,
        });
        Ok(())
    }

    fn add_skill(&mut self, skill: Value<'_>) -> Result<()> {
        let what = describe("skill", skill.peek("name"));
        let keys =
            ["name", "policy", "mode", "filesystem", "unix_sockets", "env", "listen", "notes"];
        let fields = skill.fields(what, &keys)?;
        let name: SkillName = fields.require("name")?.parse(str::parse)?;
        self.define(describe("skill", Some(name.as_str())), skill)?;
        check_count(skill, self.config.skills.len() + 1, limits::SKILLS, "skills")?;
        if let Some(policy) = fields.get("policy") {
            self.references.push((name.clone(), policy.text()?.to_owned(), policy.place()));
        }
        let mode = fields.read("mode", |mode| mode.choice(Mode::NAMES, Mode::from_name))?;
        let entry = Skill {
            policy: None,
            mode: mode.unwrap_or(Mode::Allow),
            confinement: skill::confinement(&fields)?,
            listen: skill::listen(&fields)?,
            place: skill.place(),
        };
        self.config.skills.insert(name, entry);
        Ok(())
    }
}

const ROOT_KEYS: [&str; 4] = ["version", "settings", "policies", "skills"];

fn seconds(text: &str) -> std::result::Result<Duration, String> {
    let seconds =
        text.parse().ok().filter(|&it| it <= limits::GRACE_SECONDS).map(Duration::from_secs);
    seconds.ok_or_else(|| {
        format!("{} is not a whole number from 0 to {}", quoted(text), limits::GRACE_SECONDS)
    })
}

pub fn describe(kind: &str, name: Option<&str>) -> String {
    name.map_or_else(|| format!("a {kind}"), |name| format!("{kind} {}", quoted(name)))
}

pub fn check_count(at: Value<'_>, count: usize, limit: usize, what: &str) -> Result<()> {
    if count > limit {
        return Err(at.error(format!("too many {what}: the limit is {limit}")));
    }
    Ok(())
}
