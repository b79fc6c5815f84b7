//! Rules for tool calls, against outcomes that are written out.

use firewall_policy::{
    Cents, Config, Diagnostic, Endpoint, Judgement, SkillName, Source, Stage, ToolCall, Verdict,
    load, redact_value,
};
use serde_json::{Value, json};

fn with_rules(default: &str, rules: &[&str]) -> Result<(Config, Vec<Diagnostic>), Diagnostic> {
    let rules: String = rules.iter().map(|it| format!("    - {{ {it} }}\n")).collect();
    let text = format!(
        "version: 1\npolicies:\n  name: p\n  is_default: true\n  default_verdict: {default}\n  rules:\n{rules}"
    );
    load(&[Source { name: String::new(), bytes: text.into() }], &())
        .map(|it| (it.config, it.warnings))
}

fn judge<'a>(config: &'a Config, call: &ToolCall) -> Judgement<'a> {
    config.judge_call(config.policies.first(), SkillName::unowned(), Cents::default(), call)
}

fn call(tool: &str, arguments: Value) -> ToolCall {
    ToolCall { arguments, ..ToolCall::bare(Stage::Mcp, tool) }
}

#[track_caller]
fn is_matched(conditions: &str, verdict: &str, call: &ToolCall) -> bool {
    let config = with_rules("audit", &[&format!("{conditions}, verdict: {verdict}")]).unwrap().0;
    judge(&config, call).decision.rule.is_some()
}

#[test]
fn a_glob_matches_a_tool_by_its_exact_letters() {
    for (glob, matched, missed) in [
        ("'*'", &["a", "a.b/c"][..], &[][..]),
        (
            "shell.*",
            &["shell.exec", "shell.a.b", "mcp__shell__exec"],
            &["shell", "Shell.exec", "myshell.exec"],
        ),
        ("'*.exec'", &["db.exec", "a.b.exec"], &["exec", "db.execute", "db.EXEC"]),
        ("'*.shell.*'", &["host.shell.run"], &["shell.run", "host.shell"]),
        ("[Bash, 'mcp__fs__*']", &["Bash", "mcp__fs__read"], &["bash", "Bash2"]),
    ] {
        for (tools, expected) in [(matched, true), (missed, false)] {
            for tool in tools {
                let is_it = is_matched(
                    &format!("tool_name_glob: {glob}"),
                    "deny",
                    &call(tool, Value::Null),
                );
                assert_eq!(is_it, expected, "{glob} on {tool}");
            }
        }
    }
}

