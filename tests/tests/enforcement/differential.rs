//! Random policies and actions get the same verdict, rule, reason and spend from the pure
//! evaluator as from the loaded programs. `SKILLWALL_TEST_SEED` picks another sequence.

use std::collections::{BTreeMap, HashMap};
use std::net::{IpAddr, SocketAddr};

use firewall_common::destination::Destination;
use firewall_policy::{
    Action, Cents, Host, Mode, NameService, Narrowing, Program, Protocol, SkillName, Source,
    Subject, Verdict,
};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};
use skillwall_lab::dns::{self, Resolver};
use skillwall_lab::step::{EPERM, Step};
use skillwall_lab::{Lab, policy};

use crate::KILLED;

/// None has a route but loopback. Each is at or beside the edge of one of the networks.
const ADDRESSES: &[&str] = &[
    "127.0.0.1",
    "127.0.0.2",
    "127.0.1.0",
    "0.0.0.0",
    "192.0.2.0",
    "192.0.2.127",
    "192.0.2.128",
    "198.51.100.7",
    "::1",
    "::",
    "::ffff:192.0.2.7",
    "2001:db8::",
    "2001:db8::1:0",
    "2001:db8:0:1::",
    "2001:db8:ffff:ffff:ffff:ffff:ffff:ffff",
    "2001:db8::8000:0:0:0",
];
const NETWORKS: &[&str] = &[
    "0.0.0.0/0",
    "::/0",
    "127.0.0.0/24",
    "127.0.0.1",
    "192.0.2.0/24",
    "192.0.2.0/25",
    "192.0.2.7",
    "128.0.0.0/1",
    "::1",
    "2001:db8::/32",
    "2001:db8::/64",
    "2001:db8::/65",
    "2001:db8::/112",
    "a.test",
    "*.test",
    "*.a.test",
    "db",
    "db.prod.svc",
];
const DOMAINS: &[&str] = &[
    "*",
    "*:80",
    "a.test",
    "*.test",
    "db",
    "prod.svc:443",
    "localhost",
    "192.0.2.0/25",
    "2001:db8::/64",
];
/// Each with what the resolver answers. No two share an address.
const NAMES: &[(&str, Option<&str>)] = &[
    ("x.test", Some("127.0.0.2")),
    ("z.other", Some("127.0.1.0")),
    ("a.test", Some("192.0.2.0")),
    ("b.a.test", Some("192.0.2.127")),
    ("db.svc", Some("192.0.2.128")),
    ("db.prod.svc", Some("198.51.100.7")),
    ("a.test.dev.svc", Some("192.0.2.7")),
    ("db.prod.dev.svc", None),
    ("test", None),
];
const SEARCH: [&str; 2] = ["dev.svc", "svc"];
const PORTS: &[u16] = &[1, 79, 80, 81, 443, 8100, 8101, 65_535];
const PORT_RANGES: &[&str] = &["80", "443", "1-79", "80-8100", "8101-65535"];
const PROGRAMS: &[&str] = &["bin/rm", "bin/rmdir", "bin/git", "bin/sub/rm", "opt/a b", "opt/é"];
const SCRIPT: &str = "opt/script";
const GLOBS: &[&str] = &[
    "rm",
    "rm*",
    "git",
    "script",
    "?",
    "**/bin/*",
    "**/bin/**",
    "**/opt/*",
    "{rm,git}",
    "a[ _]b",
    "/**",
];
const WORDS: &[&str] = &["-r", "-rf", "--force", "push", "/", "", "a b", "x\ny", "é", "0123456789"];
const REGEXES: &[&str] = &[
    "(^| )-[a-z]*r",
    "^push",
    "force$",
    "^$",
    "a b",
    "x.y",
    r"\d{5}",
    "(?i)PUSH.*/",
    r"\bb\b",
    "é",
    " $",
];

struct Machine;

impl Host for Machine {
    fn resolve(&self, _: &str) -> Vec<String> {
        Vec::new()
    }

    fn name_service(&self) -> NameService {
        NameService { search: SEARCH.map(str::to_owned).into(), ..NameService::default() }
    }
}

fn address_of(name: &str) -> Option<&'static str> {
    NAMES.iter().find(|it| it.0 == name)?.1
}

struct Generator {
    random: StdRng,
    /// By the id of the rule.
    costs: HashMap<String, u64>,
}

