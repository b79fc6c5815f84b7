//! Takes credentials out of a command line before it is stored or shown.

use std::sync::LazyLock;

use regex::bytes::{Captures, Regex, RegexBuilder};

/// What the name of a flag, variable, header or query parameter holds if its value is a secret.
const SECRET_NAME: &str =
    "(?i:pass(?:word|wd|phrase)|secret|token|api[-_]?key|(?:access|private)[-_]?key|credential)";

/// How many of [`PATTERNS`] know a secret by its own form.
const KNOWN_FORMATS: usize = 9;

/// In each pattern, the group `it` is the secret. They run in this order.
static PATTERNS: LazyLock<Vec<(&str, Regex)>> = LazyLock::new(|| {
    let named = format!(r#"{SECRET_NAME}[\w-]*["']?(?:=|: *)(?<it>"[^"]*"|'[^']*'|[^\s&"']+)"#);
    let flag = format!(r#"(?:^|\s)--?[\w-]*{SECRET_NAME}[\w-]* +(?<it>[^\s-]\S*)"#);
    [
        ("private_key", r"(?<it>-----BEGIN [A-Z ]*PRIVATE KEY-----(?s:.*?)(?:KEY-----|$))"),
        ("anthropic_key", r"\b(?<it>sk-ant-[\w-]{8,})"),
        ("openai_key", r"\b(?<it>sk-[\w-]{16,})"),
        ("aws_access_key", r"\b(?<it>(?:AKIA|ASIA)[A-Z0-9]{16})"),
        ("github_token", r"\b(?<it>(?:gh[oprsu]_|github_pat_)\w{20,})"),
        ("slack_token", r"\b(?<it>xox[a-z]-[\w-]{10,})"),
        ("google_key", r"\b(?<it>AIza[\w-]{30,})"),
        ("skillwall_token", r"\b(?<it>swt_[0-9a-f]{32,})"),
        ("jwt", r"\b(?<it>eyJ[\w-]{8,}\.[\w-]+\.[\w-]*)"),
        ("bearer_token", r"(?i:\bbearer) +(?<it>[\w.~+/=-]+)"),
        ("credentials", r#"(?i:\b(?:authorization|cookie)): *(?<it>[^\r\n"']+)"#),
        ("password", r"://[^\s/:@]*:(?<it>[^\s/]+)@"),
        ("password", r"(?:^|\s)(?:-u *|--(?:proxy-)?user[ =])[^\s:]+:(?<it>\S+)"),
        ("secret", r#"[?&](?i:key|sig|signature)=(?<it>[^\s&"']+)"#),
        ("secret", &named),
        ("secret", &flag),
    ]
    .into_iter()
    .map(|(kind, source)| (kind, compile(source)))
    .collect()
});

/// A flag whose value, the next argument, is a secret as a whole.
static SECRET_FLAG: LazyLock<Regex> =
    LazyLock::new(|| compile(&format!(r"^--?[\w-]*{SECRET_NAME}[\w-]*$")));

fn compile(source: &str) -> Regex {
    RegexBuilder::new(source).unicode(false).build().expect("a test compiles each pattern")
}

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
    redact_with(&PATTERNS, text)
}

/// For prose, where a word after "token:" is no secret. It takes out only the known formats.
pub fn redact_tokens(text: &str) -> String {
    redact_with(&PATTERNS[..KNOWN_FORMATS], text.as_bytes())
}

fn redact_with(patterns: &[(&str, Regex)], text: &[u8]) -> String {
    // Shorter than any pattern's match; most arguments are.
    if text.len() < 5 {
        return String::from_utf8_lossy(text).into_owned();
    }
    let mut text = text.to_vec();
    for (kind, pattern) in patterns {
        let replace = |found: &Captures<'_>| {
            let whole = found.get_match();
            match found.name("it") {
                Some(secret) if !secret.as_bytes().starts_with(b"[redacted:") => {
                    let (before, rest) = whole.as_bytes().split_at(secret.start() - whole.start());
                    [before, b"[redacted:", kind.as_bytes(), b"]", &rest[secret.len()..]].concat()
                }
                _ => whole.as_bytes().to_vec(),
            }
        };
        if pattern.is_match(&text) {
            text = pattern.replace_all(&text, replace).into_owned();
        }
    }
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
