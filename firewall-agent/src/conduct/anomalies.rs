//! Learns what is usual for one skill, and tells what is not.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::hash::Hasher;
use std::time::Duration;

use clap::ValueEnum;
use firewall_policy::{RunId, SkillName};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use siphasher::sip::SipHasher13;

use crate::moment::Moment;
use crate::views::display_as_word;

const HOUR_MILLIS: i64 = 3_600_000;
const WEEK_HOURS: i64 = 7 * 24;
const WEEKS: i64 = 2;
/// A spike is this many times the usual, and no less than the floor of its kind.
const SPIKE_FACTOR: f64 = 3.0;
const SPIKE_FLOORS: [(AnomalyKind, f64, &str); 2] =
    [(AnomalyKind::RateSpike, 100.0, "actions"), (AnomalyKind::CostSpike, 100.0, "cents")];
/// A retry loop is this many denials of one action within the window.
const RETRIES: u64 = 10;
const RETRY_WINDOW: Duration = Duration::from_mins(1);
const MAX_RETRIED: usize = 256;
/// A skill with more steps than this has no usual ones.
const MAX_STEPS: usize = 4096;
/// Of one kind, for one skill.
const REPORTS_PER_HOUR: u32 = 10;

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema, ValueEnum,
)]
#[serde(rename_all = "snake_case")]
#[value(rename_all = "snake_case")]
pub enum AnomalyKind {
    RateSpike,
    CostSpike,
    RetryLoop,
    NovelPath,
}

display_as_word!(AnomalyKind);

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Anomaly {
    pub time: Moment,
    pub kind: AnomalyKind,
    pub skill: SkillName,
    pub run: Option<RunId>,
    pub tool: Option<String>,
    pub reason: String,
}

/// What is stored of a skill's habits.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Baseline {
    since: Moment,
    /// The actions and the cents of each hour since 1970.
    hours: BTreeMap<i64, [f64; 2]>,
    /// Hashes of the steps from one tool to another.
    steps: HashSet<u64>,
}

/// One action, or its repeats.
pub struct Sighting<'a> {
    pub time: Moment,
    pub run: Option<&'a RunId>,
    pub tool: &'a str,
    /// The tool that its launch used before.
    pub after: Option<&'a str>,
    /// If it was denied, what tells it from any other action.
    pub denied: Option<&'a str>,
    pub count: u64,
}

pub struct Watch {
    skill: SkillName,
    pub baseline: Baseline,
    /// When each denied action's window began, and how often it has been tried since.
    retried: HashMap<u64, (Moment, u64)>,
    /// The latest hour with a report of each kind, and how many it had.
    reports: HashMap<AnomalyKind, (i64, u32)>,
}

impl Baseline {
    pub fn starting(since: Moment) -> Self {
        Self { since, hours: BTreeMap::new(), steps: HashSet::new() }
    }

    /// The mean of the same hour in the weeks before. `None` until one was seen from its start.
    fn usual(&self, hour: i64, measure: usize) -> Option<f64> {
        let earlier = (1..=WEEKS).map(|weeks| hour - weeks * WEEK_HOURS);
        let seen = earlier.filter(|it| it * HOUR_MILLIS >= self.since.millis());
        let amounts: Vec<_> =
            seen.map(|it| self.hours.get(&it).map_or(0.0, |it| it[measure])).collect();
        (!amounts.is_empty()).then(|| amounts.iter().sum::<f64>() / amounts.len() as f64)
    }
}

impl Watch {
    pub fn new(skill: SkillName, baseline: Baseline) -> Self {
        Self { skill, baseline, retried: HashMap::new(), reports: HashMap::new() }
    }

    /// Until `warmup` after its first sighting, a skill only teaches.
    pub fn see(&mut self, sighting: &Sighting<'_>, warmup: Duration) -> Vec<Anomaly> {
        let Sighting { time, run, tool, count, .. } = *sighting;
        let is_warm = time.since(self.baseline.since) >= warmup;
        let found = [
            self.add(time, 0, count as f64),
            self.retry(sighting).filter(|_| is_warm),
            self.step(sighting).filter(|_| is_warm),
        ];
        let reports = found.into_iter().flatten().filter_map(|it| self.report(time, it));
        reports.map(|it| Anomaly { run: run.cloned(), tool: Some(tool.to_owned()), ..it }).collect()
    }

