//! `skillwall replay`.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::path::{Path, PathBuf};

use anyhow::Result;
use firewall_policy::{Config, Decision, Mode, RunId, SkillName};
use serde::Serialize;

use super::skill;
use crate::control::{Client, Request};
use crate::output::{self, or_dash};
use crate::policy_files;
use crate::records::{Event, EventFilter};
use crate::replay::{Replay, is_whole};

#[derive(clap::Args)]
pub struct Options {
    /// The draft: a policy file, or a directory of them
    #[arg(value_name = "FILE|DIR")]
    policy: PathBuf,

    /// Only the events of this skill
    #[arg(long, value_name = "NAME")]
    skill: Option<SkillName>,

    /// Only those of this run
    #[arg(long, value_name = "ID")]
    run: Option<RunId>,
}

#[derive(Serialize)]
struct Difference {
    /// The first of those that it stands for.
    event: Event,
    draft: Decision,
    count: u64,
    /// False if the draft saw less of the command line than the kernel would.
    exact: bool,
}

pub fn run(options: Options, socket: &Path, json: bool) -> Result<()> {
    let config = policy_files::load(&options.policy)?.config;
    let modes = modes_apart_from(&config, socket)?;
    let (mut replay, mut total) = (Replay::new(&config), 0);
    let (mut differences, mut places) = (Vec::<Difference>::new(), HashMap::<_, usize>::new());
    let filter = EventFilter { skill: options.skill, run: options.run, ..Default::default() };
    Client::each_event(socket, filter, |event| {
        let Some(skill) = event.actor() else { return };
        let mode = modes.get(skill).copied().unwrap_or_else(|| config.mode_of(skill));
        let decisions = replay.judge(&event, mode);
        total += decisions.iter().map(|it| it.1).sum::<u64>();
        for (draft, count) in decisions.into_iter().filter(|it| it.0.verdict != event.verdict) {
            match places.entry((
                skill.clone(),
                event.attempt(),
                event.verdict,
                draft.verdict,
                draft.rule.clone(),
            )) {
                Entry::Occupied(place) => differences[*place.get()].count += count,
                Entry::Vacant(place) => {
                    place.insert(differences.len());
                    differences.push(Difference {
                        event: event.clone(),
                        draft,
                        count,
                        exact: is_whole(&event),
                    });
                }
            }
        }
    })?;
    if json {
        return differences.iter().try_for_each(output::json);
    }
    let changed: u64 = differences.iter().map(|it| it.count).sum();
    output::list(["SKILL", "WAS", "WOULD BE", "TIMES", "RULE", "ACTION"], differences, row)?;
    output::line(&format!("{changed} of {total} actions would be decided differently"))
}

/// The skills that the draft does not list, and that have a mode all the same.
fn modes_apart_from(config: &Config, socket: &Path) -> Result<HashMap<SkillName, Mode>> {
    let skills = skill::ask(socket, &Request::Skills)?.into_iter();
    let unlisted = skills.filter(|it| !config.skills.contains_key(&it.name));
    Ok(unlisted
        .filter(|it| it.installed.is_some() || !it.is_listed)
        .map(|it| (it.name, it.mode))
        .collect())
}

fn row(Difference { event, draft, count, exact }: Difference) -> [String; 6] {
    let doubt = if exact { "" } else { " (its arguments were not stored whole)" };
    [
        or_dash(event.skill.as_ref()),
        event.verdict.to_string(),
        draft.verdict.to_string(),
        count.to_string(),
        or_dash(draft.rule),
        event.attempt() + doubt,
    ]
}
