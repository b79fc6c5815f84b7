//! Events, runs, and what is learned from them.

use std::time::Duration;

use anyhow::Result;
use firewall_policy::{RunId, SkillName};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::api::route::{Call, Nothing};
use crate::conduct::{Anomaly, AnomalyKind};
use crate::dry_run;
use crate::moment::Period;
use crate::records::{Event, EventFilter, RunView};
use crate::views::{AuditRow, Coverage, DiscoveredTool, Group, Page, Rollup, Snooze, Trace};

const DAY: Duration = Duration::from_hours(24);

pub(super) async fn events(call: Call, filter: EventFilter) -> Result<Page<Event>> {
    call.service.event_page(filter, call.paging).await
}

pub(super) async fn by_request(call: Call, _: Nothing) -> Result<Page<Event>> {
    let filter = EventFilter { request_id: Some(call.id()?), ..EventFilter::default() };
    call.service.events_in_order(filter, call.paging).await
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Grouping {
    #[serde(default)]
    group_by: Group,
    skill: Option<SkillName>,
}

pub(super) async fn aggregate(
    call: Call,
    Grouping { group_by, skill }: Grouping,
) -> Result<Page<Rollup>> {
    call.service.rollups(group_by, skill, call.paging).await
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct OfRun {
    run_id: RunId,
}

pub(super) async fn trace(call: Call, OfRun { run_id }: OfRun) -> Result<Trace> {
    call.service.trace(run_id, call.paging).await
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ToolFilter {
    skill: Option<SkillName>,
    status: Option<Coverage>,
}

pub(super) async fn tools(
    call: Call,
    ToolFilter { skill, status }: ToolFilter,
) -> Result<Page<DiscoveredTool>> {
    call.service.discovered_tools(skill, status, call.paging).await
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Window {
    /// How far back to look; a day unless it is given.
    window: Option<Period>,
}

#[derive(Serialize, JsonSchema)]
pub struct Anomalies {
    #[serde(flatten)]
    page: Page<Anomaly>,
    /// Those that are in force. What they cover is not listed.
    snoozes: Vec<Snooze>,
}

pub(super) async fn anomalies(call: Call, Window { window }: Window) -> Result<Anomalies> {
    let (anomalies, snoozes) = call.service.anomalies(window.map_or(DAY, |it| it.0)).await?;
    Ok(Anomalies { page: call.paging.page_of_all(anomalies), snoozes })
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewSnooze {
    /// Without one, every skill; and likewise every kind.
    pub skill: Option<SkillName>,
    pub kind: Option<AnomalyKind>,
    /// A day unless it is given.
    #[serde(rename = "for")]
    pub period: Option<Period>,
}

pub(super) async fn snooze(
    call: Call,
    NewSnooze { skill, kind, period }: NewSnooze,
) -> Result<Snooze> {
    call.service.snooze(skill, kind, period.map_or(DAY, |it| it.0), call.caller)
}

pub(super) async fn audit(call: Call, _: Nothing) -> Result<Page<AuditRow>> {
    call.service.audit(call.paging)
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Spend {
    cents: f64,
}

pub(super) async fn spend(call: Call, spend: Spend) -> Result<RunView> {
    call.service.spend(call.id()?, dry_run::cents(spend.cents)?).await
}
