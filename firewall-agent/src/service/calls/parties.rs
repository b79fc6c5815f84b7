//! The skills that have a say in a call: its owner, its server, and those that the request names.

use std::collections::HashMap;

use firewall_policy::{
    Decision, MANIFEST_POLICY, Mode, SkillName, ToolCall, Verdict, dotted, quoted,
};
use firewall_skill::{Claim, Kind, Use};

use super::Asked;
use crate::service::State;
use crate::service::registry::{Registry, Skill};
use crate::views::ToolStatus;

/// The `allowed_tools` of every skill.
#[derive(Default)]
pub struct Claims {
    by_name: HashMap<String, Vec<(SkillName, Claim)>>,
    with_wildcards: Vec<(SkillName, Claim)>,
}

impl Claims {
    pub fn of(registry: &Registry) -> Self {
        let mut all = Self::default();
        for (skill, record) in registry.records() {
            // To ask for every tool is to list none.
            for claim in record
                .report
                .manifest
                .claims()
                .into_iter()
                .filter(|it| it.name.contains(char::is_alphanumeric))
            {
                let list = match claim.name.contains('*') {
                    true => &mut all.with_wildcards,
                    false => all.by_name.entry(claim.name.clone()).or_default(),
                };
                list.push((skill.clone(), claim));
            }
        }
        all
    }

    fn on(&self, call: &ToolCall) -> Vec<&SkillName> {
        let used = Use::of(call);
        let named = self.by_name.get(&used.name).into_iter().flatten();
        named.chain(&self.with_wildcards).filter(|it| it.1.touches(&used)).map(|it| &it.0).collect()
    }
}

pub struct Parties {
    pub owner: SkillName,
    /// Its server and its `skill`, where they are not the owner. Their rules hold too.
    pub others: Vec<SkillName>,
    /// For a call that has no owner, the skill whose mode it gets.
    pub strictest: Option<SkillName>,
    /// The strictest mode among them, and what to add to its reason.
    pub mode: (Mode, String),
    /// Of a manifest, or of a server's pins.
    pub objection: Option<Decision>,
}

fn objection(verdict: Verdict, rule: &str, reason: String) -> Decision {
    Decision {
        verdict,
        policy: Some(MANIFEST_POLICY.to_owned()),
        rule: Some(rule.to_owned()),
        reason,
    }
}

impl State {
    pub(super) fn parties(&self, asked: &Asked) -> Parties {
        let call = &asked.call;
        let mode_of =
            |name: &SkillName| self.registry.find(name).map_or(Mode::Quarantine, Skill::mode);
        let name = dotted(&call.tool);
        let server = name
            .split_once('.')
            .and_then(|(prefix, tool)| self.server_named(prefix).zip(Some(tool)));
        let listers = self.claims.on(call);
        let lister = (asked.named().find(|it| listers.contains(it)))
            .or_else(|| listers.iter().copied().rev().max_by_key(|it| mode_of(it)));
        let owner = lister.or(server.map(|it| it.0)).or(asked.skill.as_ref());
        let strictest = owner.is_none().then(|| self.strictest_skill()).flatten();

        // A skill's own list cannot lead a call around the mode of another that has a part in it.
        let all =
            owner.into_iter().chain(server.map(|it| it.0)).chain(asked.named()).chain(strictest);
        let strictest_party = all.fold(None, |worst: Option<(Mode, &SkillName)>, name| {
            worst.filter(|it| it.0 >= mode_of(name)).or(Some((mode_of(name), name)))
        });
        let mode = match strictest_party {
            Some((mode, name)) if Some(name) == strictest => {
                (mode, format!(" (no skill owns the call, so it has the mode of \"{name}\")"))
            }
            Some((mode, name)) if mode != Mode::Allow && Some(name) != owner => {
                (mode, format!(" (\"{name}\")"))
            }
            other => (other.map_or(Mode::Allow, |it| it.0), String::new()),
        };

        // One that merely lists the tool does not hold others to its manifest.
        let presumed = owner.filter(|_| asked.named().next().is_none());
        let users = asked.named().chain(presumed).filter(|&it| Some(it) != server.map(|it| it.0));
        let objections = users
            .filter_map(|it| self.objection_of_manifest(it, call))
            .chain(server.and_then(|(name, tool)| self.objection_of_server(name, tool, call)));
        Parties {
            objection: objections.reduce(Decision::or_worse),
            owner: owner.unwrap_or(SkillName::unowned()).clone(),
            others: (server.map(|it| it.0).into_iter().chain(&asked.skill))
                .filter(|&it| Some(it) != owner)
                .cloned()
                .collect(),
            strictest: strictest.cloned(),
            mode,
        }
    }

    fn server_named(&self, prefix: &str) -> Option<&SkillName> {
        let (name, skill) = self.registry.skills.get_key_value(&prefix.parse().ok()?)?;
        skill
            .record
            .as_ref()
            .is_some_and(|it| it.report.manifest.kind == Kind::McpServer)
            .then_some(name)
    }

    fn strictest_skill(&self) -> Option<&SkillName> {
        let registered = self.registry.skills.iter().filter(|it| it.1.is_registered());
        let enforced =
            registered.map(|(name, it)| (it.mode(), name)).filter(|it| it.0 != Mode::Allow);
        enforced.rev().max_by_key(|it| it.0).map(|it| it.1)
    }

    fn objection_of_manifest(&self, name: &SkillName, call: &ToolCall) -> Option<Decision> {
        let skill = self.registry.skills.get(name).filter(|it| it.is_narrowed())?;
        Some(undeclared(name, &skill.record.as_ref()?.report.manifest.undeclared_in(call)?))
    }

    fn objection_of_server(
        &self,
        name: &SkillName,
        tool: &str,
        call: &ToolCall,
    ) -> Option<Decision> {
        let skill = self.registry.skills.get(name)?;
        let manifest = &skill.record.as_ref()?.report.manifest;
        let to = call.destination.as_ref().filter(|_| skill.is_narrowed());
        if let Some(what) = to.and_then(|it| manifest.undeclared_destination(it)) {
            return Some(undeclared(name, &what));
        }
        let pins = self.servers.get(name).and_then(|it| it.stored.tools.as_ref());
        let status = match pins {
            Some(pins) => pins.get(tool).and_then(|it| it.status()),
            None => manifest
                .declares(name.as_str(), tool)
                .unwrap_or(!skill.is_narrowed())
                .then_some(ToolStatus::Pinned),
        };
        let tool = quoted(tool);
        let reason = match status {
            Some(ToolStatus::Pinned) => return None,
            Some(ToolStatus::Changed) => {
                format!("the server \"{name}\" has changed its tool {tool}, which needs review")
            }
            Some(ToolStatus::Flagged) => {
                format!("the tool {tool} of the server \"{name}\" is flagged, and needs review")
            }
            _ => format!("the server \"{name}\" never declared the tool {tool}"),
        };
        Some(objection(Verdict::PendingApproval, "unreviewed-tool", reason))
    }
}

fn undeclared(skill: &SkillName, what: &str) -> Decision {
    let reason = format!("the skill \"{skill}\" is untrusted, and does not declare {what}");
    objection(Verdict::Deny, "undeclared-call", reason)
}
