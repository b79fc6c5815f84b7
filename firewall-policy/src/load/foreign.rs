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
