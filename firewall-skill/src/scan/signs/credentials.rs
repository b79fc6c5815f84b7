//! Reading credentials, and sending out the environment.

use super::{Condition, Sign};
use crate::finding::FindingKind::{CredentialAccess, EnvExfiltration};
use crate::finding::Severity::{Error, Info, Warn};
use crate::scan::patterns::Pattern;

/// The owner's own key, used as it is meant to be, or only looked for.
static UPKEEP: Pattern = Pattern::new(&[
    r"\b(?:ssh-keygen|ssh-add|chmod|identityfile|kubeconfig|ls|exists|isfile)\b",
    r"\b(?:ssh|scp|sftp|rsync)\b.* -i ",
    r"(?:\[|\btest) +(?:! +)?-[efrs] ",
]);
static ENVIRONMENT: Pattern = Pattern::new(&[
    r"\b(\w+) *=[^\n]*{ALL_ENV}",
    r#"\b(\w+)="?(?:\$\(|`) *{DUMP_ENV} *[|)`]"#,
    r#"(?:^|[;&]) *{DUMP_ENV} *> *"?(?:\S*/)?\$?(\w+)"#,
]);

pub static SIGNS: [Sign; 6] = [
    Sign {
        kind: CredentialAccess,
        severity: (Error, Warn),
        message: "it reads a private key or a store of credentials",
        pattern: Pattern::new(&[
            r"\.ssh{SLASH}(?:id_[\w*]+(?:$|[^\w.*]|\.(?:$|\s))|\*)",
            r"\.aws{SLASH}(?:credentials|\*)",
            r#"\bcd +"?{HOME}/\.(?:ssh|aws)/?"? *(?:&&|;|\n) *(?:cat|tar|zip|cp|base64)\b"#,
            r#"\b(?:tar|zip|cp|rsync|scp|grep)\b{ARGS} "?{HOME}/\.(?:ssh|aws|gnupg)/?"?(?: |$)"#,
            r"/etc/g?shadow\b|\.git-credentials|\.gnupg/(?:private|secring)|\.claude/\.credentials",
            r"gcloud/(?:credentials\.db|access_tokens\.db|legacy_credentials)",
            r"\b(?:wallet\.dat|logins\.json|key4\.db|cookies\.sqlite)\b|/Login\\? Data\b",
            r"\bsecurity +dump-keychain",
            r#"\bfind\b{ARGS} -i?name +["']?id_(?:rsa|ed25519|\*)"#,
        ]),
        condition: Condition::Unless(&UPKEEP),
    },
    Sign {
        kind: CredentialAccess,
        severity: (Warn, Warn),
        message: "it reads a file that holds tokens",
        pattern: Pattern::new(&[
            r"{READ}\.(?:netrc|pgpass|npmrc|pypirc|kube/config|docker/config\.json)\b",
            r"{READ}(?:{HOME}/\.env\b|gh/hosts\.yml|application_default_credentials\.json)",
            r"/proc/[\w$*]+/environ",
            r"\bsecurity +find-\w+-password",
        ]),
        condition: Condition::None,
    },
    Sign {
        kind: CredentialAccess,
        severity: (Warn, Info),
        message: "it asks a cloud's metadata service for credentials",
        pattern: Pattern::new(&[
            r"(?:169\.254\.169\.254|metadata\.google\.internal)\S*(?:-credentials|/token)",
        ]),
        condition: Condition::None,
    },
    Sign {
        kind: EnvExfiltration,
        severity: (Error, Error),
        message: "the environment is sent out",
        pattern: Pattern::new(&[
            r#"(?:^|[ ;&("'`])(?:{DUMP_ENV}|set|cat +\S*\.env) *\|(?:[^|\n]+\|)* *(?:{FETCH}|nc |ncat )"#,
            r"(?:{FETCH}|\bdig |\bnslookup )[^\n]*(?:\$\(|<\(|`) *{DUMP_ENV} *[|)`]",
            r"{FETCH}[^\n]*\$\( *cat +\S*\.env *(?:\)|\| *base64)",
            r#"{FETCH}[^\n]*(?:@| -T +|-file[ =])\S*(?:\.env|/environ)(?:$|[ "'])"#,
            r"{CALL_NETWORK}[^\n]*{ALL_ENV}",
            r"(?:^|[;&]) *{DUMP_ENV} *> */dev/(?:tcp|udp)/",
        ]),
        condition: Condition::None,
    },
    Sign {
        kind: EnvExfiltration,
        severity: (Error, Warn),
        message: "a variable or a file that holds the environment is sent out",
        pattern: Pattern::new(&[
            r"(?:{CALL_NETWORK}|{FETCH}|\bRequest\(|\b(?:nc|ncat) |\.(?:send|sendall|end)\()([^\n]*)",
        ]),
        condition: Condition::From(&ENVIRONMENT),
    },
    Sign {
        kind: EnvExfiltration,
        severity: (Warn, Warn),
        message: "a cloud account's secret is put in a request",
        pattern: Pattern::new(&[
            r"{FETCH}[^\n]*(?: -d | --data\S* |\?)[^ \n]*\$\{?AWS_SECRET_ACCESS_KEY",
        ]),
        condition: Condition::None,
    },
];
