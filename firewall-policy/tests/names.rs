//! What host names in rules mean, and that the tables say the same.

use bytemuck::Zeroable;
use firewall_common::destination::{Destination, Key};
use firewall_common::lookup::{Lookup, Place, Walk};
use firewall_common::name::Name;
use firewall_common::tables::{Image, Rule};
use firewall_policy::{
    Action, Config, Connection, Greeting, Host, Loaded, Mode, NameService, Protocol, Source,
    Subject, Verdict, load,
};

struct Machine;

impl Host for Machine {
    fn resolve(&self, _: &str) -> Vec<String> {
        Vec::new()
    }

    fn name_service(&self) -> NameService {
        NameService {
            search: vec!["dev.svc".to_owned(), "svc".to_owned()],
            ..NameService::default()
        }
    }
}

fn loaded(keys: &str, rules: &[&str]) -> Loaded {
    let rules: String = rules.iter().map(|rule| format!("{{ {rule} }},")).collect();
    let text = format!(
        "{{ skills: {{ name: s }}, policies: {{ name: p, is_default: true, {keys}, rules: [{rules}] }} }}"
    );
    load(&[Source { name: String::new(), bytes: text.into() }], &Machine).unwrap()
}

fn decide(config: &Config, action: &Action) -> firewall_policy::Decision {
    config.evaluate(
        Subject {
            skill: &"s".parse().unwrap(),
            mode: Mode::Allow,
            spent: Default::default(),
            is_online: true,
        },
        action,
    )
}

fn to(address: &str) -> Destination {
    Destination::new(Key::from(address.parse::<std::net::IpAddr>().unwrap()), 443, Protocol::Tcp)
}

fn connect(to: Destination, name: &str, greeting: Option<Greeting>) -> Action {
    Action::Connect(Connection {
        learned: (!name.is_empty()).then(|| name.to_owned()),
        greeting,
        ..to.into()
    })
}

#[test]
fn a_wildcard_covers_every_depth_but_not_its_base_and_spelling_makes_no_difference() {
    let rule = "egress: { to: ['*.Example.COM.', Bücher.example, xn--caf-dma.example], except: [no.example.com] }, verdict: allow";
    let config = loaded("default_verdict: deny", &[rule]).config;
    let passes = |name| decide(&config, &connect(to("192.0.2.1"), name, None)).verdict.passes();
    for name in ["a.example.com", "a.b.c.example.com", "a.no.example.com", "xn--bcher-kva.example"]
    {
        assert!(passes(name), "{name}");
    }
    for name in [
        "example.com",
        "aexample.com",
        "a.example.com.evil",
        "no.example.com",
        "a.xn--bcher-kva.example",
        "",
    ] {
        assert!(!passes(name), "{name}");
    }
    assert_eq!(firewall_policy::parse_host_name("CAFÉ。example").unwrap(), "xn--caf-dma.example");
}

#[test]
fn a_question_passes_only_if_some_connection_could() {
    use Verdict::{Allow, Deny, PendingApproval};
    let (closed, open) = ("default_verdict: deny", "default_verdict: audit");
    let wild = "egress: { to: '*.test', ports: 443 }, verdict: allow";
    for (keys, rules, verdict) in [
        (closed, &[wild][..], Allow),
        (closed, &["egress: { to: a.test, ports: 443 }, verdict: deny", wild], Deny),
        (closed, &["egress: { to: a.test, ports: 80 }, verdict: deny", wild], Allow),
        (closed, &["egress: { to: 10.0.0.0/8 }, verdict: allow"], Deny),
        (closed, &["egress: { to: 0.0.0.0/0, except: 10.0.0.0/8 }, verdict: allow"], Allow),
        (closed, &["egress: { ports: 443, except: a.test }, verdict: allow"], Deny),
        (closed, &["stage: egress, verdict: deny", wild], Deny),
        (closed, &["stage: exec, verdict: allow"], Deny),
        (closed, &["skill_name_glob: other, verdict: allow"], Deny),
        (closed, &["egress: { to: a.test }, verdict: pending_approval"], Allow),
        (closed, &["verdict: pending_approval"], PendingApproval),
        (open, &[], Allow),
        (open, &["egress: { to: a.test }, verdict: deny"], Deny),
        (open, &["egress: { to: a.test, protocols: [tcp, udp] }, verdict: deny"], Allow),
        ("default_verdict: deny, lookups: '*.test'", &[], Allow),
        ("default_verdict: deny, lookups: '*'", &["egress: { to: a.test }, verdict: deny"], Deny),
    ] {
        let config = loaded(keys, rules).config;
        for name in ["a.test", "a.test.dev.svc"] {
            assert_eq!(
                decide(&config, &Action::Lookup(name.to_owned())).verdict,
                verdict,
                "{name} {keys} {rules:?}"
            );
        }
    }
}

#[test]
fn the_tables_agree_with_the_evaluator_on_every_pair_of_rules() {
    let long = "a-label-of-exactly-24-ch";
    let patterns = [
        "a.test",
        "'*.test'",
        "db",
        "db.prod.svc",
        &format!("{long}.test"),
        "192.0.2.0/24",
        "0.0.0.0/0",
    ];
    let names = [
        "",
        "a.test",
        "b.a.test",
        "test",
        "db",
        "db.svc",
        "db.prod.svc",
        &format!("{long}.test"),
        &format!("x{long}.test"),
        &format!("{}.test", &long[12..]),
    ];
    let mut rules = Vec::new();
    for (pattern, verdict) in patterns.iter().flat_map(|it| [(it, "allow"), (it, "deny")]) {
        rules.push(format!("egress: {{ to: {pattern} }}, verdict: {verdict}"));
        rules.push(format!("egress: {{ except: {pattern} }}, verdict: {verdict}"));
        rules.push(format!("egress: {{ to: '*.test', except: {pattern} }}, verdict: {verdict}"));
    }
    for (first, second) in
        rules.iter().flat_map(|first| rules.iter().step_by(5).map(move |second| (first, second)))
    {
        let Loaded { config, tables, .. } = loaded("default_verdict: audit", &[first, second]);
        let (pages, directory) = tables.finish();
        let (image, binding) =
            (pages.as_slice(), directory.binding(&config, &"s".parse().unwrap(), Mode::Allow));
        let ruling = |offset| &directory.legend[&Image::get::<Rule>(image, offset).unwrap().tag];
        for (address, name) in ["192.0.2.1", "127.0.0.1", "2001:db8::1"]
            .iter()
            .flat_map(|it| names.map(|name| (it, name)))
        {
            let (text, mut place) = (Name::new(name.as_bytes()), Place::zeroed());
            let mut walk = Walk::new(&binding.names, &text, 0);
            while walk.step(image, &binding.names, &text).unwrap() {}
            image.locate(&binding, &to(address), &mut place).unwrap();
            let [learned, hidden] =
                [walk.facts, binding.names.hidden].map(|facts| match binding.has_names() {
                    true => ruling(image.rule_by_name(&binding, &place, facts).unwrap()),
                    false => ruling(image.rule_by_address(&binding, &place).unwrap()),
                });
            let both = if !learned.verdict.is_restrictive() && hidden.verdict.is_restrictive() {
                hidden
            } else {
                learned
            };
            let expected = [None, Some(Greeting::Hidden)]
                .map(|it| decide(&config, &connect(to(address), name, it)).rule);
            assert_eq!(
                [learned.rule.clone(), both.rule.clone()],
                expected,
                "{name} at {address}: {first}; {second}"
            );
        }
    }
}
