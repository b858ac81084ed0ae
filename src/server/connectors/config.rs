//! The settings of one connector.

use crate::brokers::BrokerLogin;
use crate::model::Id;
use serde::Deserialize;
use std::{num::NonZeroU16, path::PathBuf};

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum ConnectorKind {
    MqttIn,
    MqttOut,
    NatsIn,
    NatsOut,
    Webhook,
}

impl ConnectorKind {
    pub fn is_inbound(self) -> bool {
        matches!(self, ConnectorKind::MqttIn | ConnectorKind::NatsIn)
    }

    /// The keys that it needs, and those that it may have besides.
    pub fn keys(self) -> (&'static [&'static str], Vec<&'static str>) {
        let (mqtt, nats) = (["user", "password_file", "ca_file", "client_id"], BrokerLogin::NATS_KEYS);
        match self {
            ConnectorKind::MqttIn => {
                (&["kind", "url", "topic"], [&mqtt[..], &["id_from_topic", "allow_queries"]].concat())
            }
            ConnectorKind::MqttOut => {
                (&["kind", "url", "topic"], [&mqtt[..], &["queries", "prefix", "batch"]].concat())
            }
            ConnectorKind::NatsIn => {
                (&["kind", "url", "stream", "subject"], [&nats[..], &["consumer", "allow_queries"]].concat())
            }
            ConnectorKind::NatsOut => {
                (&["kind", "url", "stream", "subject"], [&nats[..], &["queries", "prefix", "batch"]].concat())
            }
            ConnectorKind::Webhook => (&["kind", "url", "secret_file"], vec!["ca_file", "queries", "prefix", "batch"]),
        }
    }
}

#[derive(Clone, Debug, Deserialize)]
pub(crate) struct ConnectorConfig {
    #[serde(skip)]
    pub(super) name: String,
    pub(super) kind: ConnectorKind,
    #[serde(flatten)]
    pub(super) login: BrokerLogin,
    #[serde(default, alias = "subject")]
    pub(super) topic: String,
    #[serde(default)]
    pub(super) stream: String,
    #[serde(alias = "consumer")]
    pub(super) client_id: Option<String>,
    #[serde(default)]
    pub(super) id_from_topic: bool,
    #[serde(default)]
    pub(super) allow_queries: bool,
    #[serde(default)]
    pub(super) secret_file: PathBuf,
    pub(super) queries: Option<Vec<Id>>,
    pub(super) prefix: Option<String>,
    pub(super) batch: Option<NonZeroU16>,
}

impl ConnectorConfig {
    /// The name under which the broker remembers what this connector has had.
    pub(super) fn client_id(&self) -> String {
        self.client_id.clone().unwrap_or_else(|| format!("rangewatch-{}", self.name))
    }
}
