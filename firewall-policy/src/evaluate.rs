//! The definition of a verdict. The kernel's tables are held to it by a differential test.

use std::net::IpAddr;

use firewall_common::destination::{Destination, Key, Protocol};
use firewall_common::loader::{PREFIX_BYTES, is_loader};
use firewall_common::protocol::DNS_PORT;
use firewall_common::tables::Builtin;
use firewall_common::verdict::{Mode, RuleVerdict, Stage};

use crate::address::SERVICES;
use crate::call::ToolCall;
use crate::cents::Cents;
use crate::host_name::{NameService, NameSet, Reach};
use crate::model::{Config, Policy, Rule};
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
    /// Whether the launch has what network its skill declares. Only an untrusted skill's can lack it.
    pub is_online: bool,
}

#[derive(Clone, Debug)]
pub enum Action {
    /// A new connection, or a datagram without one.
    Connect(Connection),
    /// A connection that is open, and paid for.
    Continue(Connection),
    /// A question to a resolver.
    Lookup(String),
    /// `program` is what runs: for a `#!` script, its interpreter.
    Exec {
        program: Program,
        script: Option<Program>,
    },
    Call(ToolCall),
}

impl Action {
    pub(crate) fn stage(&self) -> Stage {
        match self {
            Self::Exec { .. } => Stage::Exec,
            Self::Call(call) => call.stage,
            _ => Stage::Egress,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Connection {
    /// `None` in a dry run for a name, where only a rule for any address can match without it.
    pub address: Option<Key>,
    pub port: u16,
    pub protocol: Protocol,
    /// A name that the run learned the address for.
    pub learned: Option<String>,
    /// `None` before it is sent, for another protocol, and if it has the learned name.
    pub greeting: Option<Greeting>,
}

/// The host that TLS, HTTP or QUIC asks for.
#[derive(Clone, Debug)]
pub enum Greeting {
    Name(String),
    Nameless,
    Hidden,
}

impl From<Destination> for Connection {
    fn from(to: Destination) -> Self {
        let protocol = Protocol::from_byte(to.protocol);
        Self { address: Some(to.address), port: to.port, protocol, learned: None, greeting: None }
    }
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
    /// An untrusted skill's manifest can make the verdict of its policy more severe, and no less.
    pub fn evaluate(&self, subject: Subject<'_>, action: &Action) -> Decision {
        let own = match self.policy_of(subject.skill) {
            Some(policy) => self.evaluate_under(policy, subject, action),
            None => Ruling::unpoliced().decide(false, subject.mode),
        };
        let is_the_kernels = !matches!(action, Action::Call(_));
        let declared = self.narrowed.get(subject.skill).filter(|_| is_the_kernels).map(|it| {
            let policy = &it.policies[usize::from(subject.is_online)];
            self.evaluate_under(policy, Subject { mode: Mode::Allow, ..subject }, action)
        });
        declared.into_iter().fold(own, Decision::or_worse)
    }

    fn evaluate_under(&self, policy: &Policy, subject: Subject<'_>, action: &Action) -> Decision {
        let builtin = |rule| Ruling::builtin(Some(policy), rule).decide(false, subject.mode);
        let applies =
            |rule: &&Rule| rule.covers_skill(subject.skill) && rule.applies_to(action.stage());
        let rules: Vec<&Rule> = policy.rules.iter().filter(applies).collect();
        let rule = match action {
            Action::Call(call) => {
                let judged = self.judge_call(Some(policy), subject.skill, subject.spent, call);
                return judged.decision.under(subject.mode);
            }
            Action::Connect(to) | Action::Continue(to) if to.port == DNS_PORT => {
                let is_resolver = |&it: &IpAddr| Some(Key::from(it).or_loopback()) == to.address;
                return builtin(if self.resolvers().iter().any(is_resolver) {
                    Builtin::Pass
                } else {
                    Builtin::StrayDns
                });
            }
            Action::Connect(to) | Action::Continue(to) => {
                self.rule_for_connection(policy, &rules, to)
            }
            Action::Lookup(name) => match self.rule_against_question(policy, &rules, name) {
                Some(rule) => rule,
                None => return builtin(Builtin::Pass),
            },
            Action::Exec { program, script } => {
                let files = || std::iter::once(program).chain(script);
                rules.into_iter().find(|rule| files().any(|file| rule.matches_file(file)))
            }
        };
        let over_cap = rule.is_some_and(|rule| {
            let is_paid = matches!(action, Action::Continue(_));
            let cost = if is_paid { Cents::default() } else { rule.per_action };
            rule.cap.is_some_and(|cap| subject.spent.saturating_add(cost) > cap)
        });
        Ruling::of(policy, rule).decide(over_cap, subject.mode)
    }

    /// The learned name gives the rule. The greeting is a second opinion, which can stop the
    /// flow or put it under a cost, but never admit it.
    pub(crate) fn rule_for_connection<'a>(
        &self,
        policy: &Policy,
        rules: &[&'a Rule],
        to: &Connection,
    ) -> Option<&'a Rule> {
        let first = |name: &Greeting| {
            rules.iter().copied().find(|rule| rule.matches_connection(&self.name_service, to, name))
        };
        let learned = first(&to.learned.clone().map_or(Greeting::Nameless, Greeting::Name));
        let stops = |rule| policy.verdict_of(rule).is_restrictive();
        let denies = |rule| policy.verdict_of(rule) == RuleVerdict::Deny;
        let Some(greeting) = to.greeting.as_ref().filter(|_| !denies(learned)) else {
            return learned;
        };
        let claimed = first(greeting);
        // What is held may be approved, which must not carry it past the denial of another name.
        if stops(learned) {
            return if denies(claimed) { claimed } else { learned };
        }
        let is_plain = |rule: Option<&Rule>| {
            policy.verdict_of(rule) == RuleVerdict::Allow
                && rule.is_none_or(|it| [it.per_action, it.per_megabyte] == [Cents::default(); 2])
        };
        let place = |rule: Option<&Rule>| {
            rules
                .iter()
                .position(|it| rule.is_some_and(|rule| rule.id == it.id))
                .unwrap_or(usize::MAX)
        };
        let is_dearer =
            !is_plain(claimed) && (is_plain(learned) || place(claimed) < place(learned));
        if stops(claimed) || is_dearer && matches!(greeting, Greeting::Name(_)) {
            claimed
        } else {
            learned
        }
    }

    /// `None` if some protocol and port could pass the name. A rule that holds the name for approval
    /// could, and `lookups` outweighs all but a rule that denies the name itself.
    fn rule_against_question<'a>(
        &self,
        policy: &Policy,
        rules: &[&'a Rule],
        name: &str,
    ) -> Option<Option<&'a Rule>> {
        let asks = |set, reach| self.name_service.asks(set, reach, name);
        let is_named = |rule: &Rule| self.name_service.asks(&rule.names, rule.reach(), name);
        let rules: Vec<&Rule> = (rules.iter().copied())
            .filter(|rule| {
                (rule.is_wide || is_named(rule)) && !asks(&rule.except_names, rule.except_reach())
            })
            .collect();
        let ends = rules
            .iter()
            .flat_map(|rule| rule.services.ranges())
            .flat_map(|&(first, last)| [first, last + 1]);
        let services = ends.chain(SERVICES.map(|range| *range.start()));
        let mut objections = Vec::new();
        for service in
            services.filter(|service| SERVICES.iter().any(|range| range.contains(service)))
        {
            let index = rules.iter().position(|rule| rule.services.contains(service.into()));
            let rule = index.map(|index| rules[index]);
            let is_held = policy.verdict_of(rule) == RuleVerdict::PendingApproval;
            let is_excused = if rule.is_some_and(is_named) {
                is_held
            } else {
                asks(&policy.lookups, Reach::Swapped)
            };
            if is_excused || !policy.verdict_of(rule).is_restrictive() {
                return None;
            }
            objections.push((!is_held, index.unwrap_or(usize::MAX)));
        }
        objections.into_iter().min().map(|(_, index)| rules.get(index).copied())
    }
}

impl Policy {
    fn verdict_of(&self, rule: Option<&Rule>) -> RuleVerdict {
        rule.map_or(self.default_verdict, |rule| rule.verdict)
    }
}

impl Rule {
    /// A name that is hidden, or that leads to a local address, works only against a run.
    pub(crate) fn matches_connection(
        &self,
        service: &NameService,
        to: &Connection,
        name: &Greeting,
    ) -> bool {
        let stops = self.verdict.is_restrictive();
        let is_local = to.address.is_some_and(Key::is_local);
        let holds = |set: &NameSet, is_against_run: bool| match name {
            Greeting::Name(name) => service.holds(set, name) && (is_against_run || !is_local),
            Greeting::Nameless => false,
            Greeting::Hidden => !set.is_empty() && is_against_run,
        };
        let by_name =
            holds(&self.names, stops) && to.address.is_none_or(|it| self.unexcepted.contains(it));
        self.services.contains(Key::service(to.protocol as u8, to.port))
            && (by_name || to.address.map_or(self.is_wide, |it| self.addresses.contains(it)))
            && !holds(&self.except_names, !stops)
    }

    pub(crate) fn matches_file(&self, file: &Program) -> bool {
        let holds = |condition: &Option<Pattern>, fact: &Option<Vec<u8>>| match (condition, fact) {
            (None, _) => true,
            (Some(pattern), Some(text)) => pattern.matches(text),
            (Some(_), None) => self.verdict.is_restrictive(),
        };
        holds(&self.path, &file.path) && holds(&self.arguments, &file.arguments)
    }
}
