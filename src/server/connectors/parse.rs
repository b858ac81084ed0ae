//! Reads and checks the `[connectors.NAME]` tables of a config file.

use super::config::{ConnectorConfig, ConnectorKind};
use super::{mqtt, nats, webhook};
use crate::brokers::{is_plain_name, one_line_error};
use crate::model::suggestion;
use anyhow::{Context, bail, ensure};
use std::path::Path;
use toml::{Table, Value};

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
    let kind: ConnectorKind =
        table.get("kind").context("\"kind\" is missing")?.clone().try_into().map_err(one_line_error)?;
    let (needed, optional) = kind.keys();
    let known = || needed.iter().chain(&optional).copied();
    if let Some(key) = table.keys().find(|key| !known().any(|known| known == *key)) {
        bail!("unknown key {key:?}{}", suggestion(key, known()));
    }
    if let Some(key) = needed.iter().find(|key| !table.contains_key(**key)) {
        bail!("{key:?} is missing");
    }
    let mut connector = ConnectorConfig { name: name.into(), ..table.clone().try_into().map_err(one_line_error)? };
    connector.login.resolve_files(folder)?;
    connector.secret_file = folder.join(connector.secret_file);
    match kind {
        ConnectorKind::MqttIn | ConnectorKind::MqttOut => mqtt::check(&connector)?,
        ConnectorKind::NatsIn | ConnectorKind::NatsOut => nats::check(&connector)?,
        ConnectorKind::Webhook => webhook::check(&connector)?,
    }
    Ok(connector)
}
