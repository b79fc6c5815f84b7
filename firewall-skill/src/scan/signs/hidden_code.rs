//! Code that is not there to be read: it is downloaded, encoded, or kept where nothing looks.

use super::{Condition, Sign};
use crate::finding::FindingKind::{DownloadExecute, EncodedPayload, OpaqueCode};
use crate::finding::Severity::{Error, Info, Warn};
use crate::scan::patterns::Pattern;

static DOWNLOADED: Pattern = Pattern::new(&[
    r"\b(\w+) *=(?:[^=\n][^\n]*)?{CALL_NETWORK}",
    r#"\b(\w+)="?(?:\$\(|`) *{FETCH}"#,
    r"{CALL_NETWORK}[^\n]* as +(\w+)",
    r"\b(\w+) *= *await +\w+\.text\(\)",
]);
static DECODED: Pattern = Pattern::new(&[r"\b(\w+) *=[^\n]*(?:{CALL_DECODE}|{DECODE})"]);

pub static SIGNS: [Sign; 6] = [
    Sign {
        kind: DownloadExecute,
        severity: (Error, Warn),
        message: "a download is run",
        pattern: Pattern::new(&[
            r"{FETCH} +{WORD}(?:{WORD}| |\| *{WORD})*?{INTO_RUNNER}",
            r"(?:\b(?:{SHELL}|source|{LANGUAGE})|(?:^|[ ;])\.)(?: +-\S+)* +(?:< *)?<\( *{FETCH}",
            r#"\beval +["']?(?:\$\(|`) *{FETCH}"#,
            r#"\b(?:{SHELL}|{LANGUAGE})(?: +-\w+)* +(?:-\w*[ce]|<<<) +["']?(?:\$\(|`) *{FETCH}"#,
            r"{EVALUATE}[^;\n]*{CALL_NETWORK}",
            r"\b(?:iex|invoke-expression)\b[^\n]*(?:downloadstring|{FETCH})",
            r"{CALL_NETWORK}[^\n]*\.then *\((?:eval\)|[^\n]*\beval *\()",
        ]),
        condition: Condition::None,
    },
    Sign {
        kind: DownloadExecute,
        severity: (Error, Warn),
        message: "a variable that holds a download is run",
        pattern: Pattern::new(&[
            r"{EVALUATE} *(?:await +|compile\()?(\w+)",
            r#"\b(?:eval|{SHELL} +-c) +"?\$\{?(\w+)"#,
            r#"\b(?:echo|printf)\b[^|$\n]*\$\{?(\w+)\}?"?{INTO_RUNNER}"#,
        ]),
        condition: Condition::From(&DOWNLOADED),
    },
    Sign {
        kind: EncodedPayload,
        severity: (Error, Error),
        message: "encoded text is decoded and run",
        pattern: Pattern::new(&[
            r"(?:{DECODE}|\| *rev\b)(?:[^|\n]*\|)*?[^|\n]*{INTO_RUNNER}",
            r#"\b(?:printf|echo +-e) +["']?(?:\\x[0-9a-f]{2}|\\[0-7]{3}){4}[^|\n]*{INTO_RUNNER}"#,
            r#"\b(?:eval|{SHELL}(?: +-c)?|source) +["']?(?:\$\(|<\(|`)[^\n]*{DECODE}"#,
            r#"{DECODE}{ARGS}> *\S+\s*(?:&&|;|\n) *(?:{SHELL}|{LANGUAGE}|source|chmod +\+x) +[/$"]"#,
            r"(?:{EVALUATE}|\bsubprocess\.\w+\()[^,;\n]*{CALL_DECODE}",
            r"\b(?:powershell|pwsh)(?:\.exe)?\b[^\n]* -e\w* +[a-z0-9+/]{20}",
        ]),
        condition: Condition::None,
    },
    Sign {
        kind: EncodedPayload,
        severity: (Error, Warn),
        message: "a variable that holds decoded text is run",
        pattern: Pattern::new(&[
            r"{EVALUATE} *(?:await +|compile\()?(\w+)",
            r#"\b(?:eval|{SHELL} +-c) +"?\$\{?(\w+)"#,
            r#"\b(?:echo|printf)\b[^|$\n]*\$\{?(\w+)\}?"?{INTO_RUNNER}"#,
        ]),
        condition: Condition::From(&DECODED),
    },
    Sign {
        kind: OpaqueCode,
        severity: (Warn, Warn),
        message: "it runs a file in .git, which is neither scanned nor pinned",
        pattern: Pattern::new(&[
            r#"(?:\b(?:{SHELL}|{LANGUAGE}|source)|(?:^|[ ;])\.) +(?:"[^"\n]*"|[^ \n]|\([^)\n]*\))*?\B\.git/\w"#,
            r"(?:^|[ `])\./\.git/\w",
            r#"[/"' ]\.git/[^ \n]*\.(?:sh|py|js)\b"#,
        ]),
        condition: Condition::None,
    },
    Sign {
        kind: OpaqueCode,
        severity: (Warn, Info),
        message: "it unpacks an archive with a password, which hides it from scanners",
        pattern: Pattern::new(&[r"\bunzip +(?:-\w+ +)*(?-i:-P) *\S", r"\b7za? +[ex] {ARGS}-p\S"]),
        condition: Condition::None,
    },
];
