//! Watches what each skill does: for anomalies, and for its reputation.
//!
//! All of it counts for the outermost skill. A run can name any skill for a nested launch, and must
//! not be able to spoil another's name.

use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use anyhow::Result;
use firewall_common::event::{Fault, Header};
use firewall_policy::{Mode, RunId, SkillName, Verdict};
use serde_json::json;

use super::report::total_spend;
use super::{Caller, Service, State, Via};
use crate::conduct::{Anomaly, AnomalyKind, Baseline, Deed, Sighting, Watch};
use crate::moment::Moment;
use crate::records::{Action, Event, SkillChange};
use crate::refusal::require;
use crate::store::{Document, History, Settings};
use crate::views::Snooze;

/// How often one action's denial counts in one launch, and how many actions are told apart.
const COUNTED_DENIALS: u64 = 10;
const MAX_DENIED: usize = 512;
const CLEAN_STREAK: Duration = Duration::from_hours(1);
const MAX_SNOOZES: usize = 1024;
const MAX_SNOOZE: Duration = Duration::from_hours(30 * 24);

#[derive(Default)]
pub struct Watches {
    by_skill: HashMap<SkillName, Watched>,
    snoozes: Vec<Snooze>,
    /// The skills whose reputation has changed since it was stored.
    unsaved: HashSet<SkillName>,
}

struct Watched {
    watch: Watch,
    /// The skill's spend when it was last looked at.
    spent: Option<f64>,
    /// Of the first action since the last denial, anomaly or reward.
    clean_since: Option<Moment>,
    is_saved: bool,
}

/// What is kept of one launch.
#[derive(Default)]
pub struct Manner {
    last_tool: Option<String>,
    denied: HashMap<u64, u64>,
    hasher: RandomState,
}

impl Watched {
    fn new(skill: &SkillName, baseline: Baseline, spent: Option<f64>) -> Self {
        Self {
            watch: Watch::new(skill.clone(), baseline),
            spent,
            clean_since: None,
            is_saved: true,
        }
    }
}

impl Watches {
    pub async fn restore(snoozes: Vec<Snooze>, history: &History) -> Result<Self> {
        let watched = |(skill, baseline)| {
            let watched = Watched::new(&skill, baseline, None);
            (skill, watched)
        };
        let by_skill = history.baselines().await?.into_iter().map(watched).collect();
        Ok(Self { by_skill, snoozes, unsaved: HashSet::new() })
    }

    pub fn stored_snoozes(settings: &Settings) -> Result<Vec<Snooze>> {
        Ok(settings.document(Document::SNOOZES)?.unwrap_or_default())
    }

    fn snoozes(&self) -> impl Iterator<Item = &Snooze> {
        let now = Moment::now();
        self.snoozes.iter().filter(move |it| it.until > now)
    }

    fn is_snoozed(&self, anomaly: &Anomaly) -> bool {
        self.snoozes().any(|it| {
            it.skill.as_ref().is_none_or(|it| *it == anomaly.skill)
                && it.kind.is_none_or(|it| it == anomaly.kind)
        })
    }
}

/// What a launch, or a run's tool calls, make of one event.
struct Seen {
    /// The tool before.
    after: Option<String>,
    denied: Option<String>,
    /// How many count, if the denial is the skill's fault.
    denials: Option<u32>,
}

impl Manner {
    fn see(&mut self, event: &Event, is_at_fault: bool) -> Seen {
        let denied = (event.verdict == Verdict::Deny).then(|| event.attempt());
        let denials = denied.as_ref().filter(|_| is_at_fault).map(|it| self.count(it, event.count));
        Seen {
            after: event.tool.clone().and_then(|it| self.last_tool.replace(it)),
            denied,
            denials,
        }
    }

    /// How many of these denials count.
    fn count(&mut self, attempt: &str, denials: u64) -> u32 {
        let key = if self.denied.len() < MAX_DENIED { self.hasher.hash_one(attempt) } else { 0 };
        let total = self.denied.entry(key).or_default();
        let before = std::mem::replace(total, (*total + denials).min(COUNTED_DENIALS));
        (*total - before) as u32
    }
}

