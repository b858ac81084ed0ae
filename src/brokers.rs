//! What the connectors and the cluster share: reaching a broker, naming things there, and trying again.

use crate::model::Id;
use crate::text::read_text;
use anyhow::Context as _;
use async_nats::jetstream::stream::{LastRawMessageError, LastRawMessageErrorKind};
use async_nats::jetstream::{self, message::StreamMessage};
use async_nats::{ConnectOptions, Event};
use std::path::{Path, PathBuf};
use std::{fmt::Write, time::Duration};
use tokio::sync::watch;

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

pub(crate) struct NatsConnection {
    pub jetstream: jetstream::Context,
    /// Whether the client is connected. The client reconnects by itself, but what was under way may be lost.
    pub is_up: watch::Receiver<bool>,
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
        Ok(())
    }

    pub fn password(&self) -> anyhow::Result<String> {
        self.password_file.as_deref().map_or(Ok(String::new()), read_secret)
    }

    /// `url` may list several servers, with commas between them.
    pub fn nats_servers(&self) -> anyhow::Result<Vec<async_nats::ServerAddr>> {
        let servers = self.url.split(',').map(|url| url.trim().parse()).collect::<Result<_, _>>();
        servers.context("\"url\" is not an address such as nats://127.0.0.1:4222")
    }

    pub async fn connect_nats(&self) -> anyhow::Result<NatsConnection> {
        let (status, is_up) = watch::channel(true);
        let mut options = ConnectOptions::new().name("rangewatch").event_callback(move |event| {
            if let Event::Connected | Event::Disconnected = event {
                status.send_replace(matches!(event, Event::Connected));
            }
            async {}
        });
        if let Some(user) = &self.user {
            options = options.user_and_password(user.clone(), self.password()?);
        }
        if let Some(path) = &self.token_file {
            options = options.token(read_secret(path)?);
        }
        if let Some(path) = &self.credentials_file {
            options = options.credentials_file(path).await.with_context(|| path.display().to_string())?;
        }
        if let Some(path) = &self.ca_file {
            options = options.add_root_certificates(path.clone()).require_tls(true);
        }
        let client = options.connect(self.nats_servers()?).await.context("cannot reach NATS")?;
        Ok(NatsConnection { jetstream: jetstream::new(client), is_up })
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

/// `None` if the stream has no such message.
pub(crate) fn if_stored(found: Result<StreamMessage, LastRawMessageError>) -> anyhow::Result<Option<StreamMessage>> {
    match found {
        Err(error) if error.kind() == LastRawMessageErrorKind::NoMessageFound => Ok(None),
        found => Ok(Some(found?)),
    }
}

/// Whether text can stand as it is in a subject, a file name or a metric's label.
pub(crate) fn is_plain_name(name: &str) -> bool {
    (1..=64).contains(&name.len()) && name.bytes().all(is_plain_byte)
}

fn is_plain_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || b"-_".contains(&byte)
}

/// An id as one level of a topic or subject. Percent-encoded, so that it holds no separator or wildcard.
pub(crate) fn topic_level(id: &Id) -> String {
    let mut level = String::new();
    for &byte in id.as_bytes() {
        if is_plain_byte(byte) {
            level.push(byte.into());
        } else {
            write!(level, "%{byte:02X}").expect("a String takes any text");
        }
    }
    level
}

/// Exponential back-off, with jitter so that clients do not all come back at once.
#[derive(Default)]
pub(crate) struct Backoff {
    pub failures: u32,
}

impl Backoff {
    const FIRST: Duration = Duration::from_millis(100);
    const LONGEST: Duration = Duration::from_secs(10);

    pub async fn wait(&mut self) {
        let pause = (Backoff::FIRST * (1 << self.failures.min(10))).min(Backoff::LONGEST);
        self.failures = self.failures.saturating_add(1);
        tokio::time::sleep(pause.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
    }
}
