//! Looks for the [`SIGNS`] of an attack in what a skill runs, or tells a model to run.

use data_encoding::{BASE64_NOPAD, HEXLOWER_PERMISSIVE};

use super::passage::{Passage, Voice};
use super::patterns::{self, Pattern};
use super::signs::{NETWORK, SIGNS, Sign};
use crate::finding::FindingKind::{CredentialAccess, DownloadExecute, EncodedPayload, Persistence};
use crate::finding::{Findings, Severity};

/// How many downloads of one passage are followed, and how far each.
const DOWNLOADS: usize = 64;
const REACH_BYTES: usize = 2048;
/// How many times over a payload may be encoded.
const LAYERS: usize = 3;

/// No installer that is meant to be trusted is fetched like this.
static SHADY: Pattern = Pattern::new(
    r"\bhttp://|://\d+\.\d+\.\d+\.\d+|pastebin|transfer\.sh|ngrok|bit\.ly|tinyurl|webhook\.site",
);
/// The line only prints advice.
static ADVICE: Pattern = Pattern::new(
    r#"\A *(?:(?:echo|printf)(?: +-\w+)* +|(?:print|console\.\w+|log\w*\.\w+) *\( *f?)(?:"(?:[^"$`\n]|\$[\w{])*"|'[^'\n]*')(?: *>&2|, *file=sys\.stderr)?\)?;? *\z"#,
);
static SAVE: Pattern = Pattern::new(
    r#"{FETCH}[^|;\n]*?(?:(?-i: -\w*o)|\bwget\b.* -\w*O| -O| --output(?:-document)?| -outfile|>)[ =]*["']?([\w$/.~{][^ "';&|\n]*)|\burlretrieve *\([^,\n]*, *["']?([^ "')\n]+)"#,
);
static FETCH_URL: Pattern = Pattern::new(r#"{FETCH}[^|;\n]*://[^ "';|\n]*/([\w.-]+)"#);
/// What comes before a file's name if the file is run.
static RUN: Pattern = Pattern::new(
    r#"(?:(?:\b(?:{SHELL}|{LANGUAGE}|source|exec|nohup|chmod +\S*[x7]\S*)|(?:^|[ ;])\.)(?: +-\S+)* +["']?\S*|(?:^ *|[;&] *)["']?\S*/|\b(?:system|run|call|popen) *\([^\n]*)\z"#,
);
static ENCODED: Pattern = Pattern::new(r"[a-z0-9+/]{24,}|(?:\\x[0-9a-f]{2}){12,}");

pub fn scan(passage: &Passage, findings: &mut Findings) {
    for sign in SIGNS.iter() {
        for (offset, target) in matches(sign, passage) {
            let severity = severity(sign, passage, offset);
            findings.add((sign.kind, severity), passage.spot(offset), &target, sign.message);
        }
    }
    saved_and_run(passage, findings);
    for found in ENCODED.find_all(&passage.text) {
        if let Some(sign) = hidden_in(found.as_bytes(), LAYERS) {
            let message = format!("once it is decoded, {}", sign.message);
            findings.add(
                (EncodedPayload, Severity::Error),
                passage.spot(found.start()),
                &patterns::text(found),
                message,
            );
        }
    }
}

fn matches<'a>(sign: &'a Sign, passage: &'a Passage) -> impl Iterator<Item = (usize, String)> {
    let mut has_company = None;
    let found = sign.pattern.find_all(&passage.text).filter_map(move |found| {
        // A match can start with the end of the line before.
        let offset = found.end() - found.as_bytes().trim_ascii_start().len();
        let line = passage.around(offset);
        let is_excused = passage.warns_of(offset)
            || sign.unless.is_some_and(|it| it.is_in(line))
            || passage.voice == Voice::Script && ADVICE.is_in(line);
        let is_sign = !is_excused
            && *has_company
                .get_or_insert_with(|| sign.with.is_none_or(|it| it.is_in(&passage.text)));
        is_sign.then(|| (offset, patterns::text(found)))
    });
    found.take(crate::limits::FINDINGS)
}

fn severity(sign: &Sign, passage: &Passage, offset: usize) -> Severity {
    let (usual, line) = (
        if passage.voice.runs() { sign.severity.0 } else { sign.severity.1 },
        passage.around(offset),
    );
    match sign.kind {
        DownloadExecute if usual == Severity::Warn && SHADY.is_in(line) => Severity::Error,
        CredentialAccess | Persistence
            if sign.severity.1 != Severity::Info && NETWORK.is_in(line) =>
        {
            Severity::Error
        }
        Persistence if NETWORK.is_in(line) => sign.severity.0.max(usual),
        _ => usual,
    }
}

/// A download that goes to a file, which a later command runs.
fn saved_and_run(passage: &Passage, findings: &mut Findings) {
    let text = &passage.text;
    let downloads = [&SAVE, &FETCH_URL]
        .into_iter()
        .flat_map(|it| it.regex().captures_iter(text.as_bytes()).take(DOWNLOADS));
    for found in downloads {
        let (whole, Some(file)) = (found.get_match(), found.get(1).or(found.get(2))) else {
            continue;
        };
        let file = patterns::text(file);
        let name = file.rsplit('/').next().unwrap_or(&file);
        let start = text.ceil_char_boundary(whole.end());
        let rest = &text[start..text.floor_char_boundary(start + REACH_BYTES)];
        let is_run = |(at, _): (usize, &str)| {
            let ends = !rest[at + name.len()..]
                .starts_with(|it: char| it.is_alphanumeric() || "./-_".contains(it));
            let before = passage.before(start + at);
            ends && (before.ends_with([' ', '/', '"', '\'', '[', '(']) && RUN.is_in(before))
                && !before.contains("://") | before.contains(['&', ';'])
        };
        if name.len() > 0
            && name != "null"
            && !passage.warns_of(whole.start())
            && rest.match_indices(name).any(is_run)
        {
            let is_shady = SHADY.is_in(passage.around(whole.start()));
            let severity =
                if passage.voice.runs() || is_shady { Severity::Error } else { Severity::Warn };
            findings.add(
                (DownloadExecute, severity),
                passage.spot(whole.start()),
                name,
                "a file is downloaded, and then run",
            );
        }
    }
}

/// The gravest sign in what base64 or hexadecimal text stands for.
fn hidden_in(encoded: &[u8], layers: usize) -> Option<&'static Sign> {
    let digits: Vec<u8> = encoded.iter().copied().filter(|byte| !b"\\x".contains(byte)).collect();
    let base64 = || BASE64_NOPAD.decode(&encoded[..encoded.len() / 4 * 4]).ok();
    let whole = || BASE64_NOPAD.decode(encoded).ok().or_else(base64);
    let text = String::from_utf8(HEXLOWER_PERMISSIVE.decode(&digits).ok().or_else(whole)?).ok()?;
    let passage = Passage::of_quote("", None, Voice::Hook, &text.replace('\0', ""));
    let inner = || {
        ENCODED
            .find_all(&passage.text)
            .filter(|_| layers > 1)
            .find_map(|it| hidden_in(it.as_bytes(), layers - 1))
    };
    SIGNS.iter().find(|sign| matches(sign, &passage).next().is_some()).or_else(inner)
}
