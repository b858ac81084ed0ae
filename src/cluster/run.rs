//! Starts one process of a cluster, and waits for its end.

use super::retry::retry_forever;
use super::state::{ProcessState, RESTART_ADVICE};
use super::{Config, Streams, meeting, stalls, worker};
use crate::process::stop_signal;
use crate::server::serve_metrics;
use crate::telemetry::CLUSTER_STALLED;
use anyhow::{Context, anyhow};
use std::sync::atomic::Ordering;
use std::sync::{Arc, OnceLock};
use std::{thread, time::Duration};
use timely::communication::allocator::zero_copy::initialize::initialize_networking_from_sockets;
use timely::communication::{Hooks, allocator::AllocatorBuilder, allocator::ProcessBuilder};
use tokio_util::sync::CancellationToken;

/// How long a process that is told to stop waits for the last checkpoint.
const SHUTDOWN_GRACE: Duration = Duration::from_secs(30);
/// The idle buffers that each link keeps. By default timely keeps as many as a burst has ever needed.
const SPARE_BUFFERS: usize = 2;

/// A process that has waited this long for one thing counts as unhealthy.
const STALL: Duration = Duration::from_secs(10);

/// Runs one process, until the cluster is stopped or fails.
pub(crate) fn run(config: Config, index: usize) -> anyhow::Result<()> {
    let http = config.processes[index].http;
    let started = Arc::new(OnceLock::<Arc<ProcessState>>::new());
    let watched = started.clone();
    let health = move || match watched.get().filter(|process| process.is_ready.load(Ordering::Relaxed)) {
        None => Err("starting"),
        Some(process) if !process.streams.nats.is_up() => Err("NATS is out of reach"),
        Some(_) if stalls::longest_wait() > STALL => Err("no progress"),
        Some(_) => Ok(()),
    };
    let (_, runtime) = serve_metrics(http, health).with_context(|| format!("cannot listen on {http}"))?;
    runtime.spawn(async {
        loop {
            CLUSTER_STALLED.set(stalls::longest_wait().as_secs() as f64);
            tokio::time::sleep(Duration::from_millis(250)).await;
        }
    });
    let outcome = runtime.block_on(async {
        let mut signal = std::pin::pin!(stop_signal()?);
        let streams = tokio::select! {
            streams = retry_forever("reach NATS", || Streams::open(&config)) => streams,
            () = &mut signal => return Ok(()),
        };
        let (exit, exited) = flume::unbounded();
        let process = Arc::new(ProcessState {
            config,
            streams,
            runtime: runtime.handle().clone(),
            stopping: CancellationToken::new(),
            is_ready: false.into(),
            exit,
        });
        started.get_or_init(|| process.clone());
        fail_on_panic(process.clone());
        start_workers(process.clone(), index)?;
        let shutdown_deadline = async {
            signal.await;
            process.stopping.cancel();
            if process.is_ready.load(Ordering::Relaxed) {
                tokio::time::sleep(SHUTDOWN_GRACE).await;
                anyhow::bail!("stopped without a last checkpoint; nothing is lost: {RESTART_ADVICE}");
            }
            Ok(())
        };
        tokio::select! {
            outcome = exited.recv_async() => outcome?,
            outcome = shutdown_deadline => outcome,
        }
    });
    runtime.shutdown_background();
    outcome
}

/// Timely tells of a broken link by a panic on one of its threads, which this turns into an ordinary error.
fn fail_on_panic(process: Arc<ProcessState>) {
    let default_hook = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        let error = match panic.payload_as_str().and_then(|text| text.strip_prefix("timely communication error: ")) {
            Some(cause) => anyhow!("another process of the cluster is gone ({cause}); {RESTART_ADVICE}"),
            None => {
                default_hook(panic);
                anyhow!("internal error; {RESTART_ADVICE}")
            }
        };
        process.fail(error)
    }));
}

fn start_workers(process: Arc<ProcessState>, index: usize) -> anyhow::Result<()> {
    let addresses: Vec<String> = process.config.processes.iter().map(|peer| peer.exchange.clone()).collect();
    tracing::info!("process {index} of {} is meeting the others at {}", addresses.len(), addresses[index]);
    thread::Builder::new().name("cluster".into()).spawn(move || {
        let exit = process.exit.clone();
        exit.send(run_workers(process, &addresses, index))
    })?;
    Ok(())
}

fn run_workers(process: Arc<ProcessState>, addresses: &[String], index: usize) -> anyhow::Result<()> {
    let waiting = stalls::Waiting::begin();
    let sockets = meeting::meet(addresses, index)?;
    drop(waiting);
    let (mut hooks, threads) = (Hooks::default(), process.config.workers);
    hooks.refill.limit = Some(SPARE_BUFFERS);
    let within_process = ProcessBuilder::new_typed_vector(threads, hooks.refill.clone(), hooks.spill.clone());
    let (links, guards) = initialize_networking_from_sockets(within_process, sockets, index, threads, hooks)?;
    let links = links.into_iter().map(AllocatorBuilder::Tcp).collect();
    let work = move |timely: &mut timely::worker::Worker| worker::run(timely, &process);
    // Dropping the guards waits for the workers, and for their links to close.
    timely::execute::execute_from(links, Box::new(guards), Default::default(), work)
        .map(drop)
        .map_err(anyhow::Error::msg)
}
