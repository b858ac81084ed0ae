//! Loads the certificate and key of `--tls-cert` and `--tls-key`.

use crate::server::options::ServerOptions;
use anyhow::{Context, bail};
use parking_lot::RwLock;
use std::sync::Arc;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::crypto::CryptoProvider;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};

/// It is empty if the server is not set up for TLS.
pub(crate) struct Certificate(RwLock<Option<TlsAcceptor>>);

impl Certificate {
    pub fn new(options: &ServerOptions) -> anyhow::Result<Certificate> {
        Ok(Certificate(RwLock::new(read_files(options)?)))
    }

    /// Takes the files as they are now for later connections, unless they are bad.
    pub fn reload(&self, options: &ServerOptions) -> anyhow::Result<()> {
        let acceptor = read_files(options)?;
        *self.0.write() = acceptor;
        Ok(())
    }

    pub fn acceptor(&self) -> Option<TlsAcceptor> {
        self.0.read().clone()
    }
}

fn read_files(options: &ServerOptions) -> anyhow::Result<Option<TlsAcceptor>> {
    let Some((chain_file, key_file)) = options.tls_cert.as_ref().zip(options.tls_key.as_ref()) else { return Ok(None) };
    let chain = CertificateDer::pem_file_iter(chain_file).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let chain = chain.with_context(|| chain_file.display().to_string())?;
    if chain.is_empty() {
        bail!("{}: it holds no PEM certificate", chain_file.display());
    }
    let key = PrivateKeyDer::from_pem_file(key_file)
        .with_context(|| format!("{}: no PEM private key", key_file.display()))?;
    let provider = CryptoProvider::get_default().context("TLS is not set up")?.clone();
    let builder = ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
    let config = builder.with_no_client_auth().with_single_cert(chain, key);
    Ok(Some(Arc::new(config.with_context(|| format!("{} and {}", chain_file.display(), key_file.display()))?).into()))
}
