//! Starts a server, runs it until it is told to stop, and shuts it down in order.

use super::access::{AccessControl, Certificate};
use super::connectors::{self, ConnectorConfig, TenantWebhooks};
use super::core::{CoreExit, CoreSetup, Cores, Origin};
use super::declared::apply_query_files;
use super::ingest::IngestSettings;
use super::limits::ConnectionLimit;
use super::options::ServerOptions;
use super::protocol::{SessionSettings, serve_session};
use super::tenants::Tenants;
use super::{http, listeners, state::Server};
use crate::dssp::Role;
use crate::model::{Block, Time};
use crate::process::{hangups, runtime, stop_signal};
use crate::telemetry;
use anyhow::Context;
use futures_util::{Stream, StreamExt};
use std::io::{self, Write};
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};
use std::{net::SocketAddr, pin::pin, sync::Arc};
use tokio::{sync::Semaphore, time::timeout};
use tokio_util::{sync::CancellationToken, task::TaskTracker};
use tracing::Instrument;

/// How long a stopping server waits for requests that are under way, and then for its subscribers.
const SHUTDOWN_GRACE: Duration = Duration::from_secs(5);

const DEFAULT_DEVICE_PORT: u16 = 7452;

/// Everything that a server is started with.
pub(crate) struct ServerSetup {
    pub options: ServerOptions,
    pub core: CoreSetup,
    pub ingest: IngestSettings,
    /// These are registered before any client is let in.
    pub queries: Vec<Block>,
    pub connectors: Vec<ConnectorConfig>,
    pub simulation: Option<Simulation>,
}

/// Made-up traffic, for `--demo`.
pub(crate) struct Simulation {
    /// Both ends of each street, for the map.
    pub streets: Vec<[[f64; 2]; 2]>,
    pub interval: Duration,
    /// Gives the reports of the next interval.
    pub advance: Box<dyn FnMut() -> Block + Send>,
}

/// Serves until SIGTERM or Ctrl-C.
pub(crate) fn serve(setup: ServerSetup) -> anyhow::Result<()> {
    let ServerSetup { mut options, core: setup, ingest, queries, connectors, simulation } = setup;
    if setup.topology.has(Role::Devices) {
        let port = if options.tcp.port() == 0 { 0 } else { DEFAULT_DEVICE_PORT };
        options.devices.get_or_insert(SocketAddr::new(options.tcp.ip(), port));
    } else if options.devices.is_some() {
        anyhow::bail!("--devices needs a pipeline with devices, such as spqi; {} has none", setup.topology.name());
    }
    let access_control = AccessControl::new(&options)?;
    let certificate = Certificate::new(&options)?;
    let metrics = telemetry::install()?;
    // The usual limit of 1,024 files is below the connections allowed. If it cannot rise, `accept` says so.
    let _ = rlimit::increase_nofile_limit(u64::from(options.max_connections) + 256);
    let runtime = runtime(setup.workers.div_ceil(2))?;
    // A signal that comes during a long recovery must not end the process either.
    let hangups = runtime.block_on(async { hangups() })?;
    if setup.data.is_none() {
        tracing::info!("state is kept in memory only, and is lost when the server stops; --data DIR keeps it");
    }
    let (workers, is_durable) = (setup.workers, setup.data.is_some());
    let (cores, core_exit) = Cores::start(setup)?;
    let tenants = Tenants::new(cores);
    // An open server would put the reports of every tenant's devices into the default one.
    anyhow::ensure!(
        options.token_file.is_some() || !tenants.need_tokens(),
        "the folder of --data has tenants or their tokens, so it needs --token-file"
    );
    let server = Arc::new(Server {
        started: Time::now(),
        streets: simulation.as_ref().map(|simulation| simulation.streets.clone()).unwrap_or_default(),
        tenants,
        ingest,
        access_control,
        certificate,
        metrics,
        connections: ConnectionLimit::new(options.max_connections.into()),
        snapshots: Default::default(),
        decoders: Semaphore::new(workers),
        options,
        draining: CancellationToken::new(),
        stopped: CancellationToken::new(),
        producers: TaskTracker::new(),
        tasks: TaskTracker::new(),
    });
    let outcome = runtime.block_on(async {
        let stop_signal = stop_signal()?;
        let sources = connectors::start(&server, connectors).await?;
        let routes = http::routes(&server, TenantWebhooks::start(&server)?);
        server.tenants.cores.history.iter().for_each(|history| history.note_sinks_started());
        apply_query_files(&server.tenants.default.core, queries, is_durable).await?;
        announce(&listeners::bind_all(&server, routes).await?, &server.options);
        for source in sources {
            server.producers.spawn(source);
        }
        start_tasks(&server, simulation);
        tokio::spawn(reload_keys(server.clone(), hangups));
        tokio::select! {
            () = stop_signal => shut_down(&server, &core_exit).await,
            outcome = core_exit.recv_async() => outcome.context("the server has lost its engine")?,
        }
    });
    // A read of stdin cannot be cancelled, so the runtime is not waited for.
    runtime.shutdown_background();
    outcome
}

