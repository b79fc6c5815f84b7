//! Autonomy levels, discovered tools, sequences, anomalies and reputation.

use rustix::process::Signal;
use serde_json::{Value, json};
use skillwall_lab::step::{DONE, EPERM, Step};
use skillwall_lab::{Lab, TcpServer, eventually, policy};

const UNPOLICED: &str = "version: 1\nskills: [{ name: s }]\n";

fn send_to(port: u16) -> Step {
    Step::SendTo(([127, 0, 0, 1], port).into())
}

#[test]
fn each_level_does_what_it_says_and_can_be_undone() {
    let lab = Lab::with(UNPOLICED);
    let apply = |level| lab.json(&["autonomy", level])[0]["audit_id"].to_string();
    let verdict = |action: &[&str]| {
        lab.json(&[&["test", "--skill", "s"], action].concat())[0]["verdict"].clone()
    };
    let key = format!("AKIA{}", "A".repeat(16));
    let verdicts = || {
        let commands =
            [&["ls", "-R"][..], &["rm", "-rf", "x"], &["echo", &key], &["echo", "a@example.com"]];
        let commands = commands.map(|it| verdict(&[&["--exec", "--"], it].concat()));
        let places = ["169.254.169.254:80", "10.0.0.1:80", "[fd00::1]:80", "example.com:80"]
            .map(|it| verdict(&["--connect", it]));
        commands.iter().chain(&places).map(|it| it.as_str().unwrap()).collect::<Vec<_>>().join(" ")
    };
    let doomed = lab.path("doomed");
    let delete = || {
        lab.run(&["mkdir", "-p", &doomed]).succeeded();
        lab.run(&["rm", "-rf", &doomed]);
        !std::fs::exists(&doomed).unwrap()
    };

    apply("permissive");
    assert!(delete() && lab.json(&["settings"])[0]["observe_mode"] == true);
    let preview = &lab.json(&["autonomy", "tight", "--preview"])[0];
    assert_eq!([&preview["actions"], &preview["changed"]], [2, 1]);
    assert_eq!([&preview["items"][0]["was"], &preview["items"][0]["would_be"]], ["allow", "deny"]);
    assert_eq!(verdicts(), ["allow"; 8].join(" "));

    let balanced = apply("balanced");
    assert_eq!(
        (verdicts(), delete()),
        ("allow audit allow audit allow allow allow allow".to_owned(), true)
    );
    let tight = apply("tight");
    assert_eq!(
        (verdicts(), delete()),
        ("allow deny deny allow deny deny deny deny".to_owned(), false)
    );

    lab.cli(&["autonomy", "--undo", &balanced]).failed(1, "has changed since");
    for (id, level) in [(&tight, "balanced"), (&balanced, "permissive")] {
        assert_eq!(lab.json(&["autonomy", "--undo", id])[0]["level"], level);
    }
    assert!(delete() && lab.json(&["settings"])[0]["observe_mode"] == true);
    lab.cli(&["autonomy", "--undo", "999"]).failed(1, "no change of autonomy");
}

#[test]
fn a_preset_outranks_the_rules_that_would_allow_what_it_denies() {
    let lab = Lab::with(
        &policy(&["stage: egress, verdict: allow"])
            .replace("    rules:", "    presets: [deny-private-networks]\n    rules:"),
    );
    lab.add_addresses(&["10.0.0.1"]);
    let mut probe = lab.probe();
    assert_eq!(
        [probe.attempt(send_to(80)), probe.attempt(Step::SendTo(([10, 0, 0, 1], 80).into()))],
        [DONE, EPERM]
    );
    assert!(lab.json(&["presets"]).iter().all(|it| it["rules"][0]["verdict"].is_string()));
}

