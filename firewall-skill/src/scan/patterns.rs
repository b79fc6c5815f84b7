//! The scanner's regexes. Each ignores letter case and has `^` and `$` at every line. One search takes
//! time that is linear in the text, so whoever asks for all matches bounds their number.

use std::sync::OnceLock;

use regex::bytes::{Captures, Match, Regex, RegexBuilder};

use super::pieces::PIECES;

pub struct Pattern {
    spellings: &'static [&'static str],
    regex: OnceLock<Regex>,
}

impl Pattern {
    /// It matches any of its spellings.
    pub const fn new(spellings: &'static [&'static str]) -> Self {
        Self { spellings, regex: OnceLock::new() }
    }

    fn regex(&self) -> &Regex {
        self.regex.get_or_init(|| {
            let any = |spellings: &[&str]| format!("(?:{})", spellings.join("|"));
            let expand = |source: String, piece: &(_, _)| source.replace(piece.0, &any(piece.1));
            let mut builder = RegexBuilder::new(&PIECES.iter().fold(any(self.spellings), expand));
            builder.unicode(false).case_insensitive(true).multi_line(true);
            builder.build().expect("a test uses each pattern")
        })
    }

    pub fn is_in(&self, text: &str) -> bool {
        self.regex().is_match(text.as_bytes())
    }

    pub fn find_all<'a>(&'a self, text: &'a str) -> impl Iterator<Item = Match<'a>> {
        self.regex().find_iter(text.as_bytes())
    }

    /// Each match, with the first group that took part in it.
    pub fn find_groups<'a>(
        &'a self,
        text: &'a str,
    ) -> impl Iterator<Item = (Match<'a>, Match<'a>)> {
        let split =
            |all: Captures<'a>| Some((all.get_match(), all.iter().skip(1).flatten().next()?));
        self.regex().captures_iter(text.as_bytes()).filter_map(split)
    }

    pub fn replace(&self, text: &str, with: impl Fn(&[u8]) -> Vec<u8>) -> String {
        let replaced = self.regex().replace_all(text.as_bytes(), |it: &Captures<'_>| with(&it[0]));
        String::from_utf8_lossy(&replaced).into_owned()
    }
}

pub fn text(found: Match<'_>) -> String {
    String::from_utf8_lossy(found.as_bytes()).into_owned()
}
