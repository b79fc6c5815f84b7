//! What the loader accepts, refuses and warns of.

use firewall_policy::{Diagnostic, Loaded, Source, limits, load};

fn load_files(files: &[&[u8]]) -> Result<Loaded, Diagnostic> {
    let source =
        |(n, bytes): (usize, &&[u8])| Source { name: format!("{n}.yaml"), bytes: bytes.to_vec() };
    load(&files.iter().enumerate().map(source).collect::<Vec<_>>(), &())
}

/// The first rule is on line 6.
fn with_rules(rules: &[&str]) -> String {
    let rules: String = rules.iter().map(|rule| format!("      - {{ {rule} }}\n")).collect();
    format!("version: 1\npolicies:\n  - name: p\n    is_default: true\n    rules:\n{rules}")
}

#[track_caller]
fn assert_refused(text: impl AsRef<[u8]>, line: usize, cause: &str) {
    let Err(error) = load_files(&[text.as_ref()]) else {
        panic!("accepted, not refused with {cause}")
    };
    assert!(
        error.place.line == line && error.message.contains(cause),
        "wanted {line} {cause:?}: {error}"
    );
}

const CLEAN: &str = "version: 1
policies:
  - name: p
    is_default: true
    default_verdict: deny
    rules:
      - id: web
        label: café
        egress: { to: [192.0.2.0/24], ports: [443], protocols: [tcp] }
        verdict: allow
      - exec: { path: [rm], args_regex: '-r$' }
        verdict: audit
skills:
  - name: s
    mode: block
";

#[test]
fn a_file_as_people_save_it_means_the_same_as_a_clean_one() {
    let meaning = |bytes: &[u8]| {
        let Loaded { config, tables, warnings, .. } = load_files(&[bytes]).unwrap();
        let modes: Vec<_> =
            config.skills.iter().map(|(name, it)| (name.clone(), it.mode)).collect();
        (bytemuck::cast_slice::<_, u8>(&tables.finish().0).to_vec(), modes, warnings.len())
    };
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(bytes).collect::<Vec<_>>()
    };
    let windows = format!("\u{feff}{}", CLEAN.replace('\n', "\r\n"));
    let variants = [
        windows.clone().into_bytes(),
        CLEAN.replace('\n', "\r").into_bytes(),
        utf16(&windows, u16::to_le_bytes),
        utf16(&windows, u16::to_be_bytes),
        utf16(CLEAN, u16::to_le_bytes),
        CLEAN.replace(['[', ']'], "").into_bytes(),
        CLEAN
            .replace("allow", "ALLOW")
            .replace("deny", "Deny")
            .replace("tcp", "TCP")
            .replace("block", "BLOCK")
            .into_bytes(),
        CLEAN.replace("true", "Yes").replace("443", "'443'").into_bytes(),
        CLEAN.replace("  - name: s\n    mode", "  name: s\n  mode").into_bytes(),
        format!("---\n{}\n...\n", CLEAN.trim_end()).into_bytes(),
    ];
    for (number, variant) in variants.iter().enumerate() {
        assert!(meaning(variant) == meaning(CLEAN.as_bytes()), "variant {number}");
    }
    assert_refused(CLEAN.chars().map(|it| it as u8).collect::<Vec<_>>(), 8, "not valid UTF-8");
}

