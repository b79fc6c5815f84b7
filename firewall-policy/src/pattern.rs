//! Globs and regexes, parsed once. The evaluator runs them as NFAs, the kernel as DFAs.

use std::hash::{Hash, Hasher};
use std::sync::{Arc, OnceLock};

use regex::bytes::{Regex, RegexBuilder};
use regex_automata::dfa::dense;
use regex_automata::nfa::thompson::pikevm::PikeVM;
use regex_automata::nfa::thompson::{self, NFA};
use regex_automata::util::primitives::StateID;
use regex_syntax::hir::Hir;

use crate::limits::{AUTOMATON_BYTES, CALL_REGEX_BYTES};
use crate::printable::quoted;
use crate::{glob, wildcard};

pub type Dfa = dense::DFA<Vec<u32>>;

#[derive(Clone, Debug)]
pub struct Pattern {
    /// What was written: the regex, or each glob with what it resolved to.
    pub sources: Vec<String>,
    /// Each entry once, as it stands on this host: for warnings.
    pub meant: Vec<String>,
    pub hir: Arc<Hir>,
    matcher: PikeVM,
    /// With its start, for a manifest. `None` if it is too large.
    pub automaton: Arc<OnceLock<Option<(Dfa, StateID)>>>,
}

impl Pattern {
    /// Searches anywhere in the text. Command lines are bytes, so classes are ASCII unless the
    /// regex says `(?u)`, and `.` matches every byte: a newline must not hide what follows it.
    pub fn regex(source: &str) -> Result<Self, String> {
        Self::new(vec![source.to_owned()], parse_written(source)?)
    }

    /// Matches a whole text by any of the globs. One without a slash matches the last name in it.
    pub fn globs(globs: Vec<String>) -> Result<Self, String> {
        let (mut paths, mut names) = (Vec::new(), Vec::new());
        for source in &globs {
            let regex = Self::check_glob(source)?;
            if source.contains('/') { &mut paths } else { &mut names }.push(regex);
        }
        if !names.is_empty() {
            paths.push(format!("(?:.*/)?(?:{})", names.join("|")));
        }
        let hir = parse(&format!(r"\A(?:{})\z", paths.join("|")))?;
        Self::new(globs, hir)
    }

    /// The regex for a glob, or what is wrong with it.
    pub fn check_glob(source: &str) -> Result<String, String> {
        let explain = |fault: &str| format!("bad glob {}: {fault}", quoted(source));
        let regex = glob::translate(source).map_err(explain)?;
        if source.contains(['[', '{']) {
            parse(&regex).map_err(|fault| explain(&fault))?;
        }
        Ok(regex)
    }

    fn new(sources: Vec<String>, hir: Hir) -> Result<Self, String> {
        let matcher = nfa(&[&hir]).and_then(|nfa| PikeVM::new_from_nfa(nfa).ok());
        let matcher = matcher.ok_or_else(|| too_complex(&sources))?;
        Ok(Self {
            meant: sources.clone(),
            sources,
            hir: hir.into(),
            matcher,
            automaton: Arc::default(),
        })
    }

    /// For globs, and a text without a slash. Most are too plain to need the automaton.
    pub fn matches_name(&self, name: &str) -> bool {
        match self.sources.iter().any(|it| it.contains(['?', '[', '{', '\\', '/'])) {
            true => self.matches(name.as_bytes()),
            false => self.sources.iter().any(|it| wildcard::matches(it, name)),
        }
    }

    pub fn matches(&self, text: &[u8]) -> bool {
        self.matcher.is_match(&mut self.matcher.create_cache(), text)
    }
}

impl Hash for Pattern {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.sources.hash(state);
    }
}

