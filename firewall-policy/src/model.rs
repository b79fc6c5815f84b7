//! A loaded policy file. Values of these types have passed every check.

use std::collections::BTreeMap;
use std::hash::{Hash, Hasher};
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use firewall_common::verdict::{Mode, RuleVerdict, Stage};
use siphasher::sip::SipHasher13;

use crate::address::AddressSet;
use crate::call::{CallIndex, Clause};
use crate::cents::Cents;
use crate::confinement::Confinement;
use crate::diagnostic::Place;
use crate::host_name::{NameService, NameSet, Reach};
use crate::names::SkillName;
use crate::narrowing::Narrowed;
use crate::pattern::Pattern;
use crate::preset::Preset;
use crate::redact::Sanitizer;
use crate::selector::Selector;
use crate::sequence::Sequence;
use crate::webhook::Webhook;

#[derive(Clone, Debug, Default)]
pub struct Config {
    pub observe_mode: bool,
    /// `None` stands for the name servers in resolv.conf.
    pub(crate) resolvers: Option<Vec<IpAddr>>,
    /// How long a learned address outlasts its time to live.
    pub name_grace: Duration,
    pub name_service: NameService,
    pub profile: Profile,
    /// Its `builtin`, `local` and `untrusted` give the skills in them their tiers.
    pub skills_dir: Option<String>,
    /// How long a held action waits for a person, and an approval for its use.
    pub approval_timeout: Duration,
    pub approval_webhook: Option<Webhook>,
    /// How long a skill must have been seen before anything of it is an anomaly.
    pub anomaly_warmup: Duration,
    /// Whether a skill's conduct counts toward its risk.
    pub reputation: bool,
    /// Where each setting that is given was defined.
    pub setting_places: BTreeMap<&'static str, Place>,
    pub policies: Vec<Policy>,
    pub skills: BTreeMap<SkillName, Skill>,
    /// The skills that have a policy of their own, by its index.
    pub attachments: BTreeMap<SkillName, Attachment>,
    /// The untrusted skills. They are the agent's to add; no file has them.
    pub(crate) narrowed: BTreeMap<SkillName, Arc<Narrowed>>,
}

/// When the install or the edit of a skill needs a person.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Profile {
    Paranoid,
    #[default]
    Standard,
    PowerUser,
}

impl Profile {
    pub(crate) const NAMES: [&str; 3] = ["paranoid", "standard", "power_user"];

    pub(crate) fn from_name(name: &str) -> Option<Self> {
        let all = [Self::Paranoid, Self::Standard, Self::PowerUser];
        all.into_iter().find(|it| it.name().eq_ignore_ascii_case(name))
    }

    pub const fn name(self) -> &'static str {
        Self::NAMES[self as usize]
    }
}

#[derive(Clone, Debug)]
pub struct Skill {
    pub mode: Mode,
    /// Whether its entry has the key `mode`.
    pub is_mode_given: bool,
    pub confinement: Confinement,
    /// The ports on which it may be reached from beyond loopback.
    pub listen: Vec<RangeInclusive<u16>>,
    /// The existing cgroups that are runs of it.
    pub cgroups: Vec<Selector>,
    pub place: Place,
}

#[derive(Clone, Debug)]
pub struct Attachment {
    /// An index into [`Config::policies`].
    pub policy: usize,
    pub place: Place,
}

#[derive(Clone, Debug)]
pub struct Policy {
    pub name: String,
    pub is_default: bool,
    pub enabled: bool,
    pub default_verdict: RuleVerdict,
    pub shadow_mode: bool,
    /// Set if it stands for a skill's manifest.
    pub(crate) narrows: bool,
    pub(crate) lookups: NameSet,
    pub presets: Vec<&'static Preset>,
    /// Those that the kernel has, in the order in which they run, with those of its presets.
    pub rules: Vec<Rule>,
    /// Those that only a tool call can match.
    pub(crate) call_rules: Vec<Rule>,
    pub(crate) index: CallIndex,
    /// The rules with a `sequence`, which the kernel never sees.
    pub sequences: Vec<Rule>,
    pub place: Place,
}

