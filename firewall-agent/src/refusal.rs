//! An error that is the caller's to mend. Any other is the agent's own failure.

use std::fmt;

use firewall_policy::Place;
use serde_json::{Map, Value};

#[derive(Debug)]
pub struct Refusal {
    pub kind: Kind,
    message: String,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Kind {
    Invalid,
    Unauthorized,
    Forbidden,
    NotFound,
    Conflict,
    /// This policy file defines it.
    ReadOnly(String),
    TooLarge,
    TooMany,
    /// The firewall has denied or held a tool call.
    Stopped {
        is_held: bool,
        metadata: Map<String, Value>,
    },
}

impl Kind {
    pub fn says(self, message: impl fmt::Display) -> anyhow::Error {
        Refusal { kind: self, message: format!("{message:#}") }.into()
    }
}

pub fn read_only(what: impl fmt::Display, place: &Place) -> anyhow::Error {
    Kind::ReadOnly(place.file.to_string())
        .says(format!("{what} is defined at {place}; change it there"))
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Refusal {}

/// As `anyhow::ensure!`, with the kind of refusal first.
macro_rules! require {
    ($kind:ident, $condition:expr, $($message:tt)+) => {
        if !$condition {
            return Err($crate::refusal::Kind::$kind.says(format!($($message)+)));
        }
    };
}
pub(crate) use require;
