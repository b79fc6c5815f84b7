//! Named sets of rules that any policy can include, and the autonomy levels that are made of them.

use firewall_common::verdict::RuleVerdict;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::load::{Source, read_typed};

#[derive(Debug)]
pub struct Preset {
    pub name: &'static str,
    pub description: &'static str,
    pub verdict: RuleVerdict,
    /// A list of rules, without verdicts and priorities.
    text: &'static str,
}

macro_rules! preset {
    ($name:literal, $verdict:ident, $file:literal, $description:literal) => {
        Preset {
            name: $name,
            description: $description,
            verdict: RuleVerdict::$verdict,
            text: include_str!(concat!("../../policies/presets/", $file, ".yaml")),
        }
    };
}

pub const PRESETS: [Preset; 6] = [
    preset!(
        "deny-destructive-shell",
        Deny,
        "destructive-shell",
        "Denies recursive deletes, disk tools, and git commands that discard work"
    ),
    preset!(
        "deny-secrets-in-arguments",
        Deny,
        "secrets-in-arguments",
        "Denies a program or a tool call with a key, a token or a password in its arguments"
    ),
    preset!(
        "deny-private-networks",
        Deny,
        "private-networks",
        "Denies private, link-local and cloud metadata addresses, but not loopback"
    ),
    preset!(
        "allow-system-programs",
        Allow,
        "system-programs",
        "Allows the programs under /usr, /bin and /sbin"
    ),
    preset!(
        "audit-destructive-shell",
        Audit,
        "destructive-shell",
        "Marks for review what deny-destructive-shell would deny"
    ),
    preset!(
        "flag-personal-data",
        Audit,
        "personal-data",
        "Marks for review a program or a tool call with an email address, a social security number or a card number in its arguments"
    ),
];

impl Preset {
    pub(crate) fn named(name: &str) -> Option<&'static Self> {
        PRESETS.iter().find(|it| it.name.eq_ignore_ascii_case(name))
    }

    /// One that passes runs after a policy's own rules, so that it undoes none of their denials.
    pub const fn priority(&self) -> i32 {
        match self.verdict {
            RuleVerdict::Deny => -1000,
            RuleVerdict::Audit => 1_000_000,
            _ => 2_000_000,
        }
    }

    pub(crate) fn source(&self) -> Source {
        Source { name: self.name.to_owned(), bytes: self.text.into() }
    }

    /// As they could be written in a policy.
    pub fn rules(&self) -> Vec<Value> {
        let Ok(Value::Array(mut rules)) = read_typed(&self.source(), |root| Some(root)) else {
            return Vec::new();
        };
        for rule in &mut rules {
            rule["id"] =
                format!("{}/{}", self.name, rule["id"].as_str().unwrap_or_default()).into();
            (rule["priority"], rule["verdict"]) =
                (self.priority().into(), self.verdict.name().into());
        }
        rules
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Autonomy {
    Tight,
    Balanced,
    Permissive,
}

impl std::fmt::Display for Autonomy {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.serialize(f)
    }
}

impl Autonomy {
    pub const NAMES: &[&str] = &["tight", "balanced", "permissive"];
    pub const ALL: [Self; 3] = [Self::Tight, Self::Balanced, Self::Permissive];
    /// The name of the default policy that a level writes.
    pub const POLICY: &str = "autonomy";

    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|it| it.to_string().eq_ignore_ascii_case(name))
    }

    pub const fn presets(self) -> &'static [&'static str] {
        match self {
            Self::Tight => &[
                "deny-destructive-shell",
                "deny-secrets-in-arguments",
                "deny-private-networks",
                "allow-system-programs",
            ],
            Self::Balanced => &["audit-destructive-shell", "flag-personal-data"],
            Self::Permissive => &[],
        }
    }

    /// The keys of that policy which it sets. Its `rules` are the operator's.
    pub fn keys(self) -> Value {
        json!({
            "name": Self::POLICY,
            "is_default": true,
            "enabled": self != Self::Permissive,
            "shadow_mode": false,
            "default_verdict": if self == Self::Tight { "deny" } else { "allow" },
            "presets": self.presets(),
        })
    }
}
