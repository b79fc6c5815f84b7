//! `skillwall skill add`. The agent does every step but one: this shows the summary, and asks.

use std::io::{self, BufRead, Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use firewall_policy::{Mode, SkillName};
use firewall_skill::{Origin, ScanVerdict, Source, Tier, origins_at};

use super::skill_text::{self, Depth};
use super::{one_of, skill};
use crate::control::{Client, Reply, Request};
use crate::moment::Period;
use crate::output::{self, or_dash};
use crate::service::{Consent, Installation, Proposal};
use crate::skill_view::SkillView;

#[derive(clap::Args)]
pub struct Options {
    /// The folder of a skill or a plugin, a manifest, or a configuration with `mcpServers`
    #[arg(value_name = "PATH")]
    path: PathBuf,

    /// The name to give it; of several servers, the one to add [default: its own]
    #[arg(long, value_name = "NAME")]
    name: Option<SkillName>,

    /// Where it came from [default: what it says, else private; byo_mcp for a server]
    #[arg(long, ignore_case = true, value_parser = one_of(Source::NAMES, Source::from_name))]
    source: Option<Source>,

    /// How far it is trusted [default: by its folder under `skills_dir`, else untrusted]
    #[arg(long, ignore_case = true, value_parser = one_of(Tier::NAMES, Tier::from_name))]
    tier: Option<Tier>,

    /// Its mode, whatever the scan says
    #[arg(long, ignore_case = true, value_parser = one_of(Mode::NAMES, Mode::from_name))]
    mode: Option<Mode>,

    /// Remove it after this long, such as 90s, 1h or 7d
    #[arg(long, value_name = "TIME")]
    ttl: Option<Period>,

    /// Answer yes if it asks; that lifts no mode
    #[arg(long, short)]
    yes: bool,

    #[command(flatten)]
    depth: Depth,
}

pub fn run(options: Options, socket: &Path, json: bool) -> Result<u8> {
    let mut origins = origins_at(&options.path)?;
    if let Some(name) = options.name.as_ref().filter(|_| origins.len() > 1) {
        origins.retain(|it| matches!(it, Origin::Server(_, server) if server == name.as_str()));
        ensure!(
            !origins.is_empty(),
            "{} has several servers, and none is named \"{name}\"",
            options.path.display()
        );
    }
    let mut code = 0;
    for origin in origins {
        if let Err(error) = add(origin, &options, socket, json) {
            output::note(&format!("{error:#}"));
            code = 1;
        }
    }
    Ok(code)
}

fn add(origin: Origin, options: &Options, socket: &Path, json: bool) -> Result<()> {
    let Options { source, tier, mode, ttl, .. } = *options;
    ensure!(origin.path().to_str().is_some(), "the path {} is not UTF-8", origin.path().display());
    let installation = Installation {
        origin,
        name: options.name.clone(),
        source,
        tier,
        mode,
        ttl: ttl.map(|it| it.0),
    };
    let Some(Reply::Proposal(proposal)) =
        Client::ask(socket, &Request::Propose(installation.clone()))?.pop()
    else {
        bail!("the agent sent no summary");
    };
    let Proposal { skill, needs_confirmation } = *proposal;
    if !json {
        skill_text::show(&skill, options.depth)?;
        if options.depth.raw {
            skill_text::show(&skill, Depth::default())?;
        }
        output::line("")?;
    }
    // With JSON there is no summary for a person to agree to.
    let is_confirmed = options.yes || needs_confirmation && !json && confirm(&skill)?;
    let cause = match skill.scan_verdict {
        Some(ScanVerdict::Clean) => "the profile is paranoid".to_owned(),
        other => format!("its scan is {}", or_dash(other)),
    };
    ensure!(
        is_confirmed || !needs_confirmation,
        "\"{}\" was not installed: {cause}, so it needs a person's yes, or --yes",
        skill.name
    );
    let consent = Consent { content_hash: skill.content_hash.unwrap_or_default(), is_confirmed };
    for skill in skill::ask(socket, &Request::Install(installation, consent))? {
        if json { output::json(&skill) } else { output::line(&outcome(&skill)) }?;
    }
    Ok(())
}

fn confirm(skill: &SkillView) -> Result<bool> {
    write!(io::stderr(), "Install \"{}\", in the mode {}? [y/N] ", skill.name, skill.mode)?;
    let mut answer = Vec::new();
    if io::stdin().lock().take(80).read_until(b'\n', &mut answer)? == 0 {
        writeln!(io::stderr())?;
    }
    Ok(matches!(&answer.trim_ascii().to_ascii_lowercase()[..], b"y" | b"yes"))
}

fn outcome(SkillView { name, tier, mode, .. }: &SkillView) -> String {
    let next = match mode {
        Mode::Allow => format!("`skillwall run --skill {name} -- COMMAND` runs it"),
        _ => format!("once you have reviewed it, `skillwall skill mode {name} allow` lets it run"),
    };
    format!("Installed \"{name}\" as {tier}, in the mode {mode}; {next}.")
}
