//! Questions to the history, and to the policy in force.

use std::sync::Arc;

use anyhow::Result;
use firewall_policy::{Action, Cents, Config, Decision, Mode, RunId, SkillName, Subject, Verdict};

use super::Service;
use crate::dry_run;
use crate::records::{self, Event, EventFilter};
use crate::replay::action_of;
use crate::store::{Direction, Tool};
use crate::views::{Cap, Coverage, DiscoveredTool, Group, Page, Paging, Rollup, ToolKind, Trace};

impl Service {
    /// Newest first.
    pub async fn event_page(&self, filter: EventFilter, paging: Paging) -> Result<Page<Event>> {
        self.page_toward(filter, Direction::Before(paging.before()), paging).await
    }

    /// Oldest first.
    pub async fn events_in_order(
        &self,
        filter: EventFilter,
        paging: Paging,
    ) -> Result<Page<Event>> {
        self.page_toward(filter, Direction::After(paging.cursor.unwrap_or(0)), paging).await
    }

    async fn page_toward(
        &self,
        filter: EventFilter,
        direction: Direction,
        paging: Paging,
    ) -> Result<Page<Event>> {
        self.catch_up().await;
        let (events, _) = self.history.events(filter, direction, paging.fetched()).await?;
        Ok(paging.page(events.into_iter().map(|it| (it.id.unwrap_or(0), it))))
    }

    pub async fn trace(&self, id: RunId, paging: Paging) -> Result<Trace> {
        let filter = EventFilter { run: Some(id.clone()), ..EventFilter::default() };
        let events = self.events_in_order(filter, paging).await?;
        let (run, config) = (self.run(id).await?, self.state().policy.config.clone());
        let caps = config.policy_of(&run.skill).into_iter().flat_map(|it| it.caps_for(&run.skill));
        let caps = caps
            .map(|(rule, cap)| Cap { rule: rule.to_owned(), cap_cents: cap.to_f64() })
            .collect();
        Ok(Trace { run, caps, events })
    }

    pub async fn rollups(
        &self,
        group: Group,
        skill: Option<SkillName>,
        paging: Paging,
    ) -> Result<Page<Rollup>> {
        self.catch_up().await;
        self.save_spend();
        Ok(paging.page_of_rest(
            self.history.rollups(group, skill, paging.offset(), paging.fetched()).await?,
        ))
    }

    pub async fn discovered_tools(
        self: &Arc<Self>,
        skill: Option<SkillName>,
        status: Option<Coverage>,
        paging: Paging,
    ) -> Result<Page<DiscoveredTool>> {
        self.catch_up().await;
        let tools = self.history.tools(skill).await?;
        let config = self.state().policy.config.clone();
        self.in_background(move |_| {
            let judged = tools.into_iter().filter_map(|it| discovered(&config, it));
            paging.page_of_all(judged.filter(|it| status.is_none_or(|status| status == it.status)))
        })
        .await
    }

    /// What the kernel would say now.
    pub async fn test(self: &Arc<Self>, query: dry_run::Query) -> Result<Decision> {
        let (config, mode) = {
            let state = self.state();
            let mode = state.registry.find(&query.skill).map_or(Mode::Quarantine, |it| it.mode());
            (state.policy.config.clone(), mode)
        };
        self.in_background(move |_| query.decide(&config, mode)).await
    }
}

/// By the rules alone, whatever the skill's mode is.
fn discovered(config: &Config, Tool { count, first, last, event }: Tool) -> Option<DiscoveredTool> {
    let (skill, tool) = event.actor().cloned().zip(event.tool.clone())?;
    let kind = match event.action {
        records::Action::Exec { .. } => ToolKind::Program,
        _ if event.stage.is_for_tools() => ToolKind::Tool,
        _ => ToolKind::Destination,
    };
    let subject =
        Subject { skill: &skill, mode: Mode::Allow, spent: Cents::default(), is_online: true };
    let (verdict, policy, rule) =
        match action_of(&Event { verdict: Verdict::Allow, ..event.clone() }) {
            Some(action) => match config.evaluate(subject, &action) {
                // The connection that follows stands for it.
                decision if decision.verdict.passes() && matches!(action, Action::Lookup(_)) => {
                    return None;
                }
                decision => (decision.verdict, decision.policy, decision.rule),
            },
            None => (event.verdict, event.policy, event.rule),
        };
    Some(DiscoveredTool {
        skill,
        tool,
        kind,
        status: if rule.is_some() { Coverage::Covered } else { Coverage::Gap },
        verdict,
        policy,
        rule,
        count,
        first_seen: first,
        last_seen: last,
    })
}
