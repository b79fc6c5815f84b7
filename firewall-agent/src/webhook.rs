//! The signed messages to and from `settings.approval_webhook`.

use std::io::Read;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use aws_lc_rs::hmac::{self, Key};
use axum::body::Bytes;
use data_encoding::{HEXLOWER, HEXLOWER_PERMISSIVE};
use firewall_policy::{ApprovalId, MIN_SECRET_BYTES, Secret, Webhook, decode_text};
use reqwest::header;

use crate::http;
use crate::moment::Moment;

pub const TIMESTAMP: &str = "x-skillwall-timestamp";
pub const SIGNATURE: &str = "x-skillwall-signature";
const SCHEME: &str = "sha256=";
/// How far a callback's timestamp may be from the agent's clock.
const SKEW_SECONDS: u64 = 300;
/// For one attempt, up to the head of the response.
const PATIENCE: Duration = Duration::from_secs(5);
const MAX_SECRET_BYTES: u64 = 4096;

/// A callback as it arrived.
pub struct Signed {
    pub id: String,
    pub timestamp: String,
    pub signature: String,
    pub body: Bytes,
}

/// Neither an id nor a timestamp has a line feed, so no part can pass for another.
fn message(subject: &str, timestamp: &str, body: &[u8]) -> Vec<u8> {
    [subject.as_bytes(), timestamp.as_bytes(), body].join(&b'\n')
}

impl Signed {
    pub fn verify(&self, key: &Key, now: Moment) -> Result<(), &'static str> {
        let tag = self.signature.strip_prefix(SCHEME).unwrap_or(&self.signature);
        let tag = HEXLOWER_PERMISSIVE.decode(tag.as_bytes()).unwrap_or_default();
        let sent: i64 = self
            .timestamp
            .parse()
            .map_err(|_| "X-Skillwall-Timestamp must be seconds since 1970")?;
        let id: ApprovalId = self.id.parse().map_err(|_| "that is no approval's id")?;
        // In constant time.
        hmac::verify(key, &message(id.as_str(), &self.timestamp, &self.body), &tag)
            .map_err(|_| "X-Skillwall-Signature is missing or wrong")?;
        match sent.abs_diff(now.millis() / 1000) {
            ..=SKEW_SECONDS => Ok(()),
            _ => Err("X-Skillwall-Timestamp is more than 5 minutes from the agent's clock"),
        }
    }
}

/// A file is read each time, so that it can be rotated.
pub fn key(hook: &Webhook) -> Result<Option<Key>> {
    let secret = match &hook.secret {
        None => return Ok(None),
        Some(Secret::Text(text)) => text.clone(),
        Some(Secret::File(path)) => read_secret(path)
            .with_context(|| format!("cannot use the webhook's secret in {path}"))?,
    };
    Ok(Some(Key::new(hmac::HMAC_SHA256, secret.as_bytes())))
}

fn read_secret(path: &str) -> Result<String> {
    let about = std::fs::metadata(path)?;
    ensure!(
        about.is_file() && about.len() <= MAX_SECRET_BYTES,
        "it is not a file of at most {MAX_SECRET_BYTES} bytes"
    );
    let mut bytes = Vec::new();
    std::fs::File::open(path)?.take(MAX_SECRET_BYTES).read_to_end(&mut bytes)?;
    let text = decode_text(&bytes).0;
    ensure!(
        text.trim().len() >= MIN_SECRET_BYTES,
        "it needs at least {MIN_SECRET_BYTES} characters"
    );
    Ok(text.trim().to_owned())
}

/// Follows no redirect, and reads no body.
pub(crate) async fn post(hook: Webhook, id: ApprovalId, body: String) -> Result<()> {
    let timestamp = (Moment::now().millis() / 1000).to_string();
    let mut request = http::client_for(&hook.url)
        .await?
        .post(&hook.url)
        .header(header::CONTENT_TYPE, "application/json")
        .header(TIMESTAMP, &timestamp);
    if let Some(key) = tokio::task::spawn_blocking(move || key(&hook)).await?? {
        // With a subject that is no id, it cannot be sent back as a callback.
        let tag = hmac::sign(&key, &message(&format!("notice {id}"), &timestamp, body.as_bytes()));
        request = request.header(SIGNATURE, format!("{SCHEME}{}", HEXLOWER.encode(tag.as_ref())));
    }
    let response = tokio::time::timeout(PATIENCE, request.body(body).send()).await;
    let status = response
        .context("it did not answer in time")?
        .map_err(reqwest::Error::without_url)?
        .status();
    ensure!(status.is_success(), "it answered {status}");
    Ok(())
}
