//! The scanner. It is deterministic and offline, and finds only what is written plainly enough, so a
//! clean report never switches enforcement off.

mod contradictions;
mod creep;
mod dangers;
mod declarations;
mod egress;
pub(crate) mod files;
mod injection;
mod lines;
mod passage;
mod patterns;
mod pieces;
mod signs;

use std::collections::HashSet;

use serde::{Deserialize, Serialize};

use self::contradictions::Contradictions;
use self::creep::Creep;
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
    // Only the operator can say that a skill is built in.
    let claimed = manifest.source.filter(|it| *it != Source::Builtin);
    let source = source.or(claimed).unwrap_or(Source::Private);
    let (mut hosts, mut inline_commands) = (HashSet::new(), 0);
    let (mut creep, mut contradictions) =
        (Creep::new(package, &mut findings), Contradictions::new(package));
    files::read(package, &mut findings, |passage, findings| {
        inline_commands += usize::from(passage.voice == Voice::Inline);
        injection::scan(passage, findings);
        dangers::scan(passage, findings);
        egress::scan(passage, manifest, &mut hosts, findings);
        contradictions.scan(passage, findings);
        if let Some(creep) = &mut creep {
            creep.scan(passage, findings);
        }
    });
    contradictions.finish(&mut findings);
    declarations::scan(package, source, &mut findings);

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
        contents: package.contents(inline_commands),
        content_hash: package.content_hash.clone(),
        provenance,
        assessment: Assessment::of(manifest, &findings, is_verified),
        findings,
    }
}
