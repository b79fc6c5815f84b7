//! The tables for host names; `firewall_common::lookup` reads them.

use std::collections::{BTreeMap, HashMap};

use bytemuck::Zeroable;
use firewall_common::destination::Key;
use firewall_common::lookup::{
    EDGE_BYTES, Facts, NAMES_PER_ADDRESS, Names, Node, Resolution, edge,
};
use firewall_common::name::Name;
use firewall_common::tables::{Ranges, RuleSet};
use firewall_common::verdict::Stage;

use super::image::Builder;
use super::{ranges, rule_set};
use crate::diagnostic::Diagnostic;
use crate::host_name::{NamePattern, NameService, NameSet, Reach};
use crate::model::{Config, Rule};

/// The sets of a [`Facts`], in its order.
const TO: usize = 0;
const EXCEPT: usize = 1;
const ASKED_TO: usize = 2;
const ASKED_EXCEPT: usize = 3;
/// Its bit 0 stands for the policy's `lookups`.
const LOOKUPS: usize = 4;

type Sets = [RuleSet; 5];
/// A set and a rule in it.
type Mark = (usize, usize);

#[derive(Default)]
struct Label {
    exact: Vec<Mark>,
    below: Vec<Mark>,
    is_search_domain: bool,
    children: BTreeMap<String, Label>,
}

impl Label {
    fn at(&mut self, name: &str) -> &mut Self {
        let labels = name.rsplit('.').filter(|label| !label.is_empty());
        labels.fold(self, |node, label| node.children.entry(label.to_owned()).or_default())
    }

    fn mark(&mut self, patterns: Vec<NamePattern>, mark: Mark) {
        for pattern in patterns {
            let node = self.at(&pattern.base);
            if pattern.is_wildcard { &mut node.below } else { &mut node.exact }.push(mark);
        }
    }
}

struct Trie<'a> {
    builder: &'a mut Builder,
    edges: BTreeMap<u128, u32>,
    facts: HashMap<Facts, u32>,
}

impl Trie<'_> {
    fn facts(&mut self, sets: &Sets) -> u32 {
        let [to, except, asked_to, asked_except] =
            [TO, EXCEPT, ASKED_TO, ASKED_EXCEPT].map(|set| self.builder.intern(sets[set]));
        let facts = Facts {
            to,
            except,
            asked_to,
            asked_except,
            is_lookup: sets[LOOKUPS][0] as u32,
            reserved: [0; 3],
        };
        *self.facts.entry(facts).or_insert_with(|| self.builder.push(&[facts]))
    }

    /// `inherited` is what the wildcards above a child of `parent` give it.
    fn add_children(&mut self, parent: &Label, id: u32, inherited: &Sets) {
        for (text, label) in &parent.children {
            let below = with(inherited, &label.below);
            let node = Node {
                exact: self.facts(&with(inherited, &label.exact)),
                below: self.facts(&below),
                is_search_domain: label.is_search_domain.into(),
                reserved: 0,
            };
            let backwards: Vec<u8> = text.bytes().rev().chain([b'.']).collect();
            // Only a label's last edge leads to a node that is read. The others just need an id.
            let child = backwards.chunks(EDGE_BYTES).fold(id, |from, bytes| {
                let bytes = bytes.iter().fold(0_u128, |all, &byte| all << 8 | u128::from(byte));
                *self
                    .edges
                    .entry(edge(from, bytes.into()).into())
                    .or_insert_with(|| self.builder.push(&[node]))
            });
            self.add_children(label, child, &below);
        }
    }
}

fn with(sets: &Sets, marks: &[Mark]) -> Sets {
    let mut sets = *sets;
    for &(set, rule) in marks {
        sets[set][rule / 64] |= 1 << (rule % 64);
    }
    sets
}

/// `services` has the offset of each rule set that some protocol and port satisfies.
pub fn compile(
    builder: &mut Builder,
    rules: &[Rule],
    lookups: &NameSet,
    service: &NameService,
    services: &[u32],
) -> Result<Names, Diagnostic> {
    let mut root = Label::default();
    for (index, rule) in rules.iter().enumerate() {
        for pattern in rule.names.iter() {
            root.mark(service.held(pattern), (TO, index));
            root.mark(service.asked(pattern, rule.reach()), (ASKED_TO, index));
        }
        for pattern in rule.except_names.iter() {
            root.mark(service.held(pattern), (EXCEPT, index));
            root.mark(service.asked(pattern, rule.except_reach()), (ASKED_EXCEPT, index));
        }
    }
    for pattern in lookups.iter() {
        root.mark(service.asked(pattern, Reach::Swapped), (LOOKUPS, 0));
    }
    for domain in &service.search {
        root.at(domain).is_search_domain = true;
    }

    let mut hidden = Sets::zeroed();
    hidden[TO] = rule_set(rules, |rule| rule.verdict.is_restrictive() && !rule.names.is_empty());
    hidden[EXCEPT] =
        rule_set(rules, |rule| !rule.verdict.is_restrictive() && !rule.except_names.is_empty());
    let unlisted = with(&Sets::zeroed(), &root.below);
    let mut trie = Trie { builder, edges: BTreeMap::new(), facts: HashMap::new() };
    trie.add_children(&root, 0, &unlisted);
    let (unlisted, hidden, edges) = (trie.facts(&unlisted), trie.facts(&hidden), trie.edges);
    let has_names = rules.iter().any(Rule::has_names);
    Ok(Names {
        edges: ranges::of_values(builder, edges),
        unexcepted: match has_names {
            true => ranges::compile(builder, rules, |rule| &rule.unexcepted)?.0,
            false => Ranges::zeroed(),
        },
        unlisted,
        hidden,
        named: builder.intern(rule_set(rules, Rule::has_names)),
        wide: builder
            .intern(rule_set(rules, |rule| rule.is_wide && rule.applies_to(Stage::Egress))),
        services: builder.push(services),
        service_count: services.len() as u32,
    })
}

/// Of the hosts file it keeps the names that some rule has: the file can be a block list of any size.
pub fn resolution(builder: &mut Builder, config: &Config) -> Resolution {
    let declared = config.narrowed.values().flat_map(|it| &it.policies);
    let rules = config.policies.iter().chain(declared).flat_map(|policy| &policy.rules);
    let ruled: NameSet =
        rules.flat_map(|rule| rule.names.iter().chain(rule.except_names.iter())).cloned().collect();
    let mut names: BTreeMap<u128, Vec<Name>> = BTreeMap::new();
    for (address, name) in &config.name_service.hosts {
        let address = Key::from(*address);
        if address.is(address.or_loopback()) && config.name_service.holds(&ruled, name) {
            names.entry(address.into()).or_default().push(Name::new(name.as_bytes()));
        }
    }
    let list = |(address, mut names): (u128, Vec<Name>)| {
        names.truncate(NAMES_PER_ADDRESS as usize);
        names.push(Name::zeroed());
        (address, builder.push(&names))
    };
    let hosts = names.into_iter().map(list).collect();
    let resolvers =
        config.resolvers().iter().map(|&address| (Key::from(address).or_loopback().into(), 1));
    Resolution {
        resolvers: ranges::of_values(builder, resolvers.collect()),
        hosts: ranges::of_values(builder, hosts),
        grace: config.name_grace.as_nanos() as u64,
    }
}
