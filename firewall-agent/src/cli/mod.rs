//! The command line. Its doc comments are the help text, and the source of `docs/commands.md`.

mod agent;
mod api;
mod approvals;
mod check;
mod doctor;
mod dry_run;
mod generate;
mod hook;
mod install;
mod keys;
mod learn;
mod mcp;
mod policy;
mod posture;
mod query;
pub mod reference;
mod replay;
mod run;
mod scan;
mod secret;
mod skill;
mod skill_text;
mod tokens;
mod wait;

use std::io::ErrorKind;
use std::path::PathBuf;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Parser, Subcommand};

use self::api::Api;
use crate::{exit, output};

const DEFAULT_SOCKET: &str = "/run/skillwall/control.sock";

/// An egress and exec firewall for the skills, MCP servers and plugins of AI agents
#[derive(Parser)]
#[command(name = "skillwall", version)]
struct Cli<C: Subcommand = Command> {
    /// The agent's control socket
    #[arg(long, global = true, value_name = "PATH", env = "SKILLWALL_SOCKET")]
    #[arg(default_value = DEFAULT_SOCKET)]
    socket: PathBuf,

    /// Print JSON; a list is one object a line
    #[arg(long, global = true)]
    json: bool,

    #[command(subcommand)]
    command: C,
}

#[derive(Subcommand)]
enum Command {
    /// Enforce a policy, and serve launches, the API and metrics
    Agent(agent::Options),
    /// Run a command as a skill, under policy
    Run(run::Options),
    /// End once this process is governed: for an init container, or ExecStartPre
    Wait(wait::Options),
    /// Check a policy for errors and likely mistakes
    Check(check::Options),
    /// Show the verdict that a policy gives an action, without doing it
    Test(dry_run::Options),
    /// Scan skills, plugins and MCP servers; exit 0 if clean, 1 flagged, 3 blocked, 2 on failure
    Scan(scan::Options),
    /// Install, show and govern skills
    #[command(subcommand)]
    Skill(skill::Command),
    /// Say whose signatures are trusted
    #[command(subcommand)]
    Publisher(keys::Publisher),
    /// Serve the MCP gateway on stdio, or manage the servers behind it
    Mcp(mcp::Options),
    /// Answer the hooks of an agent
    #[command(subcommand)]
    Hook(hook::Command),
    #[command(flatten)]
    Approvals(approvals::Command),
    /// Show and change the policies of a running agent
    #[command(subcommand)]
    Policy(policy::Command),
    /// Show or change the settings of a running agent
    Settings(policy::Settings),
    /// Make and revoke the API's tokens
    #[command(subcommand)]
    Token(tokens::Command),
    #[command(flatten)]
    Posture(posture::Command),
    /// Print the smallest policy that passes what a skill was seen to do
    Learn(learn::Options),
    /// Show the stored events that a draft policy would decide differently
    Replay(replay::Options),
    /// Say what this host can enforce, and how to mend what it cannot
    Doctor,
    /// Make completions, man pages or the JSON Schema of a policy
    #[command(subcommand)]
    Generate(generate::Command),
    /// Remove the enforcement that a stopped agent left in place
    Detach(agent::Directories),
    #[command(flatten)]
    Query(query::Query),
}

#[derive(Subcommand)]
enum OnlyRun {
    Run(run::Options),
}

/// Describing every command would be a tenth of the time of a launch.
fn parse() -> Cli {
    let is_run = std::env::args_os().nth(1).is_some_and(|it| it == "run");
    match is_run.then(Cli::try_parse) {
        Some(Ok(Cli { socket, json, command: OnlyRun::Run(options) })) => {
            Cli { socket, json, command: Command::Run(options) }
        }
        _ => Cli::parse(),
    }
}

/// Returns the exit code.
pub fn main() -> u8 {
    let Cli { socket, json, command } = parse();
    let on_error = match command {
        Command::Run(_) => exit::FAILED,
        Command::Scan(_) => scan::FAILED,
        Command::Hook(_) => hook::FAILED,
        _ => 1,
    };
    let api = Api { socket: &socket, json };
    let result = match command {
        Command::Approvals(command) => approvals::run(command, api).map(|()| 0),
        Command::Mcp(options) => mcp::run(options, api),
        Command::Hook(command) => hook::run(command, api).map(|()| 0),
        Command::Policy(command) => policy::run(command, api).map(|()| 0),
        Command::Settings(settings) => policy::settings(settings, api).map(|()| 0),
        Command::Token(command) => tokens::run(command, api).map(|()| 0),
        Command::Posture(command) => posture::run(command, api).map(|()| 0),
        Command::Agent(options) => agent::run(options, &socket, json).map(|()| 0),
        Command::Run(options) => run::run(options, &socket),
        Command::Check(options) => check::run(&options, json),
        Command::Test(options) => dry_run::run(options, api).map(|()| 0),
        Command::Scan(options) => scan::run(&options, json),
        Command::Skill(command) => skill::run(command, &socket, json),
        Command::Publisher(command) => keys::publisher(command, &socket, json).map(|()| 0),
        Command::Learn(options) => learn::run(options, &socket, json).map(|()| 0),
        Command::Replay(options) => replay::run(options, &socket, json).map(|()| 0),
        Command::Wait(options) => wait::run(&options, json).map(|()| 0),
        Command::Generate(command) => generate::run(command).map(|()| 0),
        Command::Doctor => doctor::run(&socket, json),
        Command::Detach(directories) => agent::detach(&directories, json).map(|()| 0),
        Command::Query(query) => query::run(query, &socket, json),
    };
    result.unwrap_or_else(|error| {
        // As in `skillwall events | head`.
        let is_unread = error
            .downcast_ref()
            .is_some_and(|it: &std::io::Error| it.kind() == ErrorKind::BrokenPipe);
        if !is_unread {
            output::note(&format!("{error:#}"));
        }
        on_error
    })
}

/// One of `names`, which the help lists.
fn one_of<T: Clone + Send + Sync + 'static>(
    names: &'static [&str],
    from_name: fn(&str) -> Option<T>,
) -> impl TypedValueParser<Value = T> {
    PossibleValuesParser::new(names).try_map(move |name| from_name(&name).ok_or("unknown name"))
}
