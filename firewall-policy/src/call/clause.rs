//! One condition of `args_match`.

use std::borrow::Cow;
use std::hash::{Hash, Hasher};

use firewall_common::destination::Key;
use regex::bytes::Regex;
use serde_json::{Number, Value};

use super::Endpoint;
use crate::address::AddressSet;
use crate::printable::quoted;

#[derive(Clone, Debug)]
pub struct Clause {
    pub path: Vec<Step>,
    pub test: Test,
}

#[derive(Clone, Debug, Hash)]
pub enum Step {
    Key(String),
    Index(usize),
}

#[derive(Clone, Debug)]
pub enum Test {
    /// `eq` and `in`.
    OneOf(Vec<Literal>),
    Contains(String),
    Regex(Regex),
    Within(AddressSet),
    Above(f64),
    Below(f64),
}

/// A value as a policy spells it. A model writes `5` and `"5"` alike, so both equal either.
#[derive(Clone, Debug)]
pub struct Literal {
    text: String,
    number: Option<Number>,
}

impl Literal {
    pub fn new(text: &str) -> Self {
        Self { text: text.to_owned(), number: text.parse().ok() }
    }

    fn equals(&self, value: &Value) -> bool {
        match (value, &self.number) {
            // Past 2^53, two whole numbers can be one float.
            (Value::Number(it), Some(own)) if it.is_f64() || own.is_f64() => {
                it.as_f64() == own.as_f64()
            }
            (Value::Array(_) | Value::Object(_), _) => false,
            _ => text_of(value) == self.text,
        }
    }
}

/// `$`, then any of `.key`, `[0]` and `['key']`.
pub fn parse_path(text: &str) -> Result<Vec<Step>, String> {
    let fault = || format!("{} is no path; write it as $, $.a.b or $.a[0]", quoted(text));
    let (mut steps, mut rest) = (Vec::new(), text.strip_prefix('$').ok_or_else(fault)?);
    while !rest.is_empty() {
        let step;
        (step, rest) = next_step(rest).ok_or_else(fault)?;
        steps.push(step);
    }
    Ok(steps)
}

fn next_step(text: &str) -> Option<(Step, &str)> {
    if let Some(rest) = text.strip_prefix('.') {
        let (key, rest) = rest.split_at(rest.find(['.', '[']).unwrap_or(rest.len()));
        return (!key.is_empty() && !key.contains(['*', ']']))
            .then(|| (Step::Key(key.to_owned()), rest));
    }
    if let Some(rest) = text.strip_prefix("['") {
        return rest.split_once("']").map(|(key, rest)| (Step::Key(key.to_owned()), rest));
    }
    let (index, rest) = text.strip_prefix('[')?.split_once(']')?;
    Some((Step::Index(index.parse().ok()?), rest))
}

fn text_of(value: &Value) -> Cow<'_, str> {
    value.as_str().map_or_else(|| value.to_string().into(), Cow::from)
}

impl Clause {
    /// Unless its rule `admits` the call, it holds for a list or an object if it does for anything
    /// inside: wrapping a value hides nothing, and one good value lets no other in.
    pub fn holds(&self, arguments: &Value, admits: bool) -> bool {
        let found = self.path.iter().try_fold(arguments, |value, step| match step {
            Step::Key(key) => value.as_object()?.get(key),
            Step::Index(index) => value.as_array()?.get(*index),
        });
        found.is_some_and(|it| self.test.passes(it) || !admits && self.passes_inside(it))
    }

    fn passes_inside(&self, value: &Value) -> bool {
        let passes = |it: &Value| match it {
            Value::Array(_) | Value::Object(_) => self.passes_inside(it),
            _ => self.test.passes(it),
        };
        match value {
            Value::Array(items) => items.iter().any(passes),
            Value::Object(keys) => keys.values().any(passes),
            _ => false,
        }
    }
}

impl Test {
    fn passes(&self, value: &Value) -> bool {
        let number = || value.as_f64().or_else(|| value.as_str()?.trim().parse().ok());
        match self {
            Self::OneOf(literals) => literals.iter().any(|it| it.equals(value)),
            Self::Contains(part) => text_of(value).contains(part.as_str()),
            Self::Regex(regex) => regex.is_match(text_of(value).as_bytes()),
            Self::Within(networks) => {
                let address = value.as_str().and_then(|it| it.parse::<Endpoint>().ok()?.address());
                address.is_some_and(|it| networks.contains(Key::from(it).or_loopback()))
            }
            Self::Above(bound) => number().is_some_and(|it| it > *bound),
            Self::Below(bound) => number().is_some_and(|it| it < *bound),
        }
    }
}

impl Hash for Clause {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (&self.path, std::mem::discriminant(&self.test)).hash(state);
        match &self.test {
            Test::OneOf(literals) => literals.iter().for_each(|it| it.text.hash(state)),
            Test::Contains(part) => part.hash(state),
            Test::Regex(regex) => regex.as_str().hash(state),
            Test::Within(networks) => networks.hash(state),
            Test::Above(bound) | Test::Below(bound) => bound.to_bits().hash(state),
        }
    }
}
