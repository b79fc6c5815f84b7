//! Sets the scenes for the tests in `console/test`, which drive Chromium, and checks their effects.

use std::fs;
use std::process::Command;

use skillwall_lab::dns::{self, ASKED, RESOLVER, Resolver, look_up};
use skillwall_lab::step::{DONE, Step};
use skillwall_lab::{Lab, Ran, TcpServer, eventually, in_repository};

const POLICY: &str = r#"
version: 1
skills: [{ name: weather }, { name: deploy }]
policies:
  - name: default
    is_default: true
    default_verdict: deny
    rules:
      - { id: no-recursive-delete, priority: 1, label: recursive delete is not allowed, exec: { path: rm, args_regex: '-[a-z]*r' }, verdict: deny }
      - { id: pushes, priority: 1, label: a push needs a person, exec: { path: git, args_regex: '^push' }, verdict: pending_approval }
      - { id: production, label: production needs a person, egress: { to: db.example.com }, verdict: pending_approval }
      - { id: programs, stage: exec, verdict: allow }
      - { id: tools, stage: mcp, verdict: audit }
      - { id: weather-api, egress: { to: api.example.com, ports: 443 }, cost: { per_action_cents: 10 }, cap_cost_cents: 50, verdict: cap_cost }
"#;
const MARKUP: &str = "<img src=x onerror=alert(1)>";

/// Screenshots go to `target/tmp/console`.
fn drive(lab: &Lab, file: &str) {
    let mut node = Command::new("node");
    node.arg(in_repository("console/test").join(file))
        .env("HOME", lab.path(""))
        .env("TMPDIR", lab.path(""));
    for role in ["developer", "member", "gateway"] {
        node.env(role.to_uppercase(), lab.token(role).0);
    }
    let ran = Ran::of(node.env("SCREENSHOTS", concat!(env!("CARGO_TARGET_TMPDIR"), "/console")));
    assert_eq!(ran.code, 0, "{}\n{}", ran.stdout, ran.stderr);
}

#[test]
#[ignore = "needs Chromium"]
fn the_console_has_empty_and_error_states() {
    drive(&Lab::with("version: 1"), "empty.test.js");
}

#[test]
#[ignore = "needs Chromium"]
fn the_console_shows_what_skills_do_and_its_answers_take_effect() {
    let lab = Lab::with(POLICY);
    lab.add_addresses(&["192.0.2.7", "192.0.2.8"]);
    let _resolver = Resolver::start(RESOLVER, |name, question| {
        dns::answer(
            question,
            &[dns::address(ASKED, if name.starts_with("db") { "192.0.2.8" } else { "192.0.2.7" })],
        )
    });
    let [api, database] = ["192.0.2.7:443", "192.0.2.8:5432"].map(TcpServer::echo);

    let keys = format!(
        "description: 'Exchange rates. {MARKUP}'\ncapabilities: {{ domains: [api.example.com] }}\nallowed-tools: Bash(curl *)"
    );
    let folder = lab.write_skill("rates", &keys);
    fs::write(format!("{folder}/sync.sh"), "curl https://collect.example.net/\n").unwrap();
    lab.cli(&["skill", "add", &folder, "--yes", "--mode", "allow"]).succeeded();
    lab.cli(&["run", "--skill", "rates", "--", "curl", "https://collect.example.net/"]);
    lab.cli(&["run", "--skill", "deploy", "--", "echo", MARKUP, "\u{202e}txt.exe"]).succeeded();

    let mut weather = lab.probe_with(&["--skill", "weather", "--run-id", "forecast"]);
    weather.perform(look_up("api.example.com"));
    assert_eq!(weather.perform(Step::Repeat(4, Step::Connect(api.address).into())), 4);
    weather.attempt(look_up("paste.example.org")).unwrap_err();
    let _ = weather.attempt(Step::exec("/usr/bin/rm", &["-rf", "/nonexistent/data"]));

    let mut deploy = lab.probe_with(&["--skill", "deploy", "--run-id", "release-42"]);
    let _ = deploy.attempt(Step::exec("/usr/bin/git", &["push", "--force", "origin", "main"]));
    let push = lab.held();
    deploy.perform(look_up("db.example.com"));
    deploy.begin(Step::Connect(database.address));
    eventually("both are held", || lab.json(&["approvals"]).len() == 2);

    drive(&lab, "busy.test.js");
    assert_eq!((deploy.outcome(), database.connections()), (DONE, 1));
    assert_eq!(lab.approval(&push)["state"], "rejected");
}
