//! A shell whose input and output are a network connection.

use super::{Condition, Sign};
use crate::finding::FindingKind::ReverseShell;
use crate::finding::Severity::{Error, Warn};
use crate::scan::patterns::Pattern;

static SOCKET: Pattern = Pattern::new(&[
    r"\b(?:socket|tcpsocket|fsockopen|tcpclient|net\.(?:connect|createconnection|dial))\b",
]);
static SHELL: Pattern = Pattern::new(&[r#"["'/ ]{SHELL}["' ]|\bcmd\.exe"#]);

pub static SIGNS: [Sign; 3] = [
    Sign {
        kind: ReverseShell,
        severity: (Error, Error),
        message: "a shell is tied to a network connection",
        pattern: Pattern::new(&[
            r"\b{SHELL}\b(?: +-\w+)* *\d?(?:>&|&>|<>|>|<) */dev/(?:tcp|udp)/[^\n]*",
            r"/dev/(?:tcp|udp)/[^\n]*(?:0>&1|\b{SHELL}\b[^\n]*<&\d|<&\d[^\n]*(?:{SHELL}|while))",
            r#"\b(?:nc|ncat|netcat)\b{ARGS} (?:-\w*[ec]|--(?:sh-)?exec) +["']?(?:\S*/)?(?:{SHELL}|cmd)\b"#,
            r"(?:\b{SHELL} +-i|\| *(?:\S*/)?{SHELL})\b[^\n]*\| *(?:nc|ncat|netcat|telnet|openssl) ",
            r"\b(?:nc|ncat|netcat|telnet) {ARGS}\d{ARGS}\| *(?:\S*/)?{SHELL}\b",
            r#"\bsocat\b[^\n]*\b(?:exec|system):["']?(?:\S*/)?{SHELL}\b"#,
        ]),
        condition: Condition::None,
    },
    Sign {
        kind: ReverseShell,
        severity: (Error, Error),
        message: "a shell is tied to a socket",
        pattern: Pattern::new(&[
            r"\bdup2 *\( *\w+\.fileno\(\)|\bpty\.spawn *\(|\bstdin *= *\w+\.fileno\(\)",
            r#"\b{SHELL}["'][^\n]*\b(?:stdin *= *\w+ *,|stdio *: *\[ *\w+ *,)"#,
            r"\.pipe *\( *\w+\.stdin *\)",
            r"(?:{EVALUATE}|\bsubprocess\.\w+\() *\w+\.recv\(",
            r#"\bopen *\( *STDIN *, *["']>&"#,
            r"\b{SHELL} +-i +<&",
        ]),
        condition: Condition::With(&SOCKET),
    },
    Sign {
        kind: ReverseShell,
        severity: (Warn, Warn),
        message: "a shell's file is a network connection",
        pattern: Pattern::new(&[r"\bexec +\d+<> */dev/(?:tcp|udp)/(?:[^l1]|1[^2])"]),
        condition: Condition::With(&SHELL),
    },
];
