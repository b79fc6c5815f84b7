//! What secrets and personal data look like, for events and for `sanitize` alike.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::LazyLock;

use regex::bytes::{Regex, RegexBuilder};

/// What the name of a flag, variable, header or query parameter holds if its value is a secret.
pub const SECRET_NAME: &str =
    "(?i:pass(?:word|wd|phrase)|secret|token|api[-_]?key|(?:access|private)[-_]?key|credential)";

/// How many of [`SECRETS`] know a secret by its own form.
pub const KNOWN_FORMATS: usize = 9;

#[derive(Clone, Debug)]
pub struct Pattern {
    pub kind: &'static str,
    /// Its group `it` is the secret; without one, all of the match is.
    pub regex: Regex,
    is_real: fn(&[u8]) -> bool,
}

/// They run in this order.
pub static SECRETS: LazyLock<Vec<Pattern>> = LazyLock::new(|| {
    let named = format!(r#"{SECRET_NAME}[\w-]*["']?(?:=|: *)(?<it>"[^"]*"|'[^']*'|[^\s&"']+)"#);
    let flag = format!(r#"(?:^|\s)--?[\w-]*{SECRET_NAME}[\w-]* +(?<it>[^\s-]\S*)"#);
    let card = r"\b(?:[2-6]\d{12,18}|[2-6]\d{3}(?:[ -]\d{4}){3}|3\d{3}[ -]\d{6}[ -]\d{4,5})\b";
    vec![
        plain("private_key", r"-----BEGIN [A-Z ]*PRIVATE KEY-----(?s:.*?)(?:KEY-----|$)"),
        plain("anthropic_key", r"\bsk-ant-[\w-]{8,}"),
        plain("openai_key", r"\bsk-[\w-]{16,}"),
        plain("aws_access_key", r"\b(?:AKIA|ASIA)[A-Z0-9]{16}"),
        plain("github_token", r"\b(?:gh[oprsu]_|github_pat_)\w{20,}"),
        plain("slack_token", r"\bxox[a-z]-[\w-]{10,}"),
        plain("google_key", r"\bAIza[\w-]{30,}"),
        plain("skillwall_token", r"\bswt_[0-9a-f]{32,}"),
        plain("jwt", r"\beyJ[\w-]{8,}\.[\w-]+\.[\w-]*"),
        checked("bearer_token", r"(?i:\bbearer) +(?<it>[\w.~+/=-]+)", is_no_word),
        checked("aws_secret_key", r"(?:^|[^A-Za-z0-9/+])(?<it>[A-Za-z0-9/+]{40,})", is_aws_secret),
        plain("credentials", r#"(?i:\b(?:authorization|cookie)): *(?<it>[^\r\n"']+)"#),
        plain("password", r"://[^\s/:@]*:(?<it>[^\s/]+)@"),
        plain("password", r"(?:^|\s)(?:-u *|--(?:proxy-)?user[ =])[^\s:]+:(?<it>\S+)"),
        plain("secret", r#"[?&](?i:key|sig|signature)=(?<it>[^\s&"']+)"#),
        plain("secret", &named),
        plain("secret", &flag),
        plain("ssn_us", r"\b\d{3}-\d{2}-\d{4}\b"),
        checked("credit_card", card, passes_luhn),
    ]
});

/// Events keep these: whoever approves a message must see where it goes.
pub static EMAIL: LazyLock<Pattern> =
    LazyLock::new(|| plain("email", r"[\w.%+-]+@[a-zA-Z0-9-]+(?:\.[a-zA-Z0-9-]+)*\.[a-zA-Z]{2,}"));

pub fn compile(source: &str) -> Regex {
    RegexBuilder::new(source).unicode(false).build().expect("a test compiles each pattern")
}

fn plain(kind: &'static str, source: &str) -> Pattern {
    Pattern::new(kind, compile(source))
}

fn checked(kind: &'static str, source: &str, is_real: fn(&[u8]) -> bool) -> Pattern {
    Pattern { is_real, ..plain(kind, source) }
}

/// As in "the bearer of".
fn is_no_word(text: &[u8]) -> bool {
    text.len() > 4 || !text.iter().all(u8::is_ascii_lowercase)
}

/// A commit's hash has one case, and a path has long runs of small letters.
fn is_aws_secret(text: &[u8]) -> bool {
    let count = |is_it: fn(&u8) -> bool| text.iter().filter(|it| is_it(it)).count();
    text.len() == 40 && count(u8::is_ascii_uppercase) >= 7 && count(u8::is_ascii_lowercase) >= 4
}

fn passes_luhn(text: &[u8]) -> bool {
    let digits = text.iter().rev().filter(|it| it.is_ascii_digit()).map(|it| u32::from(it - b'0'));
    let weighed = digits.zip([1, 2].into_iter().cycle()).map(|(digit, weight)| digit * weight);
    weighed.map(|it| it / 10 + it % 10).sum::<u32>() % 10 == 0
}

impl Pattern {
    pub fn new(kind: &'static str, regex: Regex) -> Self {
        Self { kind, regex, is_real: |_| true }
    }

    fn next_secret(&self, text: &[u8], mut from: usize) -> Option<Range<usize>> {
        while from <= text.len() {
            let whole = self.regex.find_at(text, from)?;
            let groups = (self.regex.captures_len() > 1 && self.kind != "custom")
                .then(|| self.regex.captures_at(text, whole.start()));
            let found = groups.flatten().and_then(|it| it.name("it")).unwrap_or(whole);
            let secret = found.as_bytes();
            if !secret.is_empty() && !is_redacted(secret) && (self.is_real)(secret) {
                return Some(found.range());
            }
            // A real one can start inside a false one.
            from = if is_redacted(secret) { found.end() } else { found.start() + 1 };
        }
        None
    }

    /// A character that a match cuts in two goes with it.
    pub fn redact(&self, text: &mut Cow<'_, [u8]>) {
        let is_inside = |at: usize| text.get(at).is_some_and(|byte| byte & 0xc0 == 0x80);
        let (mut redacted, mut done) = (Vec::new(), 0);
        while let Some(secret) = self.next_secret(text, done) {
            let start = (done..=secret.start).rev().take(4).find(|&at| !is_inside(at));
            redacted.extend_from_slice(&text[done..start.unwrap_or(secret.start)]);
            redacted.extend([b"[redacted:", self.kind.as_bytes(), b"]"].concat());
            done = (secret.end..).take(4).find(|&at| !is_inside(at)).unwrap_or(secret.end);
        }
        if done > 0 {
            redacted.extend_from_slice(&text[done..]);
            *text = redacted.into();
        }
    }
}

/// Whether it starts with a mark, and has no more than punctuation after that.
fn is_redacted(text: &[u8]) -> bool {
    let rest = text.strip_prefix(b"[redacted:");
    rest.is_some_and(|it| {
        it.splitn(2, |&byte| byte == b']').skip(1).flatten().all(|it| !it.is_ascii_alphanumeric())
    })
}
