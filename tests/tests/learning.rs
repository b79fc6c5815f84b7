//! From what a skill did to a policy, and from a draft to what it would change.

use std::fs;

use serde_json::{Value, json};
use skillwall_lab::dns::{self, Resolver};
use skillwall_lab::step::{DONE, EPERM, Step};
use skillwall_lab::{Lab, TcpServer, policy};

fn connect(to: &str) -> Step {
    Step::Connect(to.parse().unwrap())
}

#[test]
fn under_a_learned_policy_the_same_work_passes_and_nothing_new_does() {
    let lab = Lab::with(&policy(&[
        "priority: 1, egress: { ports: 82 }, verdict: deny",
        "stage: egress, verdict: audit",
    ]));
    lab.cli(&["learn", "--skill", "s"]).failed(1, "no stored event");
    lab.add_addresses(&["192.0.2.1", "192.0.2.2"]);
    let _servers = ["[::]:80", "[::]:81", "[::]:82"].map(TcpServer::echo);
    Resolver::start(dns::RESOLVER, |name, asked| {
        let address = if name == "local.test" { "127.0.0.2" } else { "192.0.2.1" };
        dns::answer(asked, &[dns::address(dns::ASKED, address)])
    });
    let (odd, new) = (lab.install_probe("a [b]: #*"), lab.install_probe("a b: #x"));
    let script = lab.install_bytes("#!/bin/sh\n", "script");
    let work = [
        dns::look_up("api.test"),
        connect("192.0.2.1:80"),
        connect("192.0.2.2:80"),
        connect("[::1]:81"),
        Step::SendTo("192.0.2.2:9".parse().unwrap()),
        Step::exec(&odd, &[]),
        Step::exec(&script, &[]),
    ];
    let mut probe = lab.probe_with(&["--skill", "s", "--run-id", "first"]);
    for step in &work {
        probe.perform(step.clone());
    }
    assert_eq!(probe.attempt(connect("192.0.2.1:82")), EPERM);
    lab.probe().perform(connect("192.0.2.2:81"));

    let learned = lab.cli(&["learn", "--skill", "s", "--run", "first"]).succeeded();
    assert_eq!(
        learned.stderr,
        "skillwall: stopped actions were left out: 1; --stopped takes them in\n"
    );
    let rules =
        lab.json(&["learn", "--skill", "s", "--run", "first"])[0]["policies"][0]["rules"].clone();
    assert_eq!(
        rules[1]["egress"],
        json!({ "to": ["192.0.2.2", "api.test"], "ports": [80], "protocols": ["tcp"] })
    );
    assert_eq!(rules.as_array().unwrap().len(), 4);
    assert!(lab.cli(&["learn", "--skill", "s", "--stopped"]).stdout.contains("- 82"));

    lab.write_policy(&learned.stdout);
    assert_eq!(lab.cli(&["reload"]).succeeded().stderr, "");
    let mut probe = lab.probe();
    assert_eq!(probe.attempt(connect("192.0.2.1:80")), EPERM);
    for step in work {
        assert!(probe.attempt(step.clone()).is_ok_and(|it| it < 128), "{step:?}");
    }
    for step in [
        dns::look_up("new.test"),
        connect("192.0.2.1:82"),
        connect("192.0.2.2:81"),
        connect("127.0.0.1:80"),
    ] {
        assert_eq!(probe.attempt(step.clone()), EPERM, "{step:?}");
    }
    for program in [new.as_str(), "/bin/sh"] {
        assert_ne!(probe.attempt(Step::exec(program, &["-c", ""])), DONE, "{program}");
    }
}

#[test]
fn a_replay_shows_what_a_draft_would_change_and_changes_nothing() {
    let live = policy(&["egress: { ports: 80-81 }, verdict: allow"]);
    let lab = Lab::with(&live);
    let _servers = ["127.0.0.1:80", "127.0.0.1:81"].map(TcpServer::echo);
    let mut probe = lab.probe();
    probe.perform(Step::Repeat(5, connect("127.0.0.1:80").into()));
    probe.perform(connect("127.0.0.1:81"));
    assert_eq!(probe.attempt(connect("127.0.0.1:82")), EPERM);
    probe.perform(Step::exec(
        &lab.install_bytes("#!/bin/sh -e\n", "script"),
        &["push", "--token", "x"],
    ));
    lab.add_skill("installed", "", &[]);
    lab.cli(&["run", "--skill", "installed", "--", &lab.path("probe")]).succeeded();

    let replay = |draft: &str| -> Value {
        fs::write(lab.path("draft.yaml"), draft).unwrap();
        let summary = |it: &Value| {
            json!([
                it["event"]["verdict"],
                it["draft"]["verdict"],
                it["draft"]["rule"],
                it["count"],
                it["exact"]
            ])
        };
        lab.json(&["replay", "draft.yaml"]).iter().map(summary).collect()
    };
    assert_eq!(replay(&live), json!([]));
    let draft = policy(&[
        "id: capped, egress: { ports: 80 }, cost: { per_action_cents: 1 }, cap_cost_cents: 3, verdict: cap_cost",
        "id: wider, egress: { ports: 81-82 }, verdict: allow",
        "id: no-push, exec: { path: script, args_regex: ^push }, verdict: deny",
    ]);
    let expected = json!([
        ["allow", "deny", "capped", 2, true],
        ["deny", "allow", "wider", 1, true],
        ["allow", "deny", "no-push", 1, false]
    ]);
    assert_eq!(replay(&draft), expected);
    assert!(
        lab.cli(&["replay", "draft.yaml"])
            .stdout
            .ends_with("4 of 10 actions would be decided differently\n")
    );
    assert_eq!(probe.attempt(connect("127.0.0.1:82")), EPERM);
    lab.cli(&["replay", "missing.yaml"]).failed(1, "cannot read the policy");
}
