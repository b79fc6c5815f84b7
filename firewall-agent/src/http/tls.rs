//! The certificate that `--listen` is served with.

use std::path::{Path, PathBuf};
use std::sync::{Arc, PoisonError, RwLock};

use anyhow::{Context, Result, ensure};
use firewall_policy::decode_text;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::crypto::aws_lc_rs::default_provider;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};

const MAX_FILE_BYTES: u64 = 1 << 20;

pub struct Tls {
    certificate: PathBuf,
    key: PathBuf,
    config: RwLock<Arc<ServerConfig>>,
}

impl Tls {
    pub fn load(certificate: PathBuf, key: PathBuf) -> Result<Self> {
        Ok(Self { config: configure(&certificate, &key)?.into(), certificate, key })
    }

    /// If it fails, the old certificate stays.
    pub fn reload(&self) -> Result<()> {
        let config = configure(&self.certificate, &self.key)?;
        *self.config.write().unwrap_or_else(PoisonError::into_inner) = config;
        Ok(())
    }

    pub fn acceptor(&self) -> TlsAcceptor {
        self.config.read().unwrap_or_else(PoisonError::into_inner).clone().into()
    }
}

fn configure(certificate: &Path, key: &Path) -> Result<Arc<ServerConfig>> {
    let chain = pem(certificate).and_then(|text| {
        let chain: Vec<_> =
            CertificateDer::pem_slice_iter(text.as_bytes()).collect::<Result<_, _>>()?;
        ensure!(!chain.is_empty(), "it has no certificate in PEM form");
        Ok(chain)
    });
    let chain =
        chain.with_context(|| format!("cannot use --tls-cert {}", certificate.display()))?;
    let config = pem(key).and_then(|text| {
        let key = PrivateKeyDer::from_pem_slice(text.as_bytes()).ok();
        let key = key.context("it has no unencrypted private key in PEM form")?;
        Ok(ServerConfig::builder_with_provider(default_provider().into())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_single_cert(chain, key)?)
    });
    Ok(config.with_context(|| format!("cannot use --tls-key {}", key.display()))?.into())
}

fn pem(path: &Path) -> Result<String> {
    let about = std::fs::metadata(path)?;
    ensure!(about.is_file() && about.len() <= MAX_FILE_BYTES, "it is not a file of at most 1 MiB");
    Ok(decode_text(&std::fs::read(path)?).0)
}
