//! Starts a server, runs it until it is told to stop, and shuts it down in order.

use super::access::{AccessControl, Certificate};
use super::connectors::{ConnectorConfig, TenantWebhooks};
use super::core::{CoreExit, CoreSetup, Cores, Origin};
use super::duties::Duties;
use super::group::{Departure, GroupOptions, Member};
use super::ingest::IngestSettings;
use super::lease::Lease;
use super::limits::ConnectionLimit;
use super::listeners::Sockets;
use super::options::ServerOptions;
use super::protocol::{SessionSettings, serve_session};
use super::tenants::Tenants;
use super::{http, state::Server};
use crate::dssp::Role;
use crate::model::{Block, Time};
use crate::process::{hangups, runtime, stop_signal};
use crate::telemetry;
use anyhow::Context;
use futures_util::future::{BoxFuture, Shared};
use futures_util::{FutureExt, Stream, StreamExt};
use metrics_exporter_prometheus::PrometheusHandle;
use std::io::{self, Write};
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};
use std::{mem, net::SocketAddr, pin::pin, sync::Arc};
use tokio::{sync::Semaphore, time::timeout};
use tokio_util::{sync::CancellationToken, task::TaskTracker};
use tracing::Instrument;

/// How long a stopping server waits for requests that are under way, and then for its subscribers.
const SHUTDOWN_GRACE: Duration = Duration::from_secs(5);

const FIRST_REQUEST_TIME: Duration = Duration::from_millis(200);

const DEFAULT_DEVICE_PORT: u16 = 7452;

