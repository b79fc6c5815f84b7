//! `skillwall test`.

use std::ffi::OsString;
use std::net::IpAddr;
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, bail};
use clap::ArgGroup;
use clap::error::ErrorKind;
use firewall_common::destination::Key;
use firewall_policy::{
    Action, Cents, Config, Connection, Decision, Protocol, SkillName, Subject, Target, parse_target,
};

use super::destination;
use crate::output::{self, or_dash};
use crate::{policy_files, programs};

#[derive(clap::Args)]
#[command(group = ArgGroup::new("action").required(true))]
pub struct Options {
    /// A policy file, or a directory of them
    #[arg(long, value_name = "FILE|DIR")]
    policy: PathBuf,

    /// The skill that acts; one that the policy does not list is in quarantine
    #[arg(long, value_name = "NAME")]
    skill: SkillName,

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

    /// What the run has spent already
    #[arg(long, value_name = "CENTS", default_value = "0")]
    spend: Cents,

    /// The command and its arguments
    #[arg(trailing_var_arg = true, conflicts_with = "connect")]
    command: Vec<OsString>,
}

pub fn run(options: &Options, json: bool) -> Result<()> {
    let action = match (&options.connect, options.command.split_first()) {
        (Some(text), _) => Action::Connect(connection(text, options).unwrap_or_else(|fault| {
            clap::Error::raw(ErrorKind::ValueValidation, format!("--connect: {fault}\n")).exit()
        })),
        (None, Some((name, arguments))) => programs::start_of(name, arguments)?,
        (None, None) => bail!("--exec needs a command"),
    };
    let config = policy_files::load(&options.policy)?.config;
    let subject = Subject {
        skill: &options.skill,
        mode: config.mode_of(&options.skill),
        spent: options.spend,
        is_online: true,
    };
    let decision = judge_with_search(&config, subject, action);
    if json {
        return output::json(&decision);
    }
    output::line(&format!("verdict: {}", decision.verdict))?;
    output::line(&format!("policy: {}", or_dash(decision.policy)))?;
    output::line(&format!("rule: {}", or_dash(decision.rule)))?;
    output::line(&format!("reason: {}", decision.reason))
}

fn connection(text: &str, options: &Options) -> Result<Connection> {
    let (host, port) = destination::split(text);
    let (address, learned) = match parse_target(host).map_err(anyhow::Error::msg)? {
        Target::Name(name) if !name.is_wildcard => (options.address, Some(name.base)),
        Target::Network(_) if options.address.is_some() => bail!("--address goes with a name"),
        _ => {
            (Some(host.parse().map_err(|_| anyhow!("give one address or name, not {host}"))?), None)
        }
    };
    let (protocol, port) = if options.icmp {
        (Protocol::Icmp, 0)
    } else {
        let port = port.and_then(|port| port.parse().ok()).filter(|&port: &u16| port != 0);
        let port = port
            .context("give a port from 1 to 65535, as in example.com:443 or [2001:db8::7]:443")?;
        (if options.udp { Protocol::Udp } else { Protocol::Tcp }, port)
    };
    Ok(Connection {
        address: address.map(|it| Key::from(it).or_loopback()),
        port,
        protocol,
        learned,
        greeting: None,
    })
}

/// A name of one label that no rule has may be short for one that passes.
fn judge_with_search(config: &Config, subject: Subject<'_>, action: Action) -> Decision {
    let mut longer = Vec::new();
    if let Action::Connect(to @ Connection { learned: Some(name), .. }) = &action
        && !name.contains('.')
    {
        longer.extend(config.name_service.search.iter().map(|domain| {
            Action::Connect(Connection { learned: Some(format!("{name}.{domain}")), ..to.clone() })
        }));
    }
    let as_given = judge(config, subject, action);
    let mut others = longer.into_iter().map(|action| judge(config, subject, action));
    others
        .find(|it| {
            it.verdict.passes()
                && it.rule.is_some()
                && as_given.rule.is_none()
                && !as_given.verdict.passes()
        })
        .unwrap_or(as_given)
}

/// Nothing is resolved but from the hosts file. Any other name must first pass as a question.
fn judge(config: &Config, subject: Subject<'_>, mut action: Action) -> Decision {
    if let Action::Connect(Connection { address, learned: Some(name), .. }) = &mut action {
        let listed = config.name_service.hosts.iter().find(|(_, listed)| listed == name);
        *address = address.or(listed.map(|&(address, _)| address.into()));
        let lookup = config.evaluate(subject, &Action::Lookup(name.clone()));
        let connection = config.evaluate(subject, &action);
        return if listed.is_none() && connection.verdict.passes() && !lookup.verdict.passes() {
            lookup
        } else {
            connection
        };
    }
    config.evaluate(subject, &action)
}
