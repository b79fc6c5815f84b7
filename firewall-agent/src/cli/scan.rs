//! `skillwall scan`.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use anyhow::Result;
use firewall_skill::{
    Origin, Package, PublicKey, Publishers, Report, ScanVerdict, Source, discover, sarif, scan,
};
use rayon::prelude::*;
use serde_json::json;

use super::{keys, one_of, skill_text};
use crate::output;
use crate::records::path_text;

/// For a scan that could not be made. 1 and 3 are verdicts.
pub const FAILED: u8 = 2;

#[derive(clap::Args)]
pub struct Options {
    /// A folder to search, a SKILL.md, a manifest, or a configuration with `mcpServers`
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,

    /// Print SARIF 2.1.0
    #[arg(long, conflicts_with = "json")]
    sarif: bool,

    /// Where the skills came from [default: what each says, else private]
    #[arg(long, ignore_case = true, value_parser = one_of(Source::NAMES, Source::from_name))]
    source: Option<Source>,

    /// Trust signatures by this public key, or by the one in this file
    #[arg(long, value_name = "KEY|FILE", value_parser = keys::PublicKeyParser)]
    publisher: Vec<PublicKey>,
}

/// A skill that was scanned, with its path as the user would write it.
struct Scanned {
    path: PathBuf,
    is_folder: bool,
    report: Report,
}

pub fn run(options: &Options, json: bool) -> Result<u8> {
    let publishers: Publishers =
        options.publisher.iter().map(|key| (key.to_string(), key.clone())).collect();
    let (mut all, mut seen, mut failures) = (Vec::new(), HashSet::new(), Vec::new());
    for given in &options.paths {
        let found = discover(given).unwrap_or_else(|error| firewall_skill::Discovery {
            failures: vec![format!("{error:#}")],
            ..Default::default()
        });
        if found.origins.is_empty() && found.failures.is_empty() {
            failures.push(format!("no skill, plugin or MCP server is in {}", given.display()));
        }
        failures.extend(found.failures);
        found.notes.iter().for_each(|it| output::note(it));
        let origins: Vec<_> =
            found.origins.into_iter().filter(|it| seen.insert(it.clone())).collect();
        let scan_one = |origin: &Origin| {
            let report = scan(&Package::read(origin)?, options.source, &publishers);
            anyhow::Ok(Scanned {
                path: as_given(origin, given),
                is_folder: origin.folder().is_some(),
                report,
            })
        };
        for result in origins.par_iter().map(scan_one).collect::<Vec<_>>() {
            match result {
                Ok(scanned) => all.push(scanned),
                Err(error) => failures.push(format!("{error:#}")),
            }
        }
    }
    all.iter().filter(|_| !options.sarif).try_for_each(|it| show(it, json))?;
    let count =
        |verdict| all.iter().filter(|it| it.report.assessment.scan_verdict == verdict).count();
    let [clean, flagged, blocked] =
        [ScanVerdict::Clean, ScanVerdict::Flagged, ScanVerdict::Blocked].map(count);
    if options.sarif {
        output::json(&sarif(all.iter().flat_map(Scanned::findings)))?;
    } else if !json && !all.is_empty() {
        output::line(&format!(
            "{} scanned: {clean} clean, {flagged} flagged, {blocked} blocked",
            all.len()
        ))?;
    }
    failures.iter().for_each(|it| output::note(it));
    Ok(match (blocked, failures.len(), flagged) {
        (1.., ..) => 3,
        (_, 1.., _) => FAILED,
        (.., 1..) => 1,
        _ => 0,
    })
}

fn as_given(origin: &Origin, given: &Path) -> PathBuf {
    let below = given
        .canonicalize()
        .ok()
        .and_then(|root| Some(origin.path().strip_prefix(root).ok()?.to_owned()));
    below.map_or_else(|| origin.path().to_owned(), |below| given.join(below).components().collect())
}

impl Scanned {
    fn findings(&self) -> impl Iterator<Item = (&str, PathBuf, &firewall_skill::Finding)> {
        let base = self.path.strip_prefix(".").unwrap_or(&self.path);
        let file = move |name| if self.is_folder { base.join(name) } else { base.to_owned() };
        self.report
            .findings
            .iter()
            .map(move |it| (self.report.manifest.name.as_str(), file(&it.file), it))
    }
}

fn show(scanned: &Scanned, json: bool) -> Result<()> {
    let Report { manifest, assessment: it, findings, .. } = &scanned.report;
    let (name, kind, path) = (&manifest.name, manifest.kind, path_text(&scanned.path));
    if json {
        return output::json(&json!({
            "name": name,
            "path": path,
            "kind": kind,
            "source": scanned.report.source,
            "scan_verdict": it.scan_verdict,
            "risk_score": it.risk_score,
            "risk_band": it.risk_band,
            "mode": it.mode,
            "safety": it.safety,
            "findings": findings,
            "content_hash": scanned.report.content_hash,
            "verification": scanned.report.provenance.verification,
            "manifest": manifest,
        }));
    }
    let scores = format!(
        "risk {} {}, safety {} {}",
        it.risk_score, it.risk_band, it.safety.score, it.safety.label
    );
    output::line(&format!(
        "{:7}  {name} ({kind}, {path}): {scores}, mode {}",
        it.scan_verdict, it.mode
    ))?;
    skill_text::findings(findings)
}
