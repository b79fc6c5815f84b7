//! Policies in the form that the kernel reads; `firewall_common::tables` describes it.

mod automata;
mod image;
mod manifests;
mod names;
mod ranges;

use std::collections::HashMap;

use bytemuck::Zeroable;
use firewall_common::tables::{self, BOUND, Binding, Builtin, Page, Ranges, RuleSet};
use firewall_common::verdict::{Mode, Stage};

use self::image::Builder;
use crate::diagnostic::Diagnostic;
use crate::host_name::{NameService, NameSet};
use crate::model::{Config, Policy, Rule};
use crate::names::SkillName;
use crate::ruling::Ruling;

pub struct Tables {
    builder: Builder,
    directory: Directory,
}

/// What is still needed of [`Tables`] once the kernel has the image.
pub struct Directory {
    /// By the index of the policy, each with no rule bound yet; `None` for a disabled one.
    policies: Vec<Option<Binding>>,
    unpoliced: Binding,
    /// For the skills that may listen beyond loopback.
    listen: HashMap<SkillName, Ranges>,
    /// For each untrusted skill, the first of its two slots.
    narrowings: HashMap<SkillName, u16>,
    /// What each tag in an event stands for.
    pub legend: HashMap<u64, Ruling>,
}

/// In the order of their records.
const BUILTINS: [Builtin; 3] = [Builtin::Pass, Builtin::StrayDns, Builtin::NotDns];

impl Tables {
    pub(crate) fn compile(config: &Config) -> Result<Self, Diagnostic> {
        let (mut builder, mut legend) = (Builder::new(2 * config.narrowed.len()), HashMap::new());
        let resolution = names::resolution(&mut builder, config);
        builder.set_resolution(&resolution);
        let quiet = tables::Rule { unlogged: 1, ..record(Ruling::unpoliced(), None, &mut legend) };
        let gap = tables::Rule { unlogged: (!config.observe_mode).into(), ..quiet };
        let no_names = (&NameSet::default(), &NameService::default());
        let unpoliced = lay_out(&mut builder, &[], no_names, &[gap, quiet, gap, gap])?;
        let listeners = config.skills.iter().filter(|(_, skill)| !skill.listen.is_empty());
        let listen = listeners
            .map(|(name, it)| (name.clone(), ranges::of_ports(&mut builder, &it.listen)))
            .collect();
        let directory = Directory {
            policies: Vec::new(),
            unpoliced,
            listen,
            narrowings: HashMap::new(),
            legend,
        };
        let mut tables = Self { builder, directory };
        for policy in &config.policies {
            // A disabled policy is compiled too, so that enabling it brings no surprise.
            let compiled = tables.add(policy, &config.name_service)?;
            tables.directory.policies.push(policy.enabled.then_some(compiled));
        }
        Ok(tables)
    }

    fn add(&mut self, policy: &Policy, service: &NameService) -> Result<Binding, Diagnostic> {
        let legend = &mut self.directory.legend;
        let mut records: Vec<_> = (policy.rules.iter().map(Some).chain([None]))
            .map(|rule| record(Ruling::of(policy, rule), rule, legend))
            .collect();
        records.extend(BUILTINS.map(|rule| tables::Rule {
            unlogged: (rule == Builtin::Pass).into(),
            ..record(Ruling::builtin(Some(policy), rule), None, legend)
        }));
        let compiled =
            lay_out(&mut self.builder, &policy.rules, (&policy.lookups, service), &records)?;
        self.builder.check_size(&policy.place)?;
        Ok(compiled)
    }

    /// Adds a policy that is not the file's, and binds all its rules.
    pub fn add_whole(
        &mut self,
        policy: &Policy,
        service: &NameService,
    ) -> Result<Binding, Diagnostic> {
        let (rules, mode) = (rule_set(&policy.rules, |_| true), Mode::Allow as u8);
        Ok(Binding { rules, mode, ..self.add(policy, service)? })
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
            Some(Binding { rules, ..(*self.policies.get(index)?)? })
        });
        let binding = own.unwrap_or(self.unpoliced);
        Binding {
            mode: mode as u8,
            narrowing: self.narrowings.get(skill).copied().unwrap_or(0),
            listen: *self.listen.get(skill).unwrap_or(&binding.listen),
            ..binding
        }
    }
}

fn record(ruling: Ruling, rule: Option<&Rule>, legend: &mut HashMap<u64, Ruling>) -> tables::Rule {
    let record = tables::Rule {
        tag: ruling.tag(),
        per_action: rule.map_or(0, |rule| rule.per_action.billionths()),
        per_megabyte: rule.map_or(0, |rule| rule.per_megabyte.billionths()),
        cap: ruling.cap.unwrap_or_default().billionths(),
        verdict: ruling.verdict as u8,
        shadow: ruling.shadow.into(),
        unlogged: (ruling.narrows && !ruling.verdict.is_restrictive()).into(),
        ..tables::Rule::zeroed()
    };
    legend.insert(record.tag, ruling);
    record
}

/// `records` has one for each rule, then the default's, then those of [`BUILTINS`].
fn lay_out(
    builder: &mut Builder,
    rules: &[Rule],
    (lookups, service): (&NameSet, &NameService),
    records: &[tables::Rule],
) -> Result<Binding, Diagnostic> {
    let first_record = builder.push(records);
    let (services, keys, sets) = ranges::compile(builder, rules, |rule| &rule.services)?;
    let policy = tables::Policy {
        addresses: ranges::compile(builder, rules, |rule| &rule.addresses)?.0,
        services,
        paths: automata::compile(builder, rules, automata::Text::Path)?,
        arguments: automata::compile(builder, rules, automata::Text::Arguments)?,
        exec_rules: builder.intern(rule_set(rules, |rule| rule.applies_to(Stage::Exec))),
        any_path: builder.intern(rule_set(rules, |rule| rule.path.is_none())),
        any_arguments: builder.intern(rule_set(rules, |rule| rule.arguments.is_none())),
        restrictive: builder.intern(rule_set(rules, |rule| rule.verdict.is_restrictive())),
        rules: first_record,
        fallback: first_record + (rules.len() * size_of::<tables::Rule>()) as u32,
    };
    let names =
        names::compile(builder, rules, lookups, service, &ranges::usable_services(&keys, &sets))?;
    Ok(Binding {
        policy,
        names,
        listen: ranges::of_ports(builder, &[]),
        bound: BOUND,
        ..Binding::zeroed()
    })
}

fn rule_set(rules: &[Rule], is_member: impl Fn(&Rule) -> bool) -> RuleSet {
    let mut set = RuleSet::zeroed();
    for (index, rule) in rules.iter().enumerate() {
        set[index / 64] |= u64::from(is_member(rule)) << (index % 64);
    }
    set
}
