//! `skillwall test`.

use std::ffi::OsString;
use std::net::IpAddr;
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, bail};
use clap::ArgGroup;
use clap::error::ErrorKind;
use firewall_common::destination::Destination;
use firewall_policy::{Action, Cents, Protocol, SkillName, Subject, parse_network};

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

    /// Judge a TCP connection to this address
    #[arg(long, value_name = "DEST:PORT", group = "action")]
    connect: Option<String>,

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
        (Some(text), _) => Action::Connect(destination(text, options).unwrap_or_else(|fault| {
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
    };
    let decision = config.evaluate(subject, &action);
    if json {
        return output::json(&decision);
    }
    output::line(&format!("verdict: {}", decision.verdict))?;
    output::line(&format!("policy: {}", or_dash(decision.policy)))?;
    output::line(&format!("rule: {}", or_dash(decision.rule)))?;
    output::line(&format!("reason: {}", decision.reason))
}

fn destination(text: &str, options: &Options) -> Result<Destination> {
    let (host, port) = destination::split(text);
    parse_network(host).map_err(anyhow::Error::msg)?;
    let address: IpAddr =
        host.parse().map_err(|_| anyhow!("give one address, not the block {host}"))?;
    if options.icmp {
        return Ok(Destination::new(address.into(), 0, Protocol::Icmp));
    }
    let port = port.and_then(|port| port.parse().ok()).filter(|&port: &u16| port != 0);
    let port =
        port.context("give a port from 1 to 65535, as in 192.0.2.7:443 or [2001:db8::7]:443")?;
    Ok(Destination::new(
        address.into(),
        port,
        if options.udp { Protocol::Udp } else { Protocol::Tcp },
    ))
}
