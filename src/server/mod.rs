//! `rangewatch serve`: the engine behind sockets and HTTP. `docs/server.md` describes it for its users.

mod access;
mod connectors;
mod core;
mod devices;
mod feed;
mod http;
mod listen;
mod options;
mod session;
mod steps;
mod subscription;
mod udp;
mod wire;

pub(crate) use self::core::{Clock, CoreSetup};
pub(crate) use connectors::Connector;
pub(crate) use devices::{ClientFrame, ServerFrame, framed};
pub(crate) use options::{ServerOptions, parse_address, parse_size};

use self::core::{Core, Ending};
use crate::dssp::{Role, Window};
use crate::formats::{Context, InputOptions};
use crate::model::{Block, Time};
use crate::process::{runtime, say, stop_signal};
use crate::telemetry;
use access::{Access, Gate};
use anyhow::Context as _;
use listen::{Listener, Protocol};
use metrics_exporter_prometheus::PrometheusHandle;
use std::io::{self, Write};
use std::{net::SocketAddr, path::Path, sync::Arc, sync::atomic::AtomicUsize, time::Duration, time::Instant};
use subscription::Cursors;
use tokio::{sync::Semaphore, time::timeout};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

/// How long a stopping server waits for requests that are under way, and then for its subscribers.
const GRACE: Duration = Duration::from_secs(5);

const DEVICE_PORT: u16 = 7452;

/// How records are read and cut into steps.
#[derive(Clone)]
pub(crate) struct Intake {
    pub options: InputOptions,
    pub context: Context,
    pub reorder: Option<Window>,
    pub linger: Option<Duration>,
}

/// What feeds a server and listens to it, besides its clients.
pub(crate) struct Attachments {
    /// Registered before anyone is let in.
    pub queries: Vec<Block>,
    pub connectors: Vec<Connector>,
    pub simulation: Option<Simulation>,
}

/// Made-up traffic.
pub(crate) struct Simulation {
    /// For the map: both ends of each.
    pub streets: Vec<[[f64; 2]; 2]>,
    pub interval: Duration,
    /// Gives the reports of the next interval.
    pub advance: Box<dyn FnMut() -> Block + Send>,
}

/// What every connection shares.
struct Server {
    started: Time,
    streets: Vec<[[f64; 2]; 2]>,
    core: Arc<Core>,
    intake: Intake,
    options: ServerOptions,
    gate: Gate,
    metrics: PrometheusHandle,
    cursors: Cursors,
    connections: Arc<Semaphore>,
    /// The bytes in all connections' open steps.
    held: Arc<AtomicUsize>,
    /// A server stops in two stages: it takes no more records, and once those it has are published, it ends.
    draining: CancellationToken,
    ending: CancellationToken,
    /// Those that may still submit records, and all connections.
    feeders: TaskTracker,
    tasks: TaskTracker,
}

/// Serves until SIGTERM or Ctrl-C.
pub(crate) fn serve(
    mut options: ServerOptions,
    setup: CoreSetup,
    intake: Intake,
    attachments: Attachments,
) -> anyhow::Result<()> {
    if setup.topology.has(Role::Devices) {
        options
            .devices
            .get_or_insert(SocketAddr::new(options.tcp.ip(), if options.tcp.port() == 0 { 0 } else { DEVICE_PORT }));
    } else if options.devices.is_some() {
        anyhow::bail!("--devices needs a pipeline with devices, such as spqi; {} has none", setup.topology.name());
    }
    let (gate, metrics) = (Gate::new(&options)?, telemetry::install()?);
    // The usual limit of 1,024 files is below the connections allowed. If it cannot rise, `accept` says so.
    let _ = rlimit::increase_nofile_limit(u64::from(options.max_connections) + 256);
    let runtime = runtime(setup.workers)?;
    if setup.data.is_none() {
        say("note: state is kept in memory only, and is lost when the server stops; --data DIR keeps it");
    }
    let data = setup.data.clone();
    let (core, ending) = Core::start(setup)?;
    let server = Arc::new(Server {
        started: Time::now(),
        streets: attachments.simulation.iter().flat_map(|simulation| simulation.streets.clone()).collect(),
        core,
        intake,
        gate,
        metrics,
        cursors: Cursors::default(),
        connections: Arc::new(Semaphore::new(options.max_connections.into())),
        held: Arc::default(),
        options,
        draining: CancellationToken::new(),
        ending: CancellationToken::new(),
        feeders: TaskTracker::new(),
        tasks: TaskTracker::new(),
    });
    let outcome = runtime.block_on(server.run(attachments, data.as_deref(), ending));
    // A read of stdin cannot be cancelled, so the runtime is not waited for.
    runtime.shutdown_background();
    outcome
}

