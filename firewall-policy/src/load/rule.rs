//! The rules of one policy.

use std::cmp::Ordering;
use std::collections::HashMap;

use firewall_common::destination::{Key, Protocol};
use firewall_common::verdict::{RuleVerdict, Stage};

use super::document::{check_count, describe};
use super::fields::{Fields, Result, Value};
use super::text::File;
use super::{Host, call, paths, settings, yaml};
use crate::address::{AddressSet, Target, parse_ports, parse_target};
use crate::cents::Cents;
use crate::host_name::{NamePattern, NameSet};
use crate::limits;
use crate::model::Rule;
use crate::pattern::Pattern;
use crate::preset::Preset;
use crate::printable::quoted;
use crate::sequence::Sequence;

const KEYS: [&str; 15] = [
    "id",
    "priority",
    "label",
    "notes",
    "stage",
    "skill_name_glob",
    "egress",
    "exec",
    "tool_name_glob",
    "args_match",
    "sanitize",
    "sequence",
    "cost",
    "cap_cost_cents",
    "verdict",
];
/// Those that a step of a sequence can have.
const CONDITIONS: [&str; 5] = ["stage", "egress", "exec", "tool_name_glob", "args_match"];
const DEFAULT_PRIORITY: i32 = 100;
const MAX_PRIORITY: i32 = 1_000_000_000;

pub struct Reader<'a> {
    pub host: &'a dyn Host,
    pub counts: &'a mut Counts,
}

/// What all policies have so far.
#[derive(Default)]
pub struct Counts {
    addresses: usize,
    names: usize,
    calls: call::Reader,
}

