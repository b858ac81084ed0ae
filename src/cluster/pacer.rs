//! Decides what each round takes, and when to checkpoint and stop. It runs in the first process.

use super::Process;
use super::checkpoints::Manifest;
use super::streams::persist;
use crate::telemetry::{CHECKPOINTS, CLUSTER_BACKLOG};
use anyhow::ensure;
use serde::{Deserialize, Serialize};
use std::time::{Duration, Instant};

/// Fetching, working and publishing overlap. No more rounds than this are under way, which bounds the memory.
const ROUNDS_IN_FLIGHT: usize = 3;
/// What a worker fetches in one round, at most.
const ROUND_BYTES: u64 = 2 << 20;
const ROUND_MESSAGES: u64 = 256;
/// How often an idle cluster looks for new records.
const POLL: Duration = Duration::from_millis(5);

/// Each but the last begins a round.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum Order {
    Restore(Manifest),
    /// With the name of a checkpoint, that is taken at the first chance: when a message ends its step.
    Take {
        sequences: std::ops::Range<u64>,
        checkpoint: Option<String>,
    },
    Stop,
}

/// Tells `order` what to do. `finished` has an item for each round that all workers have published.
pub(super) async fn run(
    process: &Process,
    order: impl Fn(Order),
    finished: flume::Receiver<Option<Manifest>>,
) -> anyhow::Result<()> {
    let (Process { config, streams, stopping, .. }, manifest) = (process, starting_point(process).await?);
    let hosts = (config.processes.len() * config.workers) as u64;
    let (mut saved, mut next) = (manifest.sequence, manifest.sequence + 1);
    order(Order::Restore(manifest));
    let (mut in_flight, mut last_checkpoint, mut is_last) = (1, Instant::now(), false);
    // While a checkpoint is being taken: where it begins in its stream.
    let mut saving = None;
    loop {
        while in_flight >= ROUNDS_IN_FLIGHT || in_flight > 0 && is_last || !finished.is_empty() {
            in_flight -= 1;
            if let Some(manifest) = finished.recv_async().await? {
                streams.commit(&manifest, saving.take().unwrap_or(0)).await;
                CHECKPOINTS.add_to("written", 1);
                (saved, last_checkpoint) = (manifest.sequence, Instant::now());
            }
        }
        if is_last {
            order(Order::Stop);
            return Ok(());
        }
        let state = persist("reach NATS", || async { Ok(streams.records.get_info().await?.state) }).await;
        ensure!(
            next <= state.last_sequence + 1,
            "the stream {}-records ends at message {}, but {} have been applied; it is not the same stream any more",
            config.name,
            state.last_sequence,
            next - 1
        );
        is_last = stopping.is_cancelled();
        let waiting = state.last_sequence + 1 - next;
        CLUSTER_BACKLOG.set(waiting as f64);
        let each = (ROUND_BYTES * state.messages).checked_div(state.bytes).unwrap_or(1).clamp(1, ROUND_MESSAGES);
        let sequences = next..next + if is_last { 0 } else { waiting.min(each * hosts) };
        let is_due = is_last || last_checkpoint.elapsed() >= config.checkpoint_every;
        let mut checkpoint = None;
        if is_due && saving.is_none() && saved + 1 < sequences.end {
            (saving, checkpoint) =
                (Some(streams.end_of_checkpoints().await), Some(format!("{:016x}", fastrand::u64(..))));
        }
        if sequences.is_empty() && checkpoint.is_none() {
            tokio::time::sleep(POLL).await;
        } else {
            (next, in_flight) = (sequences.end, in_flight + 1);
            order(Order::Take { sequences, checkpoint });
        }
    }
}

/// The last checkpoint. A new cluster stores an empty one, which fixes where its steps are counted from.
async fn starting_point(Process { config, streams, .. }: &Process) -> anyhow::Result<Manifest> {
    let (name, semantics) = (&config.name, config.semantics());
    if let Some(manifest) = streams.manifest().await? {
        ensure!(
            manifest.semantics == semantics,
            "the cluster {name} began with {}, and cannot go on with {semantics}; give the former, or another name",
            manifest.semantics
        );
        return Ok(manifest);
    }
    ensure!(
        streams.events.cached_info().state.messages == 0,
        "the stream {name}-events holds events, but {name}-checkpoints has no checkpoint; delete the former, or give another name"
    );
    let manifest = Manifest::empty(semantics, streams.records.cached_info().state.first_sequence.saturating_sub(1));
    streams.commit(&manifest, 0).await;
    Ok(manifest)
}
