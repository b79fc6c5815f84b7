//! The signed messages to and from `settings.approval_webhook`.

use std::io::Read;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use aws_lc_rs::hmac::{self, Key};
use axum::body::Bytes;
use data_encoding::{HEXLOWER, HEXLOWER_PERMISSIVE};
use firewall_policy::{ApprovalId, MIN_SECRET_BYTES, Secret, Webhook, decode_text};
use hyper::{Request, header};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;
use tokio_rustls::rustls::crypto::aws_lc_rs::default_provider;
use tokio_rustls::rustls::{ClientConfig, RootCertStore};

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
pub async fn post(hook: Webhook, id: ApprovalId, body: String) -> Result<()> {
    let timestamp = (Moment::now().millis() / 1000).to_string();
    let mut request = Request::post(&hook.url)
        .header(header::CONTENT_TYPE, "application/json")
        .header(header::USER_AGENT, concat!("skillwall/", env!("CARGO_PKG_VERSION")))
        .header(TIMESTAMP, &timestamp);
    let prepare = move || anyhow::Ok((key(&hook)?, connector(&hook.url)?));
    let (key, connector) = tokio::task::spawn_blocking(prepare).await??;
    if let Some(key) = key {
        // With a subject that is no id, it cannot be sent back as a callback.
        let tag = hmac::sign(&key, &message(&format!("notice {id}"), &timestamp, body.as_bytes()));
        request = request.header(SIGNATURE, format!("{SCHEME}{}", HEXLOWER.encode(tag.as_ref())));
    }
    let client = Client::builder(TokioExecutor::new()).pool_max_idle_per_host(0).build(connector);
    let response = tokio::time::timeout(PATIENCE, client.request(request.body(body)?)).await;
    let status = response.context("it did not answer in time")??.status();
    ensure!(status.is_success(), "it answered {status}");
    Ok(())
}

fn connector(url: &str) -> Result<HttpsConnector<HttpConnector>> {
    let builder = match url.get(..6).is_some_and(|it| it.eq_ignore_ascii_case("https:")) {
        true => HttpsConnectorBuilder::new()
            .with_provider_and_native_roots(default_provider())
            .context("cannot load the host's root certificates")?,
        false => {
            let no_roots = ClientConfig::builder_with_provider(default_provider().into())
                .with_safe_default_protocol_versions()?
                .with_root_certificates(RootCertStore::empty());
            HttpsConnectorBuilder::new().with_tls_config(no_roots.with_no_client_auth())
        }
    };
    Ok(builder.https_or_http().enable_http1().build())
}
