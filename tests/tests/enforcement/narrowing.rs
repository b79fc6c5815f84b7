//! An untrusted skill gets what both its policy and its manifest permit.

use std::fs;

use rustix::process::Signal;
use serde_json::json;
use skillwall_lab::dns::{self, Resolver};
use skillwall_lab::step::{DONE, EPERM, RAN, Step};
use skillwall_lab::{Lab, MEMBER, Ran, TcpServer, greeting, policy};

use crate::{assert_reset, at, refusal};

const OPEN: [&str; 2] =
    ["egress: { ports: 81 }, verdict: deny", "priority: 200, stage: egress, verdict: allow"];

#[test]
fn an_untrusted_skill_reaches_only_its_domains_and_runs_only_its_programs() {
    let mut lab = Lab::with(&policy(&OPEN));
    lab.add_addresses(&["192.0.2.1", "192.0.2.2"]);
    let resolver = Resolver::start(dns::RESOLVER, |name, asked| {
        let address = if name.ends_with("ok.test") { "192.0.2.1" } else { "192.0.2.2" };
        dns::answer(asked, &[dns::address(dns::ASKED, address)])
    });
    let (server, _closed) = (TcpServer::echo("[::]:80"), TcpServer::echo("[::]:81"));
    let (own, other) = (lab.path("probe"), lab.install_probe("other"));
    let keys = format!("capabilities: {{ domains: [ok.test] }}\nallowed-tools: Bash({own} *)");
    lab.add_skill("n", &keys, &[]);
    // A name of another skill, on an address that the two share.
    fs::write(lab.path("hosts"), "192.0.2.1 theirs.test ok.test\n").unwrap();
    lab.add_skill("t", "capabilities: { domains: [theirs.test] }", &[]);

    let mut probe = lab.probe_with(&["--skill", "n"]);
    assert_eq!(probe.attempt(Step::Connect(at("192.0.2.1:80"))), DONE);
    probe.perform(dns::look_up("api.ok.test"));
    assert_eq!(probe.attempt(dns::look_up("evil.test")), EPERM);
    assert_eq!(resolver.take(), ["api.ok.test"]);
    let fronted = probe.perform(Step::Open(at("192.0.2.1:80")));
    let _ = probe.attempt(Step::Write(fronted, greeting::http("theirs.test")));
    assert_reset(probe.attempt(Step::Receive(fronted, 1)));

    let refused = refusal(&lab);
    lab.store_events();
    lab.stop_agent(Signal::KILL);
    for to in ["192.0.2.2:80", "127.0.0.1:80", "192.0.2.1:81"] {
        assert_eq!(probe.attempt(Step::Connect(at(to))), EPERM, "{to}");
    }
    assert_eq!(
        [probe.attempt(Step::exec(&own, &[])), probe.attempt(Step::exec(&other, &[]))],
        [RAN, refused]
    );
    lab.start(&[]);
    assert_eq!(probe.attempt(Step::Connect(at("192.0.2.2:80"))), EPERM);
    assert_eq!(server.connections(), 2);
    let denials = lab.json(&["events", "--skill", "n", "--verdict", "deny"]);
    let by = |policy, rule| denials.iter().any(|it| it["policy"] == policy && it["rule"] == rule);
    assert!(
        by("(manifest)", "undeclared-destination")
            && by("(manifest)", "undeclared-program")
            && by("p", "#2"),
        "{denials:#?}"
    );

    lab.cli(&["skill", "approve", "n"]).succeeded();
    let open = probe.perform(Step::Open(at("192.0.2.2:80")));
    assert_eq!(
        [probe.attempt(Step::exec(&other, &[])), probe.attempt(Step::Connect(at("192.0.2.1:81")))],
        [RAN, EPERM]
    );
    lab.write_skill("n", &format!("{keys}\ntrust: untrusted"));
    lab.cli(&["skill", "rescan", "n"]).succeeded();
    assert_reset(probe.attempt(Step::Receive(open, 1)));
}

#[test]
fn an_untrusted_skill_writes_only_where_it_declares_and_never_in_its_folder() {
    let lab = Lab::with(&policy(&OPEN));
    let server = TcpServer::echo("127.0.0.1:80");
    let script = format!(
        "#!/bin/sh\nfor file in \"$TMPDIR/a\" work/a \"$SKILLWALL_SKILL_DIR/a\" {}; do (: >$file) 2>&- && echo -n y || echo -n n; done\n\
         echo '{}' | ./probe --serve\n",
        lab.path("out/a"),
        json!(Step::Connect(at("127.0.0.1:80")))
    );
    let allow = |path: &str| Ran::of(lab.program("chmod").args(["-R", "a+rwX", path])).succeeded();
    fs::create_dir(lab.path("work")).unwrap();
    for name in ["bare", "scoped", "scripts"] {
        lab.write_skill(name, "");
        for file in ["open", "closed"] {
            lab.install_bytes(&script, &format!("skills/{name}/scripts/{file}"));
        }
    }
    let scopes = json!({ "filesystem": [{ "path": lab.path("out"), "mode": "write" }] });
    fs::write(
        lab.path("skills/scoped/skillwall.json"),
        json!({ "name": "scoped", "scopes": scopes }).to_string(),
    )
    .unwrap();
    let scripts = json!({
        "scripts/open": { "network": true, "filesystem": "read-write" },
        "scripts/closed": { "network": false, "filesystem": "read-only" },
    });
    fs::write(
        lab.path("skills/scripts/skill.json"),
        json!({ "scriptPermissions": scripts }).to_string(),
    )
    .unwrap();
    allow("skills");
    allow("work");
    for name in ["bare", "scoped", "scripts"] {
        lab.cli(&["skill", "add", &format!("skills/{name}")]).succeeded();
    }

    let (passed, denied) = (json!(DONE), json!(EPERM));
    for (user, skill, command, writes, outcome) in [
        (0, "bare", &["skills/bare/scripts/open"][..], "ynnn", &denied),
        (0, "scoped", &["skills/scoped/scripts/open"], "ynny", &denied),
        (0, "scripts", &["skills/scripts/scripts/closed"], "ynnn", &denied),
        (0, "scripts", &["sh", "skills/scripts/scripts/open"], "yyny", &passed),
        (0, "scripts", &["sh", "-c", ". $0", "skills/scripts/scripts/open"], "ynnn", &denied),
        (MEMBER, "scripts", &["skills/scripts/scripts/open"], "yynn", &passed),
    ] {
        let ran = Ran::of(lab.command_as(user, &["run", "--skill", skill, "--"]).args(command));
        assert_eq!(
            ran.stdout,
            format!("{writes}{outcome}\n"),
            "{user} {command:?}: {}",
            ran.stderr
        );
        let _ = fs::remove_file(lab.path("work/a"));
    }
    server.wait_for_ends(2);
    let scratch = lab
        .cli(&["run", "--skill", "bare", "--", "sh", "-c", ": >$TMPDIR/a; echo -n $TMPDIR"])
        .succeeded()
        .stdout;
    assert!(scratch.starts_with("/tmp/") && !fs::exists(scratch).unwrap());
}
