//! The lines that tell a person, or a model, what was stopped and what would permit it.

use firewall_policy::ApprovalId;

use crate::output;
use crate::records::Denial;

/// How many different denials one launch prints.
const MAX_LINES: usize = 50;

pub struct DenialLog {
    is_from_flags: bool,
    /// What was printed, and how often it has happened.
    seen: Vec<(String, u64)>,
    unprinted: u64,
    /// The approval that the launched command itself waits for.
    pub held_launch: Option<ApprovalId>,
}

impl DenialLog {
    pub fn new(is_from_flags: bool) -> Self {
        Self { is_from_flags, seen: Vec::new(), unprinted: 0, held_launch: None }
    }

    pub fn add(&mut self, denial: &Denial) {
        let event = &denial.event;
        if denial.is_launch {
            self.held_launch.clone_from(&event.approval);
        }
        let what = event.headline();
        if let Some((_, count)) = self.seen.iter_mut().find(|(seen, _)| *seen == what) {
            *count += event.count;
        } else if self.seen.len() == MAX_LINES {
            self.unprinted += event.count;
        } else {
            let remedy = self.remedy(denial);
            let remedy = match &event.approval {
                Some(id) => Some(format!(
                    "run `skillwall approve {id}`{}",
                    remedy.map(|it| format!("; for good, {it}")).unwrap_or_default()
                )),
                None => remedy,
            };
            let remedy = remedy.map(|it| format!(". To permit it, {it}"));
            output::note(&format!("{}{}", event.told(), remedy.unwrap_or_default()));
            self.seen.push((what, event.count));
        }
    }

    fn remedy(&self, denial: &Denial) -> Option<String> {
        let remedy = denial.remedy.clone()?;
        Some(match &denial.allow {
            _ if !self.is_from_flags => remedy,
            Some(flag) => format!("pass --allow {flag}, or use --policy and {remedy}"),
            None => format!("use --policy and {remedy}"),
        })
    }

    pub fn is_empty(&self) -> bool {
        self.seen.is_empty()
    }

    pub fn summarize(&self) {
        for (what, count) in self.seen.iter().filter(|(_, count)| *count > 1) {
            output::note(&format!("{count} times in all, {what}"));
        }
        if self.unprinted > 0 {
            output::note(&format!("{} more denials were not shown", self.unprinted));
        }
    }
}
