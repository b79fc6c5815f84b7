//! A policy file loads or is refused with a cause, and the same with a BOM and CRLF.

use firewall_policy::{Diagnostic, Loaded, Source, load};

use crate::Target;

pub const TARGET: Target = Target { name: "policy", check, samples };

/// With the keys that the shipped policies lack.
const VARIED: &str = r#"version: 1
settings: { resolvers: [192.0.2.53], name_grace_seconds: 60, profile: paranoid }
skills:
  - { name: a, mode: quarantine, listen: [80, "90-99"], env: [A], cgroups: ["a/{b,c}*.service"] }
  - { name: b, filesystem: { read: [/srv], write: [~/out] }, unix_sockets: ["@a"] }
policies:
  - name: p
    is_default: true
    default_verdict: audit
    lookups: ["*.example"]
    rules:
      - { egress: { to: ["2001:db8::/32", "*.a.example"], except: b.a.example }, verdict: deny }
      - { exec: { path: "/a/**/[b-c]?", args_regex: "^a|b+$" }, cost: { per_action_cents: 0.5 }, cap_cost_cents: 9, verdict: cap_cost }
      - { tool_name_glob: "a.*", args_match: { clauses: [{ path: "$.a[0]", op: gt, value: 1 }] }, verdict: pending_approval }
      - { tool_name_glob: "*", sanitize: { presets: [email], custom: ["a+"] }, verdict: sanitize }
      - sequence: { window_seconds: 9, steps: [{ exec: { path: /a } }, { egress: { ports: 1 }, min_count: 2 }] }
        verdict: deny
"#;

fn samples() -> Vec<Vec<u8>> {
    let json = r#"{"version": 1, "policies": [{"name": "p", "rules": [{"stage": "exec", "verdict": "deny"}]}]}"#;
    let shipped = [
        include_str!("../../policies/starter.yaml"),
        include_str!("../../examples/weather/policy.yaml"),
    ];
    [VARIED, json].into_iter().chain(shipped).map(Vec::from).collect()
}

pub fn load_one(bytes: &[u8]) -> Result<Loaded, Diagnostic> {
    load(&[Source { name: "policy.yaml".to_owned(), bytes: bytes.to_vec() }], &())
}

fn check(input: &[u8]) -> bool {
    let tables = |bytes| load_one(bytes).map(|it| it.tables.finish().0);
    let plain = tables(input);
    if let Err(fault) = &plain {
        assert!(fault.place.line > 0 && !fault.message.is_empty(), "{fault}");
        assert!(!fault.message.contains(['\0', '\x1b', '\r']), "{:?}", fault.message);
    }
    let text = str::from_utf8(input).ok().filter(|it| !it.contains(['\0', '\r', '\u{feff}']));
    if let Some(saved) = text.map(|it| format!("\u{feff}{}", it.replace('\n', "\r\n"))) {
        let saved = load_one(saved.as_bytes()).map(|it| it.tables.finish().0);
        let is_same = match (&plain, &saved) {
            (Ok(plain), Ok(saved)) => plain.iter().map(|it| it.0).eq(saved.iter().map(|it| it.0)),
            _ => plain.is_err() && saved.is_err(),
        };
        assert!(is_same, "{:?} against {:?}", plain.err(), saved.err());
    }
    plain.is_ok()
}
