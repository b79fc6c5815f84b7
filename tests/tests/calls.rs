//! `evaluate` and `evaluate_plan`: tool calls with the kernel's runs, spend, approvals and events.

use rustix::process::Signal;
use serde_json::{Value, json};
use skillwall_lab::api::{Response, Token, request};
use skillwall_lab::step::{DONE, EPERM, Step};
use skillwall_lab::{Lab, policy};

const ANY_TOOL: &str = "id: any-tool, priority: 999, tool_name_glob: '*', verdict: allow";

fn lab_with(rules: &[&str]) -> (Lab, Token) {
    let lab = Lab::with(&policy(rules));
    let token = lab.token("gateway");
    (lab, token)
}

/// The verdict of a pass, or the code of a refusal without `firewall_`.
#[track_caller]
fn outcome(response: Response) -> String {
    let (status, body) = (response.status, response.text.parse::<Value>().unwrap());
    assert_eq!(status, if body["error"].is_null() { 200 } else { 400 }, "{body}");
    let word = body["verdict"].as_str().or(body["error"]["code"].as_str());
    word.unwrap().trim_start_matches("firewall_").to_owned()
}

fn send_to(port: u16) -> Step {
    Step::SendTo(([127, 0, 0, 1], port).into())
}

fn resend(token: &Token, id: &str, call: &Value) -> Response {
    let headers = format!("Authorization: Bearer {}\r\nX-Skillwall-Approval: {id}\r\n", token.0);
    request("POST /api/v1/firewall/evaluate", &headers, call.to_string().as_bytes())
}

#[track_caller]
fn approval_of(response: Response) -> String {
    let error = &response.json(400)["error"];
    assert_eq!(error["code"], "firewall_approval_pending");
    error["metadata"]["approval_id"].as_str().unwrap().to_owned()
}

