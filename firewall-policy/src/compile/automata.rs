//! Turns patterns into DFAs. Up to 64 rules share one, so a text is read once for all of them.

use std::collections::HashMap;

use firewall_common::tables::{ACCEPTING, Automata, Automaton, DEAD, PAGE_SIZE, ROW_TRANSITIONS};
use regex_automata::dfa::{Automaton as _, StartKind, dense};
use regex_automata::util::primitives::StateID;
use regex_automata::util::start;
use regex_automata::{Anchored, MatchKind};

use super::image::Builder;
use crate::diagnostic::Diagnostic;
use crate::limits::{AUTOMATA_BYTES, AUTOMATON_BYTES, MANIFEST_BYTES};
use crate::model::Rule;
use crate::pattern::{self, Dfa, Pattern};

/// Patterns can multiply each other's states. A shared automaton that passes this much for each of
/// its rules is given up early, and they are split over two.
const SHARED_BYTES: usize = 12 << 10;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Text {
    Path,
    Arguments,
}

/// With the index of the rule, and the sources of its pattern.
pub type SharedKey = (Text, usize, Vec<String>);

struct Member<'a> {
    index: usize,
    rule: &'a Rule,
    pattern: &'a Pattern,
}

pub fn compile(builder: &mut Builder, rules: &[Rule], text: Text) -> Result<Automata, Diagnostic> {
    let members: Vec<Member<'_>> = (rules.iter().enumerate())
        .filter_map(|(index, rule)| {
            let pattern = if text == Text::Path { &rule.path } else { &rule.arguments };
            Some(Member { index, rule, pattern: pattern.as_ref()? })
        })
        .collect();
    if builder.shared.is_some() {
        let automata: Vec<_> =
            members.iter().map(|it| share(builder, it, text)).collect::<Result<_, _>>()?;
        return Ok(Automata { first: builder.push(&automata), len: automata.len() as u32 });
    }
    let mut groups: Vec<_> = members.chunk_by(|a, b| a.index / 64 == b.index / 64).rev().collect();
    let mut automata = Vec::new();
    while let Some(group) = groups.pop() {
        let place = &group[0].rule.place;
        let limit = if group.len() == 1 { AUTOMATON_BYTES } else { SHARED_BYTES * group.len() };
        match (determinize(group, text, limit), group) {
            (Some((dfa, start)), _) => automata.push(lay_out(builder, &dfa, start, group, text)),
            (None, [only]) => return Err(place.says(pattern::too_complex(&only.pattern.sources))),
            (None, _) => groups.extend(group.chunks(group.len().div_ceil(2)).rev()),
        }
        if builder.automata_bytes > AUTOMATA_BYTES {
            return Err(place.says(format!(
                "the patterns are too complex: their automata pass the limit of {} MiB in all",
                AUTOMATA_BYTES >> 20
            )));
        }
    }
    Ok(Automata { first: builder.push(&automata), len: automata.len() as u32 })
}

/// Manifests are many, alike, and compiled again at each install. So each of their patterns has an
/// automaton of its own, which is built once and laid out once.
fn share(builder: &mut Builder, member: &Member<'_>, text: Text) -> Result<Automaton, Diagnostic> {
    let (key, alone) =
        ((text, member.index, member.pattern.sources.clone()), std::slice::from_ref(member));
    if let Some(known) = builder.shared.as_ref().and_then(|it| it.get(&key)) {
        return Ok(*known);
    }
    let built = member.pattern.automaton.get_or_init(|| determinize(alone, text, MANIFEST_BYTES));
    let fitting =
        built.as_ref().filter(|it| builder.automata_bytes + it.0.memory_usage() <= MANIFEST_BYTES);
    let (dfa, start) = fitting.ok_or_else(|| {
        let limit = MANIFEST_BYTES >> 20;
        member
            .rule
            .place
            .says(format!("its programs and scripts pass the limit of {limit} MiB of automata"))
    })?;
    let automaton = lay_out(builder, dfa, *start, alone, text);
    builder.shared.get_or_insert_default().insert(key, automaton);
    Ok(automaton)
}

/// `None` if the automaton would be too large.
fn determinize(group: &[Member<'_>], text: Text, limit: usize) -> Option<(Dfa, StateID)> {
    let (kind, anchored) = match text {
        Text::Path => (StartKind::Anchored, Anchored::Yes),
        Text::Arguments => (StartKind::Unanchored, Anchored::No),
    };
    let config = dense::Config::new()
        .match_kind(MatchKind::All)
        .start_kind(kind)
        .accelerate(false)
        .dfa_size_limit(Some(limit))
        .determinize_size_limit(Some(limit));
    let patterns: Vec<_> = group.iter().map(|member| &*member.pattern.hir).collect();
    let dfa =
        dense::Builder::new().configure(config).build_from_nfa(&pattern::nfa(&patterns)?).ok()?;
    let start = dfa.start_state(&start::Config::new().anchored(anchored)).ok()?;
    Some((dfa, start))
}

fn lay_out(
    builder: &mut Builder,
    dfa: &Dfa,
    start: StateID,
    group: &[Member<'_>],
    text: Text,
) -> Automaton {
    let bit = |member: &Member<'_>| 1_u64 << (member.index % 64);
    let accepted = |state| {
        let count = if dfa.is_match_state(state) { dfa.match_len(state) } else { 0 };
        (0..count).fold(0, |set, n| set | bit(&group[dfa.match_pattern(state, n).as_usize()]))
    };

    let mut classes: [u8; PAGE_SIZE] =
        std::array::from_fn(|byte| dfa.byte_classes().get(byte as u8));
    let mut samples: Vec<u8> = (0..=u8::MAX).collect();
    samples.dedup_by_key(|byte| classes[usize::from(*byte)]);
    if text == Text::Arguments {
        // In memory, arguments are joined by zeros.
        classes[0] = classes[usize::from(b' ')];
    }
    let classes = builder.push(&[bytemuck::cast::<_, [u64; PAGE_SIZE / 8]>(classes)]);

    let first_row = builder.next_offset::<u64>();
    let row_words = ROW_TRANSITIONS as usize / 8 + samples.len().div_ceil(2);
    let mut states = vec![start];
    let mut numbers = HashMap::from([(start, 0)]);
    let name = |state, number: usize| {
        let flag = if dfa.is_match_state(state) { ACCEPTING } else { 0 };
        first_row + (number * row_words * 8) as u32 + flag
    };
    let mut rows: Vec<u64> = Vec::new();
    while let Some(&state) = states.get(rows.len() / row_words) {
        let mut transitions = vec![DEAD; samples.len().next_multiple_of(2)];
        for (transition, &byte) in transitions.iter_mut().zip(&samples) {
            let next = dfa.next_state(state, byte);
            if !dfa.is_dead_state(next) {
                let number = *numbers.entry(next).or_insert_with(|| {
                    states.push(next);
                    states.len() - 1
                });
                *transition = name(next, number);
            }
        }
        rows.extend([accepted(state), accepted(dfa.next_eoi_state(state))]);
        rows.extend(
            transitions.as_chunks().0.iter().map(|&pair: &[u32; 2]| bytemuck::cast::<_, u64>(pair)),
        );
    }
    builder.push(&rows);
    builder.automata_bytes += size_of_val(rows.as_slice());

    Automaton {
        rules: group.iter().fold(0, |set, member| set | bit(member)),
        word: (group[0].index / 64) as u32,
        classes,
        start: name(start, 0),
        reserved: [0; 3],
    }
}
