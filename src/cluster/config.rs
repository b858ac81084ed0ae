//! The file that all processes of a cluster, and its feeders, share.

use crate::brokers::{BrokerLogin, is_plain_name, one_line_error};
use crate::dssp::{Codecs, Limits, MAX_SHARDS, Settings, Topology};
use crate::formats::{Context, InputOptions, parse_skip};
use crate::geometry::Space;
use crate::logging::{LogFormat, LogLevel, LogOptions};
use crate::model::{parse_duration, suggestion};
use crate::schemes::{self, DEFAULT_PIPELINE};
use crate::server::parse_address;
use anyhow::{Context as _, anyhow, bail, ensure};
use serde::Deserialize;
use std::{net::SocketAddr, path::Path, sync::Arc, time::Duration};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ConfigFile {
    name: Option<String>,
    #[serde(default)]
    space: Space,
    pipeline: Option<String>,
    workers: Option<usize>,
    ttl: Option<String>,
    max_ahead: Option<String>,
    skip: Option<String>,
    skip_faster_than: Option<f64>,
    skip_null_island: Option<bool>,
    checkpoint_every: Option<String>,
    peer_timeout: Option<String>,
    replicas: Option<usize>,
    log_level: Option<LogLevel>,
    log_format: Option<LogFormat>,
    nats: toml::Table,
    process: Vec<ProcessTable>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ProcessTable {
    exchange: String,
    http: String,
}

pub(crate) struct ProcessAddresses {
    /// It is resolved at each attempt to connect, since a peer's name may appear only once it runs.
    pub exchange: String,
    pub http: SocketAddr,
}

pub(crate) struct Config {
    /// The names of the streams and subjects begin with this.
    pub name: String,
    pub login: BrokerLogin,
    pub replicas: usize,
    pub processes: Vec<ProcessAddresses>,
    /// The number of workers in each process.
    pub workers: usize,
    pub topology: Arc<Topology>,
    pub codecs: Codecs,
    pub settings: Settings,
    pub context: Context,
    pub input: InputOptions,
    pub checkpoint_every: Duration,
    pub peer_timeout: Duration,
    pub log: LogOptions,
}

impl Config {
    /// Paths are taken from `folder`.
    pub fn new(table: toml::Table, folder: &Path) -> anyhow::Result<Config> {
        let file: ConfigFile = table.try_into().map_err(one_line_error)?;
        let login = read_login(file.nats, folder).context("nats")?;

        let name = file.name.unwrap_or("rangewatch".into());
        let workers = file.workers.unwrap_or(1);
        ensure!(is_plain_name(&name), "name: expected up to 64 letters, digits, \"-\" and \"_\"");
        let hosts = workers.saturating_mul(file.process.len());
        ensure!((1..=MAX_SHARDS).contains(&hosts), "processes times workers must be 1 to {MAX_SHARDS}, not {hosts}");
        let processes = read_processes(file.process)?;

        let topology = read_pipeline(file.pipeline.unwrap_or(DEFAULT_PIPELINE.into()), folder)?;
        let codecs = Codecs::new(&topology, schemes::CODECS).map_err(|stream| {
            anyhow!(
                "the pipeline {} cannot run on a cluster: its stream {stream:?} stays within one process",
                topology.name()
            )
        })?;

        let duration = |key: &str, text: Option<String>, default: &str| match text.as_deref().unwrap_or(default) {
            "off" => Ok(None),
            text => parse_duration(text).map(Some).map_err(|cause| anyhow!("{key}: {cause}")),
        };
        let space = file.space;
        let ttl = duration("ttl", file.ttl, "off")?.map(Into::into);
        let settings = Settings {
            keeps_speeds: true,
            space,
            ttl,
            skip_faster_than: file.skip_faster_than,
            is_input_split: true,
            limits: Limits { bounds_attrs: true, members: None },
            ..Settings::default()
        };
        topology.check(&settings).map_err(anyhow::Error::msg)?;
        let max_ahead = duration("max_ahead", file.max_ahead, "10m")?;
        let context = Context { max_ahead, ..Context::new(Some(space), topology.abilities()) };
        let skip = file.skip.as_deref().map(parse_skip).transpose().map_err(|cause| anyhow!("skip: {cause}"))?;
        Ok(Config {
            input: InputOptions { skip, skip_null_island: file.skip_null_island, ..InputOptions::default() },
            name,
            login,
            replicas: file.replicas.unwrap_or(1),
            processes,
            workers,
            topology,
            codecs,
            settings,
            context,
            checkpoint_every: duration("checkpoint_every", file.checkpoint_every, "30s")?
                .context("checkpoint_every cannot be off")?,
            peer_timeout: duration("peer_timeout", file.peer_timeout, "1m")?.unwrap_or(Duration::MAX),
            log: LogOptions { log_level: file.log_level, log_format: file.log_format },
        })
    }

    /// The number of workers in all processes together.
    pub(super) fn hosts(&self) -> usize {
        self.processes.len() * self.workers
    }

    /// The settings that the events depend on. A replay must have the same, so they are stored as this text.
    pub(super) fn semantics(&self) -> String {
        let space = if self.settings.space == Space::Geo { "geo" } else { "plane" };
        let spans = [self.settings.ttl, self.context.max_ahead.map(Into::into)];
        let [ttl, max_ahead] =
            spans.map(|span| span.map_or("off".into(), |span| format!("{}s", span.micros() as f64 / 1e6)));
        let mut semantics = format!("space {space}, ttl {ttl}, max_ahead {max_ahead}");
        if let Some(filter) = &self.input.skip {
            semantics += &format!(", skip {}", serde_json::json!(filter));
        }
        if let Some(speed) = self.settings.skip_faster_than {
            semantics += &format!(", skip_faster_than {speed}");
        }
        if let Some(skips) = self.input.skip_null_island {
            semantics += &format!(", skip_null_island {skips}");
        }
        semantics
    }
}

fn read_login(table: toml::Table, folder: &Path) -> anyhow::Result<BrokerLogin> {
    if let Some(key) = table.keys().find(|key| !BrokerLogin::NATS_KEYS.contains(&key.as_str())) {
        bail!("unknown key {key:?}{}", suggestion(key, BrokerLogin::NATS_KEYS));
    }
    let mut login: BrokerLogin = table.try_into().map_err(one_line_error)?;
    login.resolve_files(folder)?;
    login.nats_servers()?;
    Ok(login)
}

fn read_processes(tables: Vec<ProcessTable>) -> anyhow::Result<Vec<ProcessAddresses>> {
    let mut processes = Vec::<ProcessAddresses>::new();
    for ProcessTable { exchange, http } in tables {
        let has_port = exchange.rsplit_once(':').is_some_and(|(_, port)| port.parse().is_ok_and(|port: u16| port > 0));
        ensure!(has_port, "exchange: {exchange:?} is not HOST:PORT");
        ensure!(processes.iter().all(|other| other.exchange != exchange), "exchange: two processes have {exchange:?}");
        let http = parse_address(&http).map_err(|cause| anyhow!("http: {http:?}: {cause}"))?;
        processes.push(ProcessAddresses { exchange, http });
    }
    Ok(processes)
}

/// A file of that name in `folder` goes before a built-in pipeline.
fn read_pipeline(name: String, folder: &Path) -> anyhow::Result<Arc<Topology>> {
    let path = folder.join(&name);
    let name = if path.is_file() { path.display().to_string() } else { name };
    schemes::pipeline(&name).map_err(|faults| anyhow!("{}", faults.join("\n")))
}