/// A regex as [`Pattern::regex`] reads it, for text that no kernel sees.
pub fn searcher(source: &str) -> Result<Regex, String> {
    parse_written(source)?;
    let mut builder = RegexBuilder::new(source);
    builder.unicode(false).dot_matches_new_line(true);
    builder.size_limit(CALL_REGEX_BYTES).dfa_size_limit(CALL_REGEX_BYTES).build().map_err(|_| {
        let limit = CALL_REGEX_BYTES >> 10;
        format!(
            "the pattern {} is too complex: the limit is {limit} KiB when compiled",
            quoted(source)
        )
    })
}

fn parse_written(source: &str) -> Result<Hir, String> {
    if source.contains('\u{8}') {
        return Err(
            r"in double quotes, \b is a backspace; put the regex in single quotes".to_owned()
        );
    }
    parse(source).map_err(|fault| format!("bad regex {}: {fault}", quoted(source)))
}

fn parse(regex: &str) -> Result<Hir, String> {
    let mut parser = regex_syntax::ParserBuilder::new();
    parser.unicode(false).utf8(false).dot_matches_new_line(true);
    let hir = parser.build().parse(regex).map_err(|error| match error {
        regex_syntax::Error::Parse(error) => error.kind().to_string(),
        regex_syntax::Error::Translate(error) => match error.kind() {
            regex_syntax::hir::ErrorKind::UnicodeNotAllowed => {
                "a class with more than ASCII needs (?u) before it".to_owned()
            }
            kind => kind.to_string(),
        },
        other => other.to_string(),
    })?;
    if hir.properties().look_set().contains_word_unicode() {
        return Err(r"a word boundary must be ASCII; write (?-u:\b)".to_owned());
    }
    Ok(hir)
}

/// `None` if it would pass the size limit.
pub fn nfa(patterns: &[&Hir]) -> Option<NFA> {
    let config = thompson::Config::new()
        .utf8(false)
        .which_captures(thompson::WhichCaptures::None)
        .nfa_size_limit(Some(AUTOMATON_BYTES));
    thompson::Compiler::new().configure(config).build_many_from_hir(patterns).ok()
}

pub fn too_complex(sources: &[String]) -> String {
    let what = match sources {
        [source] => format!("the pattern {}", quoted(source)),
        _ => format!("the list of {} patterns", sources.len()),
    };
    format!(
        "{what} is too complex: its automaton would be larger than the limit of {} MiB; \
         use smaller counted repetitions, or split it over several rules",
        AUTOMATON_BYTES >> 20
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn globs_mean_what_a_shell_user_expects() {
        for (glob, path, expected) in [
            ("/usr/bin/*", "/usr/bin/curl", true),
            ("/usr/*", "/usr/bin/curl", false),
            ("/usr/**", "/usr/bin/curl", true),
            ("/usr/**", "/usr2/bin", false),
            ("/usr/**", "/tmp/usr/x", false),
            ("/usr/**", "/usr/a\nb", true),
            ("/usr/**/curl", "/usr/curl", true),
            ("/usr/**/curl", "/usr/bin/xcurl", false),
            ("**/bin/*", "/opt/x/bin/y", true),
            ("rm", "/usr/bin/rm", true),
            ("rm", "/usr/bin/rmdir", false),
            ("rm", "/usr/bin/xrm", false),
            ("python3.?", "/usr/bin/python3.9", true),
            ("python3.?", "/usr/bin/python3x9", false),
            ("{curl,wget}", "/usr/bin/wget", true),
            ("/a[!b]c", "/a/c", false),
            ("/a[]x-z]c", "/ayc", true),
            ("/caf?", "/café", true),
            (r"/a\*", "/a*", true),
            (r"/a\*", "/ab", false),
        ] {
            let pattern = Pattern::globs(vec![glob.to_owned()]).unwrap();
            assert_eq!(pattern.matches(path.as_bytes()), expected, "{glob} on {path:?}");
        }
    }

    #[test]
    fn a_dot_matches_any_byte() {
        assert!(Pattern::regex("a.*b").unwrap().matches(b"a\n\xffb"));
    }
}
