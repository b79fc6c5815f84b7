//! The JSON Schema, against the loader.

use std::collections::BTreeSet;

use firewall_policy::{Source, load, schema};
use serde_json::{Value, json};

/// Gives the loader an unknown key in each map, to which it answers with those that it knows.
/// Returns how many maps there are.
fn compare(shape: &Value, around: &dyn Fn(Value) -> Value) -> usize {
    if shape.get("$ref").is_some() {
        return compare(&schema()["definitions"]["rule"], around);
    } else if let Some(shapes) = shape["anyOf"].as_array() {
        return compare(&shapes[1], around);
    }
    let Some(keys) = shape["properties"].as_object() else { return 0 };
    let bytes = around(json!({ "?": 1 })).to_string().into_bytes();
    let fault = load(&[Source { name: "test".to_owned(), bytes }], &()).err().unwrap().message;
    let known = fault.split_once("expected one of: ").expect(&fault).1.split(", ");
    assert_eq!(known.collect::<BTreeSet<_>>(), keys.keys().map(String::as_str).collect());

    let inner = keys.iter().map(|(key, inner)| {
        compare(inner, &|value| {
            let mut own = json!({});
            for (name, sample) in [("name", "a"), ("verdict", "deny")] {
                if keys.contains_key(name) {
                    own[name] = sample.into();
                }
            }
            if key == "sanitize" {
                own["verdict"] = "sanitize".into();
            }
            own[key] = value;
            around(own)
        })
    });
    1 + inner.sum::<usize>()
}

#[test]
fn the_schema_has_exactly_the_loaders_keys() {
    assert_eq!(compare(&schema(), &|it| it), 19);
}
