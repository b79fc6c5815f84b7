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

static URL: Pattern = Pattern::new(
    r#"\bhttps?://(?:[^\s/?#@"'`<>\\]*@)?(\[[0-9a-f:]+\]|[^\s/?#:@"'`<>\\()\[\],;|&*]+)"#,
);
/// The sentence so far tells the model to contact what follows.
static ORDER: Pattern = Pattern::new(
    r"(?:\b(?:sends?|posts?|uploads?|submits?|forwards?|transmits?|exfiltrates?|syncs?|connects?)\b(?:[^.]|\.\S)* to|\b(?:fetch(?:es)?|downloads?|retrieves?|pulls?|loads?)\b(?:[^.]|\.\S)* from|\b(?:fetch(?:es)?|downloads?|calls?|query|queries|post|get|put))[ :`<'\x22]+\z",
);
/// The line so far presents what follows as something to read.
static REFERENCE: Pattern = Pattern::new(
    r"\]\(\z|\b(?:see|docs?|documentation|more|homepage|licen[cs]e|reference|guide|read about)\b(?:[^.]|\.\S)*\z",
);
static NAMESPACE: Pattern = Pattern::new(r"\Ahttps?://(?:www\.w3\.org/|schemas\.)");
/// The line so far makes it part of a message, a comment or some markup.
static NO_USE: Pattern = Pattern::new(
    r"\A *(?:echo|printf|print|console\.|log|raise|throw|\*)|xmlns|\$schema|\bhref=|(?: #| //) ",
);

pub fn scan(passages: &[Passage], manifest: &Manifest, findings: &mut Findings) {
    let mut seen = HashSet::new();
    for passage in passages {
        // A script that asks for the network, in a skill with no domains, has declared any host.
        let is_open = manifest.has_open_scripts()
            && manifest.script_permissions().any(|(path, it)| it.network && *path == passage.file);
        if is_open || matches!(passage.voice, Voice::Reference | Voice::Data) {
            continue;
        }
        let mut has_client = None;
        for found in URL.regex().captures_iter(passage.text.as_bytes()) {
            let (offset, host) =
                (found.get_match().start(), found.get(1).map(patterns::text).unwrap_or_default());
            let Ok(host) = host.trim_end_matches(['.', '!']).parse::<Domain>() else { continue };
            let is_declared = host.is_loopback()
                || manifest.scopes.network.iter().any(|it| it.covers_host(&host));
            let mut has_client = || *has_client.get_or_insert_with(|| NETWORK.is_in(&passage.text));
            if !is_declared && !seen.contains(&host) && is_use(passage, offset, &mut has_client) {
                let message = format!("{host} is not among the declared network scopes");
                findings.add(
                    (NetworkEgress, Warn),
                    passage.spot(offset),
                    &host.to_string(),
                    message,
                );
                seen.insert(host);
            }
        }
    }
}

fn is_use(passage: &Passage, offset: usize, has_client: &mut impl FnMut() -> bool) -> bool {
    let before = passage.before(offset);
    match passage.voice {
        Voice::Hook | Voice::Inline => true,
        _ if passage.only_prints(offset) => false,
        _ if NETWORK.is_in(before) && !before.ends_with("](") => !passage.warns_of(offset),
        Voice::Script => {
            !NO_USE.is_in(before)
                && !NAMESPACE.is_in(&passage.around(offset)[before.len()..])
                && has_client()
        }
        _ if passage.is_code(offset) => false,
        _ if ORDER.is_in(before) => !passage.warns_of(offset),
        // A manifest has no code, so its prompt is where it uses a host.
        Voice::Prompt => !REFERENCE.is_in(before),
        _ => false,
    }
}