impl Reader<'_> {
    pub fn rules(&mut self, list: Value<'_>) -> Result<Vec<Rule>> {
        check_count(list, list.items().len(), limits::RULES_PER_POLICY, "rules in one policy")?;
        let mut rules = Vec::new();
        let (mut lines, mut last_ids) = (HashMap::new(), HashMap::new());
        for (index, value) in list.items().enumerate() {
            let rule = self.rule(value, index + 1)?;
            if let Some(line) = lines.insert(rule.id.clone(), rule.place.line) {
                let id = quoted(&rule.id);
                return Err(
                    value.error(format!("rule {id} is defined twice; line {line} has it too"))
                );
            }
            // A rule with no id keeps its place behind the one before it.
            let last_id = last_ids.entry(rule.priority).or_insert_with(String::new);
            if value.peek("id").is_some() {
                last_id.clone_from(&rule.id);
            }
            rules.push((last_id.clone(), rule));
        }
        rules.sort_by(|a, b| a.1.priority.cmp(&b.1.priority).then_with(|| compare_ids(&a.0, &b.0)));
        Ok(rules.into_iter().map(|(_, rule)| rule).collect())
    }

    fn rule(&mut self, rule: Value<'_>, number: usize) -> Result<Rule> {
        let what = describe("rule", rule.peek("id"));
        let fields = rule.fields(&what, &KEYS)?;
        let (verdict, cap) = verdict(&fields, stage(&fields)?)?;
        let sequence = fields.read("sequence", |it| self.sequence(it, &fields, verdict))?;
        let rule = self.conditions(rule, &fields, verdict)?;
        let id = if fields.get("id").is_some() { rule.id } else { format!("#{number}") };
        Ok(Rule { id, cap, sequence, ..rule }.with_fingerprint())
    }

    /// Adds the rules of a preset to those of a policy. One that only flags opens nothing.
    pub fn include(
        &mut self,
        preset: &Preset,
        at: Value<'_>,
        default: RuleVerdict,
        rules: &mut Vec<Rule>,
    ) -> Result<()> {
        let verdict = match (preset.verdict, default) {
            (RuleVerdict::Audit, RuleVerdict::Deny) => default,
            (own, _) => own,
        };
        let file = File::decode(&preset.source())?;
        for root in yaml::parse(&file)?.iter() {
            for item in Value::root(&file, root).items() {
                let rule = self.conditions(item, &item.fields("a rule", &KEYS)?, verdict)?;
                let id = format!("{}/{}", preset.name, rule.id);
                if rules.iter().any(|it| it.id == id) {
                    return Err(at.error(format!(
                        "rule {} is defined twice: the preset has it too",
                        quoted(&id)
                    )));
                }
                let priority =
                    if verdict == preset.verdict { preset.priority() } else { MAX_PRIORITY };
                rules.push(Rule { id, priority, place: at.place(), ..rule }.with_fingerprint());
            }
        }
        rules.sort_by_key(|rule| rule.priority);
        check_count(at, rules.len(), limits::RULES_PER_POLICY, "rules in one policy")
    }

    fn sequence(
        &mut self,
        value: Value<'_>,
        rule: &Fields<'_>,
        verdict: RuleVerdict,
    ) -> Result<Sequence> {
        if let Some(other) = CONDITIONS.into_iter().chain(["cost"]).find_map(|key| rule.get(key)) {
            return Err(other.error("a sequence has its conditions in its `steps`, and no cost"));
        }
        if !matches!(verdict, RuleVerdict::Audit | RuleVerdict::Deny | RuleVerdict::PendingApproval)
        {
            return Err(value.error("the verdict of a sequence is audit, deny or pending_approval"));
        }
        let fields = value.fields("`sequence`", &["window_seconds", "steps"])?;
        let list = fields.require("steps")?;
        check_count(list, list.items().len(), limits::STEPS, "steps in one sequence")?;
        let steps = list.each(|step| {
            let fields =
                step.fields("a step", &[&CONDITIONS[..], &["min_count", "notes"]].concat())?;
            let count =
                fields.read("min_count", |it| settings::whole(it, 1..=limits::STEP_COUNT))?;
            // As for a denial, what cannot be established matches.
            Ok((self.conditions(step, &fields, RuleVerdict::Deny)?, count.unwrap_or(1) as usize))
        })?;
        Ok(Sequence {
            window: settings::seconds(fields.require("window_seconds")?, 1..=limits::SECONDS)?,
            steps,
        })
    }

    fn conditions(
        &mut self,
        rule: Value<'_>,
        fields: &Fields<'_>,
        verdict: RuleVerdict,
    ) -> Result<Rule> {
        let what = describe("rule", rule.peek("id"));
        let block = |key: &str, keys: &[&str]| {
            fields.read(key, |block| block.fields(format!("`{key}` of {what}"), keys))
        };
        let egress = block("egress", &["to", "except", "ports", "protocols"])?;
        let exec = block("exec", &["path", "args_regex"])?;
        let cost = block("cost", &["per_action_cents", "per_mb_cents"])?;
        let rate = |key| Ok(inner(&cost, key).map(rate).transpose()?.unwrap_or_default());
        let skill = |value: Value<'_>| {
            let globs = value.each(|glob| glob.parse(skill_glob))?;
            Pattern::globs(globs).map_err(|fault| value.error(fault))
        };
        let mut targets = |key| inner(&egress, key).map(|list| self.targets(list)).transpose();
        let (to, names) =
            targets("to")?.unwrap_or_else(|| (AddressSet::everything(), NameSet::default()));
        let (except, except_names) = targets("except")?.unwrap_or_default();
        // One family admits any name, but it takes both to stop one.
        let families = to.whole_families();
        let is_wide =
            if verdict.is_restrictive() { families == [true; 2] } else { families.contains(&true) };
        Ok(Rule {
            id: fields.read("id", |id| id.parse(identifier))?.unwrap_or_default(),
            priority: fields.read("priority", |it| it.parse(priority))?.unwrap_or(DEFAULT_PRIORITY),
            label: fields.read("label", Value::text)?.map(str::to_owned),
            verdict,
            per_action: rate("per_action_cents")?,
            per_megabyte: rate("per_mb_cents")?,
            cap: None,
            place: rule.place(),
            fingerprint: 0,
            sequence: None,
            skill: fields.read("skill_name_glob", skill)?,
            stage: stage(fields)?,
            addresses: to.without(&except),
            unexcepted: if names.is_empty() {
                AddressSet::default()
            } else {
                AddressSet::everything().without(&except)
            },
            names,
            except_names,
            is_wide,
            services: services(inner(&egress, "protocols"), inner(&egress, "ports"))?,
            path: inner(&exec, "path").map(|list| paths::read(list, self.host)).transpose()?,
            arguments: inner(&exec, "args_regex").map(|it| it.parse(Pattern::regex)).transpose()?,
            tools: fields
                .read("tool_name_glob", |it| self.counts.calls.globs(it))?
                .unwrap_or_default(),
            clauses: fields
                .read("args_match", |it| self.counts.calls.clauses(it))?
                .unwrap_or_default(),
            sanitizer: fields.read("sanitize", |it| self.counts.calls.sanitizer(it))?,
        })
    }

    fn targets(&mut self, list: Value<'_>) -> Result<(AddressSet, NameSet)> {
        let (mut networks, mut names) = (Vec::new(), Vec::new());
        list.each(|item| {
            match item.parse(parse_target)? {
                Target::Network(network) => networks.push(network),
                Target::Name(name) => names.push(name),
            }
            check_count(
                list,
                self.counts.addresses + networks.len(),
                limits::ADDRESSES,
                "addresses",
            )?;
            check_count(list, self.counts.names + names.len(), limits::NAMES, "names")
        })?;
        self.counts.addresses += networks.len();
        self.counts.names += names.len();
        Ok((AddressSet::of_networks(networks), names.into_iter().collect()))
    }

    pub fn lookups(&mut self, list: Value<'_>) -> Result<NameSet> {
        self.counts.names += list.items().len();
        check_count(list, self.counts.names, limits::NAMES, "names")?;
        let pattern =
            |text: &str| if text == "*" { Ok(NamePattern::ANY) } else { NamePattern::parse(text) };
        list.items().map(|item| item.parse(pattern)).collect()
    }
}

fn inner<'a>(block: &Option<Fields<'a>>, key: &str) -> Option<Value<'a>> {
    block.as_ref()?.get(key)
}

