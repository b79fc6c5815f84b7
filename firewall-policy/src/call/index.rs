//! Finds the few rules that a tool's name could match, in one pass over the name.

use aho_corasick::AhoCorasick;
use firewall_common::tables::RuleSet;
use firewall_common::verdict::Stage;

use crate::model::{Policy, Rule};

#[derive(Clone, Debug, Default)]
pub struct CallIndex {
    /// Each rule in its turn: whether it is one of [`Policy::call_rules`], and its place in its list.
    order: Vec<(bool, usize)>,
    /// The turns of those that any name could match: for egress, and for the stages of tools.
    any_name: [RuleSet; 2],
    /// Of the longest literal part of each glob, with the turn of its rule.
    parts: Option<(AhoCorasick, Vec<usize>)>,
}

fn insert(set: &mut RuleSet, turn: usize) {
    set[turn / 64] |= 1 << (turn % 64);
}

impl CallIndex {
    /// `rules` are those of both lists, in the order in which they run.
    pub fn new(rules: &[Rule]) -> Result<Self, String> {
        let (mut index, mut lengths) = (Self::default(), [0; 2]);
        let (mut parts, mut turns) = (Vec::new(), Vec::new());
        for (turn, rule) in rules.iter().enumerate() {
            let length = &mut lengths[usize::from(rule.is_for_calls())];
            index.order.push((rule.is_for_calls(), std::mem::replace(length, *length + 1)));
            let own = rule.tools.iter().filter_map(|it| it.split('*').max_by_key(|it| it.len()));
            let own: Vec<_> = own.collect();
            if own.is_empty() || own.contains(&"") {
                let has = |is_it: fn(Stage) -> bool| rule.stage.is_none_or(is_it);
                let stages = [has(|it| it == Stage::Egress), has(Stage::is_for_tools)];
                let sets = index.any_name.iter_mut().zip(stages).filter(|it| it.1);
                sets.for_each(|(set, _)| insert(set, turn));
            } else {
                turns.extend(own.iter().map(|_| turn));
                parts.extend(own);
            }
        }
        if !parts.is_empty() {
            index.parts = Some((AhoCorasick::new(parts).map_err(|it| it.to_string())?, turns));
        }
        Ok(index)
    }
}

impl Policy {
    fn rule_at(&self, turn: usize) -> &Rule {
        let (is_for_calls, place) = self.index.order[turn];
        &(if is_for_calls { &self.call_rules } else { &self.rules })[place]
    }

    /// The kernel's rules and those for calls, in the order in which they run.
    pub(crate) fn rules_in_order(&self) -> impl Iterator<Item = &Rule> {
        (0..self.index.order.len()).map(|turn| self.rule_at(turn))
    }

    /// In that order too. `names` are the spellings of one tool.
    pub(super) fn candidates(
        &self,
        stage: Stage,
        names: [&str; 2],
    ) -> impl Iterator<Item = &Rule> + use<'_> {
        let mut set = self.index.any_name[usize::from(stage.is_for_tools())];
        if let Some((parts, turns)) = &self.index.parts {
            let names = &names[..1 + usize::from(names[0] != names[1])];
            for found in names.iter().flat_map(|name| parts.find_overlapping_iter(*name)) {
                insert(&mut set, turns[found.pattern()]);
            }
        }
        let turns = set.into_iter().enumerate().flat_map(|(word, bits)| {
            let rests = std::iter::successors(Some(bits), |it| Some(it & it.checked_sub(1)?));
            rests.take_while(|&it| it != 0).map(move |it| 64 * word + it.trailing_zeros() as usize)
        });
        turns.map(|turn| self.rule_at(turn))
    }
}
