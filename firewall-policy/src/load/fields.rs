//! Typed reading of the YAML tree. Each error says where it is and what belongs there.

use super::text::File;
use super::yaml::{Kind, Node};
use crate::diagnostic::{Diagnostic, Place};
use crate::limits::TEXT_BYTES;
use crate::printable::quoted;

pub type Result<T> = std::result::Result<T, Diagnostic>;

/// A node, with the key that it is under.
#[derive(Clone, Copy)]
pub struct Value<'a> {
    file: &'a File,
    node: &'a Node<'a>,
    key: &'a str,
}

/// A map whose keys are all known, and each there once.
pub struct Fields<'a> {
    of: Value<'a>,
    what: String,
    values: Vec<Value<'a>>,
}

impl<'a> Value<'a> {
    pub fn root(file: &'a File, node: &'a Node<'a>) -> Self {
        Self { file, node, key: "the file" }
    }

    pub fn place(self) -> Place {
        self.file.place(self.node.offset)
    }

    pub fn error(self, message: impl Into<String>) -> Diagnostic {
        self.place().says(message)
    }

    pub fn text(self) -> Result<&'a str> {
        let key = self.key;
        match &self.node.kind {
            Kind::Scalar(text) if text.len() <= TEXT_BYTES => Ok(text),
            Kind::Scalar(_) => {
                Err(self.error(format!("`{key}` is longer than the limit of {TEXT_BYTES} bytes")))
            }
            Kind::Null => Err(self.error(format!("`{key}` has no value"))),
            Kind::List(_) => Err(self.error(format!("`{key}` takes one value here, not a list"))),
            Kind::Map(_) => Err(self.error(format!("`{key}` takes a plain value, not keys"))),
        }
    }

    pub fn parse<T>(self, parse: impl FnOnce(&str) -> std::result::Result<T, String>) -> Result<T> {
        parse(self.text()?).map_err(|fault| self.error(format!("`{}`: {fault}", self.key)))
    }

    pub fn boolean(self) -> Result<bool> {
        self.parse(|text| match text.to_ascii_lowercase().as_str() {
            "true" | "yes" | "on" => Ok(true),
            "false" | "no" | "off" => Ok(false),
            _ => Err(format!("{} is not true or false", quoted(text))),
        })
    }

    /// One of `names`, in any letter case.
    pub fn choice<T>(self, names: &[&str], from_name: fn(&str) -> Option<T>) -> Result<T> {
        self.parse(|text| {
            let is_offered = names.iter().any(|name| name.eq_ignore_ascii_case(text));
            from_name(text)
                .filter(|_| is_offered)
                .ok_or_else(|| format!("unknown value {}; {}", quoted(text), suggest(text, names)))
        })
    }

    /// A list that may be empty. A single value is a list of one.
    pub fn items(self) -> impl ExactSizeIterator<Item = Value<'a>> {
        let nodes = match &self.node.kind {
            Kind::List(items) => items.as_slice(),
            Kind::Null => &[],
            _ => std::slice::from_ref(self.node),
        };
        nodes.iter().map(move |node| Self { node, ..self })
    }

    /// The list of a condition, where an empty one could be read as "any" or as "none".
    pub fn each<T>(self, read: impl FnMut(Value<'a>) -> Result<T>) -> Result<Vec<T>> {
        if self.items().len() == 0 {
            let key = self.key;
            return Err(
                self.error(format!("`{key}` is an empty list; fill it, or leave the key out"))
            );
        }
        self.items().map(read).collect()
    }

    /// The text under `key`, unchecked, to name this map in messages.
    pub fn peek(self, key: &str) -> Option<&'a str> {
        let Kind::Map(entries) = &self.node.kind else { return None };
        entries.iter().find_map(|(name, value)| match (&name.kind, &value.kind) {
            (Kind::Scalar(name), Kind::Scalar(text)) if name == key => Some(text.as_ref()),
            _ => None,
        })
    }

    pub fn fields(self, what: impl Into<String>, known: &[&str]) -> Result<Fields<'a>> {
        let mut fields = Fields { of: self, what: what.into(), values: Vec::new() };
        fields.gather(self, known)?;
        Ok(fields)
    }
}

impl<'a> Fields<'a> {
    /// Adds the keys of `map` that are not there yet, then those of the maps that it merges.
    fn gather(&mut self, map: Value<'a>, known: &[&str]) -> Result<()> {
        let what = &self.what;
        let Kind::Map(entries) = &map.node.kind else {
            return Err(map.error(format!("{what} must have keys: {}", known.join(", "))));
        };
        let mut seen: Vec<(&str, Value<'a>)> = Vec::new();
        let mut merged = None;
        for (name, node) in entries {
            let name = Value { node: name, key: "a key", ..map };
            let key = name.text()?;
            if let Some((_, first)) = seen.iter().find(|(seen, _)| *seen == key) {
                let line = first.place().line;
                let message = format!("repeated key \"{key}\" in {what}; line {line} has it too");
                return Err(name.error(message));
            }
            seen.push((key, name));
            let value = Value { node, key, ..map };
            if key == "<<" {
                merged = Some(value);
            } else if !known.contains(&key) {
                let hint = suggest(key, known);
                return Err(name.error(format!("unknown key {} in {what}; {hint}", quoted(key))));
            } else if self.get(key).is_none() {
                self.values.push(value);
            }
        }
        merged.into_iter().flat_map(Value::items).try_for_each(|map| self.gather(map, known))
    }

    pub fn get(&self, key: &str) -> Option<Value<'a>> {
        self.values.iter().copied().find(|value| value.key == key)
    }

    pub fn read<T>(
        &self,
        key: &str,
        read: impl FnOnce(Value<'a>) -> Result<T>,
    ) -> Result<Option<T>> {
        self.get(key).map(read).transpose()
    }

    pub fn require(&self, key: &str) -> Result<Value<'a>> {
        self.get(key).ok_or_else(|| self.of.error(format!("{} needs the key `{key}`", self.what)))
    }
}

pub fn suggest(text: &str, known: &[&str]) -> String {
    let text = text.to_ascii_lowercase();
    let likeness = |name: &str| strsim::jaro_winkler(&text, &name.to_ascii_lowercase());
    match known.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b))) {
        Some(nearest) if likeness(nearest) > 0.82 => format!("did you mean {}?", quoted(nearest)),
        Some(_) if known.len() <= 16 => format!("expected one of: {}", known.join(", ")),
        _ => "nothing has a name like it".to_owned(),
    }
}
