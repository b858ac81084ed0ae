//! The pipeline on several machines. `docs/cluster.md` describes it for its users.
//!
//! Work goes in *rounds*. The first process's pacer names a range of input messages, and each worker fetches
//! and decodes a part of it. They exchange the rows by object, run the PEs, exchange the events by query, and
//! publish them. Events depend on nothing but the input, so a replay can tell which are out already.

mod checkpoints;
mod config;
mod errands;
mod feeder;
mod pacer;
mod peers;
mod publisher;
mod shares;
mod streams;
mod worker;

pub(crate) use config::Config;
pub(crate) use feeder::Feeder;
pub(crate) use streams::Streams;

use crate::process::{say, stop_signal};
use crate::server::serve_metrics;
use anyhow::{Context, anyhow};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::{thread, time::Duration};
use timely::{CommunicationConfig, communication::Hooks};
use tokio_util::sync::CancellationToken;

/// How long a process that is told to stop waits for the last checkpoint.
const GRACE: Duration = Duration::from_secs(30);
/// For each link. By default timely keeps as many as a burst has ever needed.
const SPARE_BUFFERS: usize = 2;
const RESTART: &str = "start all processes again, and they go on from the last checkpoint";

/// What the workers of a process share.
struct Process {
    config: Config,
    streams: Streams,
    runtime: tokio::runtime::Handle,
    stopping: CancellationToken,
    /// The workers have loaded their checkpoint.
    is_ready: AtomicBool,
    outcome: flume::Sender<anyhow::Result<()>>,
}

/// Runs one process, until the cluster is stopped or fails.
pub(crate) fn run(config: Config, index: usize) -> anyhow::Result<()> {
    let (started, http) = (Arc::new(OnceLock::<Arc<Process>>::new()), config.processes[index].http);
    let watched = started.clone();
    let health = move || match watched.get().filter(|process| process.is_ready.load(Ordering::Relaxed)) {
        None => Err("starting"),
        Some(process) if !process.streams.is_up() => Err("NATS is out of reach"),
        Some(_) => Ok(()),
    };
    let (_, runtime) = serve_metrics(http, health).with_context(|| format!("cannot listen on {http}"))?;
    let outcome = runtime.block_on(async {
        let mut signal = std::pin::pin!(stop_signal()?);
        let streams = tokio::select! {
            streams = streams::persist("reach NATS", || Streams::open(&config)) => streams,
            () = &mut signal => return Ok(()),
        };
        let ((outcome, ended), stopping) = (flume::unbounded(), CancellationToken::new());
        let runtime = runtime.handle().clone();
        let process = Arc::new(Process { config, streams, runtime, stopping, is_ready: false.into(), outcome });
        start_workers(started.get_or_init(|| process.clone()), index)?;
        let impatience = async {
            signal.await;
            process.stopping.cancel();
            if process.is_ready.load(Ordering::Relaxed) {
                tokio::time::sleep(GRACE).await;
                anyhow::bail!("stopped without a last checkpoint; nothing is lost: {RESTART}");
            }
            Ok(())
        };
        tokio::select! {
            ended = ended.recv_async() => ended?,
            given_up = impatience => given_up,
        }
    });
    runtime.shutdown_background();
    outcome
}

fn start_workers(process: &Arc<Process>, index: usize) -> anyhow::Result<()> {
    // Timely tells of a broken link by a panic on one of its threads.
    let (outcome, usual) = (process.outcome.clone(), std::panic::take_hook());
    std::panic::set_hook(Box::new(move |panic| {
        let error = match panic.payload_as_str().and_then(|text| text.strip_prefix("timely communication error: ")) {
            Some(cause) => anyhow!("another process of the cluster is gone ({cause}); {RESTART}"),
            None => {
                usual(panic);
                anyhow!("internal error; {RESTART}")
            }
        };
        fail(&outcome, error)
    }));
    let (process, config) = (process.clone(), &process.config);
    let addresses: Vec<String> = config.processes.iter().map(|peer| peer.exchange.clone()).collect();
    let own = addresses[index].clone();
    say(format_args!("note: process {index} of {} is meeting the others at {own}", addresses.len()));
    let communication = CommunicationConfig::Cluster {
        threads: config.workers,
        process: index,
        addresses,
        report: false,
        zerocopy: false,
    };
    thread::Builder::new().name("cluster".into()).spawn(move || {
        let (outcome, mut hooks) = (process.outcome.clone(), Hooks::default());
        hooks.refill.limit = Some(SPARE_BUFFERS);
        let work = move |worker: &mut timely::worker::Worker| worker::run(worker, &process);
        let start = |(links, guards)| timely::execute::execute_from(links, guards, Default::default(), work);
        // Dropping the guards waits for the workers, and for their links to close.
        let ran = communication.try_build_with(hooks).and_then(start).map(drop);
        outcome.send(ran.map_err(|cause| anyhow!("{own}: {cause}")))
    })?;
    Ok(())
}

/// Has the process end. The thread must not unwind, or its peers would take its lanes for finished.
fn fail(outcome: &flume::Sender<anyhow::Result<()>>, error: anyhow::Error) -> ! {
    let _ = outcome.send(Err(error));
    loop {
        thread::park();
    }
}
