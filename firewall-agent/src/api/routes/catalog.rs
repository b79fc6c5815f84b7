//! Skills as a catalogue shows them: by how safe their content looks.

use anyhow::Result;
use firewall_policy::{Mode, SkillName};
use firewall_skill::{Finding, Kind, Safety, SafetyLabel, Source};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::skills::Redacted;
use crate::api::route::Call;
use crate::skill_view::SkillView;
use crate::views::Page;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct Listing {
    /// Add the findings in each skill's files.
    #[serde(default)]
    include_files: bool,
    name: Option<SkillName>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Entry {
    name: SkillName,
    kind: Kind,
    source: Source,
    mode: Mode,
    description: Option<String>,
    /// Null if it has no files to scan.
    safety: Option<Safety>,
    trust_scores: TrustScores,
    #[serde(skip_serializing_if = "Option::is_none")]
    safety_findings: Option<Vec<Finding>>,
}

#[derive(Serialize, JsonSchema)]
struct TrustScores {
    #[serde(rename = "safety.score")]
    safety: Option<u8>,
}

pub(super) async fn list(
    call: Call,
    Listing { include_files, name }: Listing,
) -> Result<Redacted<Page<Entry>>> {
    let entry = |skill: SkillView| Entry {
        name: skill.name,
        kind: skill.kind,
        source: skill.source,
        mode: skill.mode,
        description: skill.manifest.map(|it| it.description),
        safety: skill.safety,
        trust_scores: TrustScores { safety: skill.safety.map(|it| it.score) },
        safety_findings: include_files.then_some(skill.findings),
    };
    let skills = call.service.skills().await?.into_iter();
    let wanted = skills.filter(|it| name.as_ref().is_none_or(|name| *name == it.name));
    Ok(Redacted(call.paging.page_of_all(wanted.map(entry))))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Badge {
    name: SkillName,
    #[serde(default)]
    metric: Metric,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum Metric {
    #[default]
    Safety,
}

/// No text of the skill's goes into it.
pub(super) async fn badge(
    call: Call,
    Badge { name, metric: Metric::Safety }: Badge,
) -> Result<String> {
    let safety = call.service.skill(name).await?.safety;
    let colour = match safety.map(|it| it.label) {
        Some(SafetyLabel::Safe) => "#2e7d32",
        Some(SafetyLabel::Review) => "#8d6e00",
        Some(SafetyLabel::Caution) => "#c75000",
        Some(SafetyLabel::Unsafe) => "#c62828",
        None => "#757575",
    };
    let text = safety.map_or("not scanned".to_owned(), |it| format!("{} {}", it.score, it.label));
    let (left, right) = (48, 12 + 7 * text.len());
    let (width, [label_at, text_at]) = (left + right, [left / 2, left + right / 2]);
    Ok(format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="20" role="img" aria-label="safety: {text}">
<rect width="{left}" height="20" fill="#444"/><rect x="{left}" width="{right}" height="20" fill="{colour}"/>
<g fill="#fff" font-family="Verdana,sans-serif" font-size="11" text-anchor="middle">
<text x="{label_at}" y="14">safety</text><text x="{text_at}" y="14">{text}</text></g>
</svg>
"##
    ))
}
