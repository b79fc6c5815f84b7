//! Policies in the form that the kernel reads; `firewall_common::tables` describes it.

mod automata;
mod image;
mod ranges;

use std::collections::HashMap;

use bytemuck::Zeroable;
use firewall_common::tables::{self, Binding, Page, RuleSet};
use firewall_common::verdict::{Mode, Stage};

use self::image::Builder;
use crate::diagnostic::Diagnostic;
use crate::model::{Config, Policy, Rule};
use crate::names::SkillName;
use crate::ruling::Ruling;

pub struct Tables {
    builder: Builder,
    directory: Directory,
}

/// What is still needed of [`Tables`] once the kernel has the image.
pub struct Directory {
    /// By the index of the policy; `None` for a disabled one.
    policies: Vec<Option<tables::Policy>>,
    unpoliced: tables::Policy,
    /// What each tag in an event stands for.
    pub legend: HashMap<u64, Ruling>,
}

impl Tables {
    pub(crate) fn compile(config: &Config) -> Result<Self, Diagnostic> {
        let mut builder = Builder::new();
        let mut legend = HashMap::new();
        let gap = record(Ruling::unpoliced(), None, &mut legend);
        let gap = tables::Rule { unlogged: (!config.observe_mode).into(), ..gap };
        let unpoliced = lay_out(&mut builder, &[], &[gap])?;
        let directory = Directory { policies: Vec::new(), unpoliced, legend };
        let mut tables = Self { builder, directory };
        for policy in &config.policies {
            // A disabled policy is compiled too, so that enabling it brings no surprise.
            let compiled = tables.add(policy)?;
            tables.directory.policies.push(policy.enabled.then_some(compiled));
        }
        Ok(tables)
    }

    fn add(&mut self, policy: &Policy) -> Result<tables::Policy, Diagnostic> {
        let records: Vec<_> = (policy.rules.iter().map(Some).chain([None]))
            .map(|rule| record(Ruling::of(policy, rule), rule, &mut self.directory.legend))
            .collect();
        let compiled = lay_out(&mut self.builder, &policy.rules, &records)?;
        self.builder.check_size(&policy.place)?;
        Ok(compiled)
    }

    /// Adds a policy that is not the file's, and binds all its rules.
    pub fn add_private(&mut self, policy: &Policy, mode: Mode) -> Result<Binding, Diagnostic> {
        Ok(binding(self.add(policy)?, rule_set(&policy.rules, |_| true), mode))
    }

    /// The image, with every skill slot still empty, and the means to fill them.
    pub fn finish(self) -> (Vec<Page>, Directory) {
        (self.builder.finish(), self.directory)
    }
}

impl Directory {
    /// `config` is the one that the tables were compiled from.
    pub fn binding(&self, config: &Config, skill: &SkillName, mode: Mode) -> Binding {
        let own = config.policy_index(skill).and_then(|index| {
            let rules = rule_set(&config.policies[index].rules, |rule| rule.covers_skill(skill));
            Some(binding((*self.policies.get(index)?)?, rules, mode))
        });
        own.unwrap_or_else(|| binding(self.unpoliced, RuleSet::zeroed(), mode))
    }
}

fn binding(policy: tables::Policy, rules: RuleSet, mode: Mode) -> Binding {
    Binding { rules, policy, bound: 1, mode: mode as u8, ..Binding::zeroed() }
}

fn record(ruling: Ruling, rule: Option<&Rule>, legend: &mut HashMap<u64, Ruling>) -> tables::Rule {
    let record = tables::Rule {
        tag: ruling.tag(),
        per_action: rule.map_or(0, |rule| rule.per_action.billionths()),
        per_megabyte: rule.map_or(0, |rule| rule.per_megabyte.billionths()),
        cap: ruling.cap.unwrap_or_default().billionths(),
        verdict: ruling.verdict as u8,
        shadow: ruling.shadow.into(),
        ..tables::Rule::zeroed()
    };
    legend.insert(record.tag, ruling);
    record
}

/// `records` has one for each rule, then the default's.
fn lay_out(
    builder: &mut Builder,
    rules: &[Rule],
    records: &[tables::Rule],
) -> Result<tables::Policy, Diagnostic> {
    let first_record = builder.push(records);
    Ok(tables::Policy {
        addresses: ranges::compile(builder, rules, |rule| &rule.addresses)?,
        services: ranges::compile(builder, rules, |rule| &rule.services)?,
        paths: automata::compile(builder, rules, automata::Text::Path)?,
        arguments: automata::compile(builder, rules, automata::Text::Arguments)?,
        exec_rules: builder.intern(rule_set(rules, |rule| rule.applies_to(Stage::Exec))),
        any_path: builder.intern(rule_set(rules, |rule| rule.path.is_none())),
        any_arguments: builder.intern(rule_set(rules, |rule| rule.arguments.is_none())),
        restrictive: builder.intern(rule_set(rules, |rule| rule.verdict.is_restrictive())),
        rules: first_record,
        fallback: first_record + (rules.len() * size_of::<tables::Rule>()) as u32,
    })
}

fn rule_set(rules: &[Rule], is_member: impl Fn(&Rule) -> bool) -> RuleSet {
    let mut set = RuleSet::zeroed();
    for (index, rule) in rules.iter().enumerate() {
        set[index / 64] |= u64::from(is_member(rule)) << (index % 64);
    }
    set
}