impl Generator {
    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        *choices.choose(&mut self.random).unwrap()
    }

    /// Sets each key to one to three of its choices, or leaves it out.
    fn conditions(&mut self, keys: &[(&str, f64, &[&str])]) -> Value {
        let mut block = json!({});
        for &(key, chance, choices) in keys {
            if self.random.random_bool(chance) {
                block[key] =
                    (0..self.random.random_range(1..=3)).map(|_| self.pick(choices)).collect();
            }
        }
        block
    }

    fn rule(&mut self, id: usize) -> Value {
        let verdict = self.pick(&["allow", "audit", "deny", "pending_approval", "cap_cost"]);
        let cost = self.pick(&[0, 0, 1, 3]);
        self.costs.insert(id.to_string(), cost);
        let priority = self.random.random_range(0..4);
        let mut rule = json!({ "id": id, "priority": priority, "verdict": verdict, "cost": { "per_action_cents": cost } });
        if verdict == "cap_cost" {
            rule["cap_cost_cents"] = self.random.random_range(0..40).into();
        }
        if self.random.random_bool(0.3) {
            rule["skill_name_glob"] = self.pick(&["s", "s*", "t*"]).into();
        }
        match self.random.random_range(0..41) {
            0..20 => {
                let (to, except) = (("to", 0.8, NETWORKS), ("except", 0.3, NETWORKS));
                rule["egress"] = self.conditions(&[
                    to,
                    except,
                    ("ports", 0.6, PORT_RANGES),
                    ("protocols", 0.4, Protocol::NAMES),
                ]);
            }
            20..40 => {
                rule["exec"] = self.conditions(&[("path", 0.8, GLOBS)]);
                if self.random.random_bool(0.6) {
                    rule["exec"]["args_regex"] = self.pick(REGEXES).into();
                }
            }
            _ => {}
        }
        rule
    }

    fn policy(&mut self) -> String {
        // Rules for another skill push the real ones across the words of the kernel's bit sets.
        let padding = (0..self.pick(&[0, 0, 60, 190]))
            .map(|n| json!({ "id": format!("pad{n}"), "priority": 1, "skill_name_glob": "t", "verdict": "deny" }));
        let rules: Vec<_> =
            padding.chain((0..self.random.random_range(0..24)).map(|id| self.rule(id))).collect();
        json!({
            "version": 1,
            "settings": { "observe_mode": true, "reputation": false },
            "skills": [{ "name": "s", "mode": self.pick(&[&["allow"; 8][..], &["quarantine", "block"]].concat()) }],
            "policies": [{
                "name": "p",
                "is_default": true,
                "enabled": self.random.random_bool(0.95),
                "shadow_mode": self.random.random_bool(0.2),
                "default_verdict": self.pick(&["allow", "audit", "deny"]),
                "lookups": self.pick(&[&[][..], &[], &["*.test"], &["*"]]),
"rules": rules,
            }],
        })
        .to_string()
    }

    /// Installs the skill anew, with a random manifest.
    fn install(&mut self, lab: &Lab) -> Narrowing {
        let declared =
            self.conditions(&[("domains", 0.8, DOMAINS), ("programs", 0.6, &PROGRAMS[..4])]);
        let list = |key: &str| serde_json::from_value::<Vec<String>>(declared[key].clone()).ok();
        let paths = |names: Vec<String>| {
            names.iter().map(String::as_str).chain(["probe"]).map(|it| lab.path(it)).collect()
        };
        let (domains, programs): (_, Option<Vec<_>>) =
            (list("domains").unwrap_or_default(), list("programs").map(paths));
        let tools: Vec<_> = programs.iter().flatten().map(|it| format!("Bash({it})")).collect();
        lab.cli(&["skill", "remove", "s"]);
        lab.add_skill(
            "s",
            &format!("capabilities: {}", json!({ "domains": domains, "tools": tools })),
            &[],
        );
        Narrowing {
            domains: domains.iter().map(|it| it.parse().unwrap()).collect(),
            programs,
            ..Narrowing::default()
        }
    }

    fn action(&mut self, lab: &Lab) -> (Step, Action) {
        let to = SocketAddr::new(self.pick(ADDRESSES).parse().unwrap(), self.pick(PORTS));
        let connect = |ip: IpAddr, protocol| {
            Action::Connect(Destination::new(ip.into(), to.port(), protocol).into())
        };
        let words: Vec<_> = (0..self.random.random_range(0..4)).map(|_| self.pick(WORDS)).collect();
        match self.random.random_range(0..15) {
            12.. => {
                let (name, _) = self.pick(NAMES);
                (dns::look_up(name), Action::Lookup(name.to_owned()))
            }
            0..4 => (Step::Connect(to), connect(to.ip(), Protocol::Tcp)),
            4..7 => (Step::SendTo(to), connect(to.ip(), Protocol::Udp)),
            7 => {
                // A ping is judged as a packet, so it needs a route.
                let to = self.pick(&ADDRESSES[..3]).parse().unwrap();
                (Step::Ping { to, connected: false, wait: false }, connect(to, Protocol::Icmp))
            }
            8 => {
                let script = lab.path(SCRIPT);
                let program = Program::new(
                    lab.path(PROGRAMS[2]).as_bytes(),
                    &[&[script.as_str()], &words[..]].concat(),
                );
                (
                    Step::exec(&script, &words),
                    Action::Exec { program, script: Some(Program::new(script.as_bytes(), &words)) },
                )
            }
            _ => {
                let path = lab.path(self.pick(PROGRAMS));
                (
                    Step::exec(&path, &words),
                    Action::Exec { program: Program::new(path.as_bytes(), &words), script: None },
                )
            }
        }
    }
}