#[test]
fn each_operator_holds_where_it_says_and_a_missing_path_never_does() {
    let arguments = json!({
        "a": { "b": "rm -rf /\nls", "c.d": 1 }, "list": [7, "x"], "n": 5, "text": "500", "yes": true,
        "big": 9_007_199_254_740_993_u64, "ip": "10.1.2.3", "mapped": "::ffff:10.1.2.3", "url": "http://0x0a.1/x",
    });
    for (clause, expected) in [
        ("path: $.n, op: eq, value: 5.0", true),
        ("path: $.n, op: eq, value: 6", false),
        ("path: $.yes, op: EQ, value: true", true),
        ("path: $.big, op: eq, value: 9007199254740992", false),
        ("path: '$.list[0]', op: eq, value: 7", true),
        ("path: '$.list[2]', op: regex, value: ''", false),
        (r#"path: "$.a['c.d']", op: in, value: [0, 1]"#, true),
        ("path: $.text, op: in, value: [50, x]", false),
        ("path: $.a.b, op: contains, value: -rf", true),
        ("path: $.a.b, op: contains, value: -RF", false),
        ("path: $.a.b, op: regex, value: '^rm.*ls$'", true),
        ("path: $, op: regex, value: '^rm '", true),
        ("path: $.n, op: gt, value: 5", false),
        ("path: $.n, op: lt, value: 5.5", true),
        ("path: $.text, op: gt, value: 100", true),
        ("path: $.a.b, op: lt, value: 1", false),
        ("path: $.absent, op: lt, value: 1", false),
        ("path: $.n.deeper, op: contains, value: ''", false),
        ("path: $.ip, op: cidr_match, value: 10.0.0.0/8", true),
        ("path: $.mapped, op: cidr_match, value: [192.0.2.1, 10.0.0.0/8]", true),
        ("path: $.url, op: cidr_match, value: 10.0.0.0/8", true),
        ("path: $.ip, op: cidr_match, value: 10.0.0.0/16", false),
        ("path: $.n, op: eq, value: 5 }, { path: $.yes, op: eq, value: false", false),
    ] {
        let conditions = format!("args_match: {{ clauses: [{{ {clause} }}] }}");
        assert_eq!(
            is_matched(&conditions, "deny", &call("t", arguments.clone())),
            expected,
            "{clause}"
        );
    }
}

#[test]
fn a_list_hides_nothing_from_a_denial_and_slips_nothing_past_an_allowance() {
    let conditions = "args_match: { clauses: [{ path: $.path, op: regex, value: ^/tmp/ }] }";
    let mixed = call("t", json!({ "path": ["/tmp/a", "/etc/shadow"] }));
    assert_eq!(
        ["deny", "allow", "audit"].map(|it| is_matched(conditions, it, &mixed)),
        [true, false, false]
    );
}

#[test]
fn the_first_rule_wins_whichever_kind_it_is() {
    let rules = [
        "id: kernel, priority: 1, stage: exec, verdict: deny",
        "id: offers, priority: 2, stage: inbound, verdict: deny",
        "id: others, priority: 3, tool_name_glob: 'a.*', skill_name_glob: '*', verdict: deny",
        "id: prefix, priority: 4, tool_name_glob: 'a.*', verdict: allow",
        "id: all, priority: 5, verdict: audit",
        "id: late, priority: 6, tool_name_glob: b, verdict: deny",
    ];
    let (config, warnings) = with_rules("deny", &rules).unwrap();
    let rule = |tool| judge(&config, &call(tool, Value::Null)).decision.rule.unwrap();
    assert_eq!([rule("a.x"), rule("b")], ["prefix", "all"]);
    assert!(warnings.iter().any(|it| it.message.contains("rule \"late\" can never match")));
}

#[test]
fn each_preset_redacts_its_own_kind_in_any_string() {
    let aws_secret = format!("{}/{}", "aB3".repeat(7), "Xy".repeat(9));
    let samples = [
        ("aws_access_key", format!("AKIA{}", "A".repeat(16))),
        ("aws_secret_key", aws_secret),
        ("openai_key", format!("sk-proj-{}", "a".repeat(20))),
        ("anthropic_key", format!("sk-ant-{}", "a".repeat(20))),
        ("bearer_token", "abc.DEF-123".to_owned()),
        ("email", "first.last+x@mail.example.com".to_owned()),
        ("ssn_us", "000-12-3456".to_owned()),
        ("credit_card", "4111 1111 1111 1111".to_owned()),
    ];
    let presets = samples.each_ref().map(|it| it.0).join(", ");
    let rule = format!(
        "sanitize: {{ presets: [{presets}], custom: ['ticket-\\d+', '#.'] }}, verdict: sanitize"
    );
    let config = with_rules("deny", &[&rule]).unwrap().0;
    let sanitized = |mut value: Value| {
        let judged = judge(&config, &call("t", Value::Null));
        assert_eq!(judged.decision.verdict, Verdict::Sanitize);
        judged.sanitizer.unwrap().apply(&mut value);
        value
    };
    for (preset, secret) in &samples {
        let lead = if *preset == "bearer_token" { "Bearer" } else { "2024" };
        let nested =
            |it: &str| json!({ "a": [{ "b": format!("{lead} {it}, and {lead} {it}") }], "n": 1 });
        let redacted = nested(&format!("[redacted:{preset}]"));
        assert_eq!(sanitized(nested(secret)), redacted);
        let in_event = redact_value(&nested(secret), 4096).0;
        assert_eq!(in_event, if *preset == "email" { nested(secret) } else { redacted });
    }
    assert_eq!(
        sanitized(json!(["ticket-12 #é!"])),
        json!(["[redacted:custom] [redacted:custom]!"])
    );
    assert_eq!(
        sanitized(json!({ "a@example.com": 1, "b@example.com": 2 })).as_object().unwrap().len(),
        2
    );
    assert_eq!(
        sanitized(json!([4_111_111_111_111_111_u64, 7])),
        json!(["[redacted:credit_card]", 7])
    );
    let numbers = redact_value(&json!({ "password": 123_456, "max_tokens": 4096 }), 4096).0;
    assert_eq!(numbers, json!({ "password": "[redacted:secret]", "max_tokens": 4096 }));
    let ordinary = json!([
        "4111 1111 1111 1112",
        "0123456789abcdef".repeat(3)[..40],
        "the bearer of it",
        "1766000000000"
    ]);
    assert_eq!(sanitized(ordinary.clone()), ordinary);
    assert_eq!(
        judge(&config, &ToolCall::bare(Stage::Inbound, "t")).decision.verdict,
        Verdict::Deny
    );
}

#[test]
fn a_destination_is_read_as_a_client_would() {
    for (text, expected) in [
        ("https://me:pw@API.Example.com./x", Some("api.example.com:443")),
        ("http://example.com#@other.test", Some("example.com:80")),
        ("example.com:8080/path", Some("example.com:8080")),
        ("2130706433", Some("127.0.0.1:443")),
        ("[::ffff:192.0.2.1]:22", Some("192.0.2.1:22")),
        ("2001:db8::1", Some("[2001:db8::1]:443")),
        (r"http://good.test\@evil.test/", None),
        ("", None),
        ("not a host", None),
        ("file:///etc/passwd", None),
        ("example.com:0", None),
    ] {
        assert_eq!(
            text.parse::<Endpoint>().ok().map(|it| it.to_string()).as_deref(),
            expected,
            "{text}"
        );
    }
}

#[test]
fn a_list_shows_the_tools_that_some_call_could_pass() {
    let some = "args_match: { clauses: [{ path: $.a, op: eq, value: 1 }] }";
    let rules = [
        &format!("tool_name_glob: [some, hidden], {some}, verdict: allow"),
        "tool_name_glob: clean, sanitize: { presets: email }, verdict: sanitize",
        "tool_name_glob: hidden, stage: inbound, verdict: deny",
        &format!("tool_name_glob: [open, never], {some}, verdict: deny"),
        "tool_name_glob: open, verdict: pending_approval",
    ];
    let config = with_rules("deny", &rules).unwrap().0;
    let mut tools = vec!["some", "clean", "hidden", "open", "never"];
    tools.retain(|it| config.policies[0].rule_against_offer(SkillName::unowned(), it).is_none());
    assert_eq!(tools, ["some", "clean", "open"]);
}

#[test]
fn a_bad_rule_for_calls_is_refused_with_the_cause() {
    let clause = |keys| format!("args_match: {{ clauses: [{{ {keys} }}] }}, verdict: deny");
    for (rule, cause) in [
        (clause("path: a.b, op: eq, value: 1"), "is no path"),
        (clause("path: '$.a[*]', op: eq, value: 1"), "is no path"),
        (clause("path: $..a, op: eq, value: 1"), "is no path"),
        (clause("path: $, op: regx, value: 1"), "did you mean \"regex\"?"),
        (clause("path: $, op: regex, value: '('"), "bad regex"),
        (clause("path: $, op: regex, value: '(a{999}){999}'"), "too complex"),
        (clause("path: $, op: gt, value: much"), "not a number"),
        (clause("path: $, op: cidr_match, value: 10.0.0.1/8"), "host bits"),
        (clause("path: $, op: in, value: []"), "empty list"),
        (clause("path: $, op: eq"), "needs the key `value`"),
        ("args_match: { clauses: [] }, verdict: deny".to_owned(), "empty list"),
        ("tool_name_glob: 'a.{b,c}', verdict: deny".to_owned(), "only `*` is a wildcard"),
        ("tool_name_glob: a, exec: { path: rm }, verdict: deny".to_owned(), "no tool call"),
        ("tool_name_glob: a, verdict: sanitize".to_owned(), "needs the key `sanitize`"),
        ("sanitize: { presets: email }, verdict: allow".to_owned(), "redacts nothing"),
        ("sanitize: { presets: [] }, verdict: sanitize".to_owned(), "would redact nothing"),
        ("sanitize: { presets: emial }, verdict: sanitize".to_owned(), "did you mean \"email\"?"),
    ] {
        let error = with_rules("deny", &[&rule]).err().unwrap_or_else(|| panic!("{rule} loads"));
        assert!(error.message.contains(cause), "{rule}: {error}");
    }
}
