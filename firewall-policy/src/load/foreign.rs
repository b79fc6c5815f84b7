//! The loader's bounded readers of text and YAML, for files that are not policies.

use serde_json::{Map, Value};

use super::Source;
use super::text::File;
use super::yaml::{self, Kind, Node};
use crate::diagnostic::Diagnostic;
use crate::printable::quoted;

/// Every scalar becomes a string, as it was spelled. A repeated key is an error.
pub fn read_yaml(text: &str) -> Result<Value, Diagnostic> {
    let file = File::decode(&Source { name: String::new(), bytes: text.into() })?;
    yaml::parse(&file)?.map_or(Ok(Value::Null), |root| convert(&file, &root))
}

fn convert(file: &File, node: &Node<'_>) -> Result<Value, Diagnostic> {
    Ok(match &node.kind {
        Kind::Null => Value::Null,
        Kind::Scalar(text) => text.as_ref().into(),
        Kind::List(items) => items.iter().map(|it| convert(file, it)).collect::<Result<_, _>>()?,
        Kind::Map(entries) => {
            let mut map = Map::new();
            for (key, value) in entries {
                let place = file.place(key.offset);
                let Kind::Scalar(name) = &key.kind else {
                    return Err(place.says("a key must be plain text"));
                };
                if map.insert(name.to_string(), convert(file, value)?).is_some() {
                    return Err(place.says(format!("repeated key {}", quoted(name))));
                }
            }
            map.into()
        }
    })
}

/// A policy as a file has it.
pub fn definition(source: &Source, name: &str) -> Result<Value, Diagnostic> {
    read_typed(source, |root| {
        let policies = under(root, "policies")?;
        let all =
            if let Kind::List(all) = &policies.kind { all } else { std::slice::from_ref(policies) };
        all.iter().find(|it| matches!(under(it, "name"), Some(Node { kind: Kind::Scalar(own), .. }) if own == name))
    })
}

fn under<'a>(map: &'a Node<'a>, key: &str) -> Option<&'a Node<'a>> {
    let Kind::Map(entries) = &map.kind else { return None };
    entries
        .iter()
        .find(|(name, _)| matches!(&name.kind, Kind::Scalar(name) if name == key))
        .map(|it| &it.1)
}

/// A part of a file, with numbers and booleans wherever they would be spelled the same.
pub(crate) fn read_typed(
    source: &Source,
    part: impl for<'a> Fn(&'a Node<'a>) -> Option<&'a Node<'a>>,
) -> Result<Value, Diagnostic> {
    let file = File::decode(source)?;
    let root = yaml::parse(&file)?;
    let mut value =
        root.as_ref().and_then(part).map_or(Ok(Value::Null), |it| convert(&file, it))?;
    give_types(&mut value);
    Ok(value)
}

fn give_types(value: &mut Value) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(give_types),
        Value::Object(keys) => {
            let is_text = |key: &str| {
                ["id", "name", "label", "notes", "args_regex", "tool_name_glob", "custom"]
                    .contains(&key)
            };
            keys.iter_mut().filter(|it| !is_text(it.0)).for_each(|it| give_types(it.1));
        }
        Value::String(text) => match text.parse::<Value>() {
            Ok(typed @ (Value::Bool(_) | Value::Number(_))) if typed.to_string().eq(text) => {
                *value = typed
            }
            _ => {}
        },
        _ => {}
    }
}