    pub fn spend(&mut self, time: Moment, cents: f64) -> Option<Anomaly> {
        let spike = self.add(time, 1, cents)?;
        self.report(time, spike)
    }

    /// Whether this is the first of its kind in its hour.
    pub fn is_first(&self, anomaly: &Anomaly) -> bool {
        self.reports.get(&anomaly.kind).is_some_and(|it| it.1 == 1)
    }

    fn add(&mut self, time: Moment, measure: usize, amount: f64) -> Option<(AnomalyKind, String)> {
        let (hour, hours) = (time.millis() / HOUR_MILLIS, &mut self.baseline.hours);
        while let Some(oldest) =
            hours.first_entry().filter(|it| *it.key() < hour - WEEKS * WEEK_HOURS)
        {
            oldest.remove();
        }
        let total = &mut hours.entry(hour).or_default()[measure];
        let (before, after) = (*total, *total + amount);
        *total = after;
        let (usual, (kind, floor, unit)) =
            (self.baseline.usual(hour, measure)?, SPIKE_FLOORS[measure]);
        let limit = floor.max(usual * SPIKE_FACTOR);
        (before <= limit && after > limit).then(|| {
            (kind, format!("{after:.0} {unit} in this hour, where {usual:.0} are usual at this time of the week"))
        })
    }

    fn retry(&mut self, sighting: &Sighting<'_>) -> Option<(AnomalyKind, String)> {
        let (action, time) = (hash(&[sighting.denied?]), sighting.time);
        if self.retried.len() >= MAX_RETRIED && !self.retried.contains_key(&action) {
            let rarest = self
                .retried
                .iter()
                .min_by_key(|(_, (start, count))| (time.since(*start) <= RETRY_WINDOW, *count));
            self.retried.remove(&rarest.map(|it| *it.0)?);
        }
        let (start, count) = self.retried.entry(action).or_insert((time, 0));
        if time.since(*start) > RETRY_WINDOW {
            (*start, *count) = (time, 0);
        }
        let before = std::mem::replace(count, *count + sighting.count);
        (before < RETRIES && *count >= RETRIES).then(|| {
            let reason = format!(
                "the same use of {} was denied {count} times within a minute",
                sighting.tool
            );
            (AnomalyKind::RetryLoop, reason)
        })
    }

    fn step(&mut self, sighting: &Sighting<'_>) -> Option<(AnomalyKind, String)> {
        let (from, to) = (sighting.after.filter(|it| *it != sighting.tool)?, sighting.tool);
        let steps = &mut self.baseline.steps;
        (steps.len() < MAX_STEPS && steps.insert(hash(&[from, to]))).then(|| {
            (AnomalyKind::NovelPath, format!("it has never used {to} after {from} before"))
        })
    }

    fn report(&mut self, time: Moment, (kind, reason): (AnomalyKind, String)) -> Option<Anomaly> {
        let hour = time.millis() / HOUR_MILLIS;
        let (latest, count) = self.reports.entry(kind).or_default();
        (*latest, *count) = (hour, if *latest == hour { count.saturating_add(1) } else { 1 });
        let skill = self.skill.clone();
        (*count <= REPORTS_PER_HOUR).then_some(Anomaly {
            time,
            kind,
            skill,
            run: None,
            tool: None,
            reason,
        })
    }
}

/// The same in every release, as it is stored.
fn hash(texts: &[&str]) -> u64 {
    let mut hasher = SipHasher13::new();
    for text in texts {
        hasher.write(text.as_bytes());
        hasher.write(&[0xff]);
    }
    hasher.finish()
}

#[cfg(test)]
mod tests {
    use super::AnomalyKind::*;
    use super::*;