impl Server {
    async fn run(
        self: Arc<Server>,
        attachments: Attachments,
        data: Option<&Path>,
        ending: Ending,
    ) -> anyhow::Result<()> {
        let (Attachments { queries, connectors, simulation }, stop_signal) = (attachments, stop_signal()?);
        connectors::start_outlets(&self, &connectors, data)?;
        self.core.submit(queries, Instant::now()).await?;
        self.core.sync().await?;
        let field = |(name, address)| format!(",\"{name}\":{}", serde_json::Value::String(address));
        let bound = self.listen().await?;
        let addresses: String = bound.iter().cloned().map(field).collect();
        let _ = writeln!(io::stdout(), "{{\"ready\":true{addresses}}}");
        if let Some((_, address)) = bound.iter().find(|(name, _)| *name == "http") {
            let scheme = if self.options.tls_cert.is_some() { "https" } else { "http" };
            say(format_args!("note: the live map is at {scheme}://{address}/"));
        }
        if self.options.stdin {
            let terminal = tokio::io::join(tokio::io::stdin(), tokio::io::stdout());
            self.tasks.spawn(session::over_stream(self.clone(), terminal, Access::Full, Duration::MAX));
        }
        tokio::spawn(self.clone().keep_up());
        connectors::start_inlets(&self, &connectors);
        if let Some(simulation) = simulation {
            self.feeders.spawn(self.clone().simulate(simulation));
        }

        tokio::select! {
            () = stop_signal => {}
            ended = ending.recv_async() => return ended.context("the server has lost its engine")?,
        }
        self.draining.cancel();
        self.feeders.close();
        let _ = timeout(GRACE, self.feeders.wait()).await;
        let stopped = async {
            self.core.stop().await?;
            self.core.unless_failing(async { ending.recv_async().await.ok() }).await?
        };
        let outcome = stopped.await.context("records that were not acknowledged may be lost");
        self.ending.cancel();
        self.tasks.close();
        let _ = timeout(GRACE, self.tasks.wait()).await;
        outcome
    }

    /// Binds everything, and gives the addresses that it got.
    async fn listen(self: &Arc<Server>) -> anyhow::Result<Vec<(&'static str, String)>> {
        let (options, tls) = (&self.options, listen::tls(&self.options)?);
        let mut bound = Vec::new();
        let always =
            [("tcp", options.tcp, Protocol::Records), ("http", options.http, Protocol::Http(http::routes(self)))];
        for (name, address, protocol) in
            always.into_iter().chain(options.devices.map(|address| ("devices", address, Protocol::Devices)))
        {
            let listener =
                Listener::tcp(address, tls.clone()).with_context(|| format!("cannot listen on --{name} {address}"))?;
            bound.push((name, listener.address()));
            tokio::spawn(listener.accept_all(self.clone(), protocol));
        }
        if let Some(address) = options.udp {
            let socket = udp::bind(address).await.with_context(|| format!("cannot listen on --udp {address}"))?;
            bound.push(("udp", socket.local_addr()?.to_string()));
            self.feeders.spawn(udp::receive(self.clone(), socket));
        }
        if let Some(path) = &options.unix {
            let listener =
                Listener::unix(path).with_context(|| format!("cannot listen on --unix {}", path.display()))?;
            bound.push(("unix", listener.address()));
            tokio::spawn(listener.accept_all(self.clone(), Protocol::Records));
        }
        Ok(bound)
    }

    /// For a new connection or request.
    fn steps(&self) -> steps::Steps {
        steps::Steps::new(self.intake.reorder, self.options.max_step as usize, self.held.clone())
    }

    async fn simulate(self: Arc<Server>, mut simulation: Simulation) {
        let mut interval = tokio::time::interval(simulation.interval);
        while self.draining.run_until_cancelled(interval.tick()).await.is_some() {
            // While the disk is full the town goes unheard, as a real one would.
            let _ = self.core.submit(vec![(simulation.advance)()], Instant::now()).await;
        }
    }

    async fn keep_up(self: Arc<Server>) {
        let mut second = tokio::time::interval(Duration::from_secs(1));
        loop {
            second.tick().await;
            self.metrics.run_upkeep();
            telemetry::SUBSCRIBER_LAG.set(self.cursors.greatest_lag(*self.core.published.borrow()) as f64);
        }
    }
}

/// Serves only `/metrics` and `/healthz`, for as long as the result is kept. For commands other than `serve`.
pub(crate) fn serve_metrics(
    address: SocketAddr,
    health: impl Fn() -> Result<(), &'static str> + Clone + Send + Sync + 'static,
) -> anyhow::Result<(SocketAddr, tokio::runtime::Runtime)> {
    let (runtime, metrics) = (runtime(1)?, telemetry::install()?);
    let listener = runtime.block_on(tokio::net::TcpListener::bind(address))?;
    let address = listener.local_addr()?;
    runtime.spawn(axum::serve(listener, http::metrics_only(metrics, health, address.ip().is_loopback())).into_future());
    Ok((address, runtime))
}
