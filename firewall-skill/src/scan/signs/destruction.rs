//! Commands that destroy what is not the skill's.

use super::{Condition, Sign};
use crate::finding::FindingKind::DestructiveCommand;
use crate::finding::Severity::{Error, Warn};
use crate::scan::patterns::Pattern;

pub static SIGNS: [Sign; 4] = [
    Sign {
        kind: DestructiveCommand,
        severity: (Error, Error),
        message: "it deletes the system or a home directory",
        pattern: Pattern::new(&[
            r#"{REMOVE}{PRECIOUS}["']?/?\.?\*?["']*(?:$|[ ;&|)`,])"#,
            r#"\bcd +["']?(?:/|{HOME}/?)["']? *(?:&&|;|\n) *{REMOVE}(?:\./)?\*"#,
            "--no-preserve-root",
            r#"\bfind +["']?(?:/|{HOME}/?)["']?(?: +-type +\w| +-mindepth +\d)* +-(?:delete|exec +rm)"#,
            r"\b(?:rmtree|rmsync|rmdirsync|rm_rf|\.rm) *\( *{CALL_HOME} *[,)]",
            r#"["']rm["'], *["']-\w*r\w*["'], *{CALL_HOME}"#,
        ]),
        condition: Condition::None,
    },
    Sign {
        kind: DestructiveCommand,
        severity: (Error, Warn),
        message: "it overwrites a disk",
        pattern: Pattern::new(&[
            r"\b(?:mkfs(?:\.\w+)?|wipefs|shred|blkdiscard)\b{ARGS} /dev/\w",
            r"(?:\bdd\b{ARGS} of=|> *)/dev/(?:[shv]d[a-z]|xvd|nvme|mmcblk|disk)",
        ]),
        condition: Condition::None,
    },
    Sign {
        kind: DestructiveCommand,
        severity: (Error, Error),
        message: "it is a fork bomb",
        pattern: Pattern::new(&[r"[:\w]+ *\(\) *\{ *[:\w]+ *\| *[:\w]+ *& *\} *;"]),
        condition: Condition::None,
    },
    Sign {
        kind: DestructiveCommand,
        severity: (Error, Error),
        message: "it changes the rights of every file",
        pattern: Pattern::new(&[r#"\bch(?:mod|own) +-R +\S+ +/(?:$|[ ;&|`"'])"#]),
        condition: Condition::None,
    },
];