#[test]
fn the_kernel_and_the_evaluator_agree() {
    let seed = std::env::var("SKILLWALL_TEST_SEED").map_or(1, |seed| seed.parse().unwrap());
    let (policies, actions) = if Lab::required_backend().is_some() { (20, 50) } else { (150, 100) };
    let mut generator = Generator { random: StdRng::seed_from_u64(seed), costs: HashMap::new() };
    let lab = Lab::with(&policy(crate::NO_RULES));
    for name in PROGRAMS {
        lab.install_probe(name);
    }
    lab.install_bytes(format!("#!{}\n", lab.path(PROGRAMS[2])), SCRIPT);
    std::fs::write(
        lab.path("resolv.conf"),
        format!("nameserver 127.0.0.53\nsearch {}\n", SEARCH.join(" ")),
    )
    .unwrap();
    Resolver::start(dns::RESOLVER, |name, asked| {
        dns::answer(asked, &Vec::from_iter(address_of(name).map(|it| dns::address(dns::ASKED, it))))
    });
    let skill: SkillName = "s".parse().unwrap();

    for round in 0..policies {
        let run = format!("r{round}");
        lab.reload(&policy(crate::NO_RULES));
        // The last rounds are of an untrusted skill.
        let narrowing = (round >= policies * 2 / 3).then(|| generator.install(&lab));
        let is_online = narrowing.as_ref().is_some_and(|it| !it.domains.is_empty());
        let narrowings = narrowing.map(|it| (skill.clone(), it)).into_iter().collect();
        let mut probe = lab.probe_with(&["--skill", "s", "--run-id", &run]);
        let text = generator.policy();
        lab.reload(&text);
        let source = Source { name: String::new(), bytes: text.clone().into() };
        let config =
            firewall_policy::load_narrowed(&[source], &Machine, &narrowings).unwrap().config;
        let mode: Mode = config.mode_of(&skill);

        let (mut spent, mut expected) = (0, BTreeMap::new());
        let mut learned = HashMap::new();
        for _ in 0..actions {
            let (step, mut action) = generator.action(&lab);
            if let Action::Connect(to) = &mut action {
                to.learned = learned.get(&to.address).cloned();
            }
            let decision = config.evaluate(
                Subject { skill: &skill, mode, spent: Cents::whole(spent), is_online },
                &action,
            );
            let passed = match step {
                // It would wait, unless it has no route or no room for its approval.
                Step::Connect(to) if decision.verdict == Verdict::PendingApproval => !matches!(
                    probe.attempt(Step::Knock(to)),
                    Err(libc::EINPROGRESS
                        | libc::ENETUNREACH
                        | libc::EADDRNOTAVAIL
                        | libc::ECONNRESET)
                ),
                _ => ![EPERM, KILLED].contains(&probe.attempt(step.clone())),
            };
            assert_eq!(
                passed,
                decision.verdict.passes(),
                "seed {seed}: {step:?} {decision:?} under {text}"
            );
            if let Action::Lookup(name) = action {
                let address = address_of(&name)
                    .filter(|_| passed)
                    .map(|it| it.parse::<IpAddr>().unwrap().into());
                learned.insert(address, name);
                // A question is free, and an event only if a rule objects.
                if decision.verdict == Verdict::Allow {
                    continue;
                }
            } else if let Some(rule) = decision.rule.as_ref().filter(|_| passed) {
                spent += generator.costs[rule];
            }
            *expected
                .entry(json!([decision.verdict, decision.rule, decision.reason]).to_string())
                .or_insert(0) += 1;
        }

        let mut logged = BTreeMap::new();
        for event in lab.json(&["events", "--run", &run]).iter().skip(1) {
            // The agent may add a note in parentheses.
            let reason = event["reason"].as_str().unwrap().split(" (").next();
            let decision = json!([event["verdict"], event["rule"], reason]).to_string();
            *logged.entry(decision).or_insert(0) += event["count"].as_u64().unwrap();
        }
        assert_eq!(
            (logged, lab.spend(&run)),
            (expected, spent as f64),
            "seed {seed}: under {text}"
        );
    }
}
