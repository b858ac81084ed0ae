//! Reads and checks the `[connectors.NAME]` tables of a config file.

#[cfg(feature = "kafka")]
use super::kafka::{KafkaSink, KafkaSource};
use super::mqtt::{MqttSink, MqttSource};
use super::nats::{NatsSink, NatsSource};
use super::shape::Connector;
use super::webhook::Webhook;
use crate::brokers::{BrokerLogin, is_plain_name, one_line_error};
use crate::model::suggestion;
use crate::server::core::DEFAULT_TENANT;
use anyhow::{Context, bail, ensure};
use serde::Deserialize;
use std::path::Path;
use toml::{Table, Value};

#[derive(Clone, Debug)]
pub(crate) struct ConnectorConfig {
    pub name: String,
    pub tenant: String,
    pub(super) kind: ConnectorKind,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(tag = "kind", rename_all = "kebab-case")]
pub(super) enum ConnectorKind {
    #[cfg(feature = "kafka")]
    KafkaIn(KafkaSource),
    #[cfg(feature = "kafka")]
    KafkaOut(KafkaSink),
    MqttIn(MqttSource),
    MqttOut(MqttSink),
    NatsIn(NatsSource),
    NatsOut(NatsSink),
    Webhook(Webhook),
}

type Keys = &'static [&'static str];

const SOURCE_KEYS: Keys = &["allow_queries"];
const SINK_KEYS: Keys = &["queries", "prefix", "batch"];
const MQTT_KEYS: Keys = &["user", "password_file", "ca_file", "client_id"];
const KAFKA_KEYS: Keys = &["user", "password_file", "mechanism", "ca_file", "client_id"];

/// Each kind, with the texts that it needs and the keys that it may have. Serde does not notice an unknown key beside
/// flattened fields.
const KINDS: [(&str, Keys, &[Keys]); 7] = [
    ("kafka-in", &["url", "topic"], &[KAFKA_KEYS, SOURCE_KEYS, &["id_from_key"]]),
    ("kafka-out", &["url", "topic"], &[KAFKA_KEYS, SINK_KEYS]),
    ("mqtt-in", &["url", "topic"], &[MQTT_KEYS, SOURCE_KEYS, &["id_from_topic"]]),
    ("mqtt-out", &["url", "topic"], &[MQTT_KEYS, SINK_KEYS]),
    ("nats-in", &["url", "stream", "subject"], &[&BrokerLogin::NATS_KEYS, SOURCE_KEYS, &["consumer"]]),
    ("nats-out", &["url", "stream", "subject"], &[&BrokerLogin::NATS_KEYS, SINK_KEYS]),
    ("webhook", &["url", "secret_file"], &[SINK_KEYS, &["ca_file"]]),
];

/// Lists the faults of every connector. Paths are taken from `folder`.
pub(crate) fn parse_connectors(tables: &Value, folder: &Path) -> Result<Vec<ConnectorConfig>, Vec<String>> {
    let tables = tables.as_table().ok_or(vec!["connectors: expected tables such as [connectors.NAME]".into()])?;
    let (mut connectors, mut faults) = (Vec::new(), Vec::new());
    for (name, table) in tables {
        match table.as_table().context("expected a table").and_then(|table| parse(name, table, folder)) {
            Ok(connector) => connectors.push(connector),
            Err(error) => faults.push(format!("connector {name:?}: {error:#}")),
        }
    }
    if faults.is_empty() { Ok(connectors) } else { Err(faults) }
}

fn parse(name: &str, table: &Table, folder: &Path) -> anyhow::Result<ConnectorConfig> {
    ensure!(is_plain_name(name), "a name is up to 64 letters, digits, \"-\" and \"_\"");
    check_keys(table)?;
    let tenant = table.get("tenant").map_or(Some(DEFAULT_TENANT), Value::as_str).filter(|name| is_plain_name(name));
    let tenant = tenant.context("\"tenant\" is up to 64 letters, digits, \"-\" and \"_\"")?.into();
    let mut kind: ConnectorKind = table.clone().try_into().map_err(one_line_error)?;
    match &mut kind {
        #[cfg(feature = "kafka")]
        ConnectorKind::KafkaIn(source) => source.prepare(name, folder)?,
        #[cfg(feature = "kafka")]
        ConnectorKind::KafkaOut(sink) => sink.prepare(name, folder)?,
        ConnectorKind::MqttIn(source) => source.prepare(name, folder)?,
        ConnectorKind::MqttOut(sink) => sink.prepare(name, folder)?,
        ConnectorKind::NatsIn(source) => source.prepare(name, folder)?,
        ConnectorKind::NatsOut(sink) => sink.prepare(name, folder)?,
        ConnectorKind::Webhook(sink) => sink.prepare(name, folder)?,
    }
    Ok(ConnectorConfig { name: name.into(), tenant, kind })
}

/// Names the first key that is unknown, missing, or of the wrong type.
fn check_keys(table: &Table) -> anyhow::Result<()> {
    let kind = table.get("kind").context("\"kind\" is missing")?.as_str().context("\"kind\" is not text")?;
    let Some((_, needed, optional)) = KINDS.into_iter().find(|(known, ..)| *known == kind) else {
        bail!("unknown kind {kind:?}; expected one of: {}", KINDS.map(|(known, ..)| known).join(", "));
    };
    if kind.starts_with("kafka-") && !cfg!(feature = "kafka") {
        bail!("this build has no {kind}; build it with the feature `kafka`");
    }
    let known = [&["kind", "tenant"], needed, &optional.concat()].concat();
    if let Some(key) = table.keys().find(|key| !known.contains(&key.as_str())) {
        bail!("unknown key {key:?}{}", suggestion(key, known));
    }
    let mut trial = Table::from_iter([("kind".to_owned(), kind.into())]);
    for &key in needed {
        ensure!(table.contains_key(key), "{key:?} is missing");
        trial.insert(key.into(), "".into());
    }
    // Serde's error about a tagged table names no key, so the values are tried one at a time.
    for (key, value) in table {
        trial.insert(key.clone(), value.clone());
        trial.clone().try_into::<ConnectorKind>().map_err(one_line_error).with_context(|| format!("{key:?}"))?;
    }
    Ok(())
}
