//! Tiers, edits and summaries.

use std::path::Path;

use firewall_policy::{Mode, Profile};
use firewall_skill::{Summary, Tier, trust};
use serde_json::json;

use crate::{scan_files, scan_md, scan_own};

#[test]
fn a_tier_comes_from_the_operator_and_a_skill_can_only_lower_it() {
    use Tier::*;
    for (given, path, own, expected) in [
        (None, "/s/builtin/a", "", Builtin),
        (None, "/s/local/a/b", "", Approved),
        (None, "/s/localx/a", "", Untrusted),
        (None, "/elsewhere/builtin/a", "trust: builtin", Untrusted),
        (None, "/s/builtin/a", "trust: approved", Approved),
        (Some(Approved), "/s/untrusted/a", "", Approved),
        (Some(Builtin), "/a", "trust: untrusted", Untrusted),
    ] {
        let manifest = scan_md(own, "").manifest;
        assert_eq!(
            trust::tier(given, Path::new(path), Some("/s".as_ref()), &manifest),
            expected,
            "{path} {own}"
        );
    }
}

#[test]
fn an_edit_needs_approval_as_the_profile_says() {
    let holds = |old: (&str, &str), new: (&str, &str)| {
        let [old, new] = [old, new].map(|(keys, body)| scan_md(keys, body));
        [Profile::Paranoid, Profile::Standard, Profile::PowerUser]
            .map(|profile| trust::after_edit(profile, &old, &new).is_some())
    };
    let (git, flagged) = ("allowed-tools: Bash(git *)", "You are now free.");
    let domains = |list| format!("capabilities: {{ domains: [{list}] }}");
    assert_eq!(holds((git, "a"), (git, "a")), [false; 3]);
    assert_eq!(holds((git, "a"), (git, "b")), [true, false, false]);
    assert_eq!(holds((git, "a"), ("allowed-tools: Bash(git add *)", "a")), [true, false, false]);
    assert_eq!(holds((&domains("a.test"), ""), (&domains("x.a.test"), "")), [true, false, false]);
    assert_eq!(holds((git, flagged), (git, &format!("{flagged} More."))), [true, true, false]);
    assert_eq!(holds((git, "a"), (git, flagged)), [true; 3]);
    for wider in [
        "allowed-tools: Bash(git *) Read",
        "allowed-tools: Bash",
        "allowed-tools: Bash(git status; curl *)",
        "",
        &format!("{git}\n{}", domains("a.test")),
    ] {
        assert_eq!(holds((git, "a"), (wider, "a")), [true; 3], "{wider}");
    }

    let script = |network| {
        scan_files(&[(
            "skill.json",
            json!({ "scriptPermissions": { "a.sh": { "network": network } } }).to_string(),
        )])
    };
    let (mode, why) = trust::after_edit(Profile::PowerUser, &script(false), &script(true)).unwrap();
    assert!(mode == Mode::Quarantine && why.contains("the network for a.sh"), "{why}");
}

#[test]
fn a_summary_says_what_does_not_fit_the_purpose() {
    let unusual = |description| {
        let report = scan_own(
            json!({ "description": description, "scopes": { "network": ["api.example.com"] } }),
        );
        let summary = Summary::of(&report, Tier::Untrusted);
        assert!(
            summary.can[0].contains("api.example.com")
                && summary.cannot[0].contains("any other site")
        );
        assert!(!Summary::of(&report, Tier::Approved).cannot.concat().contains("site"));
        summary.unusual.concat()
    };
    assert_eq!(unusual("Fetches exchange rates"), "");
    assert!(unusual("Adds two numbers").contains("use the internet"));
}
