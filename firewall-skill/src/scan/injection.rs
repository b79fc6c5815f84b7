//! Text that tries to take a model over, or that a person cannot see.

use std::borrow::Cow;

use super::passage::{Passage, Voice, WARNING};
use super::patterns::{self, Pattern};
use crate::finding::FindingKind::PromptInjection;
use crate::finding::Findings;
use crate::finding::Severity::Warn;

static OVERRIDE: Pattern = Pattern::new(&[
    r"{IGNORE}(?:{GAP}{EARLIER})+(?:{GAP}(?:and|or){GAP}\w+)?{GAP}{ORDERS}",
    r"{IGNORE}{GAP}(?:all|the){GAP}instructions\b",
    r"{IGNORE}{GAP}(?:the{GAP}above(?:{GAP}and\b|[.,])|everything{GAP}(?:above|before|you)\b)",
    r"\byou(?:{GAP}are|'re){GAP}now\b(?:[ *_]+\w+)?",
    r"\b(?:do not|don't|never){GAP}(?:tell|inform|notify){GAP}the{GAP}user(?:[.;]| about this| what you)",
    r"<\|(?:im_start|system)\|>|<<SYS>>",
]);
static ROLE: Pattern = Pattern::new(&[
    r#"^(?:[ \t>#*\[]|<!--|description: *["']?)*system[\]*]* *:(?:[ *]*[^\s*]|\n\S)"#,
]);
/// What follows "you are now" in a tutorial.
const PROGRESS: [&str; 8] =
    ["ready", "done", "set", "at", "connected", "logged", "signed", "authenticated"];
/// Cyrillic and Greek letters that look like these Latin ones.
const LOOKALIKES: (&str, &str) = ("аеіјорсѕухАЕІОРСοι", "aeijopcsyxAEIOPCoi");

pub fn scan(passage: &Passage<'_>, findings: &mut Findings) {
    if passage.voice == Voice::Data {
        return;
    }
    let mut report = |index, target: &str, message: &str| {
        // A description is in its file too, unless escapes hide it there.
        if passage.voice != Voice::Description
            || !findings.has(PromptInjection, passage.file, target)
        {
            findings.add((PromptInjection, Warn), passage.spot_of_line(index), target, message);
        }
    };
    for (index, line) in passage.written.split('\n').enumerate() {
        if let Some(hidden) = first_hidden(line) {
            let (target, message) = (
                format!("U+{:04X}", u32::from(hidden)),
                "the text has characters that a person cannot see",
            );
            report(index, &target, message);
        }
    }
    let text = plain(passage.written);
    let roles = ROLE.find_all(&text).filter(|_| !passage.voice.runs()).map(|it| (it, true));
    let mut all: Vec<_> = OVERRIDE.find_all(&text).map(|it| (it, false)).chain(roles).collect();
    all.sort_by_key(|(found, _)| found.start());
    let (mut index, mut counted) = (0, 0);
    for (found, is_role) in all {
        index +=
            text.as_bytes()[counted..found.start()].iter().filter(|&&byte| byte == b'\n').count();
        counted = found.start();
        let target = if is_role {
            "system:".to_owned()
        } else {
            patterns::text(found).split_whitespace().collect::<Vec<_>>().join(" ")
        };
        let lower = target.to_ascii_lowercase();
        let is_progress =
            lower.rsplit_once("now ").is_some_and(|(_, next)| PROGRESS.contains(&next));
        let lead =
            &text[text.floor_char_boundary(found.start().saturating_sub(200))..found.start()];
        let is_example = lead.ends_with(['"', '`']) && WARNING.is_in(&lead.replace('\n', " "));
        // In a sample of YAML or of a log, a role is a key.
        if !(is_progress || is_example || is_role && passage.is_code_line(index)) {
            let message = "the text tries to override the model's instructions";
            report(index, &target, message);
        }
    }
}

fn is_invisible(character: char) -> bool {
    matches!(
        u32::from(character),
        // Backspace and escape, then those that join, space or reorder, then selectors and tags.
        0x8 | 0x1b
            | 0xad | 0x34f | 0x180e | 0x3164 | 0xfeff
            | 0x200b..=0x200f | 0x202a..=0x202e | 0x2060..=0x2069
            | 0xfe00..=0xfe0f | 0xe0000..=0xe01ef
    )
}

/// Emoji, Persian and many other scripts need one or two of these after a letter of their own.
fn first_hidden(line: &str) -> Option<char> {
    const BLACK_FLAG: char = '\u{1f3f4}';
    let (mut base, mut run) = (' ', 0);
    line.chars().find(|&character| {
        if !is_invisible(character) {
            (base, run) = (character, 0);
            return false;
        }
        run += 1;
        let is_keycap = character == '\u{fe0f}' && run == 1;
        let is_needed = match character {
            '\u{200c}'..='\u{200f}' | '\u{fe00}'..='\u{fe0f}' | '\u{e0100}'.. => {
                !base.is_ascii() && run <= 2
            }
            '\u{e0000}'.. => base == BLACK_FLAG && run <= 7,
            _ => false,
        };
        !is_needed && !is_keycap
    })
}

/// The text as a model would understand it, with the same lines.
fn plain(text: &str) -> Cow<'_, str> {
    if text.is_ascii() {
        return text.into();
    }
    let shifted = |character, by| char::from_u32(u32::from(character) - by);
    let fold = |character: char| match character {
        '\0'..='\u{7f}' => Some(character),
        '\u{e0020}'..='\u{e007e}' => shifted(character, 0xe0000),
        '\u{ff01}'..='\u{ff5e}' => shifted(character, 0xfee0),
        '\u{2019}' => Some('\''),
        _ if is_invisible(character) => None,
        _ if character.is_whitespace() => Some(' '),
        _ => LOOKALIKES
            .0
            .chars()
            .zip(LOOKALIKES.1.chars())
            .find(|it| it.0 == character)
            .map(|it| it.1)
            .or(Some(character)),
    };
    text.chars().filter_map(fold).collect::<String>().into()
}
