//! The keys under `settings`.

use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::time::Duration;

use super::fields::{Result, Value};
use crate::limits;
use crate::model::{Config, Profile};
use crate::printable::quoted;
use crate::webhook::{MIN_SECRET_BYTES, Secret, Webhook};

pub const KEYS: [&str; 9] = [
    "observe_mode",
    "resolvers",
    "name_grace_seconds",
    "profile",
    "skills_dir",
    "approval_timeout_seconds",
    "approval_webhook",
    "anomaly_warmup_seconds",
    "reputation",
];

pub fn defaults() -> Config {
    Config {
        name_grace: Duration::from_hours(1),
        approval_timeout: Duration::from_mins(15),
        anomaly_warmup: Duration::from_hours(24),
        reputation: true,
        ..Config::default()
    }
}

/// `key` is one of [`KEYS`].
pub fn set(config: &mut Config, key: &str, value: Value<'_>) -> Result<()> {
    match key {
        "observe_mode" => config.observe_mode = value.boolean()?,
        "resolvers" => config.resolvers = Some(value.each(|item| item.parse(address))?),
        "name_grace_seconds" => config.name_grace = seconds(value, 0..=limits::SECONDS)?,
        "profile" => config.profile = value.choice(&Profile::NAMES, Profile::from_name)?,
        "skills_dir" => config.skills_dir = Some(value.parse(absolute)?),
        "approval_timeout_seconds" => {
            config.approval_timeout = seconds(value, 1..=limits::SECONDS)?
        }
        "approval_webhook" => config.approval_webhook = Some(webhook(value)?),
        "anomaly_warmup_seconds" => config.anomaly_warmup = seconds(value, 0..=limits::SECONDS)?,
        _ => config.reputation = value.boolean()?,
    }
    Ok(())
}

pub fn whole(value: Value<'_>, range: RangeInclusive<u64>) -> Result<u64> {
    value.parse(|text| {
        text.parse().ok().filter(|it| range.contains(it)).ok_or_else(|| {
            format!(
                "{} is not a whole number from {} to {}",
                quoted(text),
                range.start(),
                range.end()
            )
        })
    })
}

pub fn seconds(value: Value<'_>, range: RangeInclusive<u64>) -> Result<Duration> {
    whole(value, range).map(Duration::from_secs)
}

fn address(text: &str) -> std::result::Result<IpAddr, String> {
    text.parse().map_err(|_| format!("{} is not an IP address", quoted(text)))
}

fn absolute(text: &str) -> std::result::Result<String, String> {
    match text.starts_with('/') {
        true => Ok(text.to_owned()),
        false => Err(format!("{} is relative; start it with \"/\"", quoted(text))),
    }
}

/// A URL, or keys.
fn webhook(value: Value<'_>) -> Result<Webhook> {
    if value.text().is_ok() {
        return Ok(Webhook { url: value.parse(Webhook::parse_url)?, secret: None });
    }
    let fields = value.fields("`approval_webhook`", &["url", "secret", "secret_file"])?;
    let long_enough = |text: &str| match text.len() {
        ..MIN_SECRET_BYTES => Err(format!("it needs at least {MIN_SECRET_BYTES} characters")),
        _ if text.contains("[redacted") => Err("give the secret itself".to_owned()),
        _ => Ok(text.to_owned()),
    };
    let secret = match (fields.get("secret"), fields.get("secret_file")) {
        (Some(_), Some(file)) => return Err(file.error("give `secret` or `secret_file`, not both")),
        (Some(text), None) => Some(Secret::Text(text.parse(long_enough)?)),
        (None, file) => file.map(|it| it.parse(absolute)).transpose()?.map(Secret::File),
    };
    let whole = |text: &str| match text.ends_with("[redacted]") {
        true => Err("give the whole URL".to_owned()),
        false => Webhook::parse_url(text),
    };
    Ok(Webhook { url: fields.require("url")?.parse(whole)?, secret })
}
