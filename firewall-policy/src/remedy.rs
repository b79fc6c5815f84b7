//! What would permit an action that was stopped.

use std::fmt::Write;
use std::net::IpAddr;

use firewall_common::destination::Protocol;
use firewall_common::verdict::{Mode, RuleVerdict, Verdict, conclude};

use crate::glob;
use crate::names::SkillName;
use crate::printable::is_unprintable;
use crate::ruling::Ruling;

/// The longest command line that a suggested rule spells out.
const ARGUMENT_BYTES: usize = 200;

#[derive(Clone, Copy, Debug)]
pub enum Attempt<'a> {
    /// `to` is an address or a host name.
    Connect {
        to: &'a str,
        port: u16,
        protocol: Protocol,
    },
    Lookup(&'a str),
    /// Port 53 of an address that is no resolver.
    Resolver(IpAddr),
    /// `arguments` is `None` if they are not known whole, or hold a secret.
    Exec {
        path: &'a str,
        arguments: Option<&'a str>,
    },
}

/// One line of advice. Where it is a rule, its text ends the line and can be pasted into `rules`.
pub fn remedy(
    ruling: &Ruling,
    over_cap: bool,
    skill: &SkillName,
    mode: Mode,
    attempt: Attempt<'_>,
) -> String {
    let verdict = conclude(ruling.verdict, over_cap, ruling.shadow, mode);
    let by_policy = conclude(ruling.verdict, over_cap, ruling.shadow, Mode::Allow);
    if mode == Mode::Block || (verdict == Verdict::PendingApproval && mode == Mode::Quarantine) {
        let more = if by_policy.passes() { "" } else { "; its policy stops this too" };
        return format!(
            "see why with `skillwall skill show {skill}`, then run `skillwall skill mode {skill} allow`{more}"
        );
    }
    if ruling.narrows && ruling.builtin.is_none() {
        return format!(
            "declare it in the skill's manifest, or lift all its limits with `skillwall skill approve {skill}`"
        );
    }
    let policy = scalar(ruling.policy.as_deref().unwrap_or_default());
    if let (RuleVerdict::CapCost, Some(rule)) = (ruling.verdict, &ruling.rule) {
        return format!("raise `cap_cost_cents` in rule {} of policy {policy}", scalar(rule));
    }

    let priority = ruling.priority.map_or(100, |priority| priority.saturating_sub(1));
    let condition = match attempt {
        Attempt::Resolver(address) => {
            return format!("list \"{address}\" under `settings.resolvers`");
        }
        Attempt::Lookup(name) => format!("egress: {{ to: [{}] }}", scalar(name)),
        Attempt::Connect { to, protocol: Protocol::Icmp, .. } => {
            format!("egress: {{ to: [{}], protocols: [icmp] }}", scalar(to))
        }
        Attempt::Connect { to, port, protocol } => {
            format!("egress: {{ to: [{}], ports: [{port}], protocols: [{protocol}] }}", scalar(to))
        }
        Attempt::Exec { path, arguments } => {
            let exact = arguments
                .filter(|text| ruling.reads_arguments && text.len() <= ARGUMENT_BYTES)
                .map(|text| {
                    format!(", args_regex: {}", scalar(&format!("^{}$", regex::escape(text))))
                });
            format!(
                "exec: {{ path: [{}]{} }}",
                scalar(&glob::escape(path)),
                exact.unwrap_or_default()
            )
        }
    };
    format!(
        "add to policy {policy} the rule \
         {{ priority: {priority}, skill_name_glob: \"{skill}\", {condition}, verdict: allow }}"
    )
}

/// A YAML string that is also safe to print.
fn scalar(text: &str) -> String {
    let mut yaml = String::from('"');
    for character in text.chars() {
        match character {
            '"' | '\\' => yaml.extend(['\\', character]),
            _ if is_unprintable(character) => {
                let _ = write!(yaml, "\\U{:08x}", u32::from(character));
            }
            _ => yaml.push(character),
        }
    }
    yaml + "\""
}
