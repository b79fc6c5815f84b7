//! The `path` of a clause is accepted exactly if a second, plainer reading of it succeeds, and then
//! finds the value that this reading leads to.

use firewall_policy::{Cents, SkillName, Stage, ToolCall};
use serde_json::{Value, json};

use crate::Target;
use crate::policy::load_one;

pub const TARGET: Target = Target { name: "argument-path", check, samples };

/// An input with a larger index, or more steps, is only loaded.
const MOST: usize = 100;

fn samples() -> Vec<Vec<u8>> {
    ["$", "$.a.b", "$.list[0][12].c", "$['a.b'].c['[0]']"].map(Vec::from).into()
}

/// Each step is a key or an index.
fn steps(mut text: &str) -> Option<Vec<Result<&str, usize>>> {
    let mut steps = Vec::new();
    text = text.strip_prefix('$')?;
    while !text.is_empty() {
        let until = |start: usize, end: &str| Some(&text[start..start + text[start..].find(end)?]);
        let (step, len) = if text.starts_with("['") {
            until(2, "']").map(|key| (Ok(key), key.len() + 4))?
        } else if text.starts_with('[') {
            until(1, "]").and_then(|it| Some((Err(it.parse().ok()?), it.len() + 2)))?
        } else {
            let key = text.strip_prefix('.')?.split(['.', '[']).next()?;
            (!key.is_empty() && !key.contains(['*', ']'])).then_some((Ok(key), key.len() + 1))?
        };
        steps.push(step);
        text = &text[len..];
    }
    Some(steps)
}

fn check(input: &[u8]) -> bool {
    let Ok(path) = str::from_utf8(input) else { return false };
    let clause = json!({ "path": path, "op": "eq", "value": "wanted" });
    let rule = json!({ "args_match": { "clauses": [clause] }, "verdict": "allow" });
    let policy = json!({ "version": 1, "policies": [{ "name": "p", "rules": [rule] }] });
    let loaded = load_one(policy.to_string().as_bytes());
    if path.len() > MOST || path.contains(|it: char| it.is_control() || !it.is_ascii()) {
        return loaded.is_ok();
    }
    let steps = steps(path);
    assert_eq!(loaded.is_ok(), steps.is_some(), "{:?}", loaded.err());
    let (Ok(loaded), Some(steps)) = (loaded, steps) else { return false };
    if steps.iter().any(|it| it.is_err_and(|index| index > MOST)) {
        return true;
    }
    for (leaf, is_wanted) in [("wanted", true), ("other", false)] {
        let arguments = steps.iter().rev().fold(json!(leaf), |inner, step| match *step {
            Ok(key) => json!({ key: inner }),
            Err(index) => Value::Array([vec![json!("wanted"); index], vec![inner]].concat()),
        });
        let (config, call) =
            (&loaded.config, ToolCall { arguments, ..ToolCall::bare(Stage::Mcp, "a") });
        let judged = config.judge_call(
            config.policies.first(),
            SkillName::unowned(),
            Cents::default(),
            &call,
        );
        assert_eq!(judged.decision.rule.is_some(), is_wanted);
    }
    true
}
