//! The verdict on an action that is only described: for `skillwall test` and for the API.

use std::ffi::OsString;
use std::net::IpAddr;

use anyhow::{Context, Result, anyhow, bail};
use firewall_common::destination::Key;
use firewall_policy::limits::TOOL_BYTES;
use firewall_policy::{
    Action, Cents, Config, Connection, Decision, Mode, Protocol, SkillName, Stage, Subject, Target,
    ToolCall, parse_target, printable,
};
use firewall_skill::UniqueKeys;
use serde_json::Value;

use crate::refusal::{Kind, require};
use crate::views::CallRequest;
use crate::{destination, programs};

pub struct Query {
    pub skill: SkillName,
    pub action: Action,
    pub spent: Cents,
}

impl Query {
    pub fn decide(self, config: &Config, mode: Mode) -> Decision {
        let subject = Subject { skill: &self.skill, mode, spent: self.spent, is_online: true };
        judge_with_search(config, subject, self.action)
    }
}

pub fn exec(command: &[OsString]) -> Result<Action> {
    let (name, arguments) = command.split_first().context("no command was given")?;
    programs::start_of(name, arguments)
}

pub struct Described {
    pub call: ToolCall,
    /// Why its destination is of no use.
    pub fault: Option<String>,
    /// The string in which the arguments came, if they did.
    pub written: Option<String>,
}

/// Takes the tool call out of a request.
pub fn call(request: &mut CallRequest) -> Result<Described> {
    let (stage, tool) =
        (request.stage.unwrap_or(Stage::Mcp), request.tool.take().unwrap_or_default());
    let is_report = stage == Stage::Egress;
    require!(
        Invalid,
        is_report || stage.is_for_tools(),
        "the `stage` of a call is inbound, response, mcp or egress"
    );
    require!(Invalid, is_report || !tool.is_empty(), "a call needs a `tool`");
    // A space around it would lead a name past its rule.
    let is_plain = tool.len() <= TOOL_BYTES && printable(&tool) == tool.trim();
    require!(
        Invalid,
        is_plain,
        "a `tool` is at most {TOOL_BYTES} bytes of printable text, with no space around it"
    );

    let (arguments, written) = match request.arguments.take() {
        // As the APIs of models give them.
        Value::String(text) if text.trim_start().starts_with('{') => {
            let parsed =
                serde_json::from_str(&text).and_then(|UniqueKeys| serde_json::from_str(&text));
            let refuse = |fault| {
                Kind::Invalid.says(format!("the JSON in `arguments` is not valid: {fault}"))
            };
            (parsed.map_err(refuse)?, Some(text))
        }
        other => (other, None),
    };
    let (destination, fault) = match request.destination.as_deref().map(str::parse) {
        Some(Ok(destination)) => (Some(destination), None),
        Some(Err(_)) => (None, Some("its destination is no URL, host or address")),
        None => (None, is_report.then_some("a report of egress needs a destination")),
    };
    let cost = request.cost_cents.map(cents).transpose()?.unwrap_or_default();
    let call = ToolCall { stage, tool, arguments, destination, cost };
    Ok(Described { call, fault: fault.map(str::to_owned), written })
}

pub fn cents(amount: f64) -> Result<Cents> {
    format!("{amount:?}").parse().map_err(|fault| Kind::Invalid.says(fault))
}

/// `text` is `DEST:PORT`, and `address` is what a name resolves to.
pub fn connect(text: &str, protocol: Protocol, address: Option<IpAddr>) -> Result<Action> {
    let (host, port) = destination::split(text);
    let (address, learned) = match parse_target(host).map_err(anyhow::Error::msg)? {
        Target::Name(name) if !name.is_wildcard => (address, Some(name.base)),
        Target::Network(_) if address.is_some() => bail!("--address goes with a name"),
        _ => {
            (Some(host.parse().map_err(|_| anyhow!("give one address or name, not {host}"))?), None)
        }
    };
    let port = match protocol {
        Protocol::Icmp => Some(0),
        _ => port.and_then(|port| port.parse().ok()).filter(|&port: &u16| port != 0),
    };
    Ok(Action::Connect(Connection {
        address: address.map(|it| Key::from(it).or_loopback()),
        port: port
            .context("give a port from 1 to 65535, as in example.com:443 or [2001:db8::7]:443")?,
        protocol,
        learned,
        greeting: None,
    }))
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
