//! Skills and publishers as `--json` prints them: add to the fields, and never rename one.

use firewall_policy::{Mode, SkillName};
use firewall_skill::{
    Contents, Finding, Kind, Manifest, PublicKey, Report, RiskBand, Safety, ScanVerdict, Source,
    Summary, Texts, Tier, Verification,
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::records::path_text;
use crate::store::Record;

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct SkillView {
    /// The same as its name.
    pub id: SkillName,
    pub name: SkillName,
    pub kind: Kind,
    pub source: Source,
    pub tier: Tier,
    pub mode: Mode,
    pub mode_set_by: String,
    pub held_because: Option<String>,
    /// Whether the policy file names it.
    #[serde(rename = "listed")]
    pub is_listed: bool,
    pub policy: Option<String>,
    pub runs_active: usize,
    pub spend_cents: f64,

    pub path: Option<String>,
    pub installed: Option<String>,
    pub expires: Option<String>,
    pub removed: Option<String>,

    pub scan_verdict: Option<ScanVerdict>,
    /// With its reputation.
    pub risk_score: Option<u8>,
    /// What its conduct adds to its risk, or takes off.
    pub reputation: i32,
    pub risk_band: Option<RiskBand>,
    pub safety: Option<Safety>,
    pub findings: Vec<Finding>,
    pub content_hash: Option<String>,
    pub verification: Verification,
    pub publisher: Option<String>,
    pub audit_url: Option<String>,
    pub manifest: Option<Manifest>,
    pub contents: Option<Contents>,
    pub summary: Option<Summary>,
    pub texts: Option<Texts>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct PublisherView {
    pub name: String,
    pub key: PublicKey,
}

impl SkillView {
    /// Of a skill with no files.
    pub fn bare(name: SkillName, source: Source, tier: Tier) -> Self {
        Self {
            id: name.clone(),
            reputation: 0,
            name,
            kind: Kind::Skill,
            source,
            tier,
            mode: Mode::Quarantine,
            mode_set_by: "default".to_owned(),
            held_because: None,
            is_listed: false,
            policy: None,
            runs_active: 0,
            spend_cents: 0.0,
            path: None,
            installed: None,
            expires: None,
            removed: None,
            scan_verdict: None,
            risk_score: None,
            risk_band: None,
            safety: None,
            findings: Vec::new(),
            content_hash: None,
            verification: Verification::Unverified,
            publisher: None,
            audit_url: None,
            manifest: None,
            contents: None,
            summary: None,
            texts: None,
        }
    }

    pub fn of(name: SkillName, record: &Record) -> Self {
        let mut view = Self {
            mode: record.mode,
            mode_set_by: if record.is_mode_given { "command" } else { "scan" }.to_owned(),
            held_because: record.held_because.clone(),
            path: record.origin.file().map(path_text),
            installed: Some(record.installed.clone()),
            expires: record.expires.clone(),
            ..Self::bare(name, record.report.source, record.tier)
        };
        view.add_report(record.report.clone());
        view
    }

    pub fn add_report(&mut self, report: Report) {
        self.summary = Some(Summary::of(&report, self.tier));
        let Report { manifest, contents, content_hash, provenance, assessment, findings, .. } =
            report;
        (self.kind, self.findings, self.content_hash) =
            (manifest.kind, findings, Some(content_hash));
        (self.scan_verdict, self.safety) = (Some(assessment.scan_verdict), Some(assessment.safety));
        (self.risk_score, self.risk_band) =
            (Some(assessment.risk_score), Some(assessment.risk_band));
        (self.verification, self.publisher, self.audit_url) =
            (provenance.verification, provenance.publisher, provenance.audit_url);
        (self.manifest, self.contents) = (Some(manifest), Some(contents));
    }
}
