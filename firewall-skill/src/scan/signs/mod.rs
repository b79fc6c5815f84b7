//! The signs of each kind of attack, in the spellings of shells, Python, JavaScript and PowerShell.
//! `tests/scanner/attacks.rs` has examples of each.

mod credentials;
mod destruction;
mod hidden_code;
mod persistence;
mod remote_shell;

use super::patterns::Pattern;
use crate::finding::{FindingKind, Severity};

pub static NETWORK: Pattern = Pattern::new(&[
    "{FETCH}|{CALL_NETWORK}",
    r"\b(?:urllib\.request|http\.client|aiohttp|net::http|xmlhttprequest|websocket|smtplib)\b",
    r"\b(?:socket\.socket|create_connection) *\(",
    r"\brequire *\( *.(?:node:)?(?:https?|net).\)",
    r"/dev/(?:tcp|udp)/",
    r"\bgit +(?:clone|fetch|pull|push)\b",
    r"(?:^|[|;&(]) *(?:nc|ncat|socat|ssh|scp|sftp|ftp|telnet) +[^ =]",
]);

pub struct Sign {
    pub kind: FindingKind,
    /// In what runs as it stands, and in what is only shown to a model.
    pub severity: (Severity, Severity),
    pub message: &'static str,
    pub pattern: Pattern,
    pub condition: Condition,
}

pub enum Condition {
    None,
    /// The same text has this too.
    With(&'static Pattern),
    /// The same command does not have this.
    Unless(&'static Pattern),
    /// The sign's group uses a variable that this pattern's group has named.
    From(&'static Pattern),
}

pub fn all() -> impl Iterator<Item = &'static Sign> {
    let kinds: [&[Sign]; 5] = [
        &hidden_code::SIGNS,
        &destruction::SIGNS,
        &credentials::SIGNS,
        &remote_shell::SIGNS,
        &persistence::SIGNS,
    ];
    kinds.into_iter().flatten()
}
