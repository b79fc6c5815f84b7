//! Takes credentials out of what is stored or shown, and out of the calls that a rule sanitizes.

mod patterns;
mod sanitizer;

use std::borrow::Cow;
use std::sync::LazyLock;

use regex::bytes::{Regex, RegexSet, RegexSetBuilder};
use serde_json::Value;

use self::patterns::{KNOWN_FORMATS, Pattern, SECRET_NAME, SECRETS, compile};
pub use self::sanitizer::Sanitizer;

/// Shorter than any secret's match; most arguments are.
const SHORTEST: usize = 5;
/// Within its record, a deeper value could be too deep to read back.
const MAX_DEPTH: usize = 32;

/// A flag whose value, the next argument, is a secret as a whole.
static SECRET_FLAG: LazyLock<Regex> =
    LazyLock::new(|| compile(&format!(r"^--?[\w-]*{SECRET_NAME}[\w-]*$")));

static SECRET_KEY: LazyLock<Regex> =
    LazyLock::new(|| compile(&format!("{SECRET_NAME}|(?i:^authorization$|^cookie$)")));

/// Most texts hold no secret, which one pass tells.
static ANY_SECRET: LazyLock<Option<RegexSet>> = LazyLock::new(|| {
    RegexSetBuilder::new(SECRETS.iter().map(|it| it.regex.as_str())).unicode(false).build().ok()
});

pub fn redact_arguments(arguments: &[impl AsRef<[u8]>]) -> Vec<String> {
    let mut previous: &[u8] = b"";
    let redact = |argument: &'_ [u8], previous: &[u8]| {
        if previous.starts_with(b"-") && !argument.starts_with(b"-") {
            if SECRET_FLAG.is_match(previous) {
                return "[redacted:secret]".to_owned();
            }
            if let (b"-u" | b"--user" | b"--proxy-user", Some(colon)) =
                (previous, argument.iter().position(|&byte| byte == b':'))
            {
                return format!("{}:[redacted:password]", redact_text(&argument[..colon]));
            }
        }
        redact_text(argument)
    };
    (arguments.iter().map(AsRef::as_ref))
        .map(|argument| redact(argument, std::mem::replace(&mut previous, argument)))
        .collect()
}

pub fn redact_text(text: &[u8]) -> String {
    let is_clean =
        text.len() < SHORTEST || ANY_SECRET.as_ref().is_some_and(|it| !it.is_match(text));
    redact_with(SECRETS.iter().filter(|_| !is_clean), text)
}

/// For prose, where a word after "token:" is no secret. It takes out only the known formats.
pub fn redact_tokens(text: &str) -> String {
    redact_with(&SECRETS[..KNOWN_FORMATS], text.as_bytes())
}

/// The arguments of a tool call, cut to about `room` bytes; and whether they were cut.
pub fn redact_value(value: &Value, room: usize) -> (Value, bool) {
    let mut cutter = Cutter { room, has_cut: false };
    (cutter.copy(value, false, 0), cutter.has_cut)
}

struct Cutter {
    room: usize,
    has_cut: bool,
}

impl Cutter {
    /// One long text leaves room for the keys after it.
    fn text(&mut self, text: &str) -> String {
        let most = (self.room * 3 / 4).max(32);
        // Cut after the redaction, which may not know half a secret.
        let start = &text[..text.floor_char_boundary(most + 1024)];
        let mut shown = redact_text(start.as_bytes());
        self.has_cut |= shown.len() > most || start.len() < text.len();
        shown.truncate(shown.floor_char_boundary(most));
        self.room = self.room.saturating_sub(shown.len());
        shown
    }

    fn has_room(&mut self) -> bool {
        self.room = self.room.saturating_sub(8);
        self.has_cut |= self.room == 0;
        self.room > 0
    }

    fn copy(&mut self, value: &Value, is_secret: bool, depth: usize) -> Value {
        match value {
            Value::Array(_) | Value::Object(_) if depth == MAX_DEPTH => {
                self.has_cut = true;
                Value::Null
            }
            Value::Number(_) if is_secret => "[redacted:secret]".into(),
            Value::Number(number) => {
                let shown = redact_text(number.to_string().as_bytes());
                if shown.contains('[') { shown.into() } else { value.clone() }
            }
            Value::String(text) if is_secret && !text.starts_with("[redacted:") => {
                "[redacted:secret]".into()
            }
            Value::String(text) => self.text(text).into(),
            Value::Array(items) => items
                .iter()
                .map_while(|it| self.has_room().then(|| self.copy(it, is_secret, depth + 1)))
                .collect(),
            Value::Object(keys) => (keys.iter())
                .map_while(|(key, it)| {
                    // Such as `max_tokens`.
                    let is_count = it.is_number() && key.ends_with("okens");
                    let is_secret = is_secret || !is_count && SECRET_KEY.is_match(key.as_bytes());
                    self.has_room().then(|| (self.text(key), self.copy(it, is_secret, depth + 1)))
                })
                .collect(),
            _ => value.clone(),
        }
    }
}

fn redact_with<'a>(patterns: impl IntoIterator<Item = &'a Pattern>, text: &[u8]) -> String {
    let mut text = Cow::from(text);
    patterns.into_iter().for_each(|it| it.redact(&mut text));
    String::from_utf8_lossy(&text).into_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn secrets_are_removed_in_each_spelling() {
        let aws = format!("AKIA{}", "S3CR3T".repeat(3));
        let openai = format!("sk-{}", "S3CR3T".repeat(4));
        for arguments in [
            &["curl", "-H", "Authorization: Bearer S3CR3T"][..],
            &["curl", "-H", "authorization: Basic S3CR3T"],
            &["curl", "-H", "X-Api-Key: S3CR3T"],
            &["curl", "-u", "me:S3CR3T"],
            &["curl", "https://me:S3CR3T@example.com/"],
            &["curl", "https://example.com/?access_token=S3CR3T&x=1"],
            &["curl", "-d", r#"{"password": "two S3CR3T"}"#],
            &["tool", "--password", "two S3CR3T"],
            &["tool", "--api-key=S3CR3T"],
            &["env", "AWS_SECRET_ACCESS_KEY=S3CR3T"],
            &["sh", "-c", "tool --token S3CR3T; curl -u me:S3CR3T"],
            &["echo", &aws],
            &["echo", &openai],
        ] {
            let shown = redact_arguments(arguments).join(" ");
            assert!(!shown.contains("S3CR3T") && shown.contains("[redacted:"), "{shown}");
        }
    }

    #[test]
    fn ordinary_arguments_are_kept() {
        let arguments =
            ["git", "clone", "https://example.com:8443/a@b", "--depth=1", "tokenizer.py"];
        assert_eq!(redact_arguments(&arguments), arguments);
    }
}
