//! The commands that show how skills behave, and set how far they are trusted.

use anyhow::Result;
use firewall_policy::{Autonomy, SkillName};
use serde_json::json;

use super::api::Api;
use super::one_of;
use crate::api::routes::history::NewSnooze;
use crate::api::routes::policies::preset_views;
use crate::conduct::{Anomaly, AnomalyKind};
use crate::moment::Period;
use crate::output::{self, or_dash};
use crate::views::{
    AuditRow, AutonomyChange, Coverage, DiscoveredTool, Group, Rollup, SettingsView, Simulation,
    Snooze,
};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show the autonomy level, or apply one
    Autonomy {
        /// The level to apply
        #[arg(ignore_case = true, value_parser = one_of(Autonomy::NAMES, Autonomy::from_name))]
        level: Option<Autonomy>,
        /// Only show which recent actions it would decide differently
        #[arg(long, requires = "level")]
        preview: bool,
        /// Undo the change with this audit id
        #[arg(long, value_name = "AUDIT_ID", conflicts_with = "level")]
        undo: Option<i64>,
    },
    /// List the presets that a policy can include
    Presets,
    /// List each program, destination and tool that was seen, and whether a rule covers it
    Tools {
        /// Only those of this skill
        #[arg(long, value_name = "NAME")]
        skill: Option<SkillName>,
        /// Only those with this status
        #[arg(long, ignore_case = true)]
        status: Option<Coverage>,
    },
    /// Sum up verdicts, tools and spend, the latest first
    Rollup {
        /// What to sum by
        #[arg(ignore_case = true, default_value = "run")]
        by: Group,
        /// Only those of this skill
        #[arg(long, value_name = "NAME")]
        skill: Option<SkillName>,
    },
    /// List what was unusual for a skill, oldest first
    Anomalies {
        /// How far back to look
        #[arg(long, value_name = "TIME", default_value = "24h")]
        window: Period,
    },
    /// Silence anomalies for a while; it replaces an earlier snooze of the same skill and kind
    Snooze {
        /// Only those of this skill
        #[arg(long, value_name = "NAME")]
        skill: Option<SkillName>,
        /// Only those of this kind
        #[arg(long, ignore_case = true)]
        kind: Option<AnomalyKind>,
        /// For how long
        #[arg(long = "for", value_name = "TIME", default_value = "24h")]
        period: Period,
    },
    /// List who changed what, oldest first
    Audit,
}

pub fn run(command: Command, api: Api<'_>) -> Result<()> {
    match command {
        Command::Autonomy { level: Some(level), preview: true, .. } => {
            api.show(api.get("simulate", json!({ "level": level }))?, show_preview)
        }
        Command::Autonomy { level: Some(level), .. } => {
            api.show(api.send("POST", "autonomy", json!({ "level": level }))?, show_change)
        }
        Command::Autonomy { undo: Some(id), .. } => {
            api.show(api.send("POST", &format!("autonomy/undo/{id}"), json!({}))?, show_change)
        }
        Command::Autonomy { .. } => {
            let SettingsView { autonomy, .. } = api.get("settings", json!({}))?;
            api.show(json!({ "level": autonomy }), |_| output::line(&level_text(autonomy)))
        }
        Command::Presets => api.list(["PRESET", "LEVELS", "MEANING"], preset_views(), |it| {
            let levels: Vec<_> = it.levels.iter().map(Autonomy::to_string).collect();
            [it.name, levels.join(","), it.description]
        }),
        Command::Tools { skill, status } => {
            let tools = api.all("discovered-tools", json!({ "skill": skill, "status": status }))?;
            api.list(["SKILL", "STATUS", "VERDICT", "RULE", "TIMES", "TOOL"], tools, tool_row)
        }
        Command::Rollup { by, skill } => {
            let rollups = api.all("events/aggregate", json!({ "group_by": by, "skill": skill }))?;
            let name = by.to_string().to_uppercase();
            let head = [&name, "ALLOW", "AUDIT", "DENY", "HELD", "TOOLS", "CENTS", "FIRST", "LAST"];
            api.list(head, rollups, rollup_row)
        }
        Command::Anomalies { window } => {
            let mut anomalies: Vec<Anomaly> = api.all("anomalies", json!({ "window": window }))?;
            anomalies.reverse();
            api.list(["TIME", "KIND", "SKILL", "RUN", "REASON"], anomalies, |it| {
                [
                    it.time.to_string(),
                    it.kind.to_string(),
                    it.skill.to_string(),
                    or_dash(it.run),
                    it.reason,
                ]
            })
        }
        Command::Snooze { skill, kind, period } => {
            let snooze = api.send(
                "POST",
                "anomalies/snooze",
                NewSnooze { skill, kind, period: Some(period) },
            )?;
            api.show(snooze, |it: Snooze| output::line(&format!("snoozed until {}", it.until)))
        }
        Command::Audit => {
            let mut rows: Vec<AuditRow> = api.all("audit", json!({}))?;
            rows.reverse();
            api.list(["ID", "TIME", "WHO", "WHAT", "TARGET"], rows, |it| {
                [it.id.to_string(), it.time.to_string(), it.actor, it.action, it.target]
            })
        }
    }
}

fn level_text(level: Option<Autonomy>) -> String {
    level.map_or("the default policy is at no level".to_owned(), |it| format!("the level is {it}"))
}

fn show_change(AutonomyChange { level, audit_id }: AutonomyChange) -> Result<()> {
    output::line(&format!(
        "{}; `skillwall autonomy --undo {audit_id}` undoes this",
        level_text(level)
    ))
}

fn show_preview(
    Simulation { conflict, actions, changed, inexact, items, .. }: Simulation,
) -> Result<()> {
    conflict.inspect(|it| output::note(&format!("warning: it cannot be applied: {it}")));
    output::list(["SKILL", "WAS", "WOULD BE", "TIMES", "RULE", "TOOL"], items, |it| {
        [
            it.skill.to_string(),
            it.was.to_string(),
            it.would_be.to_string(),
            it.count.to_string(),
            or_dash(it.rule),
            it.tool,
        ]
    })?;
    if inexact > 0 {
        output::note(&format!(
            "{inexact} of them were stored without their secrets, and may be denied for those"
        ));
    }
    output::line(&format!("{changed} of {actions} recent actions would be decided differently"))
}

fn tool_row(it: DiscoveredTool) -> [String; 6] {
    [
        it.skill.to_string(),
        it.status.to_string(),
        it.verdict.to_string(),
        or_dash(it.rule),
        it.count.to_string(),
        it.tool,
    ]
}

fn rollup_row(Rollup { id, spend_cents, tally, .. }: Rollup) -> [String; 9] {
    let counts = &tally.verdicts;
    let [allow, audit, deny, held, tools] =
        [counts.allow, counts.audit, counts.deny, counts.pending_approval, tally.distinct_tools]
            .map(|it| it.to_string());
    [
        id,
        allow,
        audit,
        deny,
        held,
        tools,
        spend_cents.to_string(),
        or_dash(tally.first_seen),
        or_dash(tally.last_seen),
    ]
}
