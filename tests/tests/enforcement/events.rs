//! Events, and the metrics beside them.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::Stdio;

use serde_json::{Value, json};
use skillwall_lab::step::{DONE, EPERM, Step};
use skillwall_lab::{Lab, NOBODY, Ran, policy};

use crate::{NO_RULES, at, count_events};

#[test]
fn an_event_has_the_documented_fields_and_no_secret() {
    let lab = Lab::with(&policy(NO_RULES));
    let mut probe = lab.probe_with(&["--skill", "s", "--run-id", "r", "--session", "chat 1"]);
    probe.perform(Step::Repeat(50, Step::Connect(at("127.0.0.1:443")).into()));
    probe.perform(Step::exec(&lab.path("probe"), &["--token", "S3CR3T", "\u{9b}\u{202e}\n"]));

    let mut event = lab.json(&["events", "--stage", "egress"]).remove(0);
    let time = event["time"].take();
    assert!(time.as_str().is_some_and(|time| time.len() == 24 && time.ends_with('Z')), "{time}");
    assert!(event["count"].take().as_u64() >= Some(1));
    assert!(event["id"].take().is_u64());
    let expected = json!({
        "id": null, "tool": "127.0.0.1:443",
        "time": null, "count": null, "stage": "egress", "verdict": "deny", "skill": "s", "run": "r",
        "session": "chat 1", "policy": "p", "rule": null, "reason": "no rule matched; the default is deny",
        "pid": probe.pid(), "uid": NOBODY, "exe": lab.path("probe"), "kind": "connect", "open_flow": false,
        "dest": { "ip": "127.0.0.1", "port": 443, "protocol": "tcp", "name": null },
    });
    assert_eq!(event, expected);
    assert_eq!(count_events(&lab, &["--verdict", "deny"]), 50);

    let event = lab.json(&["events", "--stage", "exec"]).pop().unwrap();
    assert_eq!(
        event["argv"],
        json!([lab.path("probe"), "--token", "[redacted:secret]", "\u{9b}\u{202e}\n"])
    );
    assert_eq!((&event["rule"], event.get("dest")), (&json!("any-program"), None));
    for flags in [&["events"][..], &["events", "--json"]] {
        assert!(!lab.cli(flags).succeeded().stdout.contains(['\u{9b}', '\u{202e}']));
    }
    let stored = fs::read_dir(lab.path("state"))
        .unwrap()
        .flat_map(|it| fs::read(it.unwrap().path()).unwrap());
    assert!(!String::from_utf8_lossy(&stored.collect::<Vec<_>>()).contains("S3CR3T"));
}

#[test]
fn follow_shows_new_events_that_match() {
    let lab = Lab::with(&policy(&["egress: { ports: 1-2 }, verdict: audit"]));
    let mut command = lab.command(&["events", "--follow", "--json", "--verdict", "audit"]);
    let mut follower = command.stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(follower.stdout.take().unwrap()).lines();
    let mut probe = lab.probe();
    for port in [1, 2] {
        assert_eq!(probe.attempt(Step::SendTo(at("127.0.0.1:3"))), EPERM);
        probe.perform(Step::SendTo(at(&format!("127.0.0.1:{port}"))));
        let event: Value = serde_json::from_str(&lines.next().unwrap().unwrap()).unwrap();
        assert_eq!(event["dest"]["port"], port);
    }
    follower.kill().unwrap();
    follower.wait().unwrap();
}

#[test]
fn a_process_in_a_nested_cgroup_is_attributed_and_one_in_no_run_is_denied() {
    let lab = Lab::with(&policy(&["egress: { ports: 52 }, verdict: allow"]));
    let mut probe = lab.probe_with(crate::cost::RUN);
    for (cgroup, port, run) in [("s/r/a/b", 54, json!("r")), ("s/stray", 52, Value::Null)] {
        let cgroup = lab.cgroup_root.join(cgroup);
        fs::create_dir_all(&cgroup).unwrap();
        fs::write(cgroup.join("cgroup.procs"), probe.pid().to_string()).unwrap();
        assert_eq!(probe.attempt(Step::SendTo(at(&format!("127.0.0.1:{port}")))), EPERM);
        assert_eq!(lab.json(&["events", "--verdict", "deny"]).pop().unwrap()["run"], run);
    }
    assert_eq!(probe.attempt(Step::exec(&lab.path("probe"), &[])), crate::KILLED);
    assert_eq!(
        lab.metric("decisions_total{skill=\"(unknown)\",stage=\"egress\",verdict=\"deny\"}"),
        1.0
    );
    drop(probe);
    assert!(!lab.cgroup_root.join("s/r").exists());
}

#[test]
fn the_history_keeps_the_newest_events_up_to_its_limit() {
    let mut lab = Lab::default();
    lab.write_policy(&policy(&["egress: { ports: 1001-1700 }, verdict: allow"]));
    lab.start(&["--max-events", "600"]);
    let mut probe = lab.probe();
    let mut send = |port| probe.attempt(Step::SendTo(at(&format!("127.0.0.1:{port}"))));
    // Only those that passed are stored in their order however many there are.
    (1..=700).for_each(|port| assert_eq!(send(port), EPERM));
    assert_eq!(count_events(&lab, &[]), 600);
    (1001..=1700).for_each(|port| assert_eq!(send(port), DONE));
    let ports: Vec<_> =
        lab.json(&["events"]).iter().map(|it| it["dest"]["port"].as_u64().unwrap()).collect();
    assert_eq!(ports, (1101..=1700).collect::<Vec<_>>());
    assert!(probe.finish().stderr.lines().count() <= 51);
}

#[test]
fn auto_detected_skills_do_not_grow_the_labels_without_bound() {
    let lab = Lab::with(&policy(NO_RULES));
    for n in 0..103 {
        Ran::of(&mut lab.command(&["run", "--skill", &format!("new-{n}"), "--", "true"]))
            .failed(75, "");
    }
    assert_eq!(lab.get("/metrics").1.matches("skillwall_spend_cents_total{").count(), 103);
    assert_eq!(
        lab.metric(
            "decisions_total{skill=\"(other)\",stage=\"exec\",verdict=\"pending_approval\"}"
        ),
        3.0
    );
    assert_eq!(lab.metric("map_entries{map=\"skills\"}"), 104.0);
}
