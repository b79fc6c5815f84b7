//! From a kernel record to an event in words, with its skill, run and rule.

use std::collections::HashMap;

use firewall_common::event::{Deed, Doubt, Fault, Header, Hold};
use firewall_common::protocol::greeting::Claim;
use firewall_policy::{
    BLOCKED, Mode, Protocol, QUARANTINED, Ruling, Stage, Verdict, redact_arguments,
};

use super::ledger::Launch;
use crate::kernel::{Detail, RawEvent};
use crate::records::{APPROVED, Action, Dest, Event, path_text};

/// How many programs of one launch are remembered by path.
const MAX_EXECUTABLES: usize = 256;

pub type Legend = HashMap<u64, Ruling>;

pub fn event(raw: &RawEvent, mut launch: Option<&mut Launch>, legend: &Legend) -> Event {
    let header = &raw.header;
    let exe = launch.as_deref_mut().and_then(|launch| executable(raw, launch));
    let (exe, action) = match &raw.detail {
        Detail::Exec { program, script, arguments, is_truncated } => {
            let script = (!script.is_empty()).then(|| text(script));
            let argv = redact_arguments(arguments);
            (Some(text(program)), Action::Exec { argv, argv_truncated: *is_truncated, script })
        }
        Detail::Egress(event, name) if event.deed == Deed::Unix as u8 => {
            let unix_socket = name
                .strip_prefix(&[0])
                .map_or_else(|| text(name), |name| format!("@{}", text(name)));
            (exe, Action::Unix { dest: (), unix_socket })
        }
        Detail::Egress(event, _) if Fault::from_byte(header.fault) == Fault::SocketKind => {
            let (socket_type, socket_protocol) = (event.socket_type, event.socket_protocol);
            (exe, Action::Socket { dest: (), socket_type, socket_protocol })
        }
        Detail::Egress(event, name) => {
            let (ip, protocol) = (event.to.address.into(), Protocol::from_byte(event.to.protocol));
            let dest = Dest {
                ip,
                port: event.to.port,
                protocol,
                name: (!name.is_empty()).then(|| text(name)),
            };
            (
                exe,
                Action::Egress {
                    dest,
                    kind: Deed::from_byte(event.deed),
                    open_flow: header.mid_flow != 0,
                },
            )
        }
    };
    let (policy, rule, reason) = explain(raw, legend);
    Event {
        id: None,
        time: raw.time,
        tool: action.tool(exe.as_deref()),
        request_id: launch.as_ref().and_then(|launch| launch.request.clone()),
        approval: None,
        quarters: launch
            .as_deref_mut()
            .map(|it| it.quarters(header.actor.place))
            .unwrap_or_default(),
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
fn explain(raw: &RawEvent, legend: &Legend) -> (Option<String>, Option<String>, String) {
    let header = &raw.header;
    let mode = Mode::from_byte(header.mode);
    let reason = match (Fault::from_byte(header.fault), legend.get(&header.rule)) {
        (Fault::None, Some(ruling)) => {
            let decision = ruling.decide(header.over_cap != 0, mode);
            let doubt = doubt(header)
                .or_else(|| note_on_names(raw))
                .filter(|_| ruling.verdict.is_restrictive() && mode != Mode::Block);
            if header.hold != Hold::None as u8
                && decision.verdict == Verdict::PendingApproval
                && Verdict::from_byte(header.verdict).passes()
            {
                return (decision.policy, decision.rule, format!("{APPROVED}{}", decision.reason));
            }
            let reason = decision.reason + &doubt.map(|it| format!(" ({it})")).unwrap_or_default();
            return (decision.policy, decision.rule, reason);
        }

        (Fault::None, None) => "a rule of an earlier policy matched",
        (Fault::UnknownRun, _) => "the process is in a governed cgroup, but in no run of a skill",
        (Fault::UnreadableArguments, _) => "the command line could not be read",
        (Fault::SocketKind, _) => "only TCP, UDP and ping sockets can be held to a policy",
        (Fault::PacketOptions, _) => "IP options and extension headers can reroute a packet",
        (Fault::Unlisted, _) => "the skill does not list it",
        (Fault::Mode, _) if mode == Mode::Block => BLOCKED,
        (Fault::Mode, _) => QUARANTINED,
        (Fault::DnsServer, _) => "a run that serves DNS could forge its own answers",
        (Fault::Rejected, _) => "a person has just rejected it",
        (Fault::NoMemory, _) => "the kernel has no memory to track the socket",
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

/// What a connection's names, or the lack of one, had to do with its being stopped.
fn note_on_names(raw: &RawEvent) -> Option<&'static str> {
    let Detail::Egress(event, name) = &raw.detail else { return None };
    match Claim::from_byte(event.claim) {
        Claim::Name => Some("that is the host that its greeting asked for"),
        Claim::Nameless => Some("its TLS or HTTP greeting names no host"),
        Claim::Hidden if event.to.protocol == Protocol::Udp as u8 => {
            Some("QUIC hides the host, so it may be any")
        }
        Claim::Hidden => {
            Some("its greeting is encrypted, ambiguous or malformed, so the host may be any")
        }
        Claim::None => {
            let is_stopped =
                !Verdict::from_byte(raw.header.verdict).passes() && raw.header.over_cap == 0;
            let is_named = event.deed == Deed::Connect as u8 && !name.is_empty();
            (is_stopped && is_named && event.to.address.is_local())
                .then_some("a name never grants a loopback or link-local address")
        }
    }
}
