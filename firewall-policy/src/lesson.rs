//! The smallest policy that passes what a skill was seen to do. It generalises nothing, so whatever
//! is new is denied.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use firewall_common::destination::{Key, Protocol};
use firewall_common::protocol::DNS_PORT;
use firewall_common::verdict::Stage;
use serde::Serialize;

use crate::evaluate::Action;
use crate::glob;
use crate::host_name::parse_host_name;
use crate::load::write_yaml;
use crate::names::SkillName;

#[derive(Default)]
pub struct Lesson {
    programs: BTreeSet<String>,
    /// The ports of each name or address, by protocol.
    destinations: BTreeMap<(String, &'static str), BTreeSet<u16>>,
    lookups: BTreeSet<String>,
    tools: BTreeSet<String>,
}

/// A policy file.
#[derive(Serialize)]
pub struct Learned {
    version: u32,
    skills: [Entry; 1],
    policies: [Policy; 1],
}

#[derive(Serialize)]
struct Entry {
    name: SkillName,
    policy: SkillName,
}

#[derive(Serialize)]
struct Policy {
    name: SkillName,
    default_verdict: &'static str,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    lookups: Vec<String>,
    rules: Vec<Rule>,
}

#[derive(Serialize)]
struct Rule {
    id: String,
    #[serde(flatten)]
    condition: Condition,
    verdict: &'static str,
}

#[derive(Serialize)]
#[serde(rename_all = "snake_case")]
enum Condition {
    ToolNameGlob(BTreeSet<String>),
    Exec {
        path: BTreeSet<String>,
    },
    Egress {
        to: Vec<String>,
        #[serde(skip_serializing_if = "BTreeSet::is_empty")]
        ports: BTreeSet<u16>,
        protocols: [&'static str; 1],
    },
}

impl Lesson {
    pub fn add(&mut self, action: &Action) {
        match action {
            // A script is admitted by its own path, which leaves its interpreter closed.
            Action::Exec { program, script } => {
                let path =
                    script.as_ref().unwrap_or(program).path.as_deref().map(String::from_utf8_lossy);
                self.programs
                    .extend(path.filter(|it| it.starts_with('/')).map(|it| glob::escape(&it)));
            }
            Action::Call(call) => match &call.destination {
                Some(to) if call.stage == Stage::Egress => {
                    self.add(&Action::Connect(to.connection(&Default::default())))
                }
                // A name with a wildcard in it would pass others.
                _ if call.tool.contains(['*', '?', '[', '{']) => {}
                _ => drop(self.tools.insert(call.tool.clone())),
            },
            Action::Lookup(name) => self.lookups.extend(parse_host_name(name)),
            // No rule has a say in it.
            Action::Connect(to) | Action::Continue(to) if to.port == DNS_PORT => {}
            Action::Connect(to) | Action::Continue(to) => {
                // A name never grants a local address.
                let name = to.learned.as_deref().filter(|_| !to.address.is_some_and(Key::is_local));
                let address = || to.address.map(|it| IpAddr::from(it).to_string());
                if let Some(host) = name.and_then(|it| parse_host_name(it).ok()).or_else(address) {
                    let ports = self.destinations.entry((host, to.protocol.name())).or_default();
                    ports.extend((to.protocol != Protocol::Icmp).then_some(to.port));
                }
            }
        }
    }

    pub fn is_empty(&self) -> bool {
        self.programs.is_empty()
            && self.destinations.is_empty()
            && self.lookups.is_empty()
            && self.tools.is_empty()
    }

    /// Destinations with the same protocol and ports share a rule.
    pub fn policy(mut self, skill: &SkillName) -> Learned {
        let mut alike: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for ((host, protocol), ports) in self.destinations {
            self.lookups.remove(&host);
            alike.entry((protocol, ports)).or_default().push(host);
        }
        let exec = Some(self.programs).filter(|it| !it.is_empty());
        let exec = exec.map(|path| ("programs".to_owned(), Condition::Exec { path }));
        let egress = alike.into_iter().zip(1..).map(|(((protocol, ports), to), number)| {
            (
                format!("destinations-{number}"),
                Condition::Egress { to, ports, protocols: [protocol] },
            )
        });
        let tools = Some(self.tools).filter(|it| !it.is_empty());
        let tools = tools.map(|it| ("tools".to_owned(), Condition::ToolNameGlob(it)));
        let rules = exec.into_iter().chain(egress).chain(tools).map(|(id, condition)| Rule {
            id,
            condition,
            verdict: "allow",
        });
        Learned {
            version: 1,
            skills: [Entry { name: skill.clone(), policy: skill.clone() }],
            policies: [Policy {
                name: skill.clone(),
                default_verdict: "deny",
                lookups: self.lookups.into_iter().collect(),
                rules: rules.collect(),
            }],
        }
    }
}

impl Learned {
    pub fn to_yaml(&self) -> Result<String, String> {
        write_yaml(self)
    }
}
