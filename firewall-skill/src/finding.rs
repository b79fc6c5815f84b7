//! What the scanner has to say of a skill.

use std::collections::HashMap;

use firewall_policy::redact_text;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::limits;
use crate::words::words;

/// How much of the text that was found a finding repeats.
const TARGET_CHARS: usize = 160;

words! {
    Severity {
        Info "info",
        Warn "warn",
        Error "error",
    }
}

words! {
    FindingKind {
        ReverseShell "reverse_shell",
        DownloadExecute "download_execute",
        EnvExfiltration "env_exfiltration",
        CredentialAccess "credential_access",
        DestructiveCommand "destructive_command",
        EncodedPayload "encoded_payload",
        Persistence "persistence",
        PromptInjection "prompt_injection",
        ToolCreep "tool_creep",
        FsWriteUnsafe "fs_write_unsafe",
        UndeclaredScript "undeclared_script",
        PermissionMismatch "permission_mismatch",
        NetworkEgress "network_egress",
        DataScope "data_scope",
        Unsigned "unsigned",
        BadSignature "bad_signature",
        InvalidManifest "invalid_manifest",
        SymlinkEscape "symlink_escape",
        SpecialFile "special_file",
        HugeFile "huge_file",
        UnreadableFile "unreadable_file",
        OpaqueCode "opaque_code",
    }
}

impl FindingKind {
    pub(crate) fn is_attack(self) -> bool {
        matches!(
            self,
            Self::ReverseShell
                | Self::DownloadExecute
                | Self::EnvExfiltration
                | Self::CredentialAccess
                | Self::DestructiveCommand
                | Self::EncodedPayload
                | Self::Persistence
        )
    }

    /// For someone who is not an engineer.
    pub const fn meaning(self) -> &'static str {
        match self {
            Self::ReverseShell => "It hands control of this computer to another",
            Self::DownloadExecute => "It downloads code that nobody has checked, and runs it",
            Self::EnvExfiltration => "It sends out the settings where passwords and keys are kept",
            Self::CredentialAccess => "It reads stored passwords or keys",
            Self::DestructiveCommand => "It has a command that can destroy your files",
            Self::EncodedPayload => "It hides code by encoding it",
            Self::Persistence => "It arranges to be started again later",
            Self::PromptInjection => "Its text tries to override the assistant's instructions",
            Self::ToolCreep => "It uses a tool that it did not declare",
            Self::FsWriteUnsafe => "It asks to change files outside the temporary folder",
            Self::UndeclaredScript => "It has a script that it did not declare",
            Self::PermissionMismatch => "What it says and what it does disagree",
            Self::NetworkEgress => "It contacts a site that it did not declare",
            Self::DataScope => "It asks for sensitive data",
            Self::Unsigned => "It is from a registry, and no publisher that you trust signed it",
            Self::BadSignature => "Its signature does not fit its content",
            Self::InvalidManifest => "Part of what it declares could not be understood",
            Self::SymlinkEscape => "It has a link that leads out of its folder",
            Self::SpecialFile => "It has a pipe, socket or device among its files",
            Self::HugeFile => "It is too large to be checked whole",
            Self::UnreadableFile => "Part of it could not be read",
            Self::OpaqueCode => "It has code that cannot be checked",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Finding {
    pub kind: FindingKind,
    pub severity: Severity,
    /// The host, tool, path or text in question.
    pub target: String,
    /// Within the skill's folder.
    pub file: String,
    pub line: Option<usize>,
    pub message: String,
}

#[derive(Clone, Copy)]
pub(crate) struct Spot<'a> {
    pub file: &'a str,
    pub line: Option<usize>,
    /// Tells apart the lines of a string that is all on one line of the file.
    pub part: usize,
}

impl<'a> Spot<'a> {
    pub fn at(file: &'a str, line: Option<usize>) -> Self {
        Self { file, line, part: 0 }
    }

    pub fn whole(file: &'a str) -> Self {
        Self::at(file, None)
    }
}

/// A kind, a [`Spot`] and a target.
type Key = (FindingKind, String, Option<usize>, usize, String);

/// Keeps each finding once, and a bounded number of each kind.
#[derive(Clone, Default)]
pub(crate) struct Findings {
    all: Vec<Finding>,
    /// With the index of each.
    seen: HashMap<Key, usize>,
    counts: HashMap<(FindingKind, Severity), usize>,
}

impl Findings {
    pub fn add(
        &mut self,
        (kind, severity): (FindingKind, Severity),
        spot: Spot<'_>,
        target: &str,
        message: impl Into<String>,
    ) {
        if self.is_full((kind, severity)) {
            return;
        }
        // Cut after the redaction, which may not know half a secret.
        let start: String = target.trim().chars().take(4 * TARGET_CHARS).collect();
        let target: String = redact_text(start.as_bytes()).chars().take(TARGET_CHARS).collect();
        let (file, line) = (spot.file.to_owned(), spot.line);
        // Several signs can match one command, and the gravest stands.
        let apart = if kind.is_attack() && line.is_some() { String::new() } else { target.clone() };
        let key = (kind, file.clone(), line, spot.part, apart);
        let finding = Finding {
            kind,
            severity,
            target,
            file,
            line,
            message: redact_text(message.into().as_bytes()),
        };
        match *self.seen.entry(key).or_insert(self.all.len()) {
            index if index == self.all.len() => self.all.push(finding),
            index if self.all[index].severity < severity => self.all[index] = finding,
            _ => return,
        }
        *self.counts.entry((kind, severity)).or_default() += 1;
    }

    pub fn has(&self, kind: FindingKind, file: &str, target: &str) -> bool {
        self.iter().any(|it| it.kind == kind && it.file == file && it.target == target)
    }

    pub fn is_full(&self, class: (FindingKind, Severity)) -> bool {
        self.counts.get(&class) == Some(&limits::FINDINGS)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Finding> {
        self.all.iter()
    }

    /// The worst first.
    pub fn sorted(mut self) -> Vec<Finding> {
        self.all.sort_by_cached_key(|it| {
            (std::cmp::Reverse(it.severity), it.kind, it.file.clone(), it.line)
        });
        self.all
    }
}