#[test]
fn from_no_policy_to_a_tight_one_by_learning() {
    let lab = Lab::with(UNPOLICED);
    lab.cli(&["settings", "observe_mode=true"]).succeeded();
    let mut probe = lab.probe();
    assert_eq!(probe.perform(Step::Repeat(3, send_to(80).into())), 3);
    let tools = || {
        json!(
            lab.json(&["tools"])
                .iter()
                .map(|it| json!([it["tool"], it["kind"], it["status"], it["count"]]))
                .collect::<Vec<_>>()
        )
    };
    let path = lab.path("probe");
    assert_eq!(
        tools(),
        json!([[path, "program", "gap", 1], ["127.0.0.1:80", "destination", "gap", 3]])
    );

    std::fs::write(
        lab.path("learned.yaml"),
        lab.cli(&["learn", "--skill", "s"]).succeeded().stdout,
    )
    .unwrap();
    for _ in 0..2 {
        assert_eq!(lab.json(&["policy", "apply", "learned.yaml"])[0]["attachments"], json!(["s"]));
    }
    assert_eq!([80, 81].map(|port| probe.attempt(send_to(port))), [DONE, EPERM]);
    assert_eq!(
        tools(),
        json!([
            [path, "program", "covered", 1],
            ["127.0.0.1:80", "destination", "covered", 4],
            ["127.0.0.1:81", "destination", "gap", 1]
        ])
    );
    assert_eq!(lab.json(&["tools", "--status", "gap"]).len(), 1);
}

fn read_then_send(verdict: &str) -> String {
    let steps = "{ egress: { ports: 5432 }, min_count: 3 }, { egress: { ports: 443 } }";
    policy(&[
        &format!(
            "id: leak, sequence: {{ window_seconds: 600, steps: [{steps}] }}, verdict: {verdict}"
        ),
        "stage: egress, verdict: allow",
    ])
}

#[test]
fn a_completed_sequence_restricts_its_run_and_no_other() {
    let mut lab = Lab::with(&read_then_send("deny"));
    let server = TcpServer::echo("127.0.0.1:80");
    let [mut innocent, mut guilty] =
        ["i", "g"].map(|run| lab.probe_with(&["--skill", "s", "--run-id", run]));
    let connection = guilty.perform(Step::Open(server.address));
    for port in [443, 5432, 5432, 443, 5432] {
        innocent.perform(send_to(port));
        guilty.perform(send_to(port));
    }
    assert_eq!(lab.json(&["events", "--stage", "skill"]).len(), 0);
    guilty.perform(send_to(443));
    assert!(guilty.attempt(Step::Receive(connection, 1)).is_err());
    assert_eq!([guilty.attempt(send_to(80)), innocent.attempt(send_to(80))], [EPERM, DONE]);
    let news = lab.json(&["events", "--stage", "skill"]);
    assert_eq!(
        (news.len(), [&news[0]["sequence"], &news[0]["run"], &news[0]["verdict"]]),
        (1, [&json!("leak"), &json!("g"), &json!("deny")])
    );
    assert!(
        guilty.finish().stderr.contains("rule \"leak\" of policy \"p\": its run has completed")
    );

    lab.stop_agent(Signal::KILL);
    lab.start(&[]);
    lab.cli(&["run", "--skill", "s", "--run-id", "g", "--", "true"]).failed(126, "restricted");
    lab.run(&["true"]).succeeded();
}

#[test]
fn a_sequence_can_hold_a_run_or_only_tell() {
    let lab = Lab::with(&read_then_send("audit"));
    let play = |run| {
        let mut probe = lab.probe_with(&["--skill", "s", "--run-id", run]);
        [5432, 5432, 5432, 443].into_iter().for_each(|port| _ = probe.perform(send_to(port)));
        let news = lab.json(&["events", "--stage", "skill", "--run", run]).remove(0);
        (probe.attempt(send_to(80)), news, probe)
    };
    let (outcome, news, _) = play("told");
    assert_eq!((outcome, &news["verdict"]), (DONE, &json!("audit")));
    lab.reload(&read_then_send("deny").replace("    rules:", "    shadow_mode: true\n    rules:"));
    let (outcome, news, _) = play("shadowed");
    assert!(outcome == DONE && news["reason"].as_str().unwrap().starts_with("[shadow] would deny"));
    lab.reload(&read_then_send("pending_approval"));
    let (outcome, _, mut probe) = play("held");
    assert_eq!((outcome, &lab.approval(&lab.approve(&[]))["rule"]), (EPERM, &json!("leak")));
    assert_eq!([probe.attempt(send_to(80)), probe.attempt(send_to(80))], [DONE, EPERM]);
    let id = lab.held();
    assert_eq!(lab.approval(&id)["rule_changed"], false);
    lab.reload(&read_then_send("pending_approval").replace("600", "60"));
    assert_eq!(lab.approval(&id)["rule_changed"], true);
}

