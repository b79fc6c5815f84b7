//! Requests of our own: to the webhook, to MCP servers, and from the hook to an agent.

use anyhow::{Context, Result};
use reqwest::Client;
use reqwest::redirect::Policy;
use tokio_rustls::rustls::crypto::aws_lc_rs::default_provider;

/// Call it before making any TLS client.
pub fn choose_cryptography() {
    // It fails only if there is one.
    let _ = default_provider().install_default();
}

/// It follows no redirect and uses no proxy, as either would take a credential elsewhere. For `https`
/// it reads the host's root certificates, each time.
pub(crate) async fn client_for(url: &str) -> Result<Client> {
    choose_cryptography();
    let builder = Client::builder().redirect(Policy::none()).no_proxy();
    let builder = builder.user_agent(concat!("skillwall/", env!("CARGO_PKG_VERSION")));
    if !url.get(..6).is_some_and(|it| it.eq_ignore_ascii_case("https:")) {
        return Ok(builder.tls_certs_only([]).build()?);
    }
    tokio::task::spawn_blocking(|| builder.build())
        .await?
        .context("cannot load the host's root certificates")
}