impl Service {
    /// Returns the events for what it finds.
    pub(super) fn watch_conduct(
        &self,
        state: &mut State,
        header: &Header,
        event: &Event,
    ) -> Vec<Event> {
        let outermost = state.ledger.chain(header.actor.cgroup).last().map(|it| it.0);
        let Some(launch) = outermost.and_then(|id| state.ledger.launches.get_mut(&id)) else {
            return Vec::new();
        };
        // Not what a cap, a mode, a person or a change of policy has stopped.
        let is_at_fault = event.verdict == Verdict::Deny
            && [header.over_cap, header.mode, header.mid_flow] == [0; 3]
            && header.fault != Fault::Rejected as u8;
        let (skill, run) = (launch.skill.clone(), launch.run.clone());
        let seen = launch.manner.see(event, is_at_fault);
        self.watch(state, &skill, Some(&run), event, seen)
    }

    /// The same for a tool call that `skill` owns.
    pub(super) fn watch_call(
        &self,
        state: &mut State,
        skill: &SkillName,
        event: &Event,
        is_at_fault: bool,
    ) -> Vec<Event> {
        if !state.registry.skills.contains_key(skill) {
            return Vec::new();
        }
        let run = event.run.as_ref().and_then(|it| state.ledger.runs.get_mut(it));
        let seen = run.map_or(&mut Manner::default(), |it| &mut it.manner).see(event, is_at_fault);
        self.watch(state, skill, event.run.as_ref(), event, seen)
    }

    fn watch(
        &self,
        state: &mut State,
        skill: &SkillName,
        run: Option<&RunId>,
        event: &Event,
        seen: Seen,
    ) -> Vec<Event> {
        let (Seen { after, denied, denials }, time) = (seen, event.time);
        let first = || Watched::new(skill, Baseline::starting(time), None);
        let watched = state.watches.by_skill.entry(skill.clone()).or_insert_with(first);
        watched.is_saved = false;
        let mut anomalies = Vec::new();
        if let Some(tool) = &event.tool {
            let (after, denied) = (after.as_deref(), denied.as_deref());
            let sighting = Sighting { time, run, tool, after, denied, count: event.count };
            anomalies = watched.watch.see(&sighting, state.policy.config.anomaly_warmup);
        }
        let is_streak = time.since(*watched.clean_since.get_or_insert(time)) >= CLEAN_STREAK;
        watched.clean_since.take_if(|_| is_streak || denials.is_some());
        let deed = denials.map(Deed::Denials).or(is_streak.then_some(Deed::CleanHour));
        let mut news = Vec::from_iter(deed.and_then(|deed| self.judge(state, skill, deed)));
        news.extend(anomalies.into_iter().flat_map(|it| self.raise(state, it)));
        news
    }

    /// For a launch that ends, once its denials have been read.
    pub(super) fn reward_if_clean(&self, state: &mut State, id: u64) {
        let launch = state
            .ledger
            .launches
            .get(&id)
            .filter(|it| it.parent.is_none() && it.manner.denied.is_empty());
        if let Some(skill) = launch.map(|it| it.skill.clone()) {
            self.judge(state, &skill, Deed::CleanLaunch);
        }
    }

    fn raise(&self, state: &mut State, anomaly: Anomaly) -> Vec<Event> {
        let is_snoozed = state.watches.is_snoozed(&anomaly);
        let Some(watched) = state.watches.by_skill.get_mut(&anomaly.skill).filter(|_| !is_snoozed)
        else {
            return Vec::new();
        };
        watched.clean_since = None;
        let Anomaly { skill, kind, reason, run, .. } = anomaly.clone();
        let held =
            watched.watch.is_first(&anomaly).then(|| self.judge(state, &skill, Deed::Anomaly));
        self.history.add_anomaly(anomaly);
        let event = Event {
            run,
            ..Event::news(&skill, Verdict::Audit, reason, Action::Anomaly { anomaly: kind })
        };
        [event].into_iter().chain(held.flatten()).collect()
    }