/// Everything that a server is started with.
pub(crate) struct ServerSetup {
    pub options: ServerOptions,
    pub group: GroupOptions,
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

/// What lasts while a member of a group starts anew from its folder. Its clients find the same sockets all along.
struct Process {
    metrics: PrometheusHandle,
    /// Neither is there before the first recovery has ended. Until then clients are refused, and SIGTERM kills.
    sockets: Option<Sockets>,
    stop_signal: Option<Shared<BoxFuture<'static, ()>>>,
    is_announced: bool,
}

/// Serves until SIGTERM or Ctrl-C.
pub(crate) fn serve(mut setup: ServerSetup) -> anyhow::Result<()> {
    let (options, topology) = (&mut setup.options, &setup.core.topology);
    if topology.has(Role::Devices) {
        anyhow::ensure!(!setup.core.is_in_group, "--replicate needs a pipeline without devices, such as dis");
        let port = if options.tcp.port() == 0 { 0 } else { DEFAULT_DEVICE_PORT };
        options.devices.get_or_insert(SocketAddr::new(options.tcp.ip(), port));
    } else if options.devices.is_some() {
        anyhow::bail!("--devices needs a pipeline with devices, such as spqi; {} has none", topology.name());
    }
    // The usual limit of 1,024 files is below the connections allowed. If it cannot rise, `accept` says so.
    let _ = rlimit::increase_nofile_limit(u64::from(options.max_connections) + 256);
    let mut process = Process { metrics: telemetry::install()?, sockets: None, stop_signal: None, is_announced: false };
    loop {
        // The group's log must be written and read on time, however busy the connections are.
        let runtime = runtime(setup.core.workers.div_ceil(2) + usize::from(setup.core.is_in_group))?;
        // A signal that comes during a long recovery must not end the process either.
        let hangups = runtime.block_on(async { hangups() })?;
        let (server, core_exit) = start(&setup, process.metrics.clone())?;
        runtime.spawn(reload_keys(server.clone(), hangups));
        let departure = runtime.block_on(process.run(&server, &core_exit, &mut setup));
        if !matches!(departure, Ok(Departure::StartsAnew)) {
            // A read of stdin cannot be cancelled, so the runtime is not waited for.
            runtime.shutdown_background();
            return departure.map(drop);
        }
        runtime.shutdown_timeout(SHUTDOWN_GRACE);
        server.tenants.cores.abandon();
    }
}

/// Loads what is stored.
fn start(setup: &ServerSetup, metrics: PrometheusHandle) -> anyhow::Result<(Arc<Server>, CoreExit)> {
    let options = setup.options.clone();
    let access_control = AccessControl::new(&options)?;
    let certificate = Certificate::new(&options)?;
    if setup.core.data.is_none() {
        tracing::info!("state is kept in memory only, and is lost when the server stops; --data DIR keeps it");
    }
    let (cores, core_exit) = Cores::start(setup.core.clone())?;
    let server = Server {
        started: Time::now(),
        streets: setup.simulation.as_ref().map(|simulation| simulation.streets.clone()).unwrap_or_default(),
        tenants: Tenants::new(cores),
        lease: Lease::new(setup.core.is_in_group),
        ingest: setup.ingest.clone(),
        access_control,
        certificate,
        metrics,
        connections: ConnectionLimit::new(options.max_connections.into()),
        snapshots: Default::default(),
        decoders: Semaphore::new(setup.core.workers),
        options,
        draining: CancellationToken::new(),
        stopped: CancellationToken::new(),
        producers: TaskTracker::new(),
        tasks: TaskTracker::new(),
    };
    server.check_tokens_guard_tenants()?;
    Ok((Arc::new(server), core_exit))
}

impl Process {
    async fn run(
        &mut self,
        server: &Arc<Server>,
        core_exit: &CoreExit,
        setup: &mut ServerSetup,
    ) -> anyhow::Result<Departure> {
        let stop = match &self.stop_signal {
            Some(stop) => stop.clone(),
            None => self.stop_signal.insert(stop_signal()?.boxed().shared()).clone(),
        };
        let sockets = match &mut self.sockets {
            Some(sockets) => &*sockets,
            none => none.insert(Sockets::bind(&server.options)?),
        };
        let webhooks = TenantWebhooks::new(server);
        let routes = http::routes(server, webhooks.clone());
        let queries = if setup.core.is_in_group { setup.queries.clone() } else { mem::take(&mut setup.queries) };
        let duties = Duties { server: server.clone(), connectors: setup.connectors.clone(), webhooks, queries };
        let (is_worth_asking, not_accepting) = (CancellationToken::new(), server.draining.child_token());
        if self.is_announced {
            is_worth_asking.cancel();
        }
        let mut member = if setup.core.is_in_group {
            let (server, options, is_worth_asking) = (server.clone(), setup.group.clone(), is_worth_asking.clone());
            tokio::spawn(
                Member { server, options, duties, sockets: sockets.of_clients()?, is_worth_asking }.take_part(),
            )
        } else {
            duties.start_webhooks()?;
            duties.start_others().await?;
            is_worth_asking.cancel();
            tokio::spawn(server.draining.clone().cancelled_owned().map(|()| Ok(Departure::Stopped)))
        };
        tokio::spawn(keep_up(server.clone()));

        let serve_clients = async {
            is_worth_asking.cancelled().await;
            sockets.accept_all(server, routes, &not_accepting)?;
            if !mem::replace(&mut self.is_announced, true) {
                announce(&sockets.addresses()?, &server.options);
            }
            start_tasks(server, setup.simulation.take());
            core_exit.recv_async().await.context("the server has lost its engine")?
        };
        let departure = tokio::select! {
            biased;
            outcome = serve_clients => return outcome.map(|()| Departure::Stopped),
            () = stop => {
                tracing::info!("the server is stopping");
                // New connections are refused from now on, so that their clients turn to another server.
                self.sockets = None;
                server.draining.cancel();
                server.tenants.cores.is_draining.store(true, Ordering::Relaxed);
                tokio::select! {
                    departure = member => departure??,
                    outcome = core_exit.recv_async() => return outcome?.map(|()| Departure::Stopped),
                }
            }
            departure = &mut member => departure??,
        };
        if departure == Departure::Stopped {
            return shut_down(server, core_exit).await.map(|()| departure);
        }
        let is_stopping = server.draining.is_cancelled();
        send_clients_away(server, &not_accepting).await;
        Ok(if is_stopping { Departure::Stopped } else { Departure::StartsAnew })
    }
}

/// New connections wait for the next start. Those that were just accepted get time for their request.
async fn send_clients_away(server: &Server, not_accepting: &CancellationToken) {
    not_accepting.cancel();
    server.tasks.close();
    let _ = timeout(FIRST_REQUEST_TIME, server.tasks.wait()).await;
    server.draining.cancel();
    server.stopped.cancel();
    let _ = timeout(5 * FIRST_REQUEST_TIME, server.tasks.wait()).await;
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

/// Starts the terminal and the simulation.
fn start_tasks(server: &Arc<Server>, simulation: Option<Simulation>) {
    if server.options.stdin {
        let terminal = tokio::io::join(tokio::io::stdin(), tokio::io::stdout());
        let session = serve_session(terminal, SessionSettings::for_terminal(server));
        server.tasks.spawn(session.instrument(tracing::error_span!("connection", protocol = "stdin")));
    }
    if let Some(simulation) = simulation {
        server.producers.spawn(simulate(server.clone(), simulation));
    }
}

/// Commits the records that were taken, and then lets the subscribers have the last events.
async fn shut_down(server: &Server, core_exit: &CoreExit) -> anyhow::Result<()> {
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
