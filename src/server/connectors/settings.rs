//! The `[connectors.NAME]` tables of a config file.

use crate::brokers::{Login, is_plain, plainly, read_secret};
use crate::model::{Id, suggestion};
use anyhow::{Context, bail, ensure};
use serde::Deserialize;
use std::{num::NonZeroU16, path::Path, path::PathBuf};
use toml::{Table, Value};

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Kind {
    MqttIn,
    MqttOut,
    NatsIn,
    NatsOut,
    Webhook,
}

impl Kind {
    pub fn is_inlet(self) -> bool {
        matches!(self, Kind::MqttIn | Kind::NatsIn)
    }

    /// The keys that it needs, and those that it may have besides.
    fn keys(self) -> (&'static [&'static str], Vec<&'static str>) {
        let (mqtt, nats) = (["user", "password_file", "ca_file", "client_id"], Login::NATS_KEYS);
        match self {
            Kind::MqttIn => (&["kind", "url", "topic"], [&mqtt[..], &["id_from_topic", "allow_queries"]].concat()),
            Kind::MqttOut => (&["kind", "url", "topic"], [&mqtt[..], &["queries", "batch"]].concat()),
            Kind::NatsIn => {
                (&["kind", "url", "stream", "subject"], [&nats[..], &["consumer", "allow_queries"]].concat())
            }
            Kind::NatsOut => (&["kind", "url", "stream", "subject"], [&nats[..], &["queries", "batch"]].concat()),
            Kind::Webhook => (&["kind", "url", "secret_file"], vec!["ca_file", "queries", "batch"]),
        }
    }
}

#[derive(Clone, Debug, Deserialize)]
pub(crate) struct Connector {
    #[serde(skip)]
    pub(super) name: String,
    pub(super) kind: Kind,
    #[serde(flatten)]
    pub(super) login: Login,
    #[serde(default, alias = "subject")]
    pub(super) topic: String,
    #[serde(default)]
    pub(super) stream: String,
    #[serde(alias = "consumer")]
    client_id: Option<String>,
    #[serde(default)]
    pub(super) id_from_topic: bool,
    #[serde(default)]
    pub(super) allow_queries: bool,
    #[serde(default)]
    pub(super) secret_file: PathBuf,
    pub(super) queries: Option<Vec<Id>>,
    pub(super) batch: Option<NonZeroU16>,
}

impl Connector {
    /// Lists the faults of every connector. Paths are taken from `folder`.
    pub fn parse_all(tables: &Value, folder: &Path) -> Result<Vec<Connector>, Vec<String>> {
        let tables = tables.as_table().ok_or(vec!["connectors: expected tables such as [connectors.NAME]".into()])?;
        let (mut connectors, mut faults) = (Vec::new(), Vec::new());
        for (name, table) in tables {
            match table.as_table().context("expected a table").and_then(|table| Connector::parse(name, table, folder)) {
                Ok(connector) => connectors.push(connector),
                Err(error) => faults.push(format!("connector {name:?}: {error:#}")),
            }
        }
        if faults.is_empty() { Ok(connectors) } else { Err(faults) }
    }

    fn parse(name: &str, table: &Table, folder: &Path) -> anyhow::Result<Connector> {
        ensure!(is_plain(name), "a name is up to 64 letters, digits, \"-\" and \"_\"");
        let kind: Kind = table.get("kind").context("\"kind\" is missing")?.clone().try_into().map_err(plainly)?;
        let (needed, optional) = kind.keys();
        let known = || needed.iter().chain(&optional).copied();
        if let Some(key) = table.keys().find(|key| !known().any(|known| known == *key)) {
            bail!("unknown key {key:?}{}", suggestion(key, known()));
        }
        if let Some(key) = needed.iter().find(|key| !table.contains_key(**key)) {
            bail!("{key:?} is missing");
        }
        let mut connector = Connector { name: name.into(), ..table.clone().try_into().map_err(plainly)? };
        connector.login.settle_in(folder)?;
        connector.secret_file = folder.join(connector.secret_file);
        match kind {
            Kind::MqttIn | Kind::MqttOut => super::mqtt::check(&connector)?,
            Kind::NatsIn | Kind::NatsOut => super::nats::check(&connector)?,
            Kind::Webhook => drop((read_secret(&connector.secret_file)?, super::webhook::client(&connector)?)),
        }
        Ok(connector)
    }

    /// The name under which the broker remembers what this connector has had.
    pub(super) fn client_id(&self) -> String {
        self.client_id.clone().unwrap_or_else(|| format!("rangewatch-{}", self.name))
    }
}
