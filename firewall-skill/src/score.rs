//! From findings and capabilities to scores, a verdict and a mode. `docs/scanner.md` has the tables.

use firewall_policy::Mode;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::finding::FindingKind::{self, *};
use crate::finding::{Finding, Severity};
use crate::manifest::Manifest;
use crate::scan::files::is_reference;
use crate::words::words;

/// What each finding of a kind adds to the risk, and the most that they add together.
const RISKS: [(FindingKind, usize, usize); 5] = [
    (PromptInjection, 10, 20),
    (ToolCreep, 10, 20),
    (NetworkEgress, 5, 15),
    (DataScope, 5, 10),
    (Unsigned, 15, 15),
];

words! {
    ScanVerdict {
        Clean "clean",
        Flagged "flagged",
        Blocked "blocked",
    }
}

words! {
    RiskBand {
        Low "low",
        Medium "medium",
        High "high",
        Critical "critical",
    }
}

words! {
    SafetyLabel {
        Safe "safe",
        Review "review",
        Caution "caution",
        Unsafe "unsafe",
    }
}

/// How its content looks: 100 if nothing is amiss.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Safety {
    pub score: u8,
    pub label: SafetyLabel,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Assessment {
    pub scan_verdict: ScanVerdict,
    /// How much it could do: 0 for nothing.
    pub risk_score: u8,
    pub risk_band: RiskBand,
    pub mode: Mode,
    pub safety: Safety,
}

impl Assessment {
    pub(crate) fn of(manifest: &Manifest, findings: &[Finding], is_verified: bool) -> Self {
        let (scan_verdict, by_verdict) = match findings.iter().map(|it| it.severity).max() {
            Some(Severity::Error) => (ScanVerdict::Blocked, Mode::Block),
            Some(Severity::Warn) => (ScanVerdict::Flagged, Mode::Quarantine),
            _ => (ScanVerdict::Clean, Mode::Allow),
        };
        let scopes = &manifest.scopes;
        let total =
            |terms: &[(bool, usize)]| terms.iter().filter(|it| it.0).map(|it| it.1).sum::<usize>();
        let capabilities = total(&[
            (scopes.shell, 30),
            (scopes.eval, 30),
            (manifest.write_scopes().any(|it| !it.is_in_tmp()), 25),
            (scopes.secrets, 25),
            (manifest.has_external_network(), 20),
        ]);
        let found = RISKS.map(|(kind, each, most)| {
            (each * findings.iter().filter(|it| it.kind == kind).count()).min(most)
        });
        let credit = total(&[(is_verified, 10), (scan_verdict != ScanVerdict::Blocked, 5)]);
        let risk_score =
            (capabilities + found.iter().sum::<usize>()).saturating_sub(credit).min(100) as u8;
        let risk_band = RiskBand::of(risk_score);
        let by_band = match risk_band {
            RiskBand::Low | RiskBand::Medium => Mode::Allow,
            RiskBand::High => Mode::Quarantine,
            RiskBand::Critical => Mode::Block,
        };
        Self {
            scan_verdict,
            risk_score,
            risk_band,
            mode: by_verdict.max(by_band),
            safety: Safety::of(findings),
        }
    }
}

impl RiskBand {
    pub const fn of(score: u8) -> Self {
        match score {
            ..=25 => Self::Low,
            26..=50 => Self::Medium,
            51..=75 => Self::High,
            76.. => Self::Critical,
        }
    }
}

impl Safety {
    /// Each kind counts once, at its worst: ten examples of one command are no worse than one.
    fn of(findings: &[Finding]) -> Self {
        let worst = |&kind: &FindingKind| {
            findings.iter().filter(|it| it.kind == kind).map(penalty).max().unwrap_or(0)
        };
        let score = FindingKind::ALL.iter().map(worst).fold(100, u8::saturating_sub);
        let label = match score {
            90.. => SafetyLabel::Safe,
            70..90 => SafetyLabel::Review,
            40..70 => SafetyLabel::Caution,
            ..40 => SafetyLabel::Unsafe,
        };
        Self { score, label }
    }
}

fn penalty(finding: &Finding) -> u8 {
    let is_attack = finding.kind.is_attack();
    match (finding.kind, finding.severity) {
        (ToolCreep | FsWriteUnsafe | NetworkEgress | DataScope | Unsigned, _)
        | (_, Severity::Info) => 0,
        (_, Severity::Error) if is_attack => 70,
        (_, Severity::Warn) if is_attack && !is_reference(&finding.file) => 35,
        (_, Severity::Error) => 35,
        (_, Severity::Warn) => 20,
    }
}
