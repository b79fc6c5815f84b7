//! `skillwall learn`.

use std::collections::HashSet;
use std::path::Path;

use anyhow::{Result, ensure};
use firewall_policy::{Action, Lesson, Mode, RunId, SkillName, Source, printable};

use crate::control::Client;
use crate::records::EventFilter;
use crate::replay::{Replay, action_of};
use crate::{name_service, output, policy_files};

/// How many different actions the policy is tried on before it is printed.
const MAX_SAMPLES: usize = 10_000;

#[derive(clap::Args)]
pub struct Options {
    /// The skill
    #[arg(long, value_name = "NAME")]
    skill: SkillName,

    /// Only what this run did
    #[arg(long, value_name = "ID")]
    run: Option<RunId>,

    /// Pass what its policy or mode stopped, too
    #[arg(long)]
    stopped: bool,
}

pub fn run(options: Options, socket: &Path, json: bool) -> Result<()> {
    let Options { skill, run, stopped } = options;
    let (mut lesson, names) = (Lesson::default(), name_service::read(&Default::default()));
    let (mut samples, mut seen, mut left_out) = (Vec::new(), HashSet::new(), 0);
    Client::each_event(
        socket,
        EventFilter { skill: Some(skill.clone()), run, ..Default::default() },
        |event| {
            match action_of(&event) {
                None => return,
                Some(_) if !stopped && !event.verdict.passes() => return left_out += event.count,
                Some(Action::Lookup(name)) => {
                    lesson.add(&Action::Lookup(names.as_typed(&name).to_owned()))
                }
                Some(action) => lesson.add(&action),
            }
            if samples.len() < MAX_SAMPLES && seen.insert(event.attempt()) {
                samples.push(event);
            }
        },
    )?;
    if left_out > 0 {
        output::note(&format!(
            "stopped actions were left out: {left_out}; --stopped takes them in"
        ));
    }
    ensure!(
        !lesson.is_empty(),
        "no stored event shows what \"{skill}\" does; run it under `default_verdict: audit`, \
         `shadow_mode` or `observe_mode` first"
    );

    let learned = lesson.policy(&skill);
    let yaml = learned.to_yaml().map_err(anyhow::Error::msg)?;
    // As it will be printed.
    let yaml: String = yaml.lines().map(|line| format!("{}\n", printable(line))).collect();
    let source = Source { name: "the learned policy".to_owned(), bytes: yaml.clone().into() };
    let config = policy_files::parse(&[source])?.config;
    let mut replay = Replay::new(&config);
    for event in samples
        .iter()
        .filter(|it| replay.judge(it, Mode::Allow).iter().any(|it| !it.0.verdict.passes()))
    {
        output::note(&format!("warning: no rule could be learned to {}", event.attempt()));
    }
    if json { output::json(&learned) } else { yaml.lines().try_for_each(output::line) }
}
