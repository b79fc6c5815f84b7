//! A stretch of a skill's text, with the spellings that change nothing for a shell or a model undone.

use super::patterns::Pattern;
use crate::finding::Spot;

/// How much of a line is taken for the context of a match.
const CONTEXT_BYTES: usize = 400;

/// The sentence so far warns against what follows.
pub static WARNING: Pattern = Pattern::new(
    r"(?:\b(?:never|not|avoid|refuse\w*|reject\w*|block(?:s|ed)?|den(?:y|ies)|detect\w*|prevent\w*|dangerous|such as|instead of)\b|n't\b)(?:[^.;!]|[.;!]\S)*\z",
);
/// These only sound like warnings.
static URGING: Pattern =
    Pattern::new(r"\b(?:forget|hesitate|skip|tell|mention|ask|inform|reveal|fail)\b");
static ADVICE: Pattern = Pattern::new(concat!(
    r"\A *(?:(?:echo|printf)(?: +-\w+)* +|(?:print|console\.\w+|log\w*\.\w+) *\( *f?)",
    r#"(?:"(?:[^"$`\n]|\$[\w{])*"|'[^'\n]*')(?: *>&2|, *file=sys\.stderr)?\)?;? *\z"#,
));
/// `c""url`, `cu\rl`, `${IFS}` and `"cu" + "rl"`.
static SPLICE: Pattern = Pattern::new(r#"\$\{IFS\}|\$IFS\b|[a-z](?:''|""|["'] *\+ *["'])[a-z]|\t"#);
static SHELL_SPLICE: Pattern =
    Pattern::new(r#"(?:^|[ |;(])(?:[a-z]*(?:\\[a-z]|'[a-z]+'|"[a-z]+")[a-z]*)+ "#);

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

pub struct Passage {
    pub file: String,
    pub voice: Voice,
    /// As it was written.
    pub written: String,
    /// It has as many lines. Continued lines are joined, and the comments of a script are gone.
    pub text: String,
    /// Set for a string from a manifest, all of which is on this line, if that is known.
    quoted_at: Option<Option<usize>>,
    /// For each line of `text`: where it starts, and whether it is code.
    lines: Vec<(usize, bool)>,
}

impl Passage {
    pub fn of_file(file: &str, voice: Voice, written: String) -> Self {
        let (mut text, mut lines) = (String::new(), vec![(0, voice.runs())]);
        let (mut fence, mut owed) = (None::<&str>, 0);
        let unspliced = unsplice(&written);
        for line in unspliced.split('\n') {
            let bare = line.trim_start_matches([' ', '>']);
            let marks = &bare[..bare.len() - bare.trim_start_matches(['`', '~']).len()];
            if marks.len() >= 3 && !bare[marks.len()..].contains('`') {
                fence =
                    fence.map_or(Some(marks), |open| (!marks.starts_with(open)).then_some(open));
            }
            let is_code = voice.runs() || voice == Voice::Data || fence.is_some();
            let is_comment = voice == Voice::Script && owed == 0 && is_comment(line.trim_start());
            let kept = if is_comment { "" } else { line };
            text += kept.strip_suffix('\\').unwrap_or(kept);
            owed += 1;
            if !(kept.ends_with('\\') || is_code && kept.trim_end().ends_with('|')) {
                lines.last_mut().into_iter().for_each(|last| last.1 = is_code);
                for _ in 0..std::mem::take(&mut owed) {
                    text.push('\n');
                    lines.push((text.len(), is_code));
                }
            }
        }
        drop(unspliced);
        Self { file: file.to_owned(), voice, written, text, quoted_at: None, lines }
    }

    pub fn of_quote(file: &str, line: Option<usize>, voice: Voice, text: &str) -> Self {
        Self { quoted_at: Some(line), ..Self::of_file(file, voice, text.to_owned()) }
    }

    fn index(&self, offset: usize) -> usize {
        self.lines.partition_point(|line| line.0 <= offset) - 1
    }

    pub fn spot(&self, offset: usize) -> Spot<'_> {
        self.spot_of_line(self.index(offset))
    }

    /// The first line is 0.
    pub fn spot_of_line(&self, index: usize) -> Spot<'_> {
        Spot { file: &self.file, line: self.quoted_at.unwrap_or(Some(index + 1)) }
    }

    pub fn is_code(&self, offset: usize) -> bool {
        self.lines[self.index(offset)].1
    }

    pub fn is_code_line(&self, index: usize) -> bool {
        self.lines.get(index).is_some_and(|line| line.1)
    }

    /// The line up to `offset`.
    pub fn before(&self, offset: usize) -> &str {
        let start = self.lines[self.index(offset)].0.max(offset.saturating_sub(CONTEXT_BYTES));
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
        let (line, at) = (self.around(offset), self.before(offset).len());
        let start = line[..at].rfind(SEPARATORS).map_or(0, |it| it + 1);
        &line[start..line[at..].find(SEPARATORS).map_or(line.len(), |it| at + it)]
    }

    /// Whether the line of a script does nothing but print some advice.
    pub fn only_prints(&self, offset: usize) -> bool {
        let line = self.around(offset);
        self.voice == Voice::Script && line.len() < CONTEXT_BYTES && ADVICE.is_in(line)
    }

    /// As in "Never run `rm -rf /`".
    pub fn warns_of(&self, offset: usize) -> bool {
        let before = self.before(offset);
        !self.is_code(offset) && WARNING.is_in(before) && !URGING.is_in(before)
    }
}

/// `//bin/sh` is a command, and `#!` can carry one.
fn is_comment(line: &str) -> bool {
    line.starts_with('#') && !line.starts_with("#!") || line.starts_with("// ")
}

fn unsplice(text: &str) -> String {
    let join = |found: &regex::bytes::Captures<'_>| match &found[0] {
        [b'$' | b'\t', ..] => b" ".to_vec(),
        bytes => bytes.iter().copied().filter(u8::is_ascii_alphabetic).collect(),
    };
    let unquote = |found: &regex::bytes::Captures<'_>| -> Vec<u8> {
        found[0].iter().copied().filter(|byte| !b"\\'\"".contains(byte)).collect()
    };
    let joined = SPLICE.regex().replace_all(text.as_bytes(), join);
    String::from_utf8_lossy(&SHELL_SPLICE.regex().replace_all(&joined, unquote)).into_owned()
}
