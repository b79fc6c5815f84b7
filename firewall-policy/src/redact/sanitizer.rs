//! The `sanitize` of a rule.

use std::hash::{Hash, Hasher};

use regex::bytes::Regex;
use serde_json::Value;

use super::patterns::{EMAIL, Pattern, SECRETS};
use super::redact_with;

#[derive(Clone, Debug)]
pub struct Sanitizer {
    /// Places in [`Self::PRESETS`], in order.
    presets: Vec<usize>,
    custom: Vec<Pattern>,
}

impl Sanitizer {
    /// In the order in which they run, the more particular first.
    pub(crate) const PRESETS: [&str; 8] = [
        "anthropic_key",
        "openai_key",
        "aws_access_key",
        "bearer_token",
        "aws_secret_key",
        "email",
        "ssn_us",
        "credit_card",
    ];

    pub(crate) fn preset(name: &str) -> Option<usize> {
        Self::PRESETS.iter().position(|it| it.eq_ignore_ascii_case(name))
    }

    pub(crate) fn new(mut presets: Vec<usize>, custom: Vec<Regex>) -> Self {
        presets.sort_unstable();
        presets.dedup();
        Self { presets, custom: custom.into_iter().map(|it| Pattern::new("custom", it)).collect() }
    }

    fn redact(&self, text: &str) -> String {
        let named = |&place: &usize| {
            SECRETS.iter().chain([&*EMAIL]).find(|it| it.kind == Self::PRESETS[place])
        };
        // Its own come first, so that they meet no mark of a preset.
        redact_with(
            self.custom.iter().chain(self.presets.iter().filter_map(named)),
            text.as_bytes(),
        )
    }

    /// In every string, number and key.
    pub fn apply(&self, value: &mut Value) {
        match value {
            Value::String(text) => *text = self.redact(text),
            Value::Number(number) => {
                let redacted = self.redact(&number.to_string());
                if redacted.contains('[') {
                    *value = redacted.into();
                }
            }
            Value::Array(items) => items.iter_mut().for_each(|it| self.apply(it)),
            Value::Object(keys) => {
                for (place, (key, mut inner)) in std::mem::take(keys).into_iter().enumerate() {
                    self.apply(&mut inner);
                    let key = self.redact(&key);
                    // Two keys can become one, and neither value may be lost.
                    keys.insert(
                        if keys.contains_key(&key) { format!("{key}#{place}") } else { key },
                        inner,
                    );
                }
            }
            _ => {}
        }
    }
}

impl Hash for Sanitizer {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.presets.hash(state);
        self.custom.iter().for_each(|it| it.regex.as_str().hash(state));
    }
}
