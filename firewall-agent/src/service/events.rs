//! Takes events from the kernel to the approvals, the history, the log and the wrappers.

use anyhow::Result;
use firewall_common::event::Hold;
use firewall_policy::{Mode, Protocol, SkillName, Verdict, printable};
use tokio::sync::watch;

use super::sequences::RESTRICTED;
use super::{Service, State, advice, attribution};
use crate::kernel::{Batch, RawEvent, uptime};
use crate::records::{Action, Denial, Event, EventFilter, FOR_ENCLOSING_SKILL};
use crate::store::Direction;

/// In one second, so that a skill cannot flood the log. The history has them all.
const LOGGED_DENIALS: u32 = 50;
const PAGE_EVENTS: usize = 2000;

/// Pages through the stored events, and on through those that come later.
pub struct EventCursor<'a> {
    service: &'a Service,
    filter: EventFilter,
    position: i64,
    added: watch::Receiver<()>,
}

impl Service {
    pub async fn events(&self, filter: EventFilter) -> EventCursor<'_> {
        self.catch_up().await;
        EventCursor { service: self, filter, position: 0, added: self.events_added.subscribe() }
    }

    /// Takes in all that has happened so far, and lets other work go first.
    pub(super) async fn catch_up(&self) {
        let now = uptime();
        self.collect_while(|state| state.reader.reached < now).await;
    }

    /// The same for stopped actions, of which a flood has few.
    pub(super) async fn catch_up_with_denials(&self) {
        let now = uptime();
        self.collect_while(|state| state.reader.has_urgent_before(now)).await;
    }

    pub(super) async fn collect_while(&self, is_wanted: impl Fn(&State) -> bool) {
        let collect = || {
            let state = &mut *self.state();
            self.collect_events_in(state);
            is_wanted(state)
        };
        while collect() {
            tokio::task::yield_now().await;
        }
    }

    /// One batch.
    pub(super) fn collect_events_in(&self, state: &mut State) {
        let Batch { events: raws, order, .. } = state.reader.read();
        let mut events: Vec<_> = raws.iter().map(|raw| state.take_in(raw)).collect();
        let mut news = self.follow_sequences(state, &raws, &events, &order);
        for (raw, event) in raws.iter().zip(&events).filter(|it| !it.0.header.is_reminder()) {
            news.extend(self.watch_conduct(state, &raw.header, event));
        }
        let mut raws = raws.iter();
        events.retain(|_| raws.next().is_some_and(|it| !it.header.is_reminder()));
        events.extend(news);
        if !state.calls.is_empty() {
            events.append(&mut state.calls);
            events.sort_by_key(|it| it.time);
        }
        self.record(events);

        if state.stale_tags_until.take_if(|it| *it <= state.reader.reached).is_some() {
            state.legend.retain(|tag, _| state.policy.directory.legend.contains_key(tag));
        }
        self.start_sweep(state);
        self.kernel.maps.count_lost_events(self.history.take_lost());
        self.kernel.flush_log();
    }

    pub(super) fn record(&self, events: Vec<Event>) {
        if !events.is_empty() {
            self.history.add_events(events);
            self.events_added.send_replace(());
        }
    }
}

impl State {
    fn take_in(&mut self, raw: &RawEvent) -> Event {
        let (header, id) = (&raw.header, raw.header.actor.cgroup);
        let mut event = attribution::event(raw, self.ledger.launches.get_mut(&id), &self.legend);
        let is_restricted = self.explain_restriction(raw, &mut event);
        let outer = self.ledger.chain(id).nth(header.level.into()).filter(|it| it.0 != id);
        let outer = outer.map(|(_, launch)| launch.skill.clone());
        if let Some(skill) = &outer {
            event.reason += &format!(" ({FOR_ENCLOSING_SKILL} \"{skill}\")");
        }
        if event.verdict == Verdict::PendingApproval && header.action != 0 {
            match self.hold(header, &event) {
                Ok(approval) => event.approval = Some(approval),
                Err(cause) => event.reason += &format!(" ({cause})"),
            }
        } else if header.hold == Hold::Approved as u8 {
            event.approval = self.note_use(header);
        }
        if header.is_reminder() {
            return event;
        }
        if !event.verdict.passes() {
            self.log(&event);
            self.keep_to_tell(id, &event);
            let skill = outer.as_ref().or(event.skill.as_ref()).filter(|_| !is_restricted);
            self.tell_wrapper(raw, &event, skill);
            if let Action::Egress { dest, open_flow, .. } = &event.action
                && dest.protocol == Protocol::Tcp
                && (*open_flow || header.hold != Hold::None as u8)
            {
                self.to_sweep.insert(id);
            }
        }
        self.observe(&event);
        event
    }

    /// The kernel does not tell a run's restriction from its skill's mode.
    fn explain_restriction(&self, raw: &RawEvent, event: &mut Event) -> bool {
        let (header, mode) = (&raw.header, Mode::from_byte(raw.header.mode));
        let launch = self.ledger.chain(header.actor.cgroup).nth(header.level.into());
        let run = launch.and_then(|it| self.ledger.runs.get(&it.1.run));
        let is_by_mode = event.rule.is_none()
            && (mode == Mode::Block || event.verdict == Verdict::PendingApproval);
        let restriction = run.and_then(|it| it.record.restriction.as_ref());
        let Some(restriction) = restriction.filter(|it| is_by_mode && it.mode == mode) else {
            return false;
        };
        (event.policy, event.rule) =
            (Some(restriction.policy.clone()), Some(restriction.rule.clone()));
        event.reason = RESTRICTED.to_owned();
        true
    }

    /// `skill` is the one whose verdict it is, if advice could help.
    fn tell_wrapper(&self, raw: &RawEvent, event: &Event, skill: Option<&SkillName>) {
        let wrapper =
            self.ledger.launches.get(&raw.header.actor.cgroup).and_then(|it| it.wrapper.as_ref());
        let Some(Ok(room)) = wrapper.map(|it| it.try_reserve()) else { return };
        let names = &self.policy.config.name_service;
        let (remedy, allow) =
            skill.and_then(|it| advice::advise(raw, event, it, names, &self.legend)).unzip();
        let is_launch = raw.header.is_launch != 0;
        room.send(Box::new(Denial {
            event: event.clone(),
            remedy,
            allow: allow.flatten(),
            is_launch,
        }));
    }

    pub(super) fn log(&mut self, event: &Event) {
        let (second, (latest, count)) = (uptime().as_secs(), self.logged);
        self.logged = (second, if latest == second { count.saturating_add(1) } else { 1 });
        if self.logged.1 <= LOGGED_DENIALS {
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
    }
}

impl EventCursor<'_> {
    /// Some events, and whether they are the last for now.
    pub async fn next_page(&mut self) -> Result<(Vec<Event>, bool)> {
        self.added.mark_unchanged();
        let (filter, from) = (self.filter.clone(), Direction::After(self.position));
        let (events, newest) = self.service.history.events(filter, from, PAGE_EVENTS).await?;
        let is_last = events.len() < PAGE_EVENTS;
        self.position = events.last().and_then(|it| it.id).filter(|_| !is_last).unwrap_or(newest);
        Ok((events, is_last))
    }

    pub async fn wait_for_more(&mut self) {
        // The sender is the service's, which outlives this.
        let _ = self.added.changed().await;
    }
}
