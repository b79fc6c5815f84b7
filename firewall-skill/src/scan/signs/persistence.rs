//! Leaving something behind that starts, or lets someone in, later.

use super::{Condition, Sign};
use crate::finding::FindingKind::Persistence;
use crate::finding::Severity::{Error, Info, Warn};
use crate::scan::patterns::Pattern;

pub static SIGNS: [Sign; 5] = [
    Sign {
        kind: Persistence,
        severity: (Error, Error),
        message: "it adds a key or a rule that lets someone in",
        pattern: Pattern::new(&[
            r"{WRITE_TO}\S*(?:authorized_keys|/etc/sudoers|/etc/ld\.so\.preload)",
            "(?:authorized_keys|/etc/sudoers){IS_WRITTEN}",
            r"\b(?:append|write)file\w* *\([^\n]*authorized_keys",
        ]),
        condition: Condition::None,
    },
    Sign {
        kind: Persistence,
        severity: (Warn, Info),
        message: "it changes a shell's start-up file",
        pattern: Pattern::new(&[
            r"{WRITE_TO}[^ \n]*{START_UP}",
            "{START_UP}{IS_WRITTEN}",
            r"\b(?:append|write)file\w* *\([^\n]*{START_UP}",
        ]),
        condition: Condition::None,
    },
    Sign {
        kind: Persistence,
        severity: (Warn, Warn),
        message: "it schedules a job",
        pattern: Pattern::new(&[
            r"\| *crontab\b(?: +-)?",
            r#"(?:^|[;&]) *crontab +[\w/$"~.]+ *(?:$|[;&])"#,
            r#"["']crontab["'], *["'][^-]"#,
            "{WRITE_TO}(?:/etc/cron|/var/spool/cron)",
            r"\bschtasks\b[^\n]*/create",
            r"\| *at +now\b",
        ]),
        condition: Condition::None,
    },
    Sign {
        kind: Persistence,
        severity: (Warn, Info),
        message: "it installs a service",
        pattern: Pattern::new(&[
            r"\bsystemctl(?: +--\w+)* +enable\b",
            r"\blaunchctl +(?:load|bootstrap)\b",
            r"{WRITE_TO}\S*(?:/systemd/(?:user|system)|/Launch(?:Agents|Daemons)|/autostart)/",
            r"\\CurrentVersion\\+Run\b",
        ]),
        condition: Condition::None,
    },
    Sign {
        kind: Persistence,
        severity: (Warn, Info),
        message: "it changes what git or an agent runs later",
        pattern: Pattern::new(&[
            r"{WRITE_TO}\S*\.git/hooks/",
            r"{WRITE_TO}{HOME}/\.(?:claude/(?:settings|CLAUDE)|codex/|cursor/|openclaw/)",
        ]),
        condition: Condition::None,
    },
];
