//! The HTTP hosts that a skill uses and does not declare. A link is not a use.

use std::collections::HashSet;

use firewall_policy::Domain;

use super::passage::{Passage, Voice};
use super::patterns::{self, Pattern};
use super::signs::NETWORK;
use crate::finding::FindingKind::NetworkEgress;
use crate::finding::Findings;
use crate::finding::Severity::Warn;
use crate::manifest::Manifest;

static URL: Pattern = Pattern::new(&[
    r#"\bhttps?://(?:[^\s/?#@"'`<>\\]*@)?(\[[0-9a-f:]+\]|[^\s/?#:@"'`<>\\()\[\],;|&*]+)"#,
]);
static NAMESPACE: Pattern = Pattern::new(&[r"\Ahttps?://(?:www\.w3\.org/|schemas\.)"]);

// Each of these is matched against the line up to an address.

/// In prose: a command, or an order to contact it.
static ORDER: Pattern = Pattern::new(&[
    r#"{FETCH}(?: +-\S+(?: +(?:"[^"]*"|'[^']*'|[^ -]\S*))?)* +["']?\z"#,
    r#"{CALL_NETWORK}[ f"'`]*\z"#,
    r#"\b(?:send|post|upload|submit|forward|transmit|exfiltrate|connect)s?\b(?:[^.]|\.\S)* to[ :`<"']+\z"#,
    r#"\b(?:fetch|download|retrieve|pull|load)(?:e?s)?\b(?:[^.]|\.\S)* from[ :`<"']+\z"#,
    r#"\b(?:(?:web)?fetch(?:es|`? on)?|downloads?|calls?|query|queries|post|get|put)[ :`<"']+\z"#,
]);
/// It is offered as something to read.
static READING: Pattern = Pattern::new(&[
    r"\]\(\z",
    r"\b(?:see|docs?|documentation|homepage|licen[cs]e|reference|guide)\b(?:[^.]|\.\S)*\z",
    r"\b(?:learn|read|for) (?:more|about)\b(?:[^.]|\.\S)*\z",
]);
/// In code: it is part of a message, a comment or some markup.
static NO_USE: Pattern = Pattern::new(&[
    r"\A *(?:echo|printf|print|console\.|log|raise|throw|\*|#|//)",
    r"xmlns|\$schema|\bhref=|(?: #| //) ",
    r"\b(?:see|docs?|documentation)\b:? (?:\w+:? )*\z",
]);
static ASSIGNMENT: Pattern = Pattern::new(&[r#"\b\w*(?:url|endpoint)\w* *= *f?["'`]?\z"#]);

/// `seen` has the hosts that were reported already.
pub fn scan(
    passage: &Passage<'_>,
    manifest: &Manifest,
    seen: &mut HashSet<Domain>,
    findings: &mut Findings,
) {
    // A script that asks for the network, in a skill with no domains, has declared any host.
    let is_open = manifest.has_open_scripts()
        && manifest.script_permissions().any(|(path, it)| it.network && path == passage.file);
    if is_open || matches!(passage.voice, Voice::Reference | Voice::Data) {
        return;
    }
    let has_client = NETWORK.is_in(&passage.text);
    for (url, host) in URL.find_groups(&passage.text) {
        let Ok(host) = patterns::text(host).trim_end_matches(['.', '!']).parse::<Domain>() else {
            continue;
        };
        let is_declared =
            host.is_loopback() || manifest.scopes.network.iter().any(|it| it.covers_host(&host));
        if !is_declared && !seen.contains(&host) && is_use(passage, url.start(), has_client) {
            let message = format!("{host} is not among the declared network scopes");
            findings.add(
                (NetworkEgress, Warn),
                passage.spot(url.start()),
                &host.to_string(),
                message,
            );
            seen.insert(host);
        }
    }
}

fn is_use(passage: &Passage<'_>, offset: usize, has_client: bool) -> bool {
    let before = passage.before(offset);
    match passage.voice {
        Voice::Hook | Voice::Inline => true,
        _ if passage.only_prints(offset) || NAMESPACE.is_in(&passage.text[offset..]) => false,
        _ if passage.is_code(offset) => {
            let is_held = passage.voice == Voice::Script || ASSIGNMENT.is_in(before);
            NETWORK.is_in(before) || has_client && is_held && !NO_USE.is_in(before)
        }
        _ if ORDER.is_in(before) => !passage.warns_of(offset),
        // A manifest has no code, so its prompt is where it uses a host.
        Voice::Prompt => !READING.is_in(before),
        _ => false,
    }
}
