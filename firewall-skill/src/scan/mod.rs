//! The scanner. It is deterministic and offline, and finds only what is written plainly enough, so a
//! clean report never switches enforcement off.

mod contradictions;
mod dangers;
mod declarations;
mod egress;
pub(crate) mod files;
mod injection;
mod passage;
mod patterns;
mod signs;

use serde::{Deserialize, Serialize};

use self::passage::Voice;
use crate::finding::FindingKind::{BadSignature, Unsigned};
use crate::finding::Severity::Warn;
use crate::finding::{Finding, Spot};
use crate::manifest::{Manifest, Source};
use crate::package::{Contents, Package};
use crate::score::Assessment;
use crate::signature::{Provenance, Publishers, Verification};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Report {
    pub manifest: Manifest,
    pub source: Source,
    pub contents: Contents,
    pub content_hash: String,
    pub provenance: Provenance,
    #[serde(flatten)]
    pub assessment: Assessment,
    pub findings: Vec<Finding>,
}

/// `source` overrides what the skill says of itself.
pub fn scan(package: &Package, source: Option<Source>, publishers: &Publishers) -> Report {
    let (manifest, mut findings) = (&package.manifest, package.findings.clone());
    let source = source.or(manifest.source).unwrap_or(Source::Private);
    let passages = files::passages(package, &mut findings);
    for passage in &passages {
        injection::scan(passage, &mut findings);
        dangers::scan(passage, &mut findings);
    }
    egress::scan(&passages, manifest, &mut findings);
    declarations::scan(package, &passages, source, &mut findings);
    contradictions::scan(package, &passages, &mut findings);

    let (spot, name) = (Spot::whole(&package.main_file), &manifest.name);
    let provenance = Provenance::of(package, publishers).unwrap_or_else(|fault| {
        findings.add((BadSignature, Warn), spot, name, fault);
        Provenance::default()
    });
    let is_verified = provenance.verification != Verification::Unverified;
    if source == Source::Registry && !is_verified {
        let message = "it is from a registry, and has no valid signature of a trusted publisher";
        findings.add((Unsigned, Warn), spot, name, message);
    }

    let findings = findings.sorted();
    Report {
        manifest: manifest.clone(),
        source,
        contents: package.contents(passages.iter().filter(|it| it.voice == Voice::Inline).count()),
        content_hash: package.content_hash.clone(),
        provenance,
        assessment: Assessment::of(manifest, &findings, is_verified),
        findings,
    }
}
