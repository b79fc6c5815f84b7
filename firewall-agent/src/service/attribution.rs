//! From a kernel record to an event in words, with its skill, run and rule.

use std::collections::HashMap;

use firewall_common::event::{Doubt, Fault, Header};
use firewall_policy::{Attempt, Mode, Protocol, Ruling, Stage, Verdict, redact_arguments, remedy};

use super::ledger::Launch;
use crate::kernel::{Detail, RawEvent};
use crate::records::{Action, Dest, Event, path_text, time_text};

/// How many programs of one launch are remembered by path.
const MAX_EXECUTABLES: usize = 256;

type Legend = HashMap<u64, Ruling>;

pub fn event(raw: &RawEvent, mut launch: Option<&mut Launch>, legend: &Legend) -> Event {
    let header = &raw.header;
    let exe = launch.as_deref_mut().and_then(|launch| executable(raw, launch));
    let (exe, action) = match &raw.detail {
        Detail::Exec { program, script, arguments, is_truncated } => {
            let script = (!script.is_empty()).then(|| text(script));
            let argv = redact_arguments(arguments);
            (Some(text(program)), Action::Exec { argv, argv_truncated: *is_truncated, script })
        }
        Detail::Egress(event) if Fault::from_byte(header.fault) == Fault::SocketKind => {
            let (socket_type, socket_protocol) = (event.socket_type, event.socket_protocol);
            (exe, Action::Socket { dest: (), socket_type, socket_protocol })
        }
        Detail::Egress(event) => {
            let (ip, protocol) = (event.to.address.into(), Protocol::from_byte(event.to.protocol));
            let dest = Dest { ip, port: event.to.port, protocol, name: None };
            (exe, Action::Egress { dest, open_flow: header.mid_flow != 0 })
        }
    };
    let (policy, rule, reason) = explain(header, legend);
    Event {
        time: time_text(raw.time),
        stage: Stage::from_byte(header.stage),
        verdict: Verdict::from_byte(header.verdict),
        skill: launch.as_ref().map(|launch| launch.skill.clone()),
        run: launch.as_ref().map(|launch| launch.run.clone()),
        session: launch.and_then(|launch| launch.session.clone()),
        policy,
        rule,
        reason,
        count: raw.count,
        pid: header.actor.pid,
        uid: header.actor.uid,
        exe,
        action,
    }
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

/// A process may be gone before its event is read, so its path comes from its exec event.
fn executable(raw: &RawEvent, launch: &mut Launch) -> Option<String> {
    let actor = raw.header.actor;
    let path = match (&raw.detail, launch.executables.get(&actor.executable)) {
        (Detail::Exec { program, .. }, _) => text(program),
        (_, Some(path)) => return Some(path.clone()),
        _ if launch.cgroup.as_ref()?.has_member(actor.pid as i32) => {
            path_text(std::fs::read_link(format!("/proc/{}/exe", actor.pid)).ok()?)
        }
        _ => return None,
    };
    if launch.executables.len() >= MAX_EXECUTABLES {
        launch.executables.clear();
    }
    launch.executables.insert(actor.executable, path.clone());
    Some(path)
}

/// The policy, the rule and the reason.
fn explain(header: &Header, legend: &Legend) -> (Option<String>, Option<String>, String) {
    let mode = Mode::from_byte(header.mode);
    let reason = match (Fault::from_byte(header.fault), legend.get(&header.rule)) {
        (Fault::None, Some(ruling)) => {
            let decision = ruling.decide(header.over_cap != 0, mode);
            let doubt =
                doubt(header).filter(|_| ruling.verdict.is_restrictive() && mode != Mode::Block);
            let reason = decision.reason + &doubt.map(|it| format!(" ({it})")).unwrap_or_default();
            return (decision.policy, decision.rule, reason);
        }
        (Fault::None, None) if mode == Mode::Block => "the skill is blocked",
        (Fault::None, None) if header.rule == 0 => "the skill is in quarantine",
        (Fault::None, None) => "a rule of an earlier policy matched",
        (Fault::UnknownRun, _) => "the process is under skillwall's cgroup root, but in no run",
        (Fault::UnreadableArguments, _) => "the command line could not be read",
        (Fault::SocketKind, _) => "only TCP, UDP and ping sockets can be held to a policy",
        (Fault::PacketOptions, _) => "IP options and extension headers can reroute a packet",
        (Fault::Internal, _) => "the kernel could not judge the action",
    };
    (None, None, reason.to_owned())
}

fn doubt(header: &Header) -> Option<&'static str> {
    match Doubt::from_byte(header.doubt) {
        Doubt::None => None,
        Doubt::Path => Some("the program has no path that can be checked, so it may be any"),
        Doubt::Loader => Some("the dynamic loader was run as a program, and may run any other"),
        Doubt::Script => Some("the script could not be identified, so it may be any"),
    }
}

/// What would permit an action that did not pass, if anything would.
pub fn remedy_for(header: &Header, event: &Event, legend: &Legend) -> Option<String> {
    let ruling =
        legend.get(&header.rule).filter(|_| Fault::from_byte(header.fault) == Fault::None)?;
    let mode = Mode::from_byte(header.mode);
    if doubt(header).is_some() && mode == Mode::Allow {
        return Some("start the program directly, from a file".to_owned());
    }
    let joined;
    let attempt = match &event.action {
        Action::Socket { .. } => return None,
        Action::Egress { dest, .. } => {
            Attempt::Connect { address: dest.ip, port: dest.port, protocol: dest.protocol }
        }
        Action::Exec { script: Some(script), .. } => {
            Attempt::Exec { path: script, arguments: None }
        }
        Action::Exec { argv, argv_truncated, script: None } => {
            joined = argv.get(1..).unwrap_or_default().join(" ");
            let is_exact =
                !argv_truncated && !joined.contains("[redacted:") && !joined.contains('\u{fffd}');
            Attempt::Exec { path: event.exe.as_deref()?, arguments: is_exact.then_some(&joined) }
        }
    };
    Some(remedy(ruling, header.over_cap != 0, event.skill.as_ref()?, mode, attempt))
}
