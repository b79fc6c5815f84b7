//! What a policy means, against verdicts that are written out. The differential test then holds
//! the kernel to the evaluator.

use std::net::SocketAddr;

use firewall_common::destination::Destination;
use firewall_policy::{
    Action, Cents, Config, Decision, Program, Protocol, Source, Subject, Verdict, load,
};

fn config(text: &str) -> Config {
    load(&[Source { name: String::new(), bytes: text.into() }], &()).unwrap().config
}

fn with_rules(settings: &str, rules: &[&str]) -> Config {
    let rules: String = rules.iter().map(|rule| format!("{{ {rule} }},")).collect();
    config(&format!(
        "{{ skills: {{ name: s }}, policies: {{ name: p, is_default: true, {settings} rules: [{rules}] }} }}"
    ))
}

fn tcp(to: &str) -> Action {
    let to: SocketAddr = to.parse().unwrap();
    Action::Connect(Destination::new(to.ip().into(), to.port(), Protocol::Tcp).into())
}

fn decide(config: &Config, skill: &str, spent: &str, action: &Action) -> Decision {
    let (skill, spent): (_, Cents) = (skill.parse().unwrap(), spent.parse().unwrap());
    config.evaluate(
        Subject { skill: &skill, mode: config.mode_of(&skill), spent, is_online: true },
        action,
    )
}

#[test]
fn rules_run_by_priority_and_then_by_id_with_numbers_as_numbers() {
    for (rules, winner) in [
        (["id: a, priority: 101", "id: b"], "b"),
        (["id: a", "id: b, priority: -1"], "b"),
        (["id: b", "id: a"], "a"),
        (["id: 10", "id: 9"], "9"),
        (["id: r10", "id: r9"], "r9"),
        (["label: x", "label: y"], "#1"),
        (["id: z", "label: y"], "z"),
        (["label: x", "id: 1"], "#1"),
    ] {
        let rules = rules.map(|rule| format!("{rule}, verdict: deny"));
        let config = with_rules("", &[&rules[0], &rules[1]]);
        assert_eq!(decide(&config, "s", "0", &tcp("192.0.2.1:1")).rule.unwrap(), winner);
    }
}

#[test]
fn the_address_families_are_kept_apart_and_spellings_are_not() {
    for (network, to, matches) in [
        ("0.0.0.0/0", "[2001:db8::1]:1", false),
        ("::/0", "192.0.2.1:1", false),
        ("::/0", "[2001:db8::1]:1", true),
        ("192.0.2.0/24", "[::ffff:192.0.2.255]:1", true),
        ("::ffff:192.0.2.0/120", "192.0.2.1:1", true),
        ("192.0.2.0/24", "192.0.3.0:1", false),
        ("127.0.0.1", "0.0.0.0:1", true),
        ("::1", "[::]:1", true),
    ] {
        let config = with_rules("", &[&format!("egress: {{ to: '{network}' }}, verdict: deny")]);
        let expected = if matches { Verdict::Deny } else { Verdict::Audit };
        assert_eq!(decide(&config, "s", "0", &tcp(to)).verdict, expected, "{network} {to}");
    }
}

#[test]
fn a_cap_counts_the_actions_own_cost() {
    let config = with_rules(
        "",
        &["cost: { per_action_cents: 0.1 }, cap_cost_cents: 0.3, verdict: cap_cost"],
    );
    let verdict = |spent| decide(&config, "s", spent, &tcp("192.0.2.1:1")).verdict;
    assert_eq!([verdict("0.2"), verdict("0.200000001")], [Verdict::Allow, Verdict::Deny]);
}

#[test]
fn shadow_mode_softens_the_rules_and_the_skills_mode_comes_last() {
    let config = with_rules("shadow_mode: true,", &["label: not there, verdict: deny"]);
    let shadowed = decide(&config, "s", "0", &tcp("192.0.2.1:1"));
    assert_eq!(
        (shadowed.verdict, &*shadowed.reason),
        (Verdict::Audit, "[shadow] would deny: not there")
    );
    assert_eq!(
        decide(&config, "stranger", "0", &tcp("192.0.2.1:1")).verdict,
        Verdict::PendingApproval
    );
}

#[test]
fn a_skill_has_its_own_policy_if_enabled_else_the_enabled_default_else_none() {
    let text = "
        skills: [{ name: a, policy: own }, { name: b, policy: disabled }, { name: c }]
        policies: [{ name: own }, { name: disabled, enabled: false }, { name: usual, is_default: true }]";
    let policies = |text: &str| {
        ["a", "b", "c"].map(|skill| decide(&config(text), skill, "0", &tcp("192.0.2.1:1")).policy)
    };
    assert_eq!(policies(text), ["own", "usual", "usual"].map(|name| Some(name.to_owned())));
    assert_eq!(
        policies(&text.replace("is_default", "enabled: false, is_default")),
        [Some("own".to_owned()), None, None]
    );
}

#[test]
fn what_is_unknown_of_a_program_can_stop_it_and_never_admit_it() {
    let unknown = Action::Exec { program: Program::default(), script: None };
    let allow_list =
        with_rules("default_verdict: deny,", &["exec: { path: '/**' }, verdict: allow"]);
    let deny_list = with_rules("default_verdict: allow,", &["exec: { path: rm }, verdict: deny"]);
    let no_list = with_rules("default_verdict: deny,", &["stage: exec, verdict: allow"]);
    let verdicts =
        [allow_list, deny_list, no_list].map(|config| decide(&config, "s", "0", &unknown).verdict);
    assert_eq!(verdicts, [Verdict::Deny, Verdict::Deny, Verdict::Allow]);
}
