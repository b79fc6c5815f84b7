//! What a skill's conduct adds to its risk, or takes off. `docs/posture.md` has the table.

use std::ops::RangeInclusive;

use firewall_policy::Mode;
use firewall_skill::RiskBand;
use serde::{Deserialize, Serialize};

const MARKS_PER_POINT: i32 = 10;
const MARKS: RangeInclusive<i32> = -100..=600;
/// Denials lead no further. They show that the policy works, and a tight one gives many.
const MARKS_BY_DENIALS: i32 = 400;
/// What a skill that its scan puts in a high band must add, once a person has let it run.
const POINTS_IN_HIGH_BAND: i32 = 10;

#[derive(Clone, Copy, Debug)]
pub enum Deed {
    Denials(u32),
    Anomaly,
    /// A launch that ended without a denial.
    CleanLaunch,
    /// An hour with actions, and with neither a denial nor an anomaly.
    CleanHour,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Reputation {
    marks: i32,
    /// Why it put the skill in quarantine, until a person loosens the mode.
    pub held_because: Option<String>,
}

impl Reputation {
    pub fn points(&self) -> i32 {
        self.marks / MARKS_PER_POINT
    }

    /// `scanned` is the risk that the skill's files have.
    pub fn risk(&self, scanned: u8) -> u8 {
        (i32::from(scanned) + self.points()).clamp(0, 100) as u8
    }

    /// Returns why the skill must go into quarantine, if it must.
    pub fn add(&mut self, deed: Deed, scanned: u8, mode: Mode) -> Option<String> {
        let before = self.marks;
        let marks = match deed {
            Deed::Denials(count) => {
                before.saturating_add_unsigned(count).min(MARKS_BY_DENIALS).max(before)
            }
            Deed::Anomaly => before + 10 * MARKS_PER_POINT,
            Deed::CleanLaunch => before - 1,
            Deed::CleanHour => before - MARKS_PER_POINT,
        };
        self.marks = marks.clamp(*MARKS.start(), *MARKS.end());
        let (risk, points) = (self.risk(scanned), self.points());
        let is_high = |risk| RiskBand::of(risk) >= RiskBand::High;
        let is_due = mode == Mode::Allow
            && self.marks > before
            && is_high(risk)
            && (!is_high(scanned) || points >= POINTS_IN_HIGH_BAND);
        let cause = if matches!(deed, Deed::Anomaly) { "an anomaly" } else { "a denial" };
        is_due.then(|| {
            let reason = format!(
                "{cause} has brought its risk to {risk}, in the {} band: {scanned} for its files, \
                 and {points} for denials and anomalies",
                RiskBand::of(risk)
            );
            self.held_because.insert(reason).clone()
        })
    }

    /// A person has loosened the mode, knowing all this.
    pub fn forgive(&mut self) {
        *self = Self { marks: self.marks.min(0), held_because: None };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_stays_within_its_bounds() {
        let mut reputation = Reputation::default();
        let mut after = |deed, times| {
            (0..times).for_each(|_| drop(reputation.add(deed, 30, Mode::Quarantine)));
            reputation.risk(30)
        };
        assert_eq!(after(Deed::Denials(u32::MAX), 3), 70);
        assert_eq!(after(Deed::Anomaly, 9), 90);
        assert_eq!(after(Deed::Denials(1), 1), 90);
        assert_eq!(after(Deed::CleanLaunch, 10), 89);
        assert_eq!(after(Deed::CleanHour, 500), 20);
    }

    #[test]
    fn reaching_the_high_band_quarantines_once_and_forgiveness_starts_afresh() {
        let mut reputation = Reputation::default();
        assert_eq!(reputation.add(Deed::Denials(59), 45, Mode::Allow), None);
        assert!(reputation.add(Deed::Denials(1), 45, Mode::Allow).unwrap().contains("risk to 51"));
        assert_eq!(reputation.add(Deed::Anomaly, 45, Mode::Quarantine), None);
        reputation.forgive();
        assert_eq!(reputation.add(Deed::Denials(1), 45, Mode::Allow), None);
    }

    #[test]
    fn a_risky_skill_that_a_person_let_run_is_not_held_for_one_denial() {
        let mut reputation = Reputation::default();
        assert_eq!(reputation.add(Deed::Denials(99), 60, Mode::Allow), None);
        assert!(reputation.add(Deed::Denials(1), 60, Mode::Allow).is_some());
    }
}