#[derive(Clone, Debug)]
pub struct Rule {
    pub id: String,
    pub priority: i32,
    pub label: Option<String>,
    pub verdict: RuleVerdict,
    pub per_action: Cents,
    pub per_megabyte: Cents,
    /// Set exactly if the verdict is `cap_cost`.
    pub cap: Option<Cents>,
    pub place: Place,
    /// Changes with what it means, and not with how or where it is written.
    pub fingerprint: u64,
    pub(crate) sequence: Option<Sequence>,
    pub(crate) skill: Option<Pattern>,
    /// `None` for a rule that applies to every stage.
    pub(crate) stage: Option<Stage>,
    /// Those of `to`, without those of `except`.
    pub(crate) addresses: AddressSet,
    pub(crate) names: NameSet,
    pub(crate) except_names: NameSet,
    /// If it has `names`, the addresses that they can lead to.
    pub(crate) unexcepted: AddressSet,
    /// Whether it holds for any destination, as far as can be said before a name is resolved.
    pub(crate) is_wide: bool,
    /// Protocols and ports, as [`Key::service`](firewall_common::destination::Key::service).
    pub(crate) services: AddressSet,
    pub(crate) path: Option<Pattern>,
    pub(crate) arguments: Option<Pattern>,
    /// Globs on a tool's name. Empty for any.
    pub(crate) tools: Vec<String>,
    pub(crate) clauses: Vec<Clause>,
    /// Set exactly if the verdict is `sanitize`.
    pub(crate) sanitizer: Option<Sanitizer>,
}

impl Config {
    pub fn resolvers(&self) -> &[IpAddr] {
        self.resolvers.as_deref().unwrap_or(&self.name_service.resolvers)
    }

    /// The index of the policy that governs a skill: its own if enabled, else the enabled default.
    pub fn policy_index(&self, skill: &SkillName) -> Option<usize> {
        let own = self.attachments.get(skill).map(|it| it.policy);
        own.filter(|&index| self.policies[index].enabled)
            .or_else(|| self.policies.iter().position(|policy| policy.is_default && policy.enabled))
    }

    pub fn policy_named(&self, name: &str) -> Option<&Policy> {
        self.policies.iter().find(|policy| policy.name == name)
    }

    pub fn policy_of(&self, skill: &SkillName) -> Option<&Policy> {
        self.policy_index(skill).map(|index| &self.policies[index])
    }

    /// Lists a skill with the defaults, unless it is listed.
    pub fn register(&mut self, skill: &SkillName) {
        let place = Place::start_of("the command line");
        self.skills.entry(skill.clone()).or_insert(Skill {
            mode: Mode::Allow,
            is_mode_given: false,
            confinement: Confinement::default(),
            cgroups: Vec::new(),
            listen: Vec::new(),
            place,
        });
    }

    /// The mode that the file gives a skill. One that nobody registered is in quarantine.
    pub fn mode_of(&self, skill: &SkillName) -> Mode {
        let unlisted = if skill.is_unowned() { Mode::Allow } else { Mode::Quarantine };
        self.skills.get(skill).map_or(unlisted, |skill| skill.mode)
    }
}

impl Policy {
    pub fn rule(&self, id: &str) -> Option<&Rule> {
        self.all_rules().find(|it| it.id == id)
    }

    /// The caps that a run of the skill can meet, each with the id of its rule.
    pub fn caps_for(&self, skill: &SkillName) -> impl Iterator<Item = (&str, Cents)> {
        let rules = self
            .all_rules()
            .filter(|it| it.skill.as_ref().is_none_or(|it| it.matches_name(skill.as_str())));
        rules.filter_map(|it| Some((it.id.as_str(), it.cap?)))
    }

    pub fn all_rules(&self) -> impl Iterator<Item = &Rule> {
        self.rules.iter().chain(&self.call_rules).chain(&self.sequences)
    }
}

impl Hash for Rule {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (&self.id, self.priority, &self.label, self.verdict, self.stage, &self.skill).hash(state);
        (self.per_action, self.per_megabyte, self.cap, &self.sequence).hash(state);
        (&self.addresses, &self.names, &self.except_names, &self.unexcepted).hash(state);
        (&self.services, &self.path, &self.arguments).hash(state);
        (&self.tools, &self.clauses, &self.sanitizer).hash(state);
    }
}

impl Rule {
    pub(crate) fn with_fingerprint(self) -> Self {
        let mut hasher = SipHasher13::new();
        self.hash(&mut hasher);
        Self { fingerprint: hasher.finish(), ..self }
    }

    pub fn names_skills(&self) -> bool {
        self.skill.is_some()
    }

    pub(crate) fn has_names(&self) -> bool {
        !self.names.is_empty() || !self.except_names.is_empty()
    }

    pub(crate) fn reach(&self) -> Reach {
        if self.verdict.is_restrictive() { Reach::Added } else { Reach::Swapped }
    }

    pub(crate) fn except_reach(&self) -> Reach {
        if self.verdict.is_restrictive() { Reach::Swapped } else { Reach::Added }
    }

    pub(crate) fn applies_to(&self, stage: Stage) -> bool {
        self.stage.is_none_or(|own| own == stage) && !self.is_for_calls()
    }

    pub(crate) fn covers_skill(&self, skill: &SkillName) -> bool {
        self.skill
            .as_ref()
            .is_none_or(|glob| !skill.is_unowned() && glob.matches_name(skill.as_str()))
    }
}
