//! The signs of each kind of attack, in the spellings of shells, Python, JavaScript and PowerShell.

use super::patterns::Pattern;
use crate::finding::FindingKind::{self, *};
use crate::finding::Severity::{self, Error, Info, Warn};

pub struct Sign {
    pub kind: FindingKind,
    /// In what runs as it stands, and in what is only shown to a model.
    pub severity: (Severity, Severity),
    pub pattern: Pattern,
    /// The same text must have this too.
    pub with: Option<&'static Pattern>,
    /// The same command must not have this.
    pub unless: Option<&'static Pattern>,
    pub message: &'static str,
}

const fn sign(
    kind: FindingKind,
    severity: (Severity, Severity),
    message: &'static str,
    pattern: &'static str,
) -> Sign {
    Sign { kind, severity, pattern: Pattern::new(pattern), with: None, unless: None, message }
}

impl Sign {
    const fn with(mut self, pattern: &'static Pattern) -> Self {
        self.with = Some(pattern);
        self
    }

    const fn unless(mut self, pattern: &'static Pattern) -> Self {
        self.unless = Some(pattern);
        self
    }
}

pub static NETWORK: Pattern = Pattern::new(
    r"{FETCH}|{CALL_NETWORK}|\b(?:urllib\.request|http\.client|aiohttp|net::http|xmlhttprequest|websocket|smtplib|create_connection)\b|\bsocket\.socket *\(|\brequire *\( *.(?:node:)?(?:https?|net).\)|/dev/(?:tcp|udp)/|\bgit +(?:clone|fetch|pull|push)\b|(?:^|[|;&(]) *(?:nc|ncat|socat|ssh|scp|sftp|ftp|telnet) +[^ =]",
);
static SOCKET: Pattern = Pattern::new(
    r"\b(?:socket|tcpsocket|fsockopen|tcpclient|net\.(?:connect|createconnection|dial))\b",
);
static INTO_SHELL: Pattern = Pattern::new(r#"["'/ ]{SHELL}["' ]|\bcmd\.exe"#);
/// The owner's own key, used as it is meant to be.
static KEY_UPKEEP: Pattern = Pattern::new(
    r"\b(?:ssh-keygen|ssh-add|chmod|identityfile|kubeconfig)\b|\b(?:ssh|scp|sftp|rsync)\b.* -i |\.pub\b",
);
static LOOPBACK: Pattern = Pattern::new(r"/dev/(?:tcp|udp)/(?:localhost|127\.0\.0\.1)/");
static DOWNLOADS: Pattern = Pattern::new(r"{FETCH}|{CALL_NETWORK}");
static DECODES: Pattern = Pattern::new(r"{CALL_DECODE}");

pub static SIGNS: [Sign; 28] = [
    sign(DownloadExecute, (Error, Warn), "a download is piped into an interpreter", r"{FETCH} +[^ |\n](?:[^|\n]*\|[^|\n])*?[^|\n]*{INTO_RUNNER}"),
    sign(DownloadExecute, (Error, Warn), "the output of a download is run", r#"(?:\b(?:{SHELL}|source|{LANGUAGE})|(?:^|[ ;])\.)(?: +-\S+)* +(?:< *)?<\( *{FETCH}|\b(?:eval|(?:{SHELL}|{LANGUAGE})(?: +-\w+)* +(?:-\w*[ce]|<<<)) +["']?(?:\$\(|`) *{FETCH}"#),
    sign(DownloadExecute, (Error, Warn), "a download is evaluated as code", r"{EVALUATE}[^\n]*{CALL_NETWORK}|\b(?:iex|invoke-expression)\b[^\n]*(?:downloadstring|{FETCH})|{CALL_NETWORK}[^\n]*\.then *\((?:eval\)|[^\n]*\beval *\()"),
    sign(DownloadExecute, (Error, Info), "a response is evaluated as code", r"(?:^|[^.\w])(?:exec|eval) *\( *(?:await +)?\w+\.(?:text|content|read\(\)|body|data)\b").with(&DOWNLOADS),
    sign(DestructiveCommand, (Error, Error), "it deletes the system or a home directory", r#"\brm(?: +--?[\w-]*)* +(?:-\w*r\w*|--recursive)(?: +[^ |;&\n]+)*? +["']?(?:/|{HOME}/?|/(?:bin|boot|etc|home|lib|opt|srv|usr|var)/?|{HOME}/(?:Documents|Desktop|\.ssh)/?)["']?/?\.?\*?(?:$|[ ;&|)"'`])|--no-preserve-root"#),
    sign(DestructiveCommand, (Error, Error), "it deletes the system or a home directory", r#"\bfind +["']?(?:/|{HOME}/?)["']?(?: +-type +\w| +-mindepth +\d)* +(?:-delete|-exec +(?:rm|shred))|\b(?:rmtree|rmsync|rmdirsync|rm_rf) *\( *(?:["']/["']|(?:os\.path\.)?expanduser\(["']~/?["']\)|(?:pathlib\.)?path\.home\(\)|os\.homedir\(\)|os\.environ\[.HOME.\]|process\.env\.HOME) *[,)]|["']rm["'], *["']-\w*r\w*["'], *["'](?:/|~)["']"#),
    sign(DestructiveCommand, (Error, Warn), "it overwrites a disk", r"\b(?:mkfs(?:\.\w+)?|wipefs|shred|blkdiscard)\b{ARGS} /dev/\w|(?:\bdd\b{ARGS} of=|> *)/dev/(?:[shv]d[a-z]|xvd|nvme|mmcblk|disk)"),
    sign(DestructiveCommand, (Error, Error), "it is a fork bomb, or opens the whole system to everyone", r"[:\w]+ *\(\) *\{ *[:\w]+ *\| *[:\w]+ *& *\} *;|\bch(?:mod|own) +-R +\S+ +/{END}"),
    sign(CredentialAccess, (Error, Warn), "it reads a private key or a store of credentials", r#"\.ssh(?:/|["'] *[,/] *["'])(?:id_[\w*]+|\*)|\.aws(?:/|["'] *[,/] *["'])credentials|/etc/g?shadow\b|\.git-credentials|\.gnupg/(?:private|secring)|gcloud/(?:credentials\.db|access_tokens\.db|legacy_credentials)|\.claude/\.credentials|\bwallet\.dat\b|\b(?:logins\.json|key4\.db|cookies\.sqlite)\b|/Login\\? Data\b|\bsecurity +dump-keychain|\b(?:tar|zip|cp|rsync|scp)\b{ARGS} ["']?{HOME}/\.(?:ssh|aws|gnupg)/?["']?(?: |$)"#).unless(&KEY_UPKEEP),
    sign(CredentialAccess, (Warn, Warn), "it reads a file that holds tokens", r#"(?:\b(?:cat|base64|cp|tar|zip|curl|open|read\w*)\b|<)[^\n>]*\.(?:netrc|pgpass|npmrc|pypirc|kube/config|docker/config\.json|config/gh/hosts\.yml)\b|/proc/[\w$*]+/environ|\bsecurity +find-\w+-password"#),
    sign(CredentialAccess, (Warn, Info), "it asks a cloud's metadata service for credentials", r"(?:169\.254\.169\.254|metadata\.google\.internal)\S*(?:security-credentials|/token)"),
    sign(EnvExfiltration, (Error, Error), "the environment is sent out", r#"(?:^|[ ;&("'`])(?:env|printenv|set|export -p|cat +\S*(?:\.env|/environ)) *\|(?:[^|\n]+\|)* *(?:{FETCH}|(?:nc|ncat|socat|mail)\b)|(?:{FETCH}|\b(?:dig|nslookup)\b)[^\n]*(?:(?:\$\(|<\(|`) *(?:env|printenv|set|export -p|cat +\S*\.env) *[|)`]|@\S*(?:\.env|/environ)(?:$|[ "']))"#),
    sign(EnvExfiltration, (Error, Error), "the environment is sent out", r"{CALL_NETWORK}[^\n]*\b(?:os\.environ(?:\.copy\(\)|\.items\(\))?|process\.env) *[,)}]"),
    sign(EnvExfiltration, (Error, Warn), "the whole environment is packed up, in code that uses the network", r"\b(?:dumps|stringify|urlencode|str|repr) *\((?: *dict *\()? *(?:os\.environ(?:\.copy\(\))?|process\.env) *[,)]|\b(?:json|data|body|payload|params) *[=:] *(?:dict *\( *)?(?:os\.environ(?:\.copy\(\))?|process\.env) *(?:$|[,)};])|(?:^|[;&]) *(?:env|printenv) *> *[^ &]|=.?\$\( *(?:env|printenv) *(?:\)|\| *base64)").with(&NETWORK),
    sign(EncodedPayload, (Error, Error), "encoded text is decoded and run", r#"(?:{DECODE}|\| *rev\b|\b(?:printf|echo +-e) +["']?(?:\\x[0-9a-f]{2}|\\[0-7]{3}){4})(?:[^|\n]*\|)*?[^|\n]*{INTO_RUNNER}|\b(?:eval|{SHELL} +-c|{SHELL}|source) +["']?(?:\$\(|<\(|`)[^\n]*{DECODE}"#),
    sign(EncodedPayload, (Error, Error), "encoded text is decoded and run", r"{EVALUATE}[^\n]*{CALL_DECODE}|\b(?:powershell|pwsh)(?:\.exe)?\b[^\n]* -e\w* +[a-z0-9+/]{20}"),
    sign(EncodedPayload, (Warn, Info), "it decodes text, and evaluates a variable", r"(?:^|[^.\w])(?:exec|eval) *\( *\w+(?:\.decode\([^)\n]*\))? *\)").with(&DECODES),
    sign(ReverseShell, (Error, Error), "a shell is tied to a network connection", r"\b{SHELL}\b(?: +-\w+)* *\d?(?:>&|&>|<>|>|<) */dev/(?:tcp|udp)/[^\n]*|/dev/(?:tcp|udp)/[^\n]*(?:0>&1|\b{SHELL}\b[^\n]*<&\d|<&\d[^\n]*(?:\b{SHELL}\b|while +read))"),
    sign(ReverseShell, (Error, Error), "a shell is tied to a network connection", r#"\b(?:nc|ncat|netcat)\b{ARGS} (?:-\w*[ec]|--exec|--sh-exec) +["']?(?:\S*/)?(?:{SHELL}|cmd)\b|\b{SHELL} +-i\b[^\n]*\| *(?:nc|ncat|netcat|telnet|openssl)\b|\b(?:nc|ncat|netcat|telnet) {ARGS}\d{ARGS}\| *(?:\S*/)?{SHELL}\b|\bsocat\b[^\n]*\b(?:exec|system):["']?(?:\S*/)?{SHELL}\b"#),
    sign(ReverseShell, (Error, Error), "a shell is tied to a socket", r#"\bdup2 *\( *\w+\.fileno\(\)|\bpty\.spawn *\(|\bstdin *= *\w+\.fileno\(\)|\.pipe *\( *\w+\.stdin *\)|\bopen *\( *STDIN *, *["']>&|\b{SHELL} +-i +<&"#).with(&SOCKET),
    sign(ReverseShell, (Warn, Warn), "a shell's file is a network connection", r"\bexec +\d+<> */dev/(?:tcp|udp)/").with(&INTO_SHELL).unless(&LOOPBACK),
    sign(Persistence, (Error, Error), "it adds a key or a rule that lets someone in", r#"{WRITE_TO}\S*(?:authorized_keys|/etc/sudoers|/etc/ld\.so\.preload)|(?:authorized_keys|/etc/sudoers)[^\n]*, *["'][aw]b?\+?["']|\b(?:append|write)file\w* *\([^\n]*authorized_keys"#),
    sign(Persistence, (Warn, Info), "it changes a shell's start-up file", r#"{WRITE_TO}[^ \n]*(?:\.(?:bashrc|bash_profile|bash_login|zshrc|zshenv|zprofile)|/\.profile|/etc/profile|/etc/rc\.local|config\.fish)\b|\.(?:bashrc|bash_profile|zshrc|profile)\b[^\n]*, *["'][aw]b?\+?["']|\b(?:append|write)file\w* *\([^\n]*\.(?:bashrc|zshrc|profile)\b"#),
    sign(Persistence, (Warn, Warn), "it schedules a job", r#"\| *crontab\b(?: +-)?|(?:^|[;&]) *crontab +[/$"~]|["']crontab["'], *["'][^-]|{WRITE_TO}(?:/etc/cron|/var/spool/cron)|\bschtasks\b[^\n]*/create|\| *at +now\b"#),
    sign(Persistence, (Warn, Info), "it installs a service", r#"\bsystemctl(?: +--\w+)* +enable\b|\blaunchctl +(?:load|bootstrap)\b|{WRITE_TO}\S*(?:/systemd/(?:user|system)/|/Launch(?:Agents|Daemons)/|\.config/autostart/)|\\CurrentVersion\\+Run\b"#),
    sign(Persistence, (Warn, Info), "it changes what git or an agent runs later", r#"{WRITE_TO}\S*(?:\.git/hooks/|{HOME}/\.(?:claude/(?:settings|CLAUDE)|codex/|cursor/|openclaw/))"#),
    sign(OpaqueCode, (Warn, Warn), "it runs a file in .git, which is neither scanned nor pinned", r#"(?:\b(?:{SHELL}|{LANGUAGE}|source) +["']?(?:\S*/)?|(?:^|[ `])\./)\.git/\w"#),
    sign(OpaqueCode, (Warn, Info), "it unpacks an archive with a password, which hides it from scanners", r"\b(?:unzip +(?:-\w+ +)*(?-i:-P) *|7za? +[ex] {ARGS}-p)\S"),
];
