//! A time as users see it and as it is stored: RFC 3339 in UTC, with milliseconds.

use std::fmt;
use std::time::Duration;

use jiff::{Span, SpanRelativeTo, Timestamp};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize, Serializer};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Deserialize, JsonSchema)]
#[schemars(with = "String", inline, extend("format" = "date-time"))]
pub struct Moment(Timestamp);

impl Moment {
    pub fn now() -> Self {
        Timestamp::now().into()
    }

    pub fn from_millis(millis: i64) -> Self {
        Self(Timestamp::from_millisecond(millis).unwrap_or_default())
    }

    /// Since 1970.
    pub fn millis(self) -> i64 {
        self.0.as_millisecond()
    }

    pub fn plus(self, time: Duration) -> Self {
        self.0.checked_add(time).unwrap_or(Timestamp::MAX).into()
    }

    /// Zero if `earlier` is later.
    pub fn since(self, earlier: Self) -> Duration {
        self.0.duration_since(earlier.0).try_into().unwrap_or_default()
    }
}

impl From<Timestamp> for Moment {
    fn from(time: Timestamp) -> Self {
        Self::from_millis(time.as_millisecond())
    }
}

impl fmt::Display for Moment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.3}", self.0)
    }
}

impl Serialize for Moment {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// A length of time with its unit, such as `90s`, `1h30m` or `7d`.
#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(try_from = "String", into = "String")]
pub struct Period(pub Duration);

impl std::str::FromStr for Period {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let span =
            text.parse::<Span>().and_then(|it| it.to_duration(SpanRelativeTo::days_are_24_hours()));
        let time = span.ok().and_then(|it| Duration::try_from(it).ok()).filter(|it| !it.is_zero());
        time.map(Self)
            .ok_or("give a time with its unit, from seconds to weeks, such as 90s, 1h30m or 7d")
    }
}

impl TryFrom<String> for Period {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl From<Period> for String {
    fn from(Period(time): Period) -> Self {
        format!("{}.{:09}s", time.as_secs(), time.subsec_nanos())
    }
}
