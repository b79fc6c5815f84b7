//! Warnings about a policy that loads, but is unlikely to mean what its writer meant.

use firewall_common::destination::{Key, Protocol};
use firewall_common::protocol::DNS_PORT;
use firewall_common::verdict::{RuleVerdict, Stage};

use crate::address::AddressSet;
use crate::diagnostic::Diagnostic;
use crate::glob;
use crate::host_name::NamePattern;
use crate::model::{Config, Policy, Rule};
use crate::pattern::Pattern;
use crate::printable::quoted;

pub fn warnings(config: &Config) -> Vec<Diagnostic> {
    let mut warnings = Vec::new();
    for policy in &config.policies {
        let rules: Vec<_> = policy.rules_in_order().collect();
        for (index, rule) in rules.iter().enumerate() {
            if let Some(cause) = why_dead(rule, &rules[..index]) {
                let id = quoted(&rule.id);
                warnings.push(rule.place.says(format!("rule {id} can never match: {cause}")));
            }
            if !rule.verdict.is_restrictive() && rule.names.iter().any(NamePattern::is_localhost) {
                warnings.push(rule.place.says(
                    "a name never grants a loopback address; for localhost, write \
                     127.0.0.1 and \"::1\"",
                ));
            }
            if !rule.verdict.is_restrictive() && rule.is_wide && is_for_dns(rule) {
                warnings.push(rule.place.says(
                    "resolvers need no rule; this one lets every name be looked up, as \
                     `lookups: [\"*\"]` would",
                ));
            }
            for directory in
                rule.path.iter().flat_map(|it| &it.meant).filter(|it| it.ends_with('/'))
            {
                let directory = quoted(directory);
                warnings.push(rule.place.says(format!(
                    "{directory} is a directory, and can never match; add \"**\" for the \
                     files below it"
                )));
            }
        }
        if allows_no_exec(policy) {
            warnings.push(policy.place.says(format!(
                "policy {} denies by default and allows no exec, so no command can start; \
                 add a rule such as {{ exec: {{ path: [\"/usr/**\"] }}, verdict: allow }}",
                quoted(&policy.name)
            )));
        }
    }
    for (name, skill) in &config.skills {
        if config.policy_of(name).is_none() {
            warnings.push(skill.place.says(format!(
                "skill \"{name}\" has no enabled policy and there is no enabled default, \
                 so no rule limits it"
            )));
        }
    }
    warnings
}

fn allows_no_exec(policy: &Policy) -> bool {
    let admits = |rule: &Rule| rule.applies_to(Stage::Exec) && !rule.verdict.is_restrictive();
    // One with nothing but rules for calls is not meant to start anything.
    let is_for_calls = policy.rules.is_empty() && !policy.call_rules.is_empty();
    policy.default_verdict == RuleVerdict::Deny && !is_for_calls && !policy.rules.iter().any(admits)
}

fn is_for_dns(rule: &Rule) -> bool {
    let dns = [Protocol::Tcp, Protocol::Udp].map(|it| Key::service(it as u8, DNS_PORT));
    !rule.services.ranges().is_empty()
        && AddressSet::of_keys(dns.map(|key| key..=key)).covers(&rule.services)
}

fn why_dead(rule: &Rule, earlier: &[&Rule]) -> Option<String> {
    let unspecified = AddressSet::of_keys([Key::ipv4(0), Key::from(0_u128)].map(|key| key..=key));

    if !rule.is_wide && is_for_dns(rule) {
        Some("`settings.resolvers` says where port 53 is open, and no rule does".to_owned())
    } else if rule.addresses.ranges().is_empty() && rule.except_names.covers(&rule.names) {
        Some("`except` removes every destination of `to`".to_owned())
    } else if rule.names.is_empty() && unspecified.covers(&rule.addresses) {
        Some("0.0.0.0 and :: are judged as loopback; any address is 0.0.0.0/0 or ::/0".to_owned())
    } else if rule.services.ranges().is_empty() {
        Some("ICMP has no ports".to_owned())
    } else {
        let hider = earlier.iter().find(|earlier| hides(earlier, rule))?;
        Some(format!(
            "rule {} (line {}) runs first and hides it; give it a priority below {}",
            quoted(&hider.id),
            hider.place.line,
            hider.priority
        ))
    }
}

/// Whether `earlier` is sure to match all that `later` does.
fn hides(earlier: &Rule, later: &Rule) -> bool {
    (earlier.stage.is_none() || earlier.stage == later.stage)
        && covers_calls(earlier, later)
        && covers(&earlier.arguments, &later.arguments, |a, b| a.sources == b.sources)
        && covers(&earlier.skill, &later.skill, covers_names)
        && earlier.services.covers(&later.services)
        && earlier.addresses.covers(&later.addresses)
        && covers_hosts(earlier, later)
        && covers(&earlier.path, &later.path, covers_paths)
}

fn covers_calls(earlier: &Rule, later: &Rule) -> bool {
    let has_its_tools =
        || !later.tools.is_empty() && later.tools.iter().all(|it| earlier.covers_tool(it));
    !earlier.is_for_calls()
        || later.is_for_calls()
            && earlier.clauses.is_empty()
            && (earlier.tools.is_empty() || has_its_tools())
}

fn covers_hosts(earlier: &Rule, later: &Rule) -> bool {
    let by_name =
        || earlier.names.covers(&later.names) && earlier.unexcepted.covers(&later.unexcepted);
    later.except_names.covers(&earlier.except_names)
        && (earlier.addresses.covers(&later.unexcepted) || by_name())
}

fn covers(
    wide: &Option<Pattern>,
    narrow: &Option<Pattern>,
    compare: fn(&Pattern, &Pattern) -> bool,
) -> bool {
    wide.as_ref().is_none_or(|wide| narrow.as_ref().is_some_and(|narrow| compare(wide, narrow)))
}

fn covers_names(wide: &Pattern, narrow: &Pattern) -> bool {
    narrow.sources.iter().all(|entry| covers_glob(wide, entry, "*"))
}

fn covers_paths(wide: &Pattern, narrow: &Pattern) -> bool {
    wide.sources.iter().any(|own| matches!(own.as_str(), "*" | "**" | "/**"))
        || narrow.meant.iter().all(|entry| covers_glob(wide, entry, "**"))
}

/// `rest` is the wildcard that matches anything to the end.
fn covers_glob(wide: &Pattern, entry: &str, rest: &str) -> bool {
    let is_literal = glob::is_literal(entry);
    let mut may_match = false;
    for own in &wide.sources {
        if own == entry {
            return true;
        }
        if !glob::is_literal(own) {
            let start = own.strip_suffix(rest).filter(|start| glob::is_literal(start));
            if start.is_some_and(|start| entry.starts_with(start)) {
                return true;
            }
            may_match = true;
        }
        may_match |= entry.ends_with(own.as_str());
    }
    // Running the pattern is the slow part of comparing every pair of rules.
    is_literal && may_match && wide.matches(entry.as_bytes())
}