    const DAY: i64 = 24 * 60;
    const WEEK: i64 = 7 * DAY;

    fn minute(number: i64) -> Moment {
        Moment::from_millis(500_000 * HOUR_MILLIS + number * 60_000)
    }

    fn watch() -> Watch {
        Watch::new("s".parse().unwrap(), Baseline::starting(minute(0)))
    }

    fn see(
        watch: &mut Watch,
        at: i64,
        path: [&str; 2],
        denied: Option<&str>,
        count: u64,
    ) -> Vec<AnomalyKind> {
        let run = &"r".parse().unwrap();
        let sighting = Sighting {
            time: minute(at),
            run: Some(run),
            after: Some(path[0]),
            tool: path[1],
            denied,
            count,
        };
        watch.see(&sighting, Duration::from_hours(24)).iter().map(|it| it.kind).collect()
    }

    #[test]
    fn a_spike_is_measured_against_the_same_hour_of_the_last_two_weeks() {
        let mut watch = watch();
        let mut act = |at, count| see(&mut watch, at, ["a", "a"], None, count);
        assert_eq!(act(0, 1000), []);
        assert_eq!(act(WEEK - 1, 1_000_000), [], "there is no baseline yet");
        assert_eq!(act(WEEK, 3000), []);
        assert_eq!(act(WEEK + 60, 100), [], "it is within the floor");
        assert_eq!(act(WEEK + 61, 1), [RateSpike]);
        assert_eq!(act(WEEK + 62, 5000), [], "one spike is told once");
        assert_eq!(act(2 * WEEK, 6000), [], "the mean is 2000");
        assert_eq!(act(2 * WEEK + 1, 1), [RateSpike]);
        assert_eq!(act(4 * WEEK - 1, 101), [RateSpike], "the busy hour is three weeks old");
        assert!(watch.baseline.hours.len() <= 3);
    }

    #[test]
    fn cost_has_a_baseline_of_its_own_which_survives_storage() {
        let mut watch = watch();
        assert!(watch.spend(minute(5), 200.0).is_none());
        let stored = serde_json::to_string(&watch.baseline).unwrap();
        let mut watch = Watch::new(watch.skill, serde_json::from_str(&stored).unwrap());
        assert!(watch.spend(minute(WEEK), 600.0).is_none());
        assert_eq!(watch.spend(minute(WEEK), 0.5).map(|it| it.kind), Some(CostSpike));
    }

    #[test]
    fn a_retry_loop_is_one_denied_action_ten_times_in_a_minute() {
        let mut watch = watch();
        let mut act = |at, denied, count| see(&mut watch, at, ["a", "a"], denied, count);
        assert_eq!(act(1, Some("x"), 50), [], "it is still warming up");
        assert_eq!(act(DAY, None, 50), []);
        assert_eq!(act(DAY, Some("x"), 9), []);
        assert_eq!(act(DAY, Some("y"), 9), []);
        assert_eq!(act(DAY + 2, Some("x"), 9), []);
        let others: Vec<_> = (0..2 * MAX_RETRIED).map(|it| it.to_string()).collect();
        assert!(others.iter().all(|it| act(DAY + 2, Some(it), 1).is_empty()));
        assert_eq!(act(DAY + 2, Some("x"), 1), [RetryLoop]);
        assert_eq!(act(DAY + 2, Some("x"), 100), []);
    }

    #[test]
    fn a_novel_path_is_a_step_that_the_warm_up_did_not_show() {
        let mut watch = watch();
        let mut act = |at, path: [&str; 2]| see(&mut watch, at, path, None, 1);
        assert_eq!(act(1, ["a", "b"]), []);
        assert_eq!(act(DAY, ["a", "b"]), []);
        assert_eq!(act(DAY, ["b", "a"]), [NovelPath]);
        assert_eq!(act(DAY, ["b", "a"]), []);
        let told = (0..50).flat_map(|port| act(2 * DAY, ["a", &port.to_string()]));
        assert_eq!(told.count() as u32, REPORTS_PER_HOUR);
    }
}
