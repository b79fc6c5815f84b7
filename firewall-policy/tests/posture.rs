//! Presets and sequence rules, against outcomes that are written out.

use std::net::SocketAddr;
use std::time::Duration;

use firewall_common::destination::Destination;
use firewall_policy::{
    Action, Config, Diagnostic, Mode, PRESETS, Program, Progress, Protocol, Source, Subject,
    Verdict, load,
};

fn with_policy(keys: &str) -> Result<Config, Diagnostic> {
    let text = format!("policies: {{ name: p, is_default: true, {keys} }}");
    Ok(load(&[Source { name: String::new(), bytes: text.into() }], &())?.config)
}

/// An address with a port, or a command line.
fn action(text: &str) -> Action {
    if let Ok(to) = text.parse::<SocketAddr>() {
        return Action::Connect(Destination::new(to.ip().into(), to.port(), Protocol::Tcp).into());
    }
    let words: Vec<_> = text.split(' ').collect();
    let program = Program::new(format!("/usr/bin/{}", words[0]).as_bytes(), &words[1..]);
    Action::Exec { program, script: None }
}

fn verdict(config: &Config, text: &str) -> Verdict {
    let skill = &"s".parse().unwrap();
    let subject = Subject { skill, mode: Mode::Allow, spent: Default::default(), is_online: true };
    config.evaluate(subject, &action(text)).verdict
}

#[test]
fn each_preset_matches_what_it_names_and_leaves_ordinary_work_alone() {
    let ordinary = [
        "rm -f build.log",
        "git push origin feature-fix",
        "git clone git@example.com:team/repo.git",
        "chmod -R u+w /home/me/src",
        "npm install left-pad@1.3.0",
        "dd if=a of=/dev/null",
        "curl https://example.com:8443/task-list",
        "127.0.0.1:80",
        "192.0.2.1:443",
    ];
    let token = format!("echo swt_{}", "0".repeat(64));
    let shell = ["rm -fR x", "rm --recursive x", "git reset --hard", "git push -f", "mkfs.ext4 x"];
    for (preset, matched) in [
        ("deny-destructive-shell", &shell[..]),
        ("audit-destructive-shell", &shell),
        ("deny-secrets-in-arguments", &["curl https://me:pw@example.com", &token]),
        ("deny-private-networks", &["169.254.169.254:80", "[::ffff:10.0.0.1]:1", "[fd00::1]:1"]),
        ("flag-personal-data", &["mail me@example.com", "echo 000-12-3456"]),
    ] {
        let config = with_policy(&format!("default_verdict: allow, presets: {preset}")).unwrap();
        let expected = if preset.starts_with("deny") { Verdict::Deny } else { Verdict::Audit };
        for text in matched {
            assert_eq!(verdict(&config, text), expected, "{preset}: {text}");
        }
        for text in ordinary {
            assert_eq!(verdict(&config, text), Verdict::Allow, "{preset}: {text}");
        }
    }
}

#[test]
fn a_preset_that_passes_undoes_no_denial() {
    let all: Vec<_> = PRESETS.iter().map(|it| it.name).collect();
    let rule = "{ exec: { path: mail }, verdict: deny }";
    let config = with_policy(&format!("presets: [{}], rules: [{rule}]", all.join(","))).unwrap();
    assert_eq!(verdict(&config, "mail me@example.com"), Verdict::Deny);
    let config = with_policy("default_verdict: deny, presets: flag-personal-data").unwrap();
    assert_eq!(verdict(&config, "echo me@example.com"), Verdict::Deny);
}

#[test]
fn a_sequence_needs_its_steps_in_order_and_within_a_window_that_slides() {
    let steps = "[{ exec: { path: cat }, min_count: 2 }, { exec: { path: [cat, curl] } }]";
    let rule = format!("{{ sequence: {{ window_seconds: 10, steps: {steps} }}, verdict: deny }}");
    let config = with_policy(&format!("rules: [{rule}]")).unwrap();
    for (actions, completed_at) in [
        (&[(0, "cat"), (1, "ls"), (2, "cat"), (10, "curl")][..], Some(10)),
        (&[(0, "cat"), (2, "cat"), (11, "curl")], None),
        (&[(0, "cat"), (5, "curl"), (6, "cat")], None),
        (&[(0, "cat"), (20, "cat"), (21, "cat"), (22, "curl")], Some(22)),
        (&[(0, "cat"), (1, "cat"), (2, "cat")], Some(2)),
    ] {
        let (mut progress, skill) = (Progress::default(), "s".parse().unwrap());
        let completes = actions.iter().find(|(second, text)| {
            (config.sequences_with(&config.policies[0], &skill, &action(text)))
                .any(|(rule, steps)| progress.advance(rule, steps, Duration::from_secs(*second)))
        });
        assert_eq!(completes.map(|it| it.0), completed_at, "{actions:?}");
    }
}

#[test]
fn a_bad_preset_or_sequence_is_refused_with_the_cause() {
    let sequence =
        |keys: &str, rest: &str| format!("rules: [{{ sequence: {{ {keys} }}, {rest} }}]");
    let good = "window_seconds: 1, steps: [{ stage: exec }]";
    for (keys, cause) in [
        ("presets: deny-private-network".to_owned(), "did you mean \"deny-private-networks\""),
        (sequence(good, "verdict: allow"), "audit, deny or pending_approval"),
        (sequence(good, "stage: exec, verdict: deny"), "its conditions in its `steps`"),
        (sequence("steps: [{ stage: exec }]", "verdict: deny"), "`window_seconds`"),
        (sequence("window_seconds: 1, steps: []", "verdict: deny"), "empty list"),
        (sequence("window_seconds: 1, steps: { min_count: 0 }", "verdict: deny"), "from 1 to"),
    ] {
        let message = with_policy(&keys).unwrap_err().message;
        assert!(message.contains(cause), "{keys}: {message}");
    }
}
