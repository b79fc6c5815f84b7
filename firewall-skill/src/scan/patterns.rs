//! The scanner's regexes. Each ignores letter case, has `^` and `$` at every line, and runs in time
//! that is linear in the text.

use std::sync::OnceLock;

use regex::bytes::{Match, Regex, RegexBuilder};

/// Pieces that several patterns have. One may use those below it.
const PIECES: [(&str, &str); 12] = [
    (
        "{WRITE_TO}",
        r#"(?:>>?|\btee(?: +-a)?|\b(?:cp|mv|install|ln)(?: +-\S+)* +[^ \n-]{ARGS} ) *["']?"#,
    ),
    // The rest of one command, and the end of one.
    ("{ARGS}", r"[^|;&\n]*"),
    ("{END}", r#" *(?:$|[;&|)'"`#>])"#),
    // What follows a pipe and runs its input.
    (
        "{INTO_RUNNER}",
        r"\|&? *(?:(?:\S*/)?(?:sudo|env|exec|command|nohup)(?: +-\S+| +\w+=\S*)* +)*(?:\S*/)?(?:(?:{SHELL}|iex|invoke-expression)(?:$|[^\w./\\-])|\$\{?SHELL|(?:source|\.) +/dev/stdin|{LANGUAGE}(?: +-(?:$|\W)| *(?:$|[;&)'\x22`])))",
    ),
    ("{SHELL}", r"(?:(?:ba|da|z|k|a|fi|c|tc|pw)?sh|busybox +a?sh)"),
    ("{LANGUAGE}", r"(?:python[0-9.]*|perl|ruby|node|php|deno|bun|osascript)"),
    ("{FETCH}", r"\b(?:curl|wget|aria2c|iwr|irm|invoke-webrequest|invoke-restmethod)\b"),
    (
        "{CALL_NETWORK}",
        r"(?:\burlopen|\burlretrieve|\b(?:requests|httpx|axios|session|https?)\.(?:get|post|put|patch|request)|\bfetch|\bdownloadstring|\bhttps?connection) *\(",
    ),
    (
        "{DECODE}",
        r"(?:\bbase(?:64|32)(?: +-\w+)* +(?:-\w*d\w*|--decode)|\bxxd(?: +-\w+)* +-\w*r\w*|\bopenssl +(?:base64|enc)[^|\n]* -d)",
    ),
    (
        "{CALL_DECODE}",
        r"(?:b(?:64|32|85)decode|base64_decode|decode64|\batob|fromhex|unhexlify|zlib\.decompress|gzinflate|marshal\.loads|codecs\.decode|frombase64string|fromcharcode|buffer\.from *\([^\n]*(?:base64|hex))",
    ),
    (
        "{EVALUATE}",
        r"(?:(?:^|[^.\w])(?:exec|eval|function|iex|invoke-expression)|\bos\.system|\bos\.popen|\bexecsync|\bruninthiscontext|\bsubprocess\.\w+) *\(",
    ),
    ("{HOME}", r"(?:~|\$\{?HOME\}?|/home/[\w$*{}]+|/root|/Users/[\w$*{}]+)"),
];

pub struct Pattern {
    source: &'static str,
    regex: OnceLock<Regex>,
}

impl Pattern {
    pub const fn new(source: &'static str) -> Self {
        Self { source, regex: OnceLock::new() }
    }

    pub fn regex(&self) -> &Regex {
        self.regex.get_or_init(|| {
            let source = PIECES
                .iter()
                .fold(self.source.to_owned(), |it, piece| it.replace(piece.0, piece.1));
            let mut builder = RegexBuilder::new(&source);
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
}

pub fn text(found: Match<'_>) -> String {
    String::from_utf8_lossy(found.as_bytes()).into_owned()
}
