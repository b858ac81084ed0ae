//! The file that all processes of a cluster, and its feeders, share.

use crate::brokers::{Login, is_plain, plainly};
use crate::dssp::{Codecs, MAX_SHARDS, Settings, Topology};
use crate::formats::Context;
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
struct File {
    name: Option<String>,
    #[serde(default)]
    space: Space,
    pipeline: Option<String>,
    workers: Option<usize>,
    ttl: Option<String>,
    max_ahead: Option<String>,
    checkpoint_every: Option<String>,
    peer_timeout: Option<String>,
    replicas: Option<usize>,
    log_level: Option<LogLevel>,
    log_format: Option<LogFormat>,
    nats: toml::Table,
    process: Vec<Addresses>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Addresses {
    exchange: String,
    http: String,
}

pub(crate) struct Peer {
    /// Resolved at each try, since a peer's name may appear only once it runs.
    pub exchange: String,
    pub http: SocketAddr,
}

pub(crate) struct Config {
    /// It begins the names of the streams and subjects.
    pub name: String,
    pub login: Login,
    pub replicas: usize,
    pub processes: Vec<Peer>,
    /// In each process.
    pub workers: usize,
    pub topology: Arc<Topology>,
    pub codecs: Codecs,
    pub settings: Settings,
    pub context: Context,
    pub checkpoint_every: Duration,
    pub peer_timeout: Duration,
    pub log: LogOptions,
}

impl Config {
    /// Paths are taken from `folder`.
    pub fn new(table: toml::Table, folder: &Path) -> anyhow::Result<Config> {
        let file: File = table.try_into().map_err(plainly)?;
        if let Some(key) = file.nats.keys().find(|key| !Login::NATS_KEYS.contains(&key.as_str())) {
            bail!("nats: unknown key {key:?}{}", suggestion(key, Login::NATS_KEYS));
        }
        let mut login: Login = file.nats.try_into().map_err(plainly).context("nats")?;
        login.settle_in(folder).and(login.nats_servers()).context("nats")?;

        let (name, workers) = (file.name.unwrap_or("rangewatch".into()), file.workers.unwrap_or(1));
        ensure!(is_plain(&name), "name: expected up to 64 letters, digits, \"-\" and \"_\"");
        let hosts = workers.saturating_mul(file.process.len());
        ensure!((1..=MAX_SHARDS).contains(&hosts), "processes times workers must be 1 to {MAX_SHARDS}, not {hosts}");
        let mut processes = Vec::<Peer>::new();
        for Addresses { exchange, http } in file.process {
            let has_port =
                exchange.rsplit_once(':').is_some_and(|(_, port)| port.parse().is_ok_and(|port: u16| port > 0));
            ensure!(has_port, "exchange: {exchange:?} is not HOST:PORT");
            ensure!(
                processes.iter().all(|other| other.exchange != exchange),
                "exchange: two processes have {exchange:?}"
            );
            processes.push(Peer {
                exchange,
                http: parse_address(&http).map_err(|cause| anyhow!("http: {http:?}: {cause}"))?,
            });
        }

        let pipeline = file.pipeline.unwrap_or(DEFAULT_PIPELINE.into());
        let beside = Some(folder.join(&pipeline)).filter(|path| path.is_file());
        let topology = schemes::pipeline(&beside.map_or(pipeline, |path| path.display().to_string()));
        let topology = topology.map_err(|faults| anyhow!("{}", faults.join("\n")))?;
        let codecs = Codecs::new(&topology, schemes::CODECS).map_err(|stream| {
            anyhow!(
                "the pipeline {} cannot run on a cluster: its stream {stream:?} stays within one process",
                topology.name()
            )
        })?;

        let duration = |key: &str, text: Option<String>, usual: &str| match text.as_deref().unwrap_or(usual) {
            "off" => Ok(None),
            text => parse_duration(text).map(Some).map_err(|cause| anyhow!("{key}: {cause}")),
        };
        let (space, ttl) = (file.space, duration("ttl", file.ttl, "off")?.map(Into::into));
        let settings = Settings { space, ttl, is_input_split: true, ..Settings::default() };
        topology.check(&settings).map_err(anyhow::Error::msg)?;
        let max_ahead = duration("max_ahead", file.max_ahead, "10m")?;
        let context = Context { max_ahead, ..Context::new(Some(space), topology.abilities()) };
        Ok(Config {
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

    /// The settings that the events depend on. A replay must have the same, so they are stored as this text.
    pub(super) fn semantics(&self) -> String {
        let space = if self.settings.space == Space::Geo { "geo" } else { "plane" };
        let spans = [self.settings.ttl, self.context.max_ahead.map(Into::into)];
        let [ttl, max_ahead] =
            spans.map(|span| span.map_or("off".into(), |span| format!("{}s", span.micros() as f64 / 1e6)));
        format!("space {space}, ttl {ttl}, max_ahead {max_ahead}")
    }
}
