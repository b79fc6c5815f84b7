//! `skillwall test`.

use std::ffi::OsString;
use std::net::IpAddr;
use std::path::PathBuf;
use std::str::FromStr;

use anyhow::{Result, anyhow};
use clap::ArgGroup;
use clap::error::ErrorKind;
use firewall_policy::{Action, Cents, Decision, Protocol, SkillName, Stage};
use serde_json::Value;

use super::api::Api;
use super::one_of;
use crate::api::routes::policies::Trial;
use crate::dry_run::{self, Query};
use crate::output::{self, or_dash};
use crate::views::CallRequest;
use crate::{policy_files, programs};

#[derive(clap::Args)]
#[command(group = ArgGroup::new("action").required(true))]
pub struct Options {
    /// A policy file, or a directory of them [default: what the running agent enforces]
    #[arg(long, value_name = "FILE|DIR")]
    policy: Option<PathBuf>,

    /// The skill that acts; one that the policy does not list is in quarantine
    #[arg(long, value_name = "NAME", required_unless_present = "tool")]
    skill: Option<SkillName>,

    /// Judge a TCP connection to this host name or address
    #[arg(long, value_name = "DEST:PORT", group = "action")]
    connect: Option<String>,

    /// What the name resolves to [default: as /etc/hosts says, else one that no rule singles out]
    #[arg(long, value_name = "IP", conflicts_with = "exec")]
    address: Option<IpAddr>,

    /// Judge a UDP datagram instead
    #[arg(long, conflicts_with = "exec")]
    udp: bool,

    /// Judge a ping instead, which needs no port
    #[arg(long, conflicts_with_all = ["exec", "udp"])]
    icmp: bool,

    /// Judge the start of the command
    #[arg(long, group = "action", requires = "command")]
    exec: bool,

    /// Judge a call of this tool
    #[arg(long, value_name = "NAME", group = "action", conflicts_with_all = ["address", "udp", "icmp", "command"])]
    tool: Option<String>,

    /// The arguments of that call
    #[arg(long, value_name = "JSON", conflicts_with_all = ["connect", "exec"], value_parser = Value::from_str)]
    arguments: Option<Value>,

    /// The stage of that call [default: mcp]
    #[arg(long, ignore_case = true, conflicts_with_all = ["connect", "exec"])]
    #[arg(value_parser = one_of(&["inbound", "response", "mcp"], Stage::from_name))]
    stage: Option<Stage>,

    /// What the run has spent already
    #[arg(long, value_name = "CENTS", default_value = "0")]
    spend: Cents,

    /// The command and its arguments
    #[arg(trailing_var_arg = true, conflicts_with = "connect")]
    command: Vec<OsString>,
}

pub fn run(options: Options, api: Api<'_>) -> Result<()> {
    let Options { policy, skill, connect, address, udp, icmp, spend, command, tool, stage, .. } =
        options;
    let arguments = options.arguments.unwrap_or_default();
    let protocol = if icmp {
        Protocol::Icmp
    } else if udp {
        Protocol::Udp
    } else {
        Protocol::Tcp
    };
    let action = match &connect {
        Some(text) => dry_run::connect(text, protocol, address).unwrap_or_else(|fault| {
            clap::Error::raw(ErrorKind::ValueValidation, format!("--connect: {fault}\n")).exit()
        }),
        None if tool.is_some() => {
            let mut request = CallRequest {
                stage,
                tool: tool.clone(),
                arguments: arguments.clone(),
                ..Default::default()
            };
            Action::Call(dry_run::call(&mut request)?.call)
        }
        None => dry_run::exec(&command)?,
    };
    let decision = match policy {
        Some(path) => {
            let config = policy_files::load(&path)?.config;
            let skill = skill.unwrap_or_else(|| SkillName::unowned().clone());
            let mode = config.mode_of(&skill);
            Query { skill, action, spent: spend }.decide(&config, mode)
        }
        None => {
            let exec = options.exec.then(|| for_the_agent(command)).transpose()?;
            let (protocol, spend_cents) = (Some(protocol), spend.to_f64());
            api.send(
                "POST",
                "test",
                Trial {
                    skill,
                    connect,
                    protocol,
                    address,
                    exec,
                    tool,
                    stage,
                    arguments,
                    spend_cents,
                },
            )?
        }
    };
    api.show(decision, |decision: Decision| {
        output::line(&format!("verdict: {}", decision.verdict))?;
        output::line(&format!("policy: {}", or_dash(decision.policy)))?;
        output::line(&format!("rule: {}", or_dash(decision.rule)))?;
        output::line(&format!("reason: {}", decision.reason))
    })
}

/// It has another PATH and working directory.
fn for_the_agent(mut command: Vec<OsString>) -> Result<Vec<String>> {
    if let Some(name) = command.first_mut() {
        *name = std::path::absolute(programs::find(name)?)?.into();
    }
    let text = |word: OsString| {
        word.into_string().map_err(|_| anyhow!("an argument is not UTF-8; pass --policy"))
    };
    command.into_iter().map(text).collect()
}
