//! Lenient reading of one manifest file. A value that makes no sense is a finding, and declares nothing.

use firewall_policy::{Domain, redact_tokens};
use serde_json::Value;

use super::text_of;
use super::unique_keys::UniqueKeys;
use crate::finding::{FindingKind, Severity, Spot};
use crate::package::{Package, Quote};
use crate::{limits, tools};

pub struct Document<'a> {
    pub package: &'a mut Package,
    pub file: String,
    pub text: String,
}

/// The line on which `needle` first is in `text`, as it stands or as JSON would have it.
pub fn line_of(text: &str, needle: &str) -> Option<usize> {
    // Bounded, as a file can have any number of strings.
    let text = &text[..text.floor_char_boundary(limits::FRONTMATTER_BYTES)];
    let start: String = needle.chars().take_while(|it| !"\"\\\n".contains(*it)).take(40).collect();
    let first_word = start.split(' ').next().unwrap_or_default();
    let spellings = [format!("\"{start}\""), start.clone(), format!("\"{first_word}\"")];
    let offset = spellings.iter().find_map(|it| text.find(it)).filter(|_| !start.is_empty())?;
    Some(text[..offset].matches('\n').count() + 1)
}

impl<'a> Document<'a> {
    pub fn new(package: &'a mut Package, file: &str, bytes: &[u8]) -> Self {
        Self { package, file: file.to_owned(), text: text_of(bytes) }
    }

    pub fn complain_at(
        &mut self,
        severity: Severity,
        line: Option<usize>,
        key: &str,
        message: String,
    ) {
        let spot = Spot::at(&self.file, line);
        self.package.findings.add((FindingKind::InvalidManifest, severity), spot, key, message);
    }

    pub fn complain(&mut self, key: &str, fault: &str) {
        let message = format!("`{key}` {fault}");
        if !self.package.findings.is_full((FindingKind::InvalidManifest, Severity::Warn)) {
            self.complain_at(Severity::Warn, line_of(&self.text, key), key, message);
        }
    }

    /// The file as a JSON object.
    pub fn json(&mut self, if_not: Severity) -> Option<Value> {
        let (line, message) = match serde_json::from_str::<Value>(&self.text) {
            Ok(root) if root.is_object() => {
                if let Err(error) = serde_json::from_str::<UniqueKeys>(&self.text) {
                    self.complain_at(
                        Severity::Warn,
                        Some(error.line()),
                        &self.file.clone(),
                        error.to_string(),
                    );
                }
                return Some(root);
            }
            Ok(_) => (1, "it must be a JSON object".to_owned()),
            Err(error) => (error.line().max(1), format!("invalid JSON: {error}")),
        };
        self.complain_at(if_not, Some(line), &self.file.clone(), message);
        None
    }

