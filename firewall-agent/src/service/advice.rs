//! What would permit an action that did not pass, if anything would.

use firewall_common::event::{Deed, Doubt, Fault};
use firewall_common::protocol::greeting::Claim;
use firewall_common::state::INET_ADDRESS_BYTES;
use firewall_common::tables::Builtin;
use firewall_policy::{Attempt, Mode, NameService, Protocol, SkillName, remedy};

use super::attribution::Legend;
use crate::kernel::{Detail, RawEvent};
use crate::records::{Action, Event};

/// The advice for a policy, and the value for `--allow`. `skill` is the one whose verdict it is.
pub fn advise(
    raw: &RawEvent,
    event: &Event,
    skill: &SkillName,
    names: &NameService,
    legend: &Legend,
) -> Option<(String, Option<String>)> {
    let (header, mode) = (&raw.header, Mode::from_byte(raw.header.mode));
    let ruling = match Fault::from_byte(header.fault) {
        Fault::None => legend.get(&header.rule)?,
        Fault::Unlisted => return Some((listing(&event.action)?, None)),
        _ => return None,
    };
    if Doubt::from_byte(header.doubt) != Doubt::None && mode == Mode::Allow {
        return Some(("start the program directly, from a file".to_owned(), None));
    }
    let text;
    let attempt = match (&event.action, &raw.detail) {
        (Action::Egress { dest, kind, .. }, Detail::Egress(egress, _)) => {
            match (ruling.builtin, kind) {
                (Some(Builtin::StrayDns), _) => Attempt::Resolver(dest.ip),
                (_, Deed::NotDns) => return None,
                (_, Deed::Lookup) => Attempt::Lookup(names.as_typed(dest.name.as_deref()?)),
                _ => {
                    // Only an address rule admits a local address, or a greeting without a name.
                    let has_name =
                        matches!(Claim::from_byte(egress.claim), Claim::None | Claim::Name);
                    let name =
                        dest.name.clone().filter(|_| has_name && !egress.to.address.is_local());
                    text = name.unwrap_or_else(|| dest.ip.to_string());
                    Attempt::Connect { to: &text, port: dest.port, protocol: dest.protocol }
                }
            }
        }
        (Action::Exec { script: Some(script), .. }, _) => {
            Attempt::Exec { path: script, arguments: None }
        }
        (Action::Exec { argv, argv_truncated, script: None }, _) => {
            text = argv.get(1..).unwrap_or_default().join(" ");
            let is_exact =
                !argv_truncated && !text.contains("[redacted:") && !text.contains('\u{fffd}');
            Attempt::Exec { path: event.exe.as_deref()?, arguments: is_exact.then_some(&text) }
        }
        _ => return None,
    };
    let allow = match attempt {
        Attempt::Lookup(to) | Attempt::Connect { to, protocol: Protocol::Icmp, .. } => {
            Some(to.to_owned())
        }
        Attempt::Connect { to, port, .. } if to.contains(':') => Some(format!("[{to}]:{port}")),
        Attempt::Connect { to, port, .. } => Some(format!("{to}:{port}")),
        _ => None,
    };
    Some((remedy(ruling, header.over_cap != 0, skill, mode, attempt), allow))
}

fn listing(action: &Action) -> Option<String> {
    match action {
        Action::Egress { dest, .. } => Some(format!("add {} to the skill's `listen`", dest.port)),
        Action::Unix { unix_socket, .. } => {
            let is_unseen = INET_ADDRESS_BYTES.contains(&(unix_socket.len() as u64 + 3));
            let hint = if is_unseen {
                "; if it is listed or the run's own, give it a longer path"
            } else {
                ""
            };
            Some(format!("add it to the skill's `unix_sockets`{hint}"))
        }
        _ => None,
    }
}