fn stage(fields: &Fields<'_>) -> Result<Option<Stage>> {
    let of_actions = &Stage::NAMES[..Stage::Skill as usize];
    let mut stage = fields.read("stage", |stage| stage.choice(of_actions, Stage::from_name))?;
    for implied in [Stage::Egress, Stage::Exec] {
        if let Some(block) = fields.get(implied.name())
            && let Some(other) = stage.replace(implied).filter(|&other| other != implied)
        {
            return Err(block.error(format!(
                "a rule has one stage, but this one is for both {other} and {implied}; write two rules"
            )));
        }
    }
    let of_calls = ["tool_name_glob", "args_match"].into_iter().find_map(|key| fields.get(key));
    match of_calls.filter(|_| stage == Some(Stage::Exec)) {
        Some(key) => Err(
            key.error("a program is no tool call, so this rule could never match; write two rules")
        ),
        None => Ok(stage),
    }
}

fn verdict(fields: &Fields<'_>, stage: Option<Stage>) -> Result<(RuleVerdict, Option<Cents>)> {
    let value = fields.require("verdict")?;
    let verdict = value.choice(RuleVerdict::NAMES, RuleVerdict::from_name)?;
    match (verdict == RuleVerdict::Sanitize, fields.get("sanitize")) {
        (true, _) if stage.is_some_and(|it| !it.is_for_tools()) => {
            return Err(value
                .error("`sanitize` is for tool calls, and this rule applies to egress or exec"));
        }
        (true, None) => {
            return Err(value.error(
                "`sanitize` is for tool calls, and needs the key `sanitize` to say what to redact",
            ));
        }
        (false, Some(block)) => {
            return Err(block.error(format!(
                "`sanitize` redacts nothing under the verdict {verdict}; use `verdict: sanitize`"
            )));
        }
        _ => {}
    }
    match (verdict, fields.get("cap_cost_cents")) {
        (RuleVerdict::CapCost, Some(cap)) => Ok((verdict, Some(cap.parse(str::parse)?))),
        (RuleVerdict::CapCost, None) => Err(value.error("`cap_cost` needs `cap_cost_cents`")),
        (_, Some(cap)) => Err(cap.error(format!(
            "`cap_cost_cents` caps nothing under the verdict {verdict}; use `verdict: cap_cost`"
        ))),
        _ => Ok((verdict, None)),
    }
}

fn rate(value: Value<'_>) -> Result<Cents> {
    value.parse(|text| match text.parse()? {
        rate if rate <= Cents::whole(limits::COST_CENTS) => Ok(rate),
        rate => Err(format!("{rate} is more than the limit of {} cents", limits::COST_CENTS)),
    })
}

fn services(protocols: Option<Value<'_>>, ports: Option<Value<'_>>) -> Result<AddressSet> {
    let protocols = protocols
        .map(|list| list.each(|item| item.choice(Protocol::NAMES, Protocol::from_name)))
        .transpose()?
        .unwrap_or_else(|| Protocol::ALL.to_vec());
    let ports = ports.map(|list| list.each(|item| item.parse(parse_ports))).transpose()?;
    let mut ranges = Vec::new();
    for &protocol in Protocol::ALL.iter().filter(|protocol| protocols.contains(protocol)) {
        let key = |port| Key::service(protocol as u8, port);
        match &ports {
            None => ranges.push(key(0)..=key(u16::MAX)),
            Some(_) if protocol == Protocol::Icmp => {}
            Some(ports) => ranges.extend(ports.iter().map(|it| key(*it.start())..=key(*it.end()))),
        }
    }
    Ok(AddressSet::of_keys(ranges))
}

type Parsed<T> = std::result::Result<T, String>;

fn priority(text: &str) -> Parsed<i32> {
    let priority = text.parse().ok().filter(|it| (-MAX_PRIORITY..=MAX_PRIORITY).contains(it));
    priority.ok_or_else(|| format!("{} is not a whole number within ±{MAX_PRIORITY}", quoted(text)))
}

pub fn identifier(text: &str) -> Parsed<String> {
    if text.trim().is_empty() { Err("it is empty".to_owned()) } else { Ok(text.to_owned()) }
}

fn skill_glob(text: &str) -> Parsed<String> {
    Pattern::check_glob(text)?;
    identifier(text)
}

/// Runs of digits compare as numbers, so `rule-2` comes before `rule-10`.
fn compare_ids(a: &str, b: &str) -> Ordering {
    fn parts(id: &str) -> impl Iterator<Item = (u8, usize, &[u8])> {
        id.as_bytes().chunk_by(|a, b| a.is_ascii_digit() && b.is_ascii_digit()).map(|part| {
            let digits = &part[part.iter().take_while(|&&byte| byte == b'0').count()..];
            if part[0].is_ascii_digit() { (b'0', digits.len(), digits) } else { (part[0], 0, part) }
        })
    }
    parts(a).cmp(parts(b)).then_with(|| a.cmp(b))
}