/// Prints the ready line on stdout, and logs where the map is.
fn announce(addresses: &[(&str, String)], options: &ServerOptions) {
    let mut fields = String::new();
    for (name, address) in addresses {
        fields += &format!(",\"{name}\":{}", serde_json::Value::from(address.as_str()));
    }
    let _ = writeln!(io::stdout(), "{{\"ready\":true{fields}}}");
    if let Some((_, address)) = addresses.iter().find(|(name, _)| *name == "http") {
        let scheme = if options.tls_cert.is_some() { "https" } else { "http" };
        tracing::info!("the live map is at {scheme}://{address}/");
    }
}

/// Starts the terminal and the simulation, and the upkeep.
fn start_tasks(server: &Arc<Server>, simulation: Option<Simulation>) {
    if server.options.stdin {
        let terminal = tokio::io::join(tokio::io::stdin(), tokio::io::stdout());
        let session = serve_session(terminal, SessionSettings::for_terminal(server));
        server.tasks.spawn(session.instrument(tracing::error_span!("connection", protocol = "stdin")));
    }
    tokio::spawn(keep_up(server.clone()));

    if let Some(simulation) = simulation {
        server.producers.spawn(simulate(server.clone(), simulation));
    }
}

/// Stops taking records, commits those that were taken, and then lets the subscribers have the last events.
async fn shut_down(server: &Server, core_exit: &CoreExit) -> anyhow::Result<()> {
    tracing::info!("the server is stopping");
    server.draining.cancel();
    server.tenants.cores.is_draining.store(true, Ordering::Relaxed);
    server.producers.close();
    let _ = timeout(SHUTDOWN_GRACE, server.producers.wait()).await;
    let stop_core = async {
        // If a thread fails meanwhile, some core may never close.
        tokio::select! {
            () = server.tenants.cores.stop() => core_exit.recv_async().await?,
            outcome = core_exit.recv_async() => outcome?,
        }
    };
    let outcome = stop_core.await.context("records that were not acknowledged may be lost");
    server.stopped.cancel();
    server.tasks.close();
    let _ = timeout(SHUTDOWN_GRACE, server.tasks.wait()).await;
    outcome
}

async fn simulate(server: Arc<Server>, mut simulation: Simulation) {
    let mut interval = tokio::time::interval(simulation.interval);
    while server.draining.run_until_cancelled(interval.tick()).await.is_some() {
        // While the disk is full these reports are lost, as those of real vehicles would be.
        let _ =
            server.tenants.default.core.submit(vec![(simulation.advance)()], Instant::now(), Origin::default()).await;
    }
}

async fn reload_keys(server: Arc<Server>, hangups: impl Stream<Item = ()>) {
    let mut hangups = pin!(hangups);
    while hangups.next().await.is_some() {
        let mut faults = server.access_control.reload(&server.options);
        faults.extend(server.certificate.reload(&server.options).err());
        if faults.is_empty() {
            tracing::info!("read the tokens, secrets and certificates again");
        }
        for fault in faults {
            tracing::error!("{fault:#}; what it held before stays in use");
        }
    }
}

async fn keep_up(server: Arc<Server>) {
    let mut every_second = tokio::time::interval(Duration::from_secs(1));
    loop {
        every_second.tick().await;
        server.metrics.run_upkeep();
        server.tenants.cores.share_out_retention();
    }
}
