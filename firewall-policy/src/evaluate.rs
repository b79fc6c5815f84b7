//! The definition of a verdict. The kernel's tables are held to it by a differential test.

use firewall_common::destination::{Destination, Key};
use firewall_common::loader::{PREFIX_BYTES, is_loader};
use firewall_common::verdict::{Mode, Stage};

use crate::cents::Cents;
use crate::model::{Config, Rule};
use crate::names::SkillName;
use crate::pattern::Pattern;
use crate::ruling::{Decision, Ruling};

/// Who acts.
#[derive(Clone, Copy, Debug)]
pub struct Subject<'a> {
    pub skill: &'a SkillName,
    pub mode: Mode,
    /// What the run has spent so far.
    pub spent: Cents,
}

#[derive(Clone, Debug)]
pub enum Action {
    /// A new connection, or a datagram without one.
    Connect(Destination),
    /// A connection that is open, and paid for.
    Continue(Destination),
    /// `program` is what runs: for a `#!` script, its interpreter.
    Exec { program: Program, script: Option<Program> },
}

/// A file and the arguments after its name. What is `None` could not be established, and
/// satisfies the conditions of restrictive rules only.
#[derive(Clone, Debug, Default)]
pub struct Program {
    pub path: Option<Vec<u8>>,
    /// Joined by single spaces.
    pub arguments: Option<Vec<u8>>,
}

impl Program {
    /// `path` is the real one, after symlinks.
    pub fn new<A: AsRef<[u8]>>(path: &[u8], arguments: &[A]) -> Self {
        let name = path.rsplit(|&byte| byte == b'/').next().unwrap_or(path);
        let prefix: [u8; PREFIX_BYTES] = std::array::from_fn(|n| name.get(n).copied().unwrap_or(0));
        if is_loader(prefix) {
            return Self::default();
        }
        let arguments: Vec<&[u8]> = arguments.iter().map(AsRef::as_ref).collect();
        Self { path: Some(path.to_vec()), arguments: Some(arguments.join(&b' ')) }
    }
}

impl Config {
    pub fn evaluate(&self, subject: Subject<'_>, action: &Action) -> Decision {
        let Some(policy) = self.policy_of(subject.skill) else {
            return Ruling::unpoliced().decide(false, subject.mode);
        };
        let matches = |rule: &&Rule| rule.covers_skill(subject.skill) && rule.matches(action);
        let rule = policy.rules.iter().find(matches);
        let over_cap = rule.is_some_and(|rule| {
            let is_paid = matches!(action, Action::Continue(_));
            let cost = if is_paid { Cents::default() } else { rule.per_action };
            rule.cap.is_some_and(|cap| subject.spent.saturating_add(cost) > cap)
        });
        Ruling::of(policy, rule).decide(over_cap, subject.mode)
    }
}

impl Rule {
    fn matches(&self, action: &Action) -> bool {
        match action {
            Action::Connect(to) | Action::Continue(to) => {
                self.applies_to(Stage::Egress)
                    && self.addresses.contains(to.address)
                    && self.services.contains(Key::service(to.protocol, to.port))
            }
            Action::Exec { program, script } => {
                self.applies_to(Stage::Exec)
                    && std::iter::once(program).chain(script).any(|file| self.matches_file(file))
            }
        }
    }

    fn matches_file(&self, file: &Program) -> bool {
        let holds = |condition: &Option<Pattern>, fact: &Option<Vec<u8>>| match (condition, fact) {
            (None, _) => true,
            (Some(pattern), Some(text)) => pattern.matches(text),
            (Some(_), None) => self.verdict.is_restrictive(),
        };
        holds(&self.path, &file.path) && holds(&self.arguments, &file.arguments)
    }
}
