//! Makes changes, and remembers those that the agent has acknowledged.

use std::collections::VecDeque;

use rand::RngExt;
use rand::rngs::StdRng;
use serde_json::Value;
use skillwall_lab::api::Token;
use skillwall_lab::step::Step;
use skillwall_lab::{Lab, Probe, policy};

use crate::witnesses::{RULES, local};

const FIRST_MARKER: u16 = 10_000;
const KEPT_TOKENS: usize = 8;
const SKILLS: &str =
    "{ name: s }, { name: blocked }, { name: toggled }, { name: local, unix_sockets: '@listed' }";

pub fn command(lab: &Lab) -> std::process::Command {
    lab.agent_command(&["--max-events", "20000", "--log-level", "warn"])
}

/// False if the agent refuses to.
pub fn start(lab: &mut Lab) -> bool {
    lab.try_to_start(&mut command(lab))
}

fn status(token: &Token) -> u16 {
    token.send("GET presets", Value::Null).status
}

pub struct Operator {
    /// The one port that only the policy in force allows.
    pub marker: u16,
    /// The policy that the agent would start with.
    pub policy: String,
    /// Whether `toggled` is allowed. `None` after a change that may or may not have been made.
    is_allowed: Option<bool>,
    /// Each with its id.
    tokens: VecDeque<(Token, String)>,
    revoked: Option<Token>,
    /// Runs of `s` and of `toggled`, which show what is in force.
    probes: Vec<Probe>,
}

impl Operator {
    pub fn new(lab: &Lab) -> Self {
        let mut operator = Self {
            marker: FIRST_MARKER - 1,
            policy: String::new(),
            is_allowed: Some(true),
            tokens: VecDeque::new(),
            revoked: None,
            probes: Vec::new(),
        };
        operator.edit_policy(lab, 0);
        operator
    }

    /// Writes the next policy, with so many rules that only take time to load.
    pub fn edit_policy(&mut self, lab: &Lab, padding: u32) {
        self.marker = FIRST_MARKER + (self.marker + 1 - FIRST_MARKER) % FIRST_MARKER;
        let marker = format!("egress: {{ to: 127.0.0.1, ports: {} }}, verdict: allow", self.marker);
        let padding =
            (0..padding).map(|n| format!("egress: {{ ports: {} }}, verdict: deny", 1000 + n));
        let rules: Vec<_> = padding.chain(RULES.map(str::to_owned)).chain([marker]).collect();
        // The witnesses' denials would get their skill quarantined.
        self.policy = format!("settings: {{ reputation: false }}\n{}", policy(&rules))
            .replace("{ name: s }", SKILLS);
        lab.write_policy(&self.policy);
    }

    /// Tells whether it was acknowledged.
    pub fn write(&mut self, lab: &Lab, random: &mut StdRng) -> bool {
        if random.random() {
            let is_allowed = random.random();
            let mode = if is_allowed { "allow" } else { "block" };
            let is_done = lab.cli(&["skill", "mode", "toggled", mode]).code == 0;
            self.is_allowed = is_done.then_some(is_allowed);
            is_done
        } else if self.tokens.len() < KEPT_TOKENS {
            let ran = lab.cli(&["--json", "token", "create", "--role", "member"]);
            let made = (ran.code == 0).then(|| ran.json_lines().remove(0));
            let field = |made: &Value, name: &str| made[name].as_str().unwrap().to_owned();
            self.tokens.extend(made.map(|it| (Token(field(&it, "token")), field(&it, "id"))));
            ran.code == 0
        } else {
            let (oldest, id) = self.tokens.pop_front().unwrap();
            let is_done = lab.cli(&["token", "revoke", &id]).code == 0;
            self.revoked = is_done.then_some(oldest);
            is_done
        }
    }

    pub fn passes(&mut self, port: u16) -> bool {
        self.probes[0].attempt(Step::SendTo(local(port))).is_ok()
    }

    pub fn check_modes(&mut self) {
        let passes = self.probes[1].attempt(Step::SendTo(local(80))).is_ok();
        assert!(self.is_allowed.is_none_or(|it| it == passes), "an acknowledged mode is lost");
    }

    pub fn launch_probes(&mut self, lab: &Lab) {
        // With ids, so that the agent has opened all that it needs to look one up.
        self.probes =
            ["s", "toggled"].map(|it| lab.probe_with(&["--skill", it, "--run-id", it])).into();
    }

    pub fn check(&mut self, lab: &Lab) {
        let in_force = [self.marker - 1, self.marker].map(|port| self.passes(port));
        assert_eq!(in_force, [false, true], "an acknowledged policy is lost");
        self.check_modes();
        assert!(self.tokens.iter().all(|it| status(&it.0) == 200), "an acknowledged token is lost");
        self.check_bans(lab);
    }

    pub fn check_bans(&self, lab: &Lab) {
        assert!(self.revoked.iter().all(|it| status(it) == 401), "a revoked token is back");
        assert_eq!(lab.skill("blocked")["mode"], "block");
    }
}