#[test]
fn anomalies_wait_for_a_baseline_and_can_be_snoozed() {
    let mut lab = Lab::with(&policy(&["egress: { ports: 1-99 }, verdict: allow"]));
    let mut probe = lab.probe();
    let mut play = |lab: &Lab, ports: &[u16]| {
        ports.iter().for_each(|&port| _ = probe.attempt(send_to(port)));
        let anomalies = lab.json(&["anomalies"]).into_iter();
        anomalies
            .map(|it| format!("{} {}", it["kind"].as_str().unwrap(), it["tool"].as_str().unwrap()))
            .collect::<Vec<_>>()
    };
    assert_eq!(play(&lab, &[&[1, 2][..], &[100; 20], &[1]].concat()), [""; 0]);
    lab.stop_agent(Signal::TERM);
    lab.start(&[]);
    lab.cli(&["settings", "anomaly_warmup_seconds=0", "reputation=false"]).succeeded();
    assert_eq!(play(&lab, &[1, 2]), [""; 0]);
    assert_eq!(play(&lab, &[100; 20]), ["retry_loop 127.0.0.1:100"]);
    assert_eq!(play(&lab, &[3])[1..], ["novel_path 127.0.0.1:3"]);

    lab.cli(&["snooze", "--skill", "s", "--kind", "novel_path", "--for", "1h"]).succeeded();
    assert_eq!(play(&lab, &[4]), ["retry_loop 127.0.0.1:100"]);
    lab.cli(&["snooze", "--skill", "s", "--kind", "novel_path", "--for", "1ms"]).succeeded();
    assert_eq!(play(&lab, &[5])[1..], ["novel_path 127.0.0.1:3", "novel_path 127.0.0.1:5"]);
    assert_eq!(lab.json(&["events", "--stage", "skill"]).len(), 3);
}

#[test]
fn a_bad_reputation_quarantines_and_only_a_person_lifts_that() {
    let mut lab = Lab::with(&policy(&["egress: { ports: 80 }, verdict: allow"]));
    let keys = "allowed-tools: Bash\ncapabilities: { domains: [example.com] }";
    let scanned =
        lab.add_skill("k", keys, &["--tier", "approved", "--mode", "allow", "--yes"])["risk_score"]
            .as_u64()
            .unwrap();
    assert!((26..=50).contains(&scanned), "{scanned}");
    let standing = |lab: &Lab| {
        lab.cli(&["events"]).succeeded();
        let skill = lab.skill("k");
        (skill["risk_score"].as_u64().unwrap(), skill["mode"].clone())
    };
    for _ in 0..10 {
        lab.cli(&["run", "--skill", "k", "--", "true"]).succeeded();
    }
    assert_eq!(standing(&lab), (scanned - 1, json!("allow")));

    let mut probe = lab.probe_with(&["--skill", "k"]);
    let mut offend = |port| probe.perform(Step::Repeat(50, send_to(port).into()));
    let needed = (52 - scanned) as u16;
    (1..needed).for_each(|port| _ = offend(1000 + port));
    assert_eq!(standing(&lab), (50, json!("allow")));
    offend(1000);
    assert_eq!(standing(&lab), (51, json!("quarantine")));
    let news: Value = lab.json(&["events", "--stage", "skill"]).pop().unwrap();
    assert!(
        news["change"] == "quarantined"
            && news["reason"].as_str().unwrap().contains("risk to 51, in the high band")
    );

    lab.stop_agent(Signal::KILL);
    lab.start(&[]);
    lab.cli(&["reload"]).succeeded();
    lab.cli(&["skill", "rescan", "k"]).succeeded();
    assert_eq!(
        (probe.attempt(send_to(80)), &lab.skill("k")["mode_set_by"]),
        (EPERM, &json!("reputation"))
    );
    lab.cli(&["skill", "mode", "k", "allow"]).succeeded();
    assert_eq!([probe.attempt(send_to(2000)), probe.attempt(send_to(80))], [EPERM, DONE]);
    eventually("it starts afresh", || standing(&lab) == (scanned, json!("allow")));
}

#[test]
fn where_nothing_is_enforced_no_reputation_is() {
    let lab = Lab::with(UNPOLICED);
    lab.cli(&["autonomy", "permissive"]).succeeded();
    lab.cli(&["settings", "anomaly_warmup_seconds=0"]).succeeded();
    let mut probe = lab.probe();
    (1..5).for_each(|port| _ = probe.perform(send_to(port)));
    assert!(!lab.json(&["anomalies"]).is_empty());
    assert_eq!(lab.skill("s")["reputation"], 0);
}
