//! `skillwall hook claude-code`.

use std::fs::{self, File};
use std::process::Command;

use rustix::process::Signal;
use serde_json::{Value, json};
use skillwall_lab::step::{EPERM, Step};
use skillwall_lab::{Lab, MEMBER, Ran, policy};

const RULES: [&str; 5] = [
    "tool_name_glob: Bash, args_match: { clauses: [{ path: $.command, op: contains, value: rm }] }, label: no deleting, verdict: deny",
    "tool_name_glob: 'bank.*', label: money, cost: { per_action_cents: 2 }, verdict: pending_approval",
    "tool_name_glob: WebSearch, sanitize: { presets: email }, verdict: sanitize",
    "egress: { to: evil.test }, verdict: deny",
    "priority: 999, tool_name_glob: '*', verdict: allow",
];

fn input(event: &str, tool: &str, arguments: Value) -> String {
    json!({
        "session_id": "0b1c-22", "transcript_path": "/tmp/t.jsonl", "cwd": "/tmp", "permission_mode": "default",
        "hook_event_name": event, "tool_name": tool, "tool_input": arguments, "tool_use_id": "toolu_1",
    })
    .to_string()
}

fn feed(lab: &Lab, command: &mut Command, input: &str) -> Ran {
    fs::write(lab.path("input"), input).unwrap();
    Ran::of(command.stdin(File::open(lab.path("input")).unwrap()))
}

fn hook(lab: &Lab, flags: &[&str], input: &str) -> Ran {
    feed(lab, lab.command_as(MEMBER, &["hook", "claude-code"]).args(flags), input)
}

/// Null for silence.
#[track_caller]
fn answer(ran: Ran) -> Value {
    let ran = ran.succeeded();
    assert_eq!(ran.stderr, "");
    ran.json_lines().pop().map(|mut it| it["hookSpecificOutput"].take()).unwrap_or_default()
}

#[test]
fn the_hook_denies_asks_or_says_nothing() {
    let lab = Lab::with(&policy(&RULES));
    let before = |tool, arguments| answer(hook(&lab, &[], &input("PreToolUse", tool, arguments)));
    assert_eq!(before("Bash", json!({ "command": "ls" })), Value::Null);
    assert_eq!(
        before("Bash", json!({ "command": "rm x" })),
        json!({ "hookEventName": "PreToolUse", "permissionDecision": "deny", "permissionDecisionReason": "skillwall denied this call: no deleting" })
    );
    assert_eq!(
        before("WebFetch", json!({ "url": "https://evil.test/" }))["permissionDecision"],
        "deny"
    );
    assert_eq!(before("WebSearch", json!({ "query": "rust" })), Value::Null);
    let redacted = before("WebSearch", json!({ "query": "a@example.com" }));
    assert_eq!(
        [&redacted["permissionDecision"], &redacted["updatedInput"]["query"]],
        ["ask", "[redacted:email]"]
    );

    let held = before("mcp__bank__pay", json!({}));
    assert!(
        held["permissionDecision"] == "ask"
            && held["permissionDecisionReason"].as_str().unwrap().ends_with("money")
    );
    assert_eq!(lab.spend("0b1c-22"), 2.0, "the user may say yes");
    lab.approve(&["--run"]);
    assert_eq!(before("mcp__bank__pay", json!({})), Value::Null);
    let event = lab.json(&["events"]).remove(0);
    assert_eq!(
        [&event["run"], &event["session"], &event["request_id"]],
        ["0b1c-22", "0b1c-22", "toolu_1"]
    );
    assert_eq!(
        answer(hook(
            &lab,
            &["--gateway", "bank"],
            &input("PreToolUse", "mcp__bank__other", json!({}))
        )),
        Value::Null
    );
}

#[test]
fn every_failure_of_the_hook_blocks_the_call() {
    let mut lab = Lab::with(&policy(&RULES));
    let good = input("PreToolUse", "Bash", json!({ "command": "ls" }));
    for (input, cause) in [
        ("", "no JSON object"),
        (&good[1..], "no JSON object"),
        (&good[..40], "not valid"),
        (r#"{"hook_event_name": "PreToolUse"}"#, "no `tool_name`"),
        (&input("PreToolUse", "Write", json!({ "content": "x".repeat(2 << 20) })), "1 MiB"),
    ] {
        assert_eq!(hook(&lab, &[], input).failed(2, cause).stdout, "");
    }
    hook(&lab, &["--no-such-flag"], &good).failed(2, "unexpected argument");

    let settings: Value =
        lab.cli(&["hook", "claude-code", "--print-settings"]).succeeded().stdout.parse().unwrap();
    let line = settings["hooks"]["PreToolUse"][0]["hooks"][0]["command"].as_str().unwrap();
    let installed = |lab: &Lab, line: &str| {
        feed(lab, lab.program("sh").args(["-c", line]), &format!("\u{feff}{good}\r\n"))
    };
    assert_eq!(answer(installed(&lab, line)), Value::Null);
    installed(&lab, &format!("/gone{line}")).failed(2, "not found");
    lab.signal_agent(Signal::STOP);
    installed(&lab, line).failed(2, "no answer within");
    lab.stop_agent(Signal::KILL);
    installed(&lab, line).failed(2, "no agent is listening");
}

#[test]
fn after_a_tool_the_model_is_told_once_what_the_kernel_denied() {
    let lab = Lab::with(&policy(
        &[&RULES[..], &["egress: { to: 127.0.0.1, ports: 9477 }, verdict: allow"]].concat(),
    ));
    let after = |event| answer(hook(&lab, &[], &input(event, "Bash", json!({}))));
    for (session, port) in [("0b1c-22", 81), ("another", 82)] {
        let mut probe = lab.probe_with(&["--skill", "s", "--session", session]);
        assert_eq!(probe.attempt(Step::Connect(([127, 0, 0, 1], port).into())), EPERM);
    }
    let told = after("PostToolUseFailure");
    let text = told["additionalContext"].as_str().unwrap();
    assert!(
        told["hookEventName"] == "PostToolUseFailure"
            && text.contains("127.0.0.1:81")
            && !text.contains(":82"),
        "{told}"
    );
    assert_eq!(after("PostToolUse"), Value::Null);

    // The agent is itself a run, to which the control socket is closed.
    fs::write(lab.path("token"), lab.token("gateway").0).unwrap();
    let inside = |flags: &str| {
        let script = format!("curl -s 127.0.0.1:83; ./skillwall hook claude-code {flags}");
        feed(
            &lab,
            &mut lab.command(&["run", "--skill", "s", "--", "sh", "-c", &script]),
            &input("PostToolUse", "Bash", json!({})),
        )
    };
    inside("").failed(2, "needs --url and --token-file");
    let ran = inside("--url http://127.0.0.1:9477 --token-file token").succeeded();
    assert!(ran.stdout.contains("tried to connect to 127.0.0.1:83"), "{ran:?}");
}
