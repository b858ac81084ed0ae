//! Decides what each round takes, and when to checkpoint and stop. It runs in the first process.

use super::checkpoints::Manifest;
use super::input_mark::InputMark;
use super::retry::retry_forever;
use super::state::{ProcessState, RESTART_ADVICE};
use crate::brokers::nanoseconds;
use crate::telemetry::{CHECKPOINTS, CLUSTER_BACKLOG};
use anyhow::ensure;
use async_nats::jetstream::stream;
use serde::{Deserialize, Serialize};
use std::ops::Range;
use std::time::{Duration, Instant};

/// Fetching, working and publishing overlap. No more rounds than this are under way, which bounds the memory.
const ROUNDS_IN_FLIGHT: usize = 3;
/// What a worker fetches in one round, at most.
const ROUND_BYTES: u64 = 2 << 20;
const ROUND_MESSAGES: u64 = 256;
/// How often an idle cluster looks for new records.
const POLL_INTERVAL: Duration = Duration::from_millis(5);

/// What the scheduler has all workers do. Every command but `Stop` begins a round.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum RoundCommand {
    Restore(Manifest),
    /// Applies these messages of records. A checkpoint with this id is taken as soon as a message ends its step.
    #[serde(rename = "Take")]
    Process {
        sequences: Range<u64>,
        checkpoint: Option<String>,
    },
    Stop,
}

struct Scheduler<'a> {
    process: &'a ProcessState,
    /// The sequence number of the first message that no round has taken.
    next: u64,
    rounds_in_flight: usize,
    /// The last message that the last checkpoint covers, and when that checkpoint was committed.
    saved: u64,
    saved_at: Instant,
    /// While a checkpoint is being taken, the place in its stream where it begins.
    checkpoint_start: Option<u64>,
    /// The end of the records when it last looked, and how many outages there had been before that.
    last_seen: Option<(InputMark, u64)>,
}

/// Gives its commands to `issue`. `finished` has an item for each round that all workers have published.
pub(super) async fn run(
    process: &ProcessState,
    issue: impl Fn(RoundCommand),
    finished: flume::Receiver<Option<Manifest>>,
) -> anyhow::Result<()> {
    let manifest = starting_point(process).await?;
    let mut scheduler = Scheduler {
        process,
        next: manifest.sequence + 1,
        rounds_in_flight: 1,
        saved: manifest.sequence,
        saved_at: Instant::now(),
        checkpoint_start: None,
        last_seen: None,
    };
    issue(RoundCommand::Restore(manifest));
    let mut is_stopping = false;
    while !is_stopping {
        while scheduler.rounds_in_flight >= ROUNDS_IN_FLIGHT || !finished.is_empty() {
            scheduler.finish_round(finished.recv_async().await?).await;
        }
        let records = scheduler.state_of_records().await?;
        is_stopping = process.stopping.is_cancelled();
        match scheduler.plan_round(&records, is_stopping).await {
            Some(command) => issue(command),
            None => tokio::time::sleep(POLL_INTERVAL).await,
        }
    }
    while scheduler.rounds_in_flight > 0 {
        scheduler.finish_round(finished.recv_async().await?).await;
    }
    issue(RoundCommand::Stop);
    Ok(())
}

impl Scheduler<'_> {
    async fn finish_round(&mut self, checkpoint: Option<Manifest>) {
        self.rounds_in_flight -= 1;
        if let Some(manifest) = checkpoint {
            self.process.streams.commit_checkpoint(&manifest, self.checkpoint_start.take().unwrap_or(0)).await;
            CHECKPOINTS.add_to("written", 1);
            tracing::debug!("wrote a checkpoint after message {}", manifest.sequence);
            self.saved = manifest.sequence;
            self.saved_at = Instant::now();
        }
    }

    async fn state_of_records(&mut self) -> anyhow::Result<stream::State> {
        let ProcessState { config, streams, .. } = self.process;
        let outages = streams.nats.outages();
        let stream::Info { state, created, .. } =
            retry_forever("reach NATS", || async { Ok(streams.records.get_info().await?) }).await;
        let mut is_same = created == streams.records.cached_info().created && self.next <= state.last_sequence + 1;
        // A restore takes a restart of NATS, so only after an outage is the message itself looked at.
        if let Some((mark, outages_before)) = self.last_seen
            && streams.nats.outages() != outages_before
        {
            is_same &= streams.has_same_input(mark).await;
        }
        ensure!(is_same, "the stream {}-records has been made anew or set back; {RESTART_ADVICE}", config.name);
        let time = Some(nanoseconds(state.last_timestamp));
        self.last_seen =
            Some((InputMark { created: nanoseconds(created), sequence: state.last_sequence, time }, outages));
        Ok(state)
    }

    /// Gives `None` if there is nothing to do. The round of a stopping cluster takes a checkpoint, and no records.
    async fn plan_round(&mut self, records: &stream::State, is_stopping: bool) -> Option<RoundCommand> {
        let ProcessState { config, streams, .. } = self.process;
        let backlog = records.last_sequence + 1 - self.next;
        CLUSTER_BACKLOG.set(backlog as f64);
        let per_worker =
            (ROUND_BYTES * records.messages).checked_div(records.bytes).unwrap_or(1).clamp(1, ROUND_MESSAGES);
        let count = if is_stopping { 0 } else { backlog.min(per_worker * config.hosts() as u64) };
        let sequences = self.next..self.next + count;

        let is_due = is_stopping || self.saved_at.elapsed() >= config.checkpoint_every;
        let has_unsaved = self.saved + 1 < sequences.end;
        let mut checkpoint = None;
        if is_due && has_unsaved && self.checkpoint_start.is_none() {
            self.checkpoint_start = Some(streams.end_of_checkpoints().await);
            checkpoint = Some(format!("{:016x}", fastrand::u64(..)));
        }
        if sequences.is_empty() && checkpoint.is_none() {
            return None;
        }
        self.next = sequences.end;
        self.rounds_in_flight += 1;
        Some(RoundCommand::Process { sequences, checkpoint })
    }
}

/// The last checkpoint. A new cluster stores an empty one, which fixes where its steps are counted from.
async fn starting_point(ProcessState { config, streams, .. }: &ProcessState) -> anyhow::Result<Manifest> {
    let (name, semantics) = (&config.name, config.semantics());
    if let Some(manifest) = streams.manifest().await? {
        ensure!(
            manifest.semantics == semantics,
            "the cluster {name} began with {}, and cannot go on with {semantics}; give the former, or another name",
            manifest.semantics
        );
        let last_sequence =
            retry_forever("reach NATS", || async { Ok(streams.records.get_info().await?) }).await.state.last_sequence;
        let is_same = match manifest.input {
            Some(mark) => streams.has_same_input(mark).await,
            // Without a mark, a stream that is younger than the events cannot be the one that gave them.
            None => {
                streams.events.cached_info().state.first_timestamp >= streams.records.cached_info().created
                    || streams.events.cached_info().state.messages == 0
            }
        };
        ensure!(
            is_same && manifest.sequence <= last_sequence,
            "the stream {name}-records has been made anew or set back since the checkpoint at its message {}, and its \
             numbers now stand for other messages; restore all three streams together, or give another name",
            manifest.sequence
        );
        return Ok(manifest);
    }
    ensure!(
        streams.events.cached_info().state.messages == 0,
        "the stream {name}-events holds events, but {name}-checkpoints has no checkpoint; delete the former, or give another name"
    );
    let manifest = Manifest::empty(semantics, streams.records.cached_info().state.first_sequence.saturating_sub(1));
    streams.commit_checkpoint(&manifest, 0).await;
    Ok(manifest)
}
