//! Manifests as second policies.

use firewall_policy::{
    Action, Loaded, Mode, Narrowing, Narrowings, Program, Source, Subject, Verdict, load_narrowed,
};

fn load(narrowings: &Narrowings) -> Loaded {
    load_narrowed(&[Source { name: String::new(), bytes: "version: 1".into() }], &(), narrowings)
        .unwrap()
}

fn verdict(loaded: &Loaded, skill: &str, command: &[&str]) -> Verdict {
    let subject = Subject {
        skill: &skill.parse().unwrap(),
        mode: Mode::Allow,
        spent: Default::default(),
        is_online: false,
    };
    let program = Program::new(command[0].as_bytes(), &command[1..]);
    loaded.config.evaluate(subject, &Action::Exec { program, script: None }).verdict
}

fn with_git(scripts: &[(&str, &str)]) -> Narrowing {
    let scripts = scripts.iter().map(|it| (it.0.to_owned(), it.1.to_owned())).collect();
    Narrowing { programs: Some(vec!["git".to_owned()]), scripts, ..Narrowing::default() }
}

#[test]
fn helpers_and_interpreters_are_admitted_only_for_their_purpose() {
    let narrowing = with_git(&[("/my skills/a.py", "python3"), ("/s/x", "curl")]);
    let loaded = load(&[("s".parse().unwrap(), narrowing)].into());
    for (command, expected) in [
        (&["/usr/lib/git-core/git-remote-http"][..], Verdict::Allow),
        (&["/usr/bin/ssh", "git@a.test", "git-upload-pack 'a'"], Verdict::Allow),
        (&["/usr/bin/ssh", "a.test", "id"], Verdict::Deny),
        (&["/usr/bin/python3", "-u", "/my skills/a.py", "x"], Verdict::Allow),
        (&["/usr/bin/python3", "-c", "a.py"], Verdict::Deny),
        (&["/usr/bin/curl", "https://a.test/x"], Verdict::Deny),
        (&["/tmp/git"], Verdict::Deny),
    ] {
        assert_eq!(verdict(&loaded, "s", command), expected, "{command:?}");
    }
}

#[test]
fn a_thousand_manifests_load_and_one_that_cannot_be_enforced_harms_only_its_skill() {
    let skill = |n| {
        (
            format!("s{n}").parse().unwrap(),
            with_git(&[(&format!("/skills/s{n}/scripts/a{n}.py"), "python3")]),
        )
    };
    let mut narrowings: Narrowings = (0..1000).map(skill).collect();
    let explosive =
        (0..40).map(|n| format!("*{n}*a*{n}*b*{n}")).chain(["git".to_owned()]).collect();
    for (name, programs) in
        [("explosive", explosive), ("malformed", vec!["git".to_owned(), "/".to_owned()])]
    {
        narrowings.insert(
            name.parse().unwrap(),
            Narrowing { programs: Some(programs), ..Narrowing::default() },
        );
    }
    let loaded = load(&narrowings);
    assert_eq!(
        loaded.unfit.keys().map(|it| it.as_str()).collect::<Vec<_>>(),
        ["explosive", "malformed"]
    );
    let git =
        ["s999", "explosive", "malformed"].map(|skill| verdict(&loaded, skill, &["/usr/bin/git"]));
    assert_eq!(git, [Verdict::Allow, Verdict::Deny, Verdict::Deny]);
}

#[test]
fn manifests_past_the_budget_of_all_are_denied_and_the_earlier_ones_are_not() {
    let label = "a".repeat(60);
    let domain = |n| format!("{label}.{label}.{label}.host{n}.test").parse().unwrap();
    let large = Narrowing { domains: (0..256).map(domain).collect(), ..Narrowing::default() };
    let loaded =
        load(&(0..2000).map(|n| (format!("s{n:04}").parse().unwrap(), large.clone())).collect());
    let (first, cause) = loaded.unfit.first_key_value().unwrap();
    assert!(cause.contains("limit of 128 MiB"), "{cause}");
    let fitted = 2000 - loaded.unfit.len();
    assert_eq!(first.as_str(), format!("s{fitted:04}"));
    let verdicts = [fitted - 1, fitted].map(|n| verdict(&loaded, &format!("s{n:04}"), &["/bin/a"]));
    assert_eq!(verdicts, [Verdict::Allow, Verdict::Deny]);
}
