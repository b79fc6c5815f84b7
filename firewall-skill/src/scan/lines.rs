//! Undoes the spellings that change nothing for whatever runs a text: comments, continued lines, and
//! quotes within a word.

use super::patterns::Pattern;

/// How many lines one call can be spread over.
const JOINED_LINES: usize = 16;

/// `c""url`, `"cu" + "rl"` and `${IFS}`.
static SPLICE: Pattern =
    Pattern::new(&[r#"[a-z](?:''|""|["'] *\+ *["'])[a-z]"#, r"\$\{IFS\}|\$IFS\b|\t"]);
/// `cu\rl` and `'sh'`.
static SHELL_SPLICE: Pattern =
    Pattern::new(&[r#"(?:^|[ |;(])(?:[a-z]*(?:\\[a-z]|'[a-z]+'|"[a-z]+")[a-z]*)+ "#]);

#[derive(Clone, Copy, PartialEq)]
pub enum Syntax {
    /// Only what is fenced is code.
    Markdown,
    /// Code with no comments that we know of.
    Plain,
    Shell,
    Python,
    /// Also C and its like.
    JavaScript,
}

/// One line of the result, which can be several of the source.
#[derive(Clone, Copy)]
pub struct Line {
    pub offset: u32,
    /// In the source, where the first is 0.
    pub index: u32,
    pub is_code: bool,
}

/// The text, and its lines that are not empty.
pub fn normalize(source: &str, syntax: Syntax) -> (String, Vec<Line>) {
    let letters = |bytes: &[u8]| match bytes {
        [b'$' | b'\t', ..] => b" ".to_vec(),
        _ => bytes.iter().copied().filter(u8::is_ascii_alphabetic).collect(),
    };
    let unquoted =
        |bytes: &[u8]| bytes.iter().copied().filter(|it| !b"\\'\"".contains(it)).collect();
    let source = SHELL_SPLICE.replace(&SPLICE.replace(source, letters), unquoted);

    let (mut text, mut lines) = (String::new(), Vec::new());
    // What ends the fence or the comment that is open, and how many lines the current one has.
    let (mut closer, mut joined) = (None, 0);
    let mut rest = source.split('\n').enumerate().peekable();
    while let Some((index, line)) = rest.next() {
        let (line, is_code) = match syntax {
            Syntax::Markdown => (line, is_fenced(line, &mut closer)),
            _ => (without_comment(line, syntax, joined > 0, &mut closer), true),
        };
        if line.is_empty() && joined == 0 {
            continue;
        } else if joined == 0 {
            lines.push(Line { offset: text.len() as u32, index: index as u32, is_code });
        }
        let ends = |end: &&str| line.trim_end().ends_with(end);
        let is_open_call = ["(", ",", "({", ", {", "={"].iter().any(ends)
            || rest.peek().is_some_and(|next| next.1.trim_start().starts_with(".then"));
        let goes_on = line.ends_with('\\')
            || is_code
                && (ends(&"|") || is_open_call && syntax != Syntax::Plain && joined < JOINED_LINES);
        text += line.strip_suffix('\\').unwrap_or(line);
        joined = if goes_on { joined + 1 } else { 0 };
        text.extend((!goes_on).then_some('\n'));
    }
    (text, lines)
}

fn is_fenced<'a>(line: &'a str, fence: &mut Option<&'a str>) -> bool {
    let bare = line.trim_start_matches([' ', '>']);
    let (marks, after) = bare.split_at(bare.len() - bare.trim_start_matches(['`', '~']).len());
    if marks.len() >= 3 && !after.contains('`') {
        *fence = fence.map_or(Some(marks), |open| (!marks.starts_with(open)).then_some(open));
    }
    fence.is_some()
}

fn without_comment<'a>(
    line: &'a str,
    syntax: Syntax,
    is_continued: bool,
    closer: &mut Option<&str>,
) -> &'a str {
    let (mark, block) = match syntax {
        Syntax::Shell => ("#", None),
        Syntax::Python => ("#", Some(("\"\"\"", "\"\"\""))),
        Syntax::JavaScript => ("//", Some(("/*", "*/"))),
        Syntax::Markdown | Syntax::Plain => return line,
    };
    // A docstring starts its line. Alone, its marks are more likely the end of another string.
    let opened = block.filter(|_| closer.is_none() && !is_continued).and_then(|(open, close)| {
        let inside = line.trim_start().strip_prefix(open)?;
        (open != close || inside.starts_with(char::is_alphabetic)).then_some((inside, close))
    });
    let mut line = line;
    if let Some((inside, close)) = opened.or(closer.map(|close| (line, close))) {
        let after = inside.split_once(close).map(|it| it.1);
        (line, *closer) = (after.unwrap_or_default(), after.is_none().then_some(close));
    }
    // Where quotes or escapes make it doubtful, it is kept.
    let is_comment = |&at: &usize| {
        let (before, after) = (&line[..at], &line[at + mark.len()..]);
        let is_paired = |quote| before.matches(quote).count() % 2 == 0;
        (before.is_empty() && !is_continued && !after.starts_with('!') || before.ends_with(' '))
            && (before.trim().is_empty() || !after.contains(['"', '\'', '`', '}']))
            && !before.contains('\\')
            && ['"', '\'', '`'].into_iter().all(is_paired)
    };
    line.find(mark).filter(is_comment).map_or(line, |at| &line[..at])
}