#[test]
fn a_bad_rule_is_refused_with_its_line_and_the_cause() {
    for (rule, cause) in [
        ("egress: { port: 80 }, verdict: deny", "did you mean \"ports\"?"),
        ("verdict: allow, verdict: deny", "repeated key \"verdict\""),
        ("verdict: alow", "did you mean \"allow\"?"),
        ("id: x", "needs the key `verdict`"),
        ("egress: { to: 10.0.0.0/33 }, verdict: deny", "not a valid CIDR"),
        ("egress: { to: 10.0.0.1/8 }, verdict: deny", "write 10.0.0.0/8"),
        ("egress: { to: 10.0.0.256 }, verdict: deny", "not a valid address"),
        ("egress: { to: 'https://example.com/' }, verdict: deny", "no scheme, port or path"),
        ("egress: { to: 'example.com:443' }, verdict: deny", "no scheme, port or path"),
        ("egress: { except: 'api.*.com' }, verdict: deny", "only be the first label"),
        ("egress: { to: '*' }, verdict: deny", "leave the key out"),
        ("egress: { to: a..b }, verdict: deny", "1 to 63 characters"),
        ("egress: { to: 0x7f.1 }, verdict: deny", "ends in a number"),
        ("egress: { to: [] }, verdict: deny", "empty list"),
        ("egress: { to: }, verdict: allow", "empty list"),
        ("egress: , verdict: allow", "must have keys"),
        ("egress: { ports: 65536 }, verdict: deny", "not a port"),
        ("egress: { ports: 0 }, verdict: deny", "not a port"),
        ("egress: { ports: 90-80 }, verdict: deny", "ends before it starts"),
        ("egress: { protocols: sctp }, verdict: deny", "unknown value"),
        ("exec: { args_regex: '(' }, verdict: deny", "bad regex"),
        (r#"exec: { args_regex: "\bx" }, verdict: deny"#, "is a backspace"),
        ("exec: { path: '{a,bin/b}' }, verdict: deny", "is relative"),
        ("exec: { path: '/a[' }, verdict: deny", "bad glob"),
        ("exec: { path: bin/rm }, verdict: deny", "is relative"),
        ("exec: {}, egress: {}, verdict: deny", "write two rules"),
        ("stage: mcp, exec: { path: rm }, verdict: deny", "one stage"),
        ("exec: { path: rm }, verdict: sanitize", "for tool calls"),
        ("verdict: cap_cost", "needs `cap_cost_cents`"),
        ("verdict: allow, cap_cost_cents: 5", "caps nothing"),
        ("verdict: allow, cost: { per_mb_cents: -1 }", "negative"),
        ("verdict: allow, cost: { per_mb_cents: .nan }", "not a number"),
        ("verdict: allow, priority: 1.5", "whole number"),
        ("id: first, verdict: allow", "defined twice"),
    ] {
        assert_refused(with_rules(&["id: first, stage: exec, verdict: allow", rule]), 7, cause);
    }
}

#[test]
fn a_bad_file_is_refused_with_its_line_and_the_cause() {
    for (text, line, cause) in [
        ("", 1, "empty"),
        ("# nothing\n", 1, "empty"),
        ("\u{feff}", 1, "empty"),
        ("{}", 1, "empty"),
        ("version:\u{a0}1\nskills: []\n", 2, "no-break space"),
        ("version: 2\n", 1, "unknown version"),
        ("version: 1\nversion: 1\n", 2, "repeated key"),
        ("version: 1\npolicy: []\n", 2, "did you mean \"policies\"?"),
        ("version: 1\n---\nversion: 1\n", 3, "second YAML document"),
        ("version: 1\npolicies:\n\t- name: p\n", 3, "tabs"),
        ("version: 1\nskills:\n  - name: s\n    policy: gone\n", 4, "unknown policy \"gone\""),
        ("version: 1\nskills:\n  - name: ../s\n", 3, "may hold only"),
        ("version: 1\nskills:\n  - name: s\n  - name: s\n", 4, "defined twice"),
        (
            "version: 1\npolicies:\n  - { name: a, is_default: true }\n  - { name: b, is_default: true }\n",
            4,
            "two default",
        ),
        ("version: 1\npolicies:\n  - { name: a, default_verdict: cap_cost }\n", 3, "unknown value"),
    ] {
        assert_refused(text, line, cause);
    }
}

#[test]
fn files_are_merged_and_a_name_may_be_defined_once() {
    let skills = b"version: 1\nskills: [{ name: s, policy: p }]";
    let policies = br#"{"version": 1, "policies": [{"name": "p"}]}"#;
    let config = load_files(&[skills, policies]).unwrap().config;
    assert_eq!(config.policy_of(&"s".parse().unwrap()).unwrap().name, "p");
    let error = load_files(&[policies, skills, policies]).err().unwrap().to_string();
    assert!(
        error.starts_with("2.yaml:1:") && error.contains("the first is at 0.yaml:1:"),
        "{error}"
    );
}

#[test]
fn json_escapes_mean_what_they_do_in_json() {
    let json = br#"{"policies": {"name": "\ud83d\uDE00 \\ud83d\\ude00 \u00e9\/"}}"#;
    assert_eq!(load_files(&[json]).unwrap().config.policies[0].name, r"😀 \ud83d\ude00 é/");
}

#[test]
fn a_full_policy_of_regexes_that_multiply_each_others_states_loads() {
    let rule = |n| {
        format!("exec: {{ path: 'tool{n}*', args_regex: '\\[one{n} .*two{n}' }}, verdict: deny")
    };
    let rules: Vec<_> = (0..limits::RULES_PER_POLICY).map(rule).collect();
    let text = with_rules(&rules.iter().map(String::as_str).collect::<Vec<_>>());
    assert_eq!(load_files(&[text.as_bytes()]).unwrap().warnings, []);
}

#[test]
fn a_bad_entry_of_a_skill_is_refused_and_a_rule_that_names_cannot_serve_is_warned_of() {
    for (keys, cause) in [
        ("filesystem: { read: data }", "is relative"),
        ("filesystem: { write: '/srv/*' }", "has a wildcard"),
        ("filesystem: { reed: /srv }", "did you mean \"read\"?"),
        ("unix_sockets: docker.sock", "absolute path of one socket"),
        ("env: A=b", "give only the name"),
        ("listen: 0", "not a port"),
    ] {
        assert_refused(format!("version: 1\nskills: {{ name: s, {keys} }}"), 2, cause);
    }
    for (rules, warning) in [
        (&["egress: { to: localhost }, verdict: allow"][..], "never grants a loopback"),
        (&["egress: { to: 192.0.2.53, ports: 53 }, verdict: allow"], "`settings.resolvers`"),
        (
            &["egress: { to: '*.test' }, verdict: allow", "egress: { to: a.test }, verdict: deny"],
            "hides it",
        ),
        (
            &["egress: { to: a.test }, verdict: deny", "egress: { to: '*.test' }, verdict: allow"],
            "",
        ),
        (
            &[
                "egress: { to: 192.0.2.0/24 }, verdict: deny",
                "egress: { to: a.test }, verdict: allow",
            ],
            "",
        ),
    ] {
        let warnings = load_files(&[with_rules(rules).as_bytes()]).unwrap().warnings;
        assert!(
            warnings.len() == usize::from(!warning.is_empty())
                && warnings.iter().all(|it| it.message.contains(warning)),
            "{rules:?}: {warnings:?}"
        );
    }
}

#[test]
fn input_past_a_limit_is_refused_by_name() {
    let names: Vec<_> = (0..=limits::NAMES).map(|n| format!("n{n}.test")).collect();
    assert_refused(
        with_rules(&[&format!("egress: {{ to: [{}] }}, verdict: deny", names.join(","))]),
        6,
        "too many names",
    );
    assert_refused(
        with_rules(&["verdict: deny"; limits::RULES_PER_POLICY + 1]),
        6,
        "too many rules",
    );
    assert_refused(
        with_rules(&["exec: { args_regex: 'a.{40}b' }, verdict: deny"]),
        6,
        "too complex",
    );
    assert_refused(
        with_rules(&["exec: { args_regex: '((a{999}){999}){999}' }, verdict: deny"]),
        6,
        "too complex",
    );
    assert_refused(
        with_rules(&[&format!("label: {}, verdict: deny", "x".repeat(9000))]),
        6,
        "longer than",
    );
    assert_refused(vec![b'#'; limits::FILE_BYTES + 1], 1, "larger than the limit");
    assert_refused("[".repeat(100_000), 1, "nested too deeply");
    let skills: String = (0..=limits::SKILLS).map(|n| format!("{{ name: s{n} }},")).collect();
    assert_refused(format!("skills: [{skills}]"), 1, "too many skills");

    let levels: String =
        (1..12).map(|n| format!("a{n}: &a{n} [{}]\n", format!("*a{},", n - 1).repeat(9))).collect();
    let error = load_files(&[format!("a0: &a0 x\n{levels}").as_bytes()]).err().unwrap();
    assert!(error.message.contains("aliases expand"), "{error}");
}

#[test]
fn likely_mistakes_are_warned_of() {
    let warnings = |text: String| load_files(&[text.as_bytes()]).unwrap().warnings;
    for (first, second, cause) in [
        ("egress: { to: 10.0.0.0/8 }", "egress: { to: 10.1.0.0/16, ports: 80 }", "hides it"),
        ("exec: { path: '/usr/**' }", "exec: { path: /usr/bin/rm, args_regex: r }", "hides it"),
        ("notes: everything", "stage: exec", "hides it"),
        (
            "stage: exec",
            "egress: { to: 10.0.0.1, except: 10.0.0.0/8 }",
            "removes every destination",
        ),
        ("stage: exec", "egress: { protocols: icmp, ports: 1 }", "ICMP has no ports"),
        ("stage: exec", "egress: { to: 0.0.0.0 }", "0.0.0.0/0"),
    ] {
        let found = warnings(with_rules(&[
            &format!("{first}, verdict: allow"),
            &format!("{second}, verdict: deny"),
        ]));
        assert!(
            matches!(&found[..], [it] if it.place.line == 7 && it.message.contains(cause)),
            "{found:?}"
        );
    }
    for (first, second) in [
        ("egress: { to: 10.1.0.0/16 }", "egress: { to: 10.0.0.0/8 }"),
        ("egress: { to: '::/0' }", "egress: { to: 10.0.0.1 }"),
        ("exec: { path: '/usr/**' }", "exec: { path: rm }"),
        ("skill_name_glob: 'a*'", "stage: exec"),
    ] {
        assert_eq!(
            warnings(with_rules(&[
                &format!("{first}, verdict: allow"),
                &format!("{second}, verdict: deny")
            ])),
            []
        );
    }
    let no_exec = with_rules(&["stage: egress, verdict: allow"])
        .replace("rules:", "default_verdict: deny\n    rules:");
    assert!(warnings(no_exec)[0].message.contains("allows no exec"));
}

#[test]
fn no_damage_to_a_file_makes_the_loader_panic() {
    let mut refused = 0;
    for at in 0..CLEAN.len() {
        for insert in [
            &b""[..],
            b"\xff",
            b"\"",
            b"&a ",
            b"*a",
            b"!t ",
            b"\n",
            b": ",
            b"? ",
            b"|",
            b"\\",
            b"1e9",
            "é".as_bytes(),
        ] {
            let damaged = [&CLEAN.as_bytes()[..at], insert, &CLEAN.as_bytes()[at + 1..]].concat();
            if let Err(error) = load_files(&[&damaged]) {
                assert!((1..=CLEAN.lines().count() + 2).contains(&error.place.line), "{error}");
                refused += 1;
            }
        }
    }
    assert!(refused > CLEAN.len());
}
