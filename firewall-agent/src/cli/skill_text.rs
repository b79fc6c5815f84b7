//! A skill in words, first for someone who is not an engineer. Much of it is the skill's own text.

use anyhow::Result;
use firewall_policy::Mode;
use firewall_skill::{Finding, Summary, Tier, Verification};

use crate::output::{self, or_dash};
use crate::skill_view::SkillView;

#[derive(Clone, Copy, Default, clap::Args)]
pub struct Depth {
    /// Show the scores, each finding and the manifest too
    #[arg(long)]
    pub details: bool,

    /// Show the files that declare it, as they were scanned
    #[arg(long, conflicts_with = "details")]
    pub raw: bool,
}

pub fn show(skill: &SkillView, depth: Depth) -> Result<()> {
    if depth.raw
        && let Some(texts) = &skill.texts
    {
        return texts.raw.iter().try_for_each(|(file, text)| quote(&format!("{file}:"), text));
    }
    facts(skill, depth.details)?;
    let is_only_prompt = skill.contents.as_ref().is_some_and(|it| it.code == 0);
    // Before the summary, which a long prompt would otherwise push off the screen.
    if let Some(texts) = skill.texts.as_ref().filter(|it| is_only_prompt && !it.prompt.is_empty()) {
        quote("\nIt has no code, only these instructions for the assistant:", &texts.prompt)?;
    }
    if let Some(summary) = &skill.summary {
        summarize(summary)?;
    }
    if depth.details
        && let Some(manifest) = &skill.manifest
    {
        heading(&format!("\nFindings: {}", skill.findings.len()))?;
        findings(&skill.findings)?;
        quote("\nManifest:", &serde_json::to_string_pretty(manifest)?)?;
    }
    Ok(())
}

fn facts(skill: &SkillView, in_detail: bool) -> Result<()> {
    let SkillView { name, mode, manifest, .. } = skill;
    let meaning = match mode {
        Mode::Allow => "it may run",
        Mode::Quarantine => "it does not run until a person lets it",
        Mode::Block => "it does not run",
    };
    let cause = skill.held_because.as_ref().map(|it| format!(", as {it}")).unwrap_or_default();
    let trust = if skill.tier == Tier::Untrusted && skill.installed.is_some() {
        ": it is held to what it declares"
    } else {
        ""
    };
    let signed = match (skill.verification, &skill.publisher, &skill.audit_url) {
        (Verification::Audited, Some(publisher), Some(url)) => {
            format!("signed by {publisher}, with an audit at {url}")
        }
        (_, Some(publisher), _) => format!("signed by {publisher}"),
        _ => "no publisher that you trust has signed it".to_owned(),
    };
    let scan = skill.scan_verdict.zip(skill.risk_band).zip(skill.safety);
    let mut rows = vec![
        ("name", Some(name.to_string())),
        ("kind", Some(format!("{}, from the source {}", skill.kind, skill.source))),
        (
            "says",
            manifest
                .as_ref()
                .filter(|it| !it.description.is_empty())
                .map(|it| format!("\"{}\"", it.description.replace('\n', " "))),
        ),
        ("tier", Some(format!("{}{trust}", skill.tier))),
        ("mode", Some(format!("{mode}: {meaning}{cause}"))),
        (
            "scan",
            scan.map(|((verdict, band), safety)| {
                format!("{verdict}; the risk is {band}, and its content is rated {}", safety.label)
            }),
        ),
        (
            "signature",
            skill.installed.as_ref().map(|_| format!("{}: {signed}", skill.verification)),
        ),
        ("policy", skill.policy.clone()),
        (
            "listed",
            (skill.is_listed && skill.installed.is_some()).then(|| {
                "the policy file has an entry with this name, which applies to it".to_owned()
            }),
        ),
        ("expires", skill.expires.clone()),
        ("content", skill.content_hash.clone()),
    ];
    if in_detail || skill.summary.is_none() {
        rows.extend([
            ("mode set by", Some(skill.mode_set_by.clone())),
            ("version", manifest.as_ref().and_then(|it| it.version.clone())),
            ("path", skill.path.clone()),
            ("installed", skill.installed.clone()),
            ("risk score", skill.risk_score.map(|it| format!("{it} of 100"))),
            ("safety score", skill.safety.map(|it| format!("{} of 100", it.score))),
            ("active runs", Some(skill.runs_active.to_string())),
            ("spent", Some(format!("{} cents", skill.spend_cents))),
        ]);
    }
    output::table(rows.into_iter().filter_map(|(name, value)| Some([name.to_owned(), value?])))
}

fn summarize(summary: &Summary) -> Result<()> {
    for (title, items) in [
        ("\nIt can:", &summary.can),
        ("\nIts programs cannot:", &summary.cannot),
        ("\nUnusual:", &summary.unusual),
    ] {
        if !items.is_empty() {
            heading(title)?;
            items.iter().try_for_each(|item| output::line(&format!("  - {item}")))?;
        }
    }
    Ok(())
}

pub fn findings(findings: &[Finding]) -> Result<()> {
    for Finding { kind, severity, target, file, line, message } in findings {
        let line = line.map(|it| format!(":{it}")).unwrap_or_default();
        output::line(&format!("  {severity:5}  {kind}  {file}{line}: {message}: {target}"))?;
    }
    Ok(())
}

fn heading(text: &str) -> Result<()> {
    text.split('\n').try_for_each(output::line)
}

/// Each line is marked, so that none can pass for ours.
fn quote(title: &str, text: &str) -> Result<()> {
    heading(title)?;
    text.lines().try_for_each(|line| output::line(&format!("  | {}", line.replace('\t', "    "))))
}

pub fn table(skills: Vec<SkillView>) -> Result<()> {
    let head =
        ["SKILL", "KIND", "SOURCE", "TIER", "SCAN", "MODE", "SET BY", "POLICY", "RUNS", "CENTS"];
    output::list(head, skills, |skill| {
        [
            skill.name.to_string(),
            skill.kind.to_string(),
            skill.source.to_string(),
            skill.tier.to_string(),
            or_dash(skill.scan_verdict),
            skill.removed.map_or(skill.mode.to_string(), |_| "removed".to_owned()),
            skill.mode_set_by,
            or_dash(skill.policy),
            skill.runs_active.to_string(),
            skill.spend_cents.to_string(),
        ]
    })
}
