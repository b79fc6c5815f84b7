//! Takes events from the kernel to the history, the log and the wrappers.

use anyhow::Result;
use firewall_policy::{Protocol, printable};
use tokio::sync::watch;

use super::{Service, State, advice, attribution};
use crate::records::{Action, Denial, Event, EventFilter, FOR_ENCLOSING_SKILL};

/// Of one reading of the buffer, so that a skill cannot flood the log. The history has them all.
const LOGGED_DENIALS: usize = 10;

/// Pages through the stored events, and on through those that come later.
pub struct EventCursor<'a> {
    service: &'a Service,
    filter: EventFilter,
    position: i64,
    added: watch::Receiver<()>,
}

impl Service {
    pub fn events(&self, filter: EventFilter) -> EventCursor<'_> {
        self.collect_events();
        EventCursor { service: self, filter, position: 0, added: self.events_added.subscribe() }
    }

    pub(super) fn collect_events(&self) {
        self.collect_events_in(&mut self.state());
    }

    pub(super) fn collect_events_in(&self, state: &mut State) {
        let mut events = Vec::new();
        let mut denials = 0;
        for raw in state.reader.read() {
            let id = raw.header.actor.cgroup;
            let outer = state.ledger.chain(id).nth(raw.header.level.into()).filter(|it| it.0 != id);
            let outer = outer.map(|(_, launch)| launch.skill.clone());
            let mut launch = state.ledger.launches.get_mut(&id);
            let mut event = attribution::event(&raw, launch.as_deref_mut(), &state.legend);
            if let Some(skill) = &outer {
                event.reason += &format!(" ({FOR_ENCLOSING_SKILL} \"{skill}\")");
            }
            if !event.verdict.passes() {
                denials += 1;
                if denials <= LOGGED_DENIALS {
                    log(&event);
                }
                if let Some(Ok(room)) =
                    launch.and_then(|it| it.wrapper.as_ref()).map(|it| it.try_reserve())
                {
                    let (skill, names) = (
                        outer.as_ref().or(event.skill.as_ref()),
                        &state.policy.config.name_service,
                    );
                    let advice = skill.and_then(|skill| {
                        advice::advise(&raw, &event, skill, names, &state.legend)
                    });
                    let (remedy, allow) = advice.unzip();
                    room.send(Box::new(Denial {
                        event: event.clone(),
                        remedy,
                        allow: allow.flatten(),
                    }));
                }
                if let Action::Egress { dest, open_flow: true, .. } = &event.action
                    && dest.protocol == Protocol::Tcp
                {
                    state.to_sweep.insert(id);
                    self.sweep_wanted.notify_one();
                }
            }
            state.observe(&event);
            events.push(event);
        }
        if !events.is_empty() {
            self.history.add_events(events);
            self.events_added.send_replace(());
        }
        self.kernel.maps.count_lost_events(self.history.take_lost());
        self.kernel.flush_log();
    }
}

fn log(event: &Event) {
    tracing::info!(
        verdict = %event.verdict,
        skill = event.skill.as_ref().map(|skill| skill.as_str()),
        run = event.run.as_ref().map(|run| run.as_str()),
        rule = event.rule.as_deref().map(printable).as_deref(),
        count = event.count,
        attempt = event.attempt(),
        "action stopped"
    );
}

impl EventCursor<'_> {
    /// Some events, and whether they are the last for now.
    pub async fn next_page(&mut self) -> Result<(Vec<Event>, bool)> {
        self.added.mark_unchanged();
        let page = self.service.history.events(self.filter.clone(), self.position).await?;
        self.position = page.cursor;
        Ok((page.events, page.is_last))
    }

    pub async fn wait_for_more(&mut self) {
        // The sender is the service's, which outlives this.
        let _ = self.added.changed().await;
    }
}
