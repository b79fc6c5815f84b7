//! Names that callers choose. A skill's name and a run's id become directories, so their alphabet
//! leaves no way to spell a path.

use std::fmt;
use std::str::FromStr;
use std::sync::LazyLock;

use firewall_common::state::{NAME_BYTES, SESSION_BYTES};
use serde::{Deserialize, Serialize};

use crate::printable::{is_unprintable, quoted};

fn check_name(what: &str, text: &str) -> Result<(), String> {
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || matches!(c, '_' | '.' | '-');
    let fault = if text.is_empty() {
        "is empty".to_owned()
    } else if text.len() > NAME_BYTES {
        format!("is longer than {NAME_BYTES} characters")
    } else if !text.chars().all(is_allowed) {
        "may hold only the letters a-z and A-Z, digits, \"_\", \".\" and \"-\"".to_owned()
    } else if text.starts_with(['.', '-']) {
        "must not start with \".\" or \"-\"".to_owned()
    } else {
        return Ok(());
    };
    Err(format!("the {what} {} {fault}", quoted(text)))
}

fn check_session(what: &str, text: &str) -> Result<(), String> {
    if text.is_empty() || text.len() > SESSION_BYTES || text.contains(is_unprintable) {
        let text = quoted(text);
        return Err(format!(
            "the {what} {text} must be 1 to {SESSION_BYTES} bytes of printable text"
        ));
    }
    Ok(())
}

macro_rules! name {
    ($(#[$meta:meta])* $name:ident, $what:literal, $check:ident) => {
        $(#[$meta])*
        #[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, schemars::JsonSchema)]
        #[serde(try_from = "String")]
        pub struct $name(String);

        impl $name {
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl TryFrom<String> for $name {
            type Error = String;

            fn try_from(text: String) -> Result<Self, String> {
                $check($what, &text).map(|()| Self(text))
            }
        }

        impl FromStr for $name {
            type Err = String;

            fn from_str(text: &str) -> Result<Self, String> {
                text.to_owned().try_into()
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&self.0)
            }
        }
    };
}

name!(SkillName, "skill name", check_name);
name!(ApprovalId, "approval id", check_name);
name!(PublisherName, "publisher name", check_name);
name!(
    /// Launches with the same id share their spend.
    RunId,
    "run id",
    check_name
);
name!(
    /// The caller's own label for a group of runs.
    SessionId,
    "session id",
    check_session
);

name!(
    /// The caller's own label for the work that it was asked to do.
    RequestId,
    "request id",
    check_session
);

impl ApprovalId {
    pub fn numbered(number: u64) -> Self {
        Self(format!("a-{number:016x}"))
    }
}

impl RunId {
    pub fn numbered(number: u64) -> Self {
        Self(format!("r-{:012x}", number >> 16))
    }
}

impl SkillName {
    /// Stands for the owner of a tool call that has none. No skill can be registered under it.
    pub fn unowned() -> &'static Self {
        static NAME: LazyLock<SkillName> = LazyLock::new(|| SkillName("_unowned".to_owned()));
        &NAME
    }

    pub fn is_unowned(&self) -> bool {
        self == Self::unowned()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_cannot_spell_a_path() {
        for bad in ["", ".", "..", "../x", "a/b", "/a", "a\n", "a b", "-a", "a@2", &"a".repeat(65)]
        {
            assert!(bad.parse::<SkillName>().is_err(), "{bad:?}");
            assert!(serde_json::from_value::<RunId>(bad.into()).is_err(), "{bad:?}");
        }
        assert!("Weather_v2.1-beta".parse::<SkillName>().is_ok());
    }
}