    /// The map under `key`, or null.
    pub fn map<'v>(&mut self, parent: &'v Value, key: &str) -> &'v Value {
        let value = &parent[key];
        if value.is_object() || value.is_null() || value.as_array().is_some_and(Vec::is_empty) {
            return value;
        }
        self.complain(key, "must have keys");
        &Value::Null
    }

    pub fn text(&mut self, parent: &Value, key: &str) -> Option<String> {
        self.scalar(&parent[key], key)
    }

    fn scalar(&mut self, value: &Value, key: &str) -> Option<String> {
        match value {
            Value::Null => None,
            Value::String(text) => Some(text.trim().to_owned()),
            Value::Number(_) | Value::Bool(_) => Some(value.to_string()),
            _ => {
                self.complain(key, "must be text");
                None
            }
        }
    }

    /// Text of a bounded length that is not empty.
    pub fn word(&mut self, value: &Value, key: &str) -> Option<String> {
        let text = self.scalar(value, key).filter(|it| !it.is_empty())?;
        if text.len() > limits::ITEM_BYTES {
            self.complain(
                key,
                &format!("is longer than the limit of {} bytes", limits::ITEM_BYTES),
            );
            return None;
        }
        Some(text)
    }

    pub fn choice<T>(
        &mut self,
        parent: &Value,
        key: &str,
        names: &[&str],
        from_name: fn(&str) -> Option<T>,
    ) -> Option<T> {
        let chosen = from_name(&self.text(parent, key)?);
        if chosen.is_none() {
            self.complain(key, &format!("must be one of: {}", names.join(", ")));
        }
        chosen
    }

    pub fn flag(&mut self, parent: &Value, key: &str) -> bool {
        let from_name = |text: &str| text.to_ascii_lowercase().parse().ok();
        self.choice(parent, key, &["true", "false"], from_name).unwrap_or(false)
    }

    /// A single value is a list of one.
    pub fn items<'v>(&mut self, parent: &'v Value, key: &str) -> &'v [Value] {
        match &parent[key] {
            Value::Null => &[],
            Value::Array(items) => &items[..self.bound(key, items.len())],
            one => std::slice::from_ref(one),
        }
    }

    /// How many of a list's items are read.
    pub fn bound(&mut self, key: &str, len: usize) -> usize {
        if len > limits::ITEMS {
            self.complain(key, &format!("has more than the limit of {} items", limits::ITEMS));
        }
        len.min(limits::ITEMS)
    }

    /// An item can itself be several, with spaces or commas between them.
    pub fn words(&mut self, parent: &Value, key: &str) -> Vec<String> {
        let texts: Vec<_> =
            self.items(parent, key).iter().filter_map(|it| self.scalar(it, key)).collect();
        // YAML splits `[Bash(a, b)]` at the comma.
        let Some(mut words) = tools::split(&texts.join(", ")) else {
            self.complain(key, "has parentheses that do not pair up");
            return Vec::new();
        };
        words.truncate(self.bound(key, words.len()));
        words.into_iter().filter_map(|word| self.word(&word.into(), key)).collect()
    }

    pub fn note_unknown(&mut self, map: &Value, known: &[&str], severity: Severity) {
        let keys = map.as_object().into_iter().flat_map(|it| it.keys());
        for key in keys.filter(|key| !known.contains(&key.as_str())).take(known.len()) {
            let message = format!("unknown key; expected one of: {}", known.join(", "));
            self.complain_at(severity, line_of(&self.text, key), key, message);
        }
    }

    /// Reads the keys that every format has.
    pub fn identify(&mut self, root: &Value) {
        let (name, version) =
            (self.word(&root["name"], "name"), self.word(&root["version"], "version"));
        let description = self.text(root, "description").unwrap_or_default();
        let manifest = &mut self.package.manifest;
        manifest.version = version.or(manifest.version.take());
        if let Some(name) = name {
            manifest.name = name;
        }
        if !description.is_empty() {
            let start: String = description.chars().take(4 * limits::ITEM_BYTES).collect();
            manifest.description = redact_tokens(&start);
            self.add_prose(description, true);
        }
    }

    pub fn add_domains(&mut self, key: &str, entries: &[String]) {
        for entry in entries {
            match entry.parse::<Domain>() {
                Ok(domain) if self.package.manifest.scopes.network.contains(&domain) => {}
                Ok(domain) => self.package.manifest.scopes.network.push(domain),
                // It may hold a password.
                Err(_) if entry.contains(['@', '?']) => {
                    self.complain(key, "has a URL whose host cannot be read")
                }
                Err(fault) => self.complain(key, &format!("has a bad entry: {fault}")),
            }
        }
        let kept = self.bound(key, self.package.manifest.scopes.network.len());
        self.package.manifest.scopes.network.truncate(kept);
    }

    pub fn add_prose(&mut self, text: String, is_description: bool) {
        let quote = self.quote(text, is_description);
        self.package.prose.extend(quote);
    }

    pub fn add_command(&mut self, text: String) {
        let quote = self.quote(text, false);
        self.package.commands.extend(quote);
    }

    fn quote(&mut self, text: String, is_description: bool) -> Option<Quote> {
        let count = self.package.prose.len() + self.package.commands.len();
        if count >= limits::STRINGS {
            let message =
                format!("it has more than the limit of {} texts and commands", limits::STRINGS);
            self.complain_at(Severity::Error, None, "", message);
            return None;
        }
        let line = (count < limits::ITEMS).then(|| line_of(&self.text, &text)).flatten();
        Some(Quote { file: self.file.clone(), line, text, is_description })
    }
}
