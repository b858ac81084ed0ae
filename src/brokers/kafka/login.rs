//! The settings that lead to a topic: the first brokers to ask, TLS, and SASL.

use super::sasl::{Credentials, Mechanism};
use crate::brokers::{BrokerLogin, tls_client_config};
use anyhow::{Context, bail, ensure};
use std::{fmt, path::Path, sync::Arc};
use tokio_rustls::TlsConnector;

const DEFAULT_PORT: u16 = 9092;

#[derive(Clone, Debug, Default, serde::Deserialize)]
pub(crate) struct KafkaLogin {
    #[serde(flatten)]
    login: BrokerLogin,
    mechanism: Option<Mechanism>,
    /// The name in the brokers' logs and quotas.
    client_id: Option<String>,
    pub topic: String,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Address {
    pub host: String,
    pub port: u16,
}

impl fmt::Display for Address {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let Address { host, port } = self;
        if host.contains(':') { write!(out, "[{host}]:{port}") } else { write!(out, "{}:{port}", host.escape_debug()) }
    }
}

/// All that it takes to open a connection to any broker of a cluster.
pub(super) struct Dialer {
    pub bootstrap: Vec<Address>,
    pub tls: Option<TlsConnector>,
    pub credentials: Option<Credentials>,
    pub client_id: String,
}

impl KafkaLogin {
    pub fn anonymous(url: &str, topic: &str) -> KafkaLogin {
        let login = BrokerLogin { url: url.into(), ..BrokerLogin::default() };
        KafkaLogin { login, topic: topic.into(), ..KafkaLogin::default() }
    }

    /// Takes its paths from `folder`, and finds the faults that need no connection to be found.
    pub fn prepare(&mut self, name: &str, folder: &Path) -> anyhow::Result<()> {
        let topic = self.topic.as_str();
        let is_legal = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
        ensure!(
            (1..=249).contains(&topic.len()) && topic.bytes().all(is_legal) && topic != "." && topic != "..",
            "{topic:?} is not a topic, whose name is up to 249 letters, digits, \".\", \"-\" and \"_\""
        );
        let client_id = self.client_id.get_or_insert_with(|| format!("rangewatch-{name}"));
        ensure!((1..=255).contains(&client_id.len()), "\"client_id\" has 1 to 255 bytes");
        self.login.resolve_files(folder)?;
        self.dialer().map(drop)
    }

    pub(super) fn dialer(&self) -> anyhow::Result<Dialer> {
        let BrokerLogin { url, user, password_file, ca_file, .. } = &self.login;
        let (is_tls, bootstrap) = parse_url(url)?;
        ensure!(is_tls || ca_file.is_none(), "\"ca_file\" needs a \"url\" that begins with kafkas://");
        let tls = if is_tls { Some(Arc::new(tls_client_config(ca_file.as_deref())?).into()) } else { None };
        // A mechanism is never guessed, since a guess of PLAIN would show the password to whoever asks for it.
        let credentials = match (user, password_file, self.mechanism) {
            (None, None, None) => None,
            (Some(user), Some(_), Some(mechanism)) => {
                Some(Credentials { mechanism, user: user.clone(), password: self.login.password()? })
            }
            _ => bail!(
                "a login needs all of \"user\", \"password_file\" and \"mechanism\", which is \"plain\", \
                 \"scram-sha-256\" or \"scram-sha-512\""
            ),
        };
        Ok(Dialer { bootstrap, tls, credentials, client_id: self.client_id.clone().unwrap_or("rangewatch".into()) })
    }
}

/// Gives whether it asks for TLS, and its brokers. No error quotes it, as it might hold a password.
fn parse_url(url: &str) -> anyhow::Result<(bool, Vec<Address>)> {
    let wrong = "\"url\" is not an address such as kafka://HOST:9092 or kafkas://HOST:9093,HOST:9093";
    ensure!(!url.contains('@'), "give \"user\" and \"password_file\" beside the \"url\", not in it");
    let (scheme, _) = url.split_once("://").context(wrong)?;
    ensure!(scheme == "kafka" || scheme == "kafkas", wrong);
    let mut addresses = Vec::new();
    for part in url.split(',').map(str::trim) {
        let whole = if part.contains("://") { part.into() } else { format!("{scheme}://{part}") };
        let parsed = reqwest::Url::parse(&whole).context(wrong)?;
        ensure!(parsed.scheme() == scheme, "all addresses in \"url\" must begin with {scheme}://, as the first does");
        ensure!(matches!(parsed.path(), "" | "/") && parsed.query().is_none(), wrong);
        let host = parsed.host_str().context(wrong)?.trim_matches(['[', ']']).into();
        addresses.push(Address { host, port: parsed.port().unwrap_or(DEFAULT_PORT) });
    }
    Ok((scheme == "kafkas", addresses))
}

#[cfg(test)]
mod tests {
    use super::parse_url;

    #[test]
    fn a_url_lists_brokers_that_share_one_scheme() {
        let (is_tls, addresses) = parse_url("kafkas://a:1, b,kafkas://[::1]:3/").unwrap();
        assert!(is_tls);
        assert_eq!(addresses.iter().map(ToString::to_string).collect::<Vec<_>>(), ["a:1", "b:9092", "[::1]:3"]);
        for url in ["a:1", "nats://a", "kafka://", "kafka://a,", "kafkas://a,kafka://b", "kafka://a/t", "kafka://a:x"] {
            assert!(parse_url(url).is_err(), "{url}");
        }
    }
}
