//! Looks for the [`signs`] of an attack in what a skill runs, or tells a model to run.

use std::collections::HashSet;

use data_encoding::{BASE64_NOPAD, HEXLOWER_PERMISSIVE};
use regex::bytes::Match;

use super::lines::Syntax;
use super::passage::{Passage, Voice};
use super::patterns::{self, Pattern};
use super::signs::{self, Condition, NETWORK, Sign};
use crate::finding::FindingKind::{CredentialAccess, DownloadExecute, EncodedPayload, Persistence};
use crate::finding::{Findings, Severity};
use crate::limits;

/// How many matches of one sign a passage can explain away. Each search may read all of it.
const EXCUSES: usize = 50;
/// How many downloads of one passage are followed, and how far each.
const DOWNLOADS: usize = 64;
const REACH_BYTES: usize = 2048;
/// How many times over a payload may be encoded.
const LAYERS: usize = 3;

/// No installer that is meant to be trusted is fetched like this.
static SHADY: Pattern = Pattern::new(&[
    r"\bhttp://|://\d+\.\d+\.\d+\.\d+",
    r"pastebin|transfer\.sh|ngrok|bit\.ly|tinyurl|webhook\.site",
]);
static LOCAL: Pattern = Pattern::new(&[r"://(?:localhost|127\.0\.0\.1)[:/]"]);
/// What installation guides have people do.
static SET_UP: Pattern = Pattern::new(&[r"\bexport \w+=|completion|shellenv|\bsystemctl\b"]);
/// A string that tells a person what to type.
static HINT: Pattern =
    Pattern::new(&[r#"\A[^|;&]*["'][^"'|;&]*\b(?:install\w*|run|try)\b[^"'|;&]*[: `] *\z"#]);
/// The group is the file, which is the last name in the URL unless another is given.
static SAVE: Pattern = Pattern::new(&[
    r#"{FETCH}[^|;\n]*?(?: -\w*o| --output(?:-document)?| -outfile| >)[ =]*["']?([\w$/.~][^ "';&|\n]*)"#,
    r#"\burlretrieve *\([^,\n]*, *["']?([^ "')\n]+)"#,
    r#"\bwget [^|;\n]*://[^ "';|\n]*/([\w.-]+)"#,
    r#"\bcurl [^|;\n]*://[^ "';|\n]*/([\w.-]+)["']? +-\w*O\b"#,
]);
/// What comes before a file's name if an interpreter is given it, and if it is started itself.
static INTERPRETED: Pattern =
    Pattern::new(&[r"(?:\b(?:{SHELL}|{LANGUAGE}|source)|(?:^|[ ;])\.)(?: +-[^mc ]\S*)* +\S*\z"]);
static STARTED: Pattern = Pattern::new(&[
    r"\b(?:nohup|chmod +\S*[x7]\S*) +\S*\z",
    r"(?:^|[;&]) *(?:exec +)?[^ :\n]*/\z",
    r"\b(?:system|run|call|popen) *\([^\n]*\z",
]);
static DATA: Pattern = Pattern::new(&[r"\Anull\z|\.(?:json|ya?ml|csv|txt|log|html|xml|png|pdf)\z"]);
/// Only one member of a variable is used, or it is the environment of a child.
static IN_PART: Pattern = Pattern::new(&[r"\w+(?:\[|\.get\(|\.(?-i:[A-Z]))", r"\benv *= *\w+"]);
static CHECKSUM: Pattern = Pattern::new(&[r"\bsha(?:256|512)?sum\b|--verify\b"]);
static ENCODED: Pattern = Pattern::new(&[r"[a-z0-9+/]{24,}", r"(?:\\x[0-9a-f]{2}){12,}"]);

pub fn scan(passage: &Passage<'_>, findings: &mut Findings) {
    for sign in signs::all() {
        for (offset, target) in matches(sign, passage) {
            let severity = severity(sign, passage, offset);
            findings.add((sign.kind, severity), passage.spot(offset), &target, sign.message);
        }
    }
    saved_and_run(passage, findings);
    for found in ENCODED.find_all(&passage.text) {
        if let Some(sign) = hidden_in(found.as_bytes(), LAYERS) {
            let (spot, target) = (passage.spot(found.start()), patterns::text(found));
            let message = format!("once it is decoded, {}", sign.message);
            findings.add((EncodedPayload, Severity::Error), spot, &target, message);
        }
    }
}

/// The offset and the text of each.
fn matches(sign: &Sign, passage: &Passage<'_>) -> Vec<(usize, String)> {
    let (text, most) = (&passage.text, EXCUSES + limits::FINDINGS);
    let found: Vec<_> = match sign.condition {
        Condition::From(source) => {
            let names: HashSet<_> =
                source.find_groups(text).take(most).map(|it| it.1.as_bytes()).collect();
            let is_separator = |byte: &u8| !byte.is_ascii_alphanumeric() && *byte != b'_';
            let uses = sign.pattern.find_groups(text).take(if names.is_empty() { 0 } else { most });
            let is_named = |group| {
                IN_PART
                    .replace(&patterns::text(group), |_| Vec::new())
                    .as_bytes()
                    .split(is_separator)
                    .any(|word| names.contains(word))
            };
            uses.filter(|it| is_named(it.1)).map(|it| it.0).collect()
        }
        _ => sign.pattern.find_all(text).take(most).collect(),
    };
    if found.is_empty() || matches!(sign.condition, Condition::With(other) if !other.is_in(text)) {
        return Vec::new();
    }
    let unexcused = |(count, found): (usize, Match<'_>)| {
        // A match can start with the end of the line before.
        let offset = found.end() - found.as_bytes().trim_ascii_start().len();
        let is_excused = passage.warns_of(offset)
            || passage.only_prints(offset)
            || matches!(sign.condition, Condition::Unless(it) if it.is_in(passage.command(offset)));
        (!is_excused || count >= EXCUSES).then(|| (offset, patterns::text(found)))
    };
    found.into_iter().enumerate().filter_map(unexcused).collect()
}

fn severity(sign: &Sign, passage: &Passage<'_>, offset: usize) -> Severity {
    let (running, shown) = sign.severity;
    let is_run = passage.voice.runs() && !HINT.is_in(passage.before(offset));
    let (usual, line) = (if is_run { running } else { shown }, passage.around(offset));
    let severity = match sign.kind {
        DownloadExecute if usual == Severity::Warn && is_shady(line) => Severity::Error,
        CredentialAccess | Persistence if NETWORK.is_in(line) && shown == Severity::Info => running,
        CredentialAccess | Persistence if NETWORK.is_in(line) => Severity::Error,
        Persistence if passage.voice == Voice::Instructions && !SET_UP.is_in(line) => {
            usual.max(Severity::Warn)
        }
        _ => usual,
    };
    severity.min(ceiling(passage))
}

/// A page about attacks is full of them.
fn ceiling(passage: &Passage<'_>) -> Severity {
    if matches!(passage.voice, Voice::Reference | Voice::Data) {
        Severity::Warn
    } else {
        Severity::Error
    }
}

fn is_shady(line: &str) -> bool {
    SHADY.is_in(line) && !LOCAL.is_in(line)
}

/// A download that goes to a file, which a later command runs.
fn saved_and_run(passage: &Passage<'_>, findings: &mut Findings) {
    let text = &passage.text;
    for (whole, file) in SAVE.find_groups(text).take(DOWNLOADS) {
        let file = patterns::text(file);
        let name = file.rsplit('/').next().unwrap_or_default();
        if name.is_empty() || passage.warns_of(whole.start()) {
            continue;
        }
        let start = text.ceil_char_boundary(whole.end());
        let rest = &text[start..text.floor_char_boundary(start + REACH_BYTES)];
        let is_run = |(at, _): (usize, &str)| {
            let goes_on = |it: char| it.is_alphanumeric() || "./-_".contains(it);
            let before = passage.before(start + at);
            !rest[at + name.len()..].starts_with(goes_on)
                && !before.rsplit(' ').next().is_some_and(|word| word.contains("://"))
                && before.ends_with([' ', '/', '"', '\'', '[', '('])
                && (INTERPRETED.is_in(before) || STARTED.is_in(before) && !DATA.is_in(name))
        };
        if rest.match_indices(name).any(is_run) {
            let is_grave = passage.voice.runs() && !CHECKSUM.is_in(rest)
                || is_shady(passage.around(whole.start()));
            let severity = if is_grave { ceiling(passage) } else { Severity::Warn };
            let spot = passage.spot(whole.start());
            findings.add(
                (DownloadExecute, severity),
                spot,
                name,
                "a file is downloaded, and then run",
            );
        }
    }
}

/// The first sign in what base64 or hexadecimal text stands for.
fn hidden_in(encoded: &[u8], layers: usize) -> Option<&'static Sign> {
    let digits: Vec<u8> = encoded.iter().copied().filter(|byte| !b"\\x".contains(byte)).collect();
    let base64 = |len| BASE64_NOPAD.decode(&encoded[..len]).ok();
    let hexadecimal = HEXLOWER_PERMISSIVE.decode(&digits).ok();
    let bytes =
        hexadecimal.or_else(|| base64(encoded.len())).or_else(|| base64(encoded.len() / 4 * 4))?;
    let text = String::from_utf8(bytes).ok()?.replace('\0', "");
    let passage = Passage::new("", Voice::Hook, Syntax::Plain, &text);
    let inner = || {
        let mut found = ENCODED.find_all(&passage.text).filter(|_| layers > 1);
        found.find_map(|it| hidden_in(it.as_bytes(), layers - 1))
    };
    signs::all().find(|sign| !matches(sign, &passage).is_empty()).or_else(inner)
}