    /// Returns an event if it puts the skill in quarantine.
    fn judge(&self, state: &mut State, name: &SkillName, deed: Deed) -> Option<Event> {
        let config = &state.policy.config;
        // Where nothing is enforced, neither is this.
        let is_enforced = config.policy_of(name).is_some_and(|it| !it.shadow_mode);
        let skill =
            state.registry.skills.get_mut(name).filter(|_| config.reputation && is_enforced)?;
        let (mode, scanned, before) =
            (skill.mode(), skill.scanned_risk(), skill.stored.reputation.clone());
        let reason = skill.stored.reputation.add(deed, scanned, mode);
        if skill.stored.reputation != before {
            state.watches.unsaved.insert(name.clone());
        }
        let reason = reason?;
        if let Err(error) =
            self.command_mode_in(state, name, Mode::Quarantine, Caller::by(Via::Agent))
        {
            tracing::error!("{error:#}");
        }
        tracing::warn!(skill = %name, reason, "skill put in quarantine");
        let change = Action::Skill { change: SkillChange::Quarantined };
        Some(Event::news(name, Verdict::PendingApproval, reason, change))
    }

    /// Looks at each skill's spend, and stores the reputations that have changed.
    pub(super) fn tend_conduct(&self) {
        let state = &mut *self.state();
        let mut spikes = Vec::new();
        for (name, watched) in &mut state.watches.by_skill {
            let Some(skill) = state.registry.skills.get(name) else { continue };
            let total = total_spend(&self.kernel.maps.counters(skill.slot));
            if let Some(before) = watched.spent.replace(total).filter(|&it| it < total) {
                watched.is_saved = false;
                spikes.extend(watched.watch.spend(Moment::now(), total - before));
            }
        }
        let news = spikes.into_iter().flat_map(|it| self.raise(state, it)).collect();
        self.record(news);

        let unsaved = std::mem::take(&mut state.watches.unsaved);
        let mut skills =
            unsaved.iter().filter_map(|name| Some((name, state.registry.skills.get(name)?)));
        let save = || skills.try_for_each(|(name, it)| state.settings.save_skill(name, &it.stored));
        if let Err(error) = state.settings.atomically(save) {
            tracing::error!("{error:#}");
            state.watches.unsaved = unsaved;
        }
    }

    /// Those of skills that are gone go with them.
    pub(super) fn save_baselines(&self) {
        let State { watches, registry, .. } = &mut *self.state();
        watches.by_skill.retain(|name, watched| {
            let is_known = registry.find(name).is_ok();
            if !std::mem::replace(&mut watched.is_saved, true) || !is_known {
                self.history
                    .save_baseline(name.clone(), is_known.then(|| watched.watch.baseline.clone()));
            }
            is_known
        });
    }

    /// Those of the last `window`, newest first, without the snoozed ones; and the snoozes.
    pub async fn anomalies(&self, window: Duration) -> Result<(Vec<Anomaly>, Vec<Snooze>)> {
        self.catch_up().await;
        let since = Moment::now().millis().saturating_sub_unsigned(window.as_millis() as u64);
        let mut anomalies = self.history.anomalies(since).await?;
        let watches = &self.state().watches;
        anomalies.retain(|it| !watches.is_snoozed(it));
        Ok((anomalies, watches.snoozes().cloned().collect()))
    }

    /// It replaces an earlier snooze of the same skill and kind, so a short one lifts that.
    pub fn snooze(
        &self,
        skill: Option<SkillName>,
        kind: Option<AnomalyKind>,
        period: Duration,
        caller: Caller,
    ) -> Result<Snooze> {
        require!(Invalid, period <= MAX_SNOOZE, "a snooze can last 30 days at most");
        let state = &mut *self.state();
        skill.as_ref().map(|it| state.registry.find(it)).transpose()?;
        let snooze = Snooze { skill, kind, until: Moment::now().plus(period) };
        let others =
            state.watches.snoozes().filter(|it| (&it.skill, it.kind) != (&snooze.skill, kind));
        let all: Vec<_> = others.chain([&snooze]).cloned().collect();
        require!(
            Conflict,
            all.len() <= MAX_SNOOZES,
            "too many snoozes: the limit is {MAX_SNOOZES}"
        );
        let target = snooze.skill.as_ref().map_or("*", SkillName::as_str);
        state.settings.atomically(|| {
            state.settings.save_document(Document::SNOOZES, &all)?;
            state.settings.audit(&caller.did("anomalies.snoozed", target, json!(snooze)), None)
        })?;
        state.watches.snoozes = all;
        Ok(snooze)
    }
}
