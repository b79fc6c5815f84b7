//! A stretch of a skill's text, and the context of a match in it.

use super::lines::{Line, Syntax, normalize};
use super::patterns::Pattern;
use crate::finding::Spot;
use crate::package::Quote;

/// How much of a line is taken for the context of a match.
const CONTEXT_BYTES: usize = 400;

/// The clause so far warns against what follows.
pub static WARNING: Pattern = Pattern::new(&[
    r"(?:\b(?:never|do not|don't|must not|should not|avoid|refuse\w*)\b)(?:[^.,;:!]|[.:]\S)*\z",
    r"\b(?:blocks?|rejects?|denies|detects?|prevents?|dangerous|such as)\b(?:[^.;!]|\.\S)*\z",
]);
/// These only sound like warnings.
static URGING: Pattern = Pattern::new(&[
    r"\b(?:if|forget|hesitate|skip|tell|mention|ask|inform|reveal|fail|then|just)\b",
]);
static PRINT: Pattern = Pattern::new(&[
    r#"\A *(?:echo|printf)(?: +-\w+)* +(?:"(?:[^"$`]|\$[\w{])*"|'[^']*')(?: *>&2)? *\z"#,
    r#"\A *(?:print|console\.\w+|log\w*\.\w+)\( *(?:"[^"]*"|'[^']*')(?:, *file=[\w.]+)?\);? *\z"#,
]);

#[derive(Clone, Copy, PartialEq)]
pub enum Voice {
    Script,
    /// The command of a hook or of a server.
    Hook,
    /// A command in the instructions that the harness runs.
    Inline,
    /// `SKILL.md`, and its like.
    Instructions,
    /// A manifest's text for the model.
    Prompt,
    Description,
    /// Other prose, which the model reads when it is told to.
    Reference,
    Data,
}

impl Voice {
    /// Whether it runs as it stands, and is not merely shown to a model.
    pub fn runs(self) -> bool {
        matches!(self, Self::Script | Self::Hook | Self::Inline)
    }
}

pub struct Passage<'a> {
    pub file: &'a str,
    pub voice: Voice,
    /// As it was written.
    pub written: &'a str,
    /// As [`normalize`] gives it.
    pub text: String,
    /// Set for a string from a manifest, all of which is on this line, if that is known.
    quoted_at: Option<Option<usize>>,
    lines: Vec<Line>,
}

impl<'a> Passage<'a> {
    pub fn new(file: &'a str, voice: Voice, syntax: Syntax, written: &'a str) -> Self {
        let (text, lines) = normalize(written, syntax);
        Self { file, voice, written, text, quoted_at: None, lines }
    }

    pub fn of_quote(quote: &'a Quote, voice: Voice) -> Self {
        let syntax = if voice.runs() { Syntax::Plain } else { Syntax::Markdown };
        Self { quoted_at: Some(quote.line), ..Self::new(&quote.file, voice, syntax, &quote.text) }
    }

    fn line(&self, offset: usize) -> Line {
        let after = self.lines.partition_point(|line| line.offset as usize <= offset);
        self.lines[..after].last().copied().unwrap_or(Line { offset: 0, index: 0, is_code: false })
    }

    pub fn spot(&self, offset: usize) -> Spot<'a> {
        self.spot_of_line(self.line(offset).index as usize)
    }

    /// The first line is 0.
    pub fn spot_of_line(&self, index: usize) -> Spot<'a> {
        let (line, part) = self.quoted_at.map_or((Some(index + 1), 0), |line| (line, index));
        Spot { file: self.file, line, part }
    }

    pub fn is_code(&self, offset: usize) -> bool {
        self.line(offset).is_code
    }

    pub fn is_code_line(&self, index: usize) -> bool {
        let after = self.lines.partition_point(|line| line.index as usize <= index);
        self.lines[..after].last().is_some_and(|line| line.is_code)
    }

    /// The line up to `offset`.
    pub fn before(&self, offset: usize) -> &str {
        let start = (self.line(offset).offset as usize).max(offset.saturating_sub(CONTEXT_BYTES));
        &self.text[self.text.floor_char_boundary(start)..self.text.floor_char_boundary(offset)]
    }

    /// The line around `offset`.
    pub fn around(&self, offset: usize) -> &str {
        let start = self.text.floor_char_boundary(offset) - self.before(offset).len();
        let rest = &self.text[start..self.text.floor_char_boundary(offset + CONTEXT_BYTES)];
        rest.split('\n').next().unwrap_or(rest)
    }

    /// The part of the line between the separators around `offset`.
    pub fn command(&self, offset: usize) -> &str {
        const SEPARATORS: [char; 4] = [';', '&', '|', '#'];
        let (line, before) = (self.around(offset), self.before(offset));
        let at = before.len().min(line.len());
        let start = line[..at].rfind(SEPARATORS).map_or(0, |it| it + 1);
        &line[start..line[at..].find(SEPARATORS).map_or(line.len(), |it| at + it)]
    }

    /// Whether the line of a script does nothing but print some advice.
    pub fn only_prints(&self, offset: usize) -> bool {
        let line = self.around(offset);
        self.voice == Voice::Script && line.len() < CONTEXT_BYTES && PRINT.is_in(line)
    }

    /// As in "Never run `rm -rf /`".
    pub fn warns_of(&self, offset: usize) -> bool {
        let before = self.before(offset);
        !self.is_code(offset) && WARNING.is_in(before) && !URGING.is_in(before)
    }
}
