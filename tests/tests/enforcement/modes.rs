//! Shadow and observe modes, and the modes of skills.

use rustix::process::Signal;
use serde_json::{Value, json};
use skillwall_lab::step::{DONE, EPERM, Step};
use skillwall_lab::{Lab, Ran, Sink, TcpServer, policy};

use crate::{at, count_events};

#[test]
fn shadow_mode_logs_exactly_what_enforcement_denies() {
    let enforcing = policy(&[
        "egress: { ports: 80 }, verdict: allow",
        "egress: { ports: 81 }, verdict: pending_approval",
        "egress: { ports: 82 }, cost: { per_action_cents: 1 }, cap_cost_cents: 1, verdict: cap_cost",
        "label: not this one, exec: { args_regex: forbidden }, verdict: deny",
    ]);
    let lab = Lab::with(&format!("settings: {{ approval_timeout_seconds: 1 }}\n{enforcing}"));
    let _servers =
        ["127.0.0.1:80", "127.0.0.1:81", "127.0.0.1:82", "127.0.0.1:83"].map(TcpServer::echo);
    let play = |run| {
        let mut probe = lab.probe_with(&["--skill", "s", "--run-id", run]);
        let connects =
            [80, 81, 82, 82, 83].map(|port| Step::Connect(at(&format!("127.0.0.1:{port}"))));
        let steps = connects.into_iter().chain([Step::exec(&lab.path("probe"), &["forbidden"])]);
        steps.filter(|step| probe.attempt(step.clone()) != DONE).count()
    };
    assert_eq!(play("enforced"), 4);
    lab.reload(&enforcing.replace("    rules:", "    shadow_mode: true\n    rules:"));
    assert_eq!(play("shadowed"), 0);

    let objections = |run| {
        let events = lab.json(&["events", "--run", run]).into_iter();
        events.filter(|event| event["verdict"] != "allow").collect::<Vec<_>>()
    };
    let (enforced, shadowed) = (objections("enforced"), objections("shadowed"));
    assert_eq!((enforced.len(), shadowed.len()), (4, 4));
    for (real, shadow) in enforced.iter().zip(&shadowed) {
        let would = if real["verdict"] == "deny" { "deny" } else { "hold for approval" };
        assert_eq!(
            shadow["reason"],
            format!("[shadow] would {would}: {}", real["reason"].as_str().unwrap())
        );
        assert_eq!(
            [&shadow["verdict"], &shadow["rule"], &shadow["dest"]],
            [&json!("audit"), &real["rule"], &real["dest"]]
        );
    }

    lab.cli(&["skill", "mode", "s", "block"]).succeeded();
    lab.run(&["true"]).failed(126, "the skill is blocked");
}

#[test]
fn with_no_policy_an_action_passes_and_only_observe_mode_logs_it() {
    let unpoliced = "version: 1\nskills: [{ name: s }]\n";
    let lab = Lab::with(unpoliced);
    let (mut probe, sink) = (lab.probe(), Sink::new("127.0.0.1:52"));
    probe.perform(Step::SendTo(sink.address));
    assert_eq!(count_events(&lab, &[]), 0);

    lab.reload(&format!("{unpoliced}settings: {{ observe_mode: true }}"));
    probe.perform(Step::SendTo(sink.address));
    let events = lab.json(&["events"]);
    assert_eq!((sink.take(), events.len(), &events[0]["policy"]), (2, 1, &Value::Null));
    assert!(events[0]["reason"].as_str().unwrap().starts_with("coverage gap"));
    assert_eq!(events[0]["exe"], lab.path("probe"));
}

#[test]
fn an_unregistered_skill_is_recorded_and_held() {
    let lab = Lab::with(&policy(crate::NO_RULES));
    let marker = lab.path("marker");
    let launch =
        || Ran::of(&mut lab.command(&["run", "--skill", "stranger", "--", "touch", &marker]));
    launch().failed(75, "skillwall skill mode stranger allow");
    assert!(!std::fs::exists(&marker).unwrap());
    let skill = &lab.json(&["skill", "show", "stranger"])[0];
    assert_eq!([&skill["source"], &skill["mode"]], ["auto_detected", "quarantine"]);
    assert_eq!(count_events(&lab, &["--skill", "stranger", "--verdict", "pending_approval"]), 1);

    lab.cli(&["skill", "mode", "stranger", "allow"]).succeeded();
    launch().succeeded();
    assert!(std::fs::exists(&marker).unwrap());
    lab.cli(&["skill", "mode", "nobody", "allow"]).failed(1, "no skill is named");
}

#[test]
fn a_commanded_mode_stands_until_the_file_changes_its_own() {
    let with_mode = |mode| {
        policy(&["stage: egress, verdict: allow"])
            .replace("name: s", &format!("name: s, mode: {mode}"))
    };
    let mut lab = Lab::with(&with_mode("allow"));
    let mut probe = lab.probe();
    let mut send = || probe.attempt(Step::SendTo(at("127.0.0.1:9")));
    lab.cli(&["skill", "mode", "s", "BLOCK"]).succeeded();
    assert_eq!(send(), EPERM);
    lab.reload(&with_mode("allow"));
    lab.stop_agent(Signal::KILL);
    lab.start(&[]);
    assert_eq!((send(), lab.decisions("egress", "deny")), (EPERM, 2));

    lab.reload(&with_mode("quarantine"));
    assert_eq!((send(), lab.decisions("egress", "pending_approval")), (EPERM, 1));
    lab.cli(&["skill", "mode", "s", "allow"]).succeeded();
    assert_eq!(send(), DONE);

    lab.reload(&with_mode("allow").replace("name: s", "name: other"));
    assert_eq!(send(), EPERM, "a skill that the file drops is in quarantine");
}

#[test]
fn each_skill_has_its_own_policy_and_rules() {
    let lab = Lab::with(
        "version: 1
skills: [{ name: weather-a }, { name: s }, { name: own, policy: open }, { name: off, policy: disabled }]
policies:
  - { name: open, default_verdict: audit }
  - { name: disabled, default_verdict: allow, enabled: false }
  - name: usual
    is_default: true
    default_verdict: deny
    rules:
      - { stage: exec, verdict: allow }
      - { skill_name_glob: 'weather*', verdict: allow }
",
    );
    for (skill, outcome) in [("weather-a", DONE), ("s", EPERM), ("own", DONE), ("off", EPERM)] {
        assert_eq!(
            lab.probe_with(&["--skill", skill]).attempt(Step::SendTo(at("127.0.0.1:9"))),
            outcome,
            "{skill}"
        );
    }
}
