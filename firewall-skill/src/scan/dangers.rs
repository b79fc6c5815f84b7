//! Looks for the [`SIGNS`] of an attack in what a skill runs, or tells a model to run.

use data_encoding::{BASE64_NOPAD, HEXLOWER_PERMISSIVE};

use super::passage::{Passage, Voice};
use super::patterns::{self, Pattern};
use super::signs::{NETWORK, SIGNS, Sign};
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
static SHADY: Pattern = Pattern::new(
    r"\bhttp://|://\d+\.\d+\.\d+\.\d+|pastebin|transfer\.sh|ngrok|bit\.ly|tinyurl|webhook\.site",
);
static LOCAL: Pattern = Pattern::new(r"://(?:localhost|127\.0\.0\.1)[:/]");
/// A string that tells a person what to type.
static HINT: Pattern =
    Pattern::new(r#"\A[^|;&]*["'][^"'|;&]*\b(?:install\w*|run|try)\b[^"'|;&]*[: `] *\z"#);
static SAVE: Pattern = Pattern::new(concat!(
    r"{FETCH}[^|;\n]*?(?: -\w*o| --output(?:-document)?| -outfile| >)[ =]*",
    r#"["']?([\w$/.~{][^ "';&|\n]*)|\burlretrieve *\([^,\n]*, *["']?([^ "')\n]+)"#,
));
/// These save a file under the last name in its URL.
static SAVE_AS_NAMED: Pattern = Pattern::new(
    r#"\bwget [^|;\n]*://[^ "';|\n]*/([\w.-]+)|\bcurl [^|;\n]*://[^ "';|\n]*/([\w.-]+)["']? +-\w*O\b"#,
);
static NOT_CODE: Pattern =
    Pattern::new(r"\Anull\z|\.(?:json|ya?ml|csv|txt|log|html|xml|png|pdf)\z");
/// What comes before a file's name if the file is run.
static RUN: Pattern = Pattern::new(concat!(
    r"(?:(?:\b(?:{SHELL}|{LANGUAGE}|source|nohup|chmod +\S*[x7]\S*)|(?:^|[ ;])\.)(?: +-\S+)* +\S*",
    r#"|(?:^|[;&]) *(?:exec +)?[^ :\n]*/|\b(?:system|run|call|popen) *\([^\n]*)\z"#,
));
static CHECKSUM: Pattern = Pattern::new(r"\bsha(?:256|512)?sum\b|--verify\b");
static ENCODED: Pattern = Pattern::new(r"[a-z0-9+/]{24,}|(?:\\x[0-9a-f]{2}){12,}");

pub fn scan(passage: &Passage, findings: &mut Findings) {
    for sign in &SIGNS {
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

fn matches<'a>(sign: &'a Sign, passage: &'a Passage) -> impl Iterator<Item = (usize, String)> {
    let mut has_company = None;
    let found = sign.pattern.find_all(&passage.text).take(EXCUSES + limits::FINDINGS).enumerate();
    found.filter_map(move |(count, found)| {
        // A match can start with the end of the line before.
        let offset = found.end() - found.as_bytes().trim_ascii_start().len();
        let is_excused = passage.warns_of(offset)
            || passage.only_prints(offset)
            || sign.unless.is_some_and(|it| it.is_in(passage.command(offset)));
        let company = || sign.with.is_none_or(|it| it.is_in(&passage.text));
        ((!is_excused || count >= EXCUSES) && *has_company.get_or_insert_with(company))
            .then(|| (offset, patterns::text(found)))
    })
}

fn severity(sign: &Sign, passage: &Passage, offset: usize) -> Severity {
    let (running, shown) = sign.severity;
    let is_run = passage.voice.runs() && !HINT.is_in(passage.before(offset));
    let (usual, line) = (if is_run { running } else { shown }, passage.around(offset));
    let severity = match sign.kind {
        DownloadExecute if usual == Severity::Warn && is_shady(line) => Severity::Error,
        CredentialAccess | Persistence if NETWORK.is_in(line) && shown == Severity::Info => running,
        CredentialAccess | Persistence if NETWORK.is_in(line) => Severity::Error,
        _ => usual,
    };
    severity.min(ceiling(passage))
}

/// A page about attacks is full of them.
fn ceiling(passage: &Passage) -> Severity {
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
fn saved_and_run(passage: &Passage, findings: &mut Findings) {
    let text = &passage.text;
    let downloads =
        [&SAVE, &SAVE_AS_NAMED].map(|it| it.regex().captures_iter(text.as_bytes()).take(DOWNLOADS));
    for found in downloads.into_iter().flatten() {
        let (whole, file) = (found.get_match(), found.get(1).or(found.get(2)).map(patterns::text));
        let name = file.as_deref().and_then(|it| it.rsplit('/').next()).unwrap_or_default();
        if name.is_empty() || NOT_CODE.is_in(name) || passage.warns_of(whole.start()) {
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
                && RUN.is_in(before)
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
    let passage =
        Passage::of_quote("", None, Voice::Hook, &String::from_utf8(bytes).ok()?.replace('\0', ""));
    let inner = || {
        let mut found = ENCODED.find_all(&passage.text).filter(|_| layers > 1);
        found.find_map(|it| hidden_in(it.as_bytes(), layers - 1))
    };
    SIGNS.iter().find(|sign| matches(sign, &passage).next().is_some()).or_else(inner)
}
