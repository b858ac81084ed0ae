//! A broker's address, credentials and certificates.

use crate::text::read_text;
use anyhow::{Context as _, ensure};
use std::path::{Path, PathBuf};
use tokio_rustls::rustls::pki_types::{CertificateDer, pem::PemObject};
use tokio_rustls::rustls::{ClientConfig, RootCertStore, crypto::CryptoProvider};

/// A broker's address and credentials. Secrets lie in files of their own, and are read at each connection.
#[derive(Clone, Debug, Default, serde::Deserialize)]
pub(crate) struct BrokerLogin {
    pub url: String,
    pub user: Option<String>,
    pub password_file: Option<PathBuf>,
    pub token_file: Option<PathBuf>,
    pub credentials_file: Option<PathBuf>,
    /// PEM certificates to trust.
    pub ca_file: Option<PathBuf>,
}

impl BrokerLogin {
    pub const NATS_KEYS: [&str; 6] = ["url", "user", "password_file", "token_file", "credentials_file", "ca_file"];

    /// Makes its paths relative to `folder`, and checks that they can be read.
    pub fn resolve_files(&mut self, folder: &Path) -> anyhow::Result<()> {
        let files = [&mut self.password_file, &mut self.token_file, &mut self.credentials_file, &mut self.ca_file];
        for path in files.into_iter().flatten() {
            *path = folder.join(&path);
            read_secret(path)?;
        }
        if let Some(path) = &self.ca_file {
            tls_client_config(Some(path))?;
        }
        Ok(())
    }

    pub fn password(&self) -> anyhow::Result<String> {
        self.password_file.as_deref().map_or(Ok(String::new()), read_secret)
    }
}

/// Puts an error in a table of settings on one line.
pub(crate) fn one_line_error(error: toml::de::Error) -> anyhow::Error {
    anyhow::anyhow!("{}", error.to_string().trim().replace('\n', " "))
}

pub(crate) fn read_secret(path: &Path) -> anyhow::Result<String> {
    let secret = read_text(path).with_context(|| path.display().to_string())?.trim().to_owned();
    anyhow::ensure!(!secret.is_empty(), "{}: it is empty", path.display());
    Ok(secret)
}

/// Trusts the certificates of a file, or else those of the machine.
pub(crate) fn tls_client_config(ca_file: Option<&Path>) -> anyhow::Result<ClientConfig> {
    let mut roots = RootCertStore::empty();
    if let Some(path) = ca_file {
        let certificates = CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
        roots.add_parsable_certificates(certificates.with_context(|| path.display().to_string())?);
        ensure!(!roots.is_empty(), "{}: it holds no valid PEM certificate", path.display());
    } else {
        let found = rustls_native_certs::load_native_certs();
        roots.add_parsable_certificates(found.certs);
        let cause = found.errors.first().map_or(String::new(), |error| format!(" ({error})"));
        ensure!(!roots.is_empty(), "this machine has no root certificates{cause}; give \"ca_file\"");
    }
    let provider = CryptoProvider::get_default().context("TLS is not set up")?.clone();
    let builder = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
    Ok(builder.with_root_certificates(roots).with_no_client_auth())
}
