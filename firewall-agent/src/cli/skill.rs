//! `skillwall skill`.

use std::path::Path;

use anyhow::{Result, bail};
use firewall_policy::{Mode, SkillName};

use super::skill_text::{self, Depth};
use super::{install, keys, one_of};
use crate::control::{Client, Reply, Request};
use crate::output;
use crate::skill_view::SkillView;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Scan a skill, a plugin or an MCP server, say what it can do, and install it
    Add(install::Options),
    /// List the registered and the auto-detected skills
    List {
        /// List the removed ones instead
        #[arg(long)]
        removed: bool,
    },
    /// Say what a skill can and cannot do
    Show {
        /// The skill
        name: SkillName,
        #[command(flatten)]
        depth: Depth,
    },
    /// Set a skill's mode, also for its running processes
    Mode {
        /// The skill
        name: SkillName,
        /// It stands until the next such command, a changed mode in the policy, or a stricter scan
        #[arg(ignore_case = true, value_parser = one_of(Mode::NAMES, Mode::from_name))]
        mode: Mode,
    },
    /// Scan a skill again, which can only make its mode stricter
    Rescan {
        /// The skill
        name: SkillName,
    },
    /// Vouch for a skill: it leaves quarantine, and is no longer held to its manifest
    Approve {
        /// The skill
        name: SkillName,
        /// Only if its content has this hash, which `skill show` prints [default: as last scanned]
        #[arg(long, value_name = "HASH")]
        content: Option<String>,
    },
    /// Remove a skill and free its name; its files and its record stay
    Remove {
        /// The skill
        name: SkillName,
    },
    /// Make a publisher's pair of keys
    Keygen(keys::Keygen),
    /// Sign a skill's content
    Sign(keys::Sign),
}

pub fn run(command: Command, socket: &Path, json: bool) -> Result<u8> {
    let (request, depth) = match command {
        Command::Add(options) => return install::run(options, socket, json),
        Command::Keygen(options) => return keys::generate(options, json).map(|()| 0),
        Command::Sign(options) => return keys::sign(&options, json).map(|()| 0),
        Command::List { removed } => {
            (if removed { Request::RemovedSkills } else { Request::Skills }, None)
        }
        Command::Show { name, depth } => (Request::Skill(name), Some(depth)),
        Command::Mode { name, mode } => (Request::SetMode(name, mode), None),
        Command::Rescan { name } => (Request::Rescan(name), None),
        Command::Approve { name, content } => (Request::Approve(name, content), None),
        Command::Remove { name } => (Request::Remove(name), None),
    };
    let skills = ask(socket, &request)?;
    match (depth, skills.first()) {
        _ if json => skills.iter().try_for_each(output::json)?,
        (Some(depth), Some(skill)) => skill_text::show(skill, depth)?,
        (_, Some(skill)) if matches!(request, Request::Rescan(_)) => {
            let findings = skill.findings.clone();
            skill_text::table(skills)?;
            skill_text::findings(&findings)?;
        }
        _ => skill_text::table(skills)?,
    }
    Ok(0)
}

pub fn ask(socket: &Path, request: &Request) -> Result<Vec<SkillView>> {
    let skill = |reply| match reply {
        Reply::Skill(skill) => Ok(*skill),
        other => bail!("the agent sent an unexpected reply: {other:?}"),
    };
    Client::ask(socket, request)?.into_iter().map(skill).collect()
}