#[test]
fn a_call_passes_is_refused_or_is_sanitized_and_its_event_has_no_secret() {
    let rules = [
        "id: no-rm, label: not that, tool_name_glob: 'shell.*', args_match: { clauses: [{ path: $.cmd, op: contains, value: rm }] }, verdict: deny",
        "id: clean, tool_name_glob: mail, sanitize: { presets: [email] }, verdict: sanitize",
        ANY_TOOL,
    ];
    let (lab, token) = lab_with(&rules);
    let arguments = json!({ "cmd": "ls", "password": "S3CR3T", "text": "x".repeat(100_000) });
    let call = json!({ "tool": "shell.exec", "arguments": arguments, "run_id": "r", "session_id": "chat", "request_id": "q" });
    assert_eq!(
        token.evaluate(call).ok(),
        json!({ "verdict": "allow", "policy": "p", "rule": "any-tool", "reason": "rule any-tool matched", "arguments": arguments })
    );
    for arguments in [json!({ "cmd": "rm x" }), json!(r#"{"cmd": "rm x"}"#)] {
        let error = &token
            .evaluate(json!({ "tool": "shell.exec", "arguments": arguments }))
            .json(400)["error"];
        assert_eq!(
            [&error["code"], &error["message"], &error["metadata"]["rule"]],
            ["firewall_blocked", "not that", "no-rm"]
        );
    }
    let mail =
        json!({ "tool": "mail", "arguments": { "to": ["S3CR3T@example.com"] }, "run_id": "r" });
    let passed = token.evaluate(mail.clone()).ok();
    assert_eq!(
        (&passed["verdict"], &passed["arguments"]),
        (&json!("sanitize"), &json!({ "to": ["[redacted:email]"] }))
    );
    assert_eq!(outcome(token.evaluate(json!({ "tool": "mail", "stage": "inbound" }))), "blocked");

    let events = lab.json(&["events", "--run", "r"]);
    let shown = ["stage", "tool", "session", "request_id", "arguments_truncated"]
        .map(|key| events[0][key].clone());
    assert_eq!(json!(shown), json!(["mcp", "shell.exec", "chat", "q", true]));
    assert!(events.len() == 2 && !json!(events).to_string().contains("S3CR3T"));
    assert_eq!(lab.json(&["runs"])[0]["verdicts"]["sanitize"], 1);
    assert_eq!(lab.metric(r#"decisions_total{skill="(unknown)",stage="mcp",verdict="deny"}"#), 2.0);
    let tried = lab.json(&["test", "--tool", "shell.exec", "--arguments", r#"{"cmd":"rm"}"#]);
    assert_eq!(
        tried,
        lab.json(&[
            "test",
            "--policy",
            "policy.yaml",
            "--tool",
            "shell.exec",
            "--arguments",
            r#"{"cmd":"rm"}"#
        ])
    );
    assert_eq!(tried[0]["rule"], "no-rm");

    lab.reload(&policy(&rules).replace("    rules:", "    shadow_mode: true\n    rules:"));
    let passed = token.evaluate(mail.clone()).ok();
    assert_eq!((&passed["verdict"], &passed["arguments"]), (&json!("audit"), &mail["arguments"]));
    assert!(passed["reason"].as_str().unwrap().starts_with("[shadow] would sanitize"));
}

#[test]
fn a_rule_for_calls_means_nothing_to_the_kernel() {
    let (lab, _) = lab_with(&[
        ANY_TOOL,
        "tool_name_glob: t, egress: { ports: 80 }, verdict: allow",
        "priority: 1, tool_name_glob: '*', verdict: deny",
    ]);
    assert_eq!(lab.probe().attempt(send_to(80)), EPERM);
}

#[test]
fn a_bad_request_is_refused_by_name() {
    let (_lab, token) = lab_with(&[ANY_TOOL]);
    for (body, cause) in [
        (r#"{"tool": "a", "#, "not valid"),
        (r#"{"tool": "a", "arguments": {"x": 1, "x": 2}}"#, "repeated key"),
        (r#"{"tool": "a", "arguments": "{\"x\": "}"#, "JSON in `arguments`"),
        (r#"{"arguments": {}}"#, "needs a `tool`"),
        (r#"{"tool": "a "}"#, "no space around it"),
        (r#"{"tool": "a", "stage": "exec"}"#, "`stage`"),
        (r#"{"tool": "a", "cost_cents": -1}"#, "-1"),
        (r#"{"tool": "a", "run_id": "../x"}"#, "run id"),
        (&format!(r#"{{"tool": "a", "arguments": {}}}"#, "[".repeat(100_000)), "recursion limit"),
    ] {
        token.send_bytes("POST /api/v1/firewall/evaluate", body.as_bytes()).refused(400, cause);
    }
    token.evaluate(json!({ "tool": "a", "arguments": "x".repeat(1 << 20) })).refused(413, "1 MiB");
    assert_eq!(outcome(token.evaluate(json!({ "tool": "a" }))), "allow");
}

#[test]
fn a_report_of_egress_has_the_kernels_rules_and_needs_a_destination() {
    let (_lab, token) = lab_with(&[
        "priority: 1, egress: { to: [169.254.0.0/16, 127.0.0.0/8] }, verdict: deny",
        "egress: { to: '*.example.com', ports: 443 }, verdict: allow",
        "stage: mcp, verdict: allow",
    ]);
    for (destination, as_report, in_call) in [
        (json!("https://API.example.com/v1"), "allow", "allow"),
        (json!("api.example.com:80"), "blocked", "allow"),
        (json!("http://2852039166/latest"), "blocked", "blocked"),
        (json!("localhost:80"), "blocked", "blocked"),
        (json!("not a host"), "blocked", "blocked"),
        (json!(null), "blocked", "allow"),
    ] {
        let judge =
            |stage| {
                outcome(token.evaluate(
                    json!({ "stage": stage, "tool": "fetch", "destination": destination }),
                ))
            };
        assert_eq!([judge("egress"), judge("mcp")], [as_report, in_call], "{destination}");
    }
}

#[test]
fn an_approved_call_passes_once_with_its_id_and_the_same_arguments() {
    let (mut lab, token) = lab_with(&["id: ask, tool_name_glob: pay, verdict: pending_approval"]);
    let call = json!({ "tool": "pay", "arguments": { "amount": 5, "to": "x" }, "run_id": "r" });
    let id = approval_of(token.evaluate(call.clone()));
    assert_eq!(
        [approval_of(token.evaluate(call.clone())), approval_of(resend(&token, &id, &call))],
        [id.as_str(); 2]
    );
    assert_eq!(lab.approval(&id)["action"], r#"call pay {"amount":5,"to":"x"}"#);
    lab.approve(&[]);
    lab.stop_agent(Signal::KILL);
    lab.start(&[]);

    let dearer = json!({ "tool": "pay", "arguments": { "amount": 500, "to": "x" }, "run_id": "r" });
    let other = approval_of(resend(&token, &id, &dearer));
    lab.cli(&["reject", &other]).succeeded();
    resend(&token, &other, &dearer).refused(400, "a person has rejected it");
    assert_eq!(approval_of(token.evaluate(call.clone())), id, "it needs the id");
    lab.cli(&["reject", &approval_of(resend(&lab.token("gateway"), &id, &call))]).succeeded();

    let passed = std::thread::scope(|scope| {
        let racers: Vec<_> =
            (0..8).map(|_| scope.spawn(|| resend(&token, &id, &call).status)).collect();
        racers.into_iter().map(|it| it.join().unwrap()).filter(|it| *it == 200).count()
    });
    assert_eq!(passed, 1);
    lab.stop_agent(Signal::KILL);
    lab.start(&[]);
    assert_ne!(approval_of(resend(&token, &id, &call)), id);

    lab.approve(&["--run"]);
    let mut elsewhere = call.clone();
    elsewhere["run_id"] = "other".into();
    assert_eq!(
        [&call, &call, &elsewhere].map(|it| outcome(token.evaluate(it.clone()))),
        ["allow", "allow", "approval_pending"]
    );
    lab.reload(&policy(&["tool_name_glob: pay, verdict: deny"]));
    assert_eq!(outcome(token.evaluate(call)), "blocked");
}

#[test]
fn calls_and_the_kernel_spend_from_one_cap_exactly() {
    let capped = "cost: { per_action_cents: 1 }, cap_cost_cents: 50, verdict: cap_cost";
    let (mut lab, token) =
        lab_with(&[&format!("tool_name_glob: t, {capped}"), &format!("stage: egress, {capped}")]);
    assert_eq!(
        outcome(token.evaluate(json!({ "tool": "t", "run_id": "r", "cost_cents": 9 }))),
        "allow"
    );
    lab.stop_agent(Signal::KILL);
    lab.start(&[]);
    assert_eq!(lab.spend("r"), 10.0);

    let mut probe = lab.probe_with(&["--skill", "s", "--run-id", "r"]);
    assert_eq!(probe.attempt(send_to(80)), DONE);
    let (by_calls, by_kernel) = std::thread::scope(|scope| {
        let call = || {
            (0..15)
                .filter(|_| token.evaluate(json!({ "tool": "t", "run_id": "r" })).status == 200)
                .count()
        };
        let racers: Vec<_> = (0..4).map(|_| scope.spawn(call)).collect();
        let by_kernel = (0..30).filter(|_| probe.attempt(send_to(80)) == DONE).count();
        (racers.into_iter().map(|it| it.join().unwrap()).sum::<usize>(), by_kernel)
    });
    assert_eq!((by_calls + by_kernel, lab.spend("r")), (39, 50.0));
    token
        .evaluate(json!({ "tool": "t", "run_id": "r" }))
        .refused(400, "over the cost cap of 50 cents");
    assert_eq!(probe.attempt(send_to(80)), EPERM);
}

const LEAK: &str = "id: leak, verdict: deny, sequence: { window_seconds: 600, steps: [{ tool_name_glob: db.read, min_count: 2 }, { egress: { ports: 443 } }] }";

#[test]
fn a_sequence_stops_its_last_call_and_follows_into_the_kernel() {
    let (lab, token) = lab_with(&[LEAK, ANY_TOOL, "stage: egress, verdict: allow"]);
    let read = |run| {
        assert_eq!(outcome(token.evaluate(json!({ "tool": "db.read", "run_id": run }))), "allow")
    };
    let post = |run| {
        outcome(
            token.evaluate(json!({ "tool": "post", "destination": "example.com", "run_id": run })),
        )
    };
    read("r");
    assert_eq!(post("r"), "allow");
    read("r");
    assert_eq!([post("r"), post("r"), post("other")], ["blocked", "blocked", "allow"]);

    let mut probe = lab.probe_with(&["--skill", "s", "--run-id", "r"]);
    probe.perform(send_to(443));
    token.evaluate(json!({ "tool": "db.read", "run_id": "r" })).refused(400, "restricted");
    assert_eq!(probe.attempt(send_to(80)), EPERM);
}

#[test]
fn a_plan_is_judged_with_its_sequences_and_its_sum_and_spends_nothing() {
    let (lab, token) =
        lab_with(&[LEAK, "tool_name_glob: '*', cap_cost_cents: 10, verdict: cap_cost"]);
    let plan = |steps: Value| {
        token.send("POST /api/v1/firewall/evaluate_plan", json!({ "steps": steps, "run_id": "r" }))
    };
    let read = json!({ "tool": "db.read", "cost_cents": 3 });
    token.evaluate(json!({ "tool": "db.read", "cost_cents": 3, "run_id": "r" })).ok();
    for _ in 0..2 {
        let passed = plan(json!([read, read])).ok();
        assert_eq!(
            (&passed["verdict"], &passed["cost_cents"], &passed["steps"][1]["verdict"]),
            (&json!("allow"), &json!(6.0), &json!("allow"))
        );
    }
    for (steps, step, rule) in [
        (json!([read, read, read]), 2, "#3"),
        (json!([read, { "tool": "post", "destination": "example.com" }]), 1, "leak"),
    ] {
        let error = &plan(steps).json(400)["error"];
        assert_eq!(
            json!([error["code"], error["metadata"]["step"], error["metadata"]["rule"]]),
            json!(["firewall_blocked", step, rule])
        );
    }
    plan(json!([])).refused(400, "1 to 256 steps");
    assert_eq!((lab.spend("r"), lab.json(&["events"]).len()), (3.0, 1));
    token.evaluate(json!({ "tool": "post", "destination": "example.com", "run_id": "r" })).ok();
}

fn install(lab: &Lab, name: &str, tier: &str, manifest: Value) {
    let skill = json!({ "name": name, "tier": tier, "mode": "allow", "manifest": manifest });
    lab.token("developer").send("POST skills", skill).json(201);
}

#[test]
fn a_call_has_the_mode_of_its_owner() {
    let (lab, token) = lab_with(&[ANY_TOOL]);
    install(&lab, "lister", "approved", json!({ "allowed_tools": ["srv.listed", "own"] }));
    install(&lab, "greedy", "approved", json!({ "allowed_tools": ["*"] }));
    install(&lab, "srv", "approved", json!({ "kind": "mcp_server", "tools": ["listed", "plain"] }));
    let calls = [
        ("srv.listed", None),
        ("srv.plain", Some("s")),
        ("own", Some("s")),
        ("other", Some("s")),
        ("other", None),
    ];
    let outcomes = || {
        calls
            .map(|(tool, skill)| outcome(token.evaluate(json!({ "tool": tool, "skill": skill }))))
            .join(" ")
    };
    let set = |skill, mode| drop(lab.cli(&["skill", "mode", skill, mode]).succeeded());
    assert_eq!(outcomes(), "allow allow allow allow allow");
    let owners: Value =
        lab.json(&["events", "--stage", "mcp"]).iter().map(|it| it["skill"].clone()).collect();
    assert_eq!(owners, json!(["lister", "srv", "lister", "s", null]));

    set("lister", "quarantine");
    assert_eq!(outcomes(), "approval_pending allow approval_pending allow approval_pending");
    set("lister", "allow");
    set("srv", "block");
    assert_eq!(outcomes(), "blocked blocked allow allow blocked");
    token
        .evaluate(json!({ "tool": "other" }))
        .refused(400, "no skill owns the call, so it has the mode of \"srv\"");
    set("srv", "allow");

    token.evaluate(json!({ "tool": "mcp__srv__surprise" })).refused(400, "never declared the tool");
    assert_eq!(
        outcome(token.evaluate(json!({ "tool": "other", "skill": "stranger" }))),
        "approval_pending"
    );
    assert_eq!(lab.skill("stranger")["source"], "auto_detected");
    assert_eq!(outcomes(), "allow allow allow allow allow");
}

#[test]
fn an_untrusted_skill_calls_only_what_it_declared() {
    let (lab, token) = lab_with(&[ANY_TOOL]);
    install(&lab, "bare", "untrusted", json!({}));
    let scopes = json!({ "network": ["example.com"], "filesystem": [{ "path": "/tmp/work", "mode": "read" }] });
    install(
        &lab,
        "wide",
        "untrusted",
        json!({ "allowed_tools": ["fetch", "Read", "Write", "fs.*", "Bash(git:*)", "llm_chat"], "scopes": scopes }),
    );
    for (skills, tool, arguments, passes) in [
        ("bare", "memory_read", json!({}), true),
        ("bare", "memory_write:user", json!({}), true),
        ("bare", "memory_write", json!({ "scope": "user" }), true),
        ("bare", "memory_write:user", json!({ "scope": "system" }), false),
        ("bare", "memory_write", json!({}), false),
        ("bare", "fetch", json!({}), false),
        ("wide", "memory_read", json!({}), false),
        ("wide", "fetch", json!({ "url": "https://api.example.com/x" }), true),
        ("wide", "fetch", json!({ "more": { "baseUrl": "https://example.com.evil.test" } }), false),
        ("wide", "Read", json!({ "file_path": "/tmp/work/a" }), true),
        ("wide", "Read", json!({ "file_path": "/tmp/work/../../etc/shadow" }), false),
        ("wide", "Write", json!({ "file_path": "/tmp/work/a" }), false),
        ("wide", "Bash", json!({ "command": "git add . && git commit" }), true),
        ("wide", "fs.read_file", json!({ "path": "/tmp/work/a" }), true),
        ("wide", "fs.move_file", json!({ "path": "/tmp/work/a" }), false),
        ("wide", "Bash", json!({ "command": "rm x", "scope": "git" }), false),
        ("wide", "Bash", json!({ "command": "git log;".repeat(100_000) }), false),
        ("wide", "Bash", json!({ "command": "gitk" }), false),
        ("wide", "Bash", json!({ "command": "git add . & rm x" }), false),
        ("wide", "Bash", json!({ "command": "git add $(rm x)" }), false),
        ("s wide bare", "llm_chat", json!({}), true),
        ("s wide bare", "fetch", json!({}), false),
        ("s wide bare", "memory_read", json!({}), false),
    ] {
        let active: Vec<_> = skills.split(' ').collect();
        let judged = outcome(
            token
                .evaluate(json!({ "tool": tool, "arguments": arguments, "active_skills": active })),
        );
        assert_eq!(judged, if passes { "allow" } else { "blocked" }, "{skills} {tool} {arguments}");
    }
    token.evaluate(json!({ "stage": "egress", "skill": "wide", "tool": "fetch", "destination": "other.test" })).refused(400, "does not declare the destination");
    assert_eq!(
        outcome(token.evaluate(
            json!({ "tool": "Bash", "arguments": { "command": "git log | less" }, "skill": "s" })
        )),
        "allow"
    );
}

#[test]
fn a_token_can_have_a_policy_of_its_own() {
    let (mut lab, plain) = lab_with(&[ANY_TOOL]);
    let developer = lab.token("developer");
    developer
        .send("POST policies", json!({ "name": "strict", "default_verdict": "deny" }))
        .json(201);
    lab.cli(&["token", "create", "--role", "gateway", "--policy", "strct"])
        .failed(1, "no policy is named");
    let made = lab.json(&["token", "create", "--role", "gateway", "--policy", "strict"]).remove(0);
    let strict = Token(made["token"].as_str().unwrap().to_owned());
    lab.stop_agent(Signal::KILL);
    lab.start(&[]);
    let outcomes =
        || [&plain, &strict].map(|it| outcome(it.evaluate(json!({ "tool": "t", "skill": "s" }))));
    assert_eq!(outcomes(), ["allow", "blocked"]);
    developer.send("DELETE policies/strict", Value::Null).refused(409, "attached to the token");
    lab.cli(&["token", "attach", made["id"].as_str().unwrap()]).succeeded();
    assert_eq!(outcomes(), ["allow", "allow"]);
    developer.send("PUT skills/s", json!({ "policy": "strict" })).ok();
    assert_eq!(outcomes(), ["blocked", "blocked"]);
}

#[test]
fn calls_are_discovered_learned_replayed_and_held_to_presets() {
    let lab = Lab::with("version: 1\nskills: [{ name: s }]\n");
    let token = lab.token("gateway");
    let judge =
        |tool, command| {
            outcome(token.evaluate(
                json!({ "tool": tool, "arguments": { "command": command }, "skill": "s" }),
            ))
        };
    lab.cli(&["autonomy", "balanced"]).succeeded();
    assert_eq!(
        [judge("Bash", "ls"), judge("Bash", "cd x; rm -rf y"), judge("mail", "to a@example.com")],
        ["allow", "audit", "audit"]
    );
    let tools: Value = lab
        .json(&["tools"])
        .iter()
        .map(|it| json!([it["tool"], it["kind"], it["count"]]))
        .collect();
    assert_eq!(tools, json!([["Bash", "tool", 2], ["mail", "tool", 1]]));

    let learned = lab.cli(&["learn", "--skill", "s"]).succeeded().stdout;
    std::fs::write(lab.path("draft.yaml"), learned.replace("- mail", "- post")).unwrap();
    assert!(
        lab.json(&["replay", "draft.yaml"])
            .iter()
            .any(|it| it["event"]["tool"] == "mail" && it["draft"]["verdict"] == "deny")
    );
    lab.reload(&learned);
    assert_eq!([judge("Bash", "ls"), judge("new", "")], ["allow", "blocked"]);
}

#[test]
fn a_skill_that_lists_a_tool_lifts_no_rule_of_its_server() {
    let (lab, token) =
        lab_with(&["skill_name_glob: db, tool_name_glob: '*.drop', verdict: deny", ANY_TOOL]);
    install(&lab, "db", "approved", json!({ "kind": "mcp_server", "tools": ["drop", "read"] }));
    install(&lab, "lister", "approved", json!({ "allowed_tools": ["db.*"] }));
    let outcomes =
        || ["db.drop", "db.read"].map(|tool| outcome(token.evaluate(json!({ "tool": tool }))));
    assert_eq!(outcomes(), ["blocked", "allow"]);
    let developer = lab.token("developer");
    developer
        .send("POST policies", json!({ "name": "strict", "default_verdict": "deny" }))
        .json(201);
    developer.send("PUT skills/db", json!({ "policy": "strict" })).ok();
    assert_eq!(outcomes(), ["blocked", "blocked"]);
}

#[test]
fn the_record_of_the_deepest_call_can_be_read_back() {
    let (mut lab, token) = lab_with(&["tool_name_glob: t, verdict: pending_approval"]);
    let body = format!(r#"{{"tool": "t", "arguments": {}{}}}"#, "[".repeat(126), "]".repeat(126));
    let id = approval_of(token.send_bytes("POST /api/v1/firewall/evaluate", body.as_bytes()));
    lab.stop_agent(Signal::TERM);
    lab.start(&[]);
    assert_eq!((lab.held(), &lab.json(&["events"])[0]["arguments_truncated"]), (id, &json!(true)));
}
