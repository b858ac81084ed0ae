//! Records from a topic.

use super::merge::{Merge, RunLimits, Stop};
use super::partition::{MessageDecoder, Partition};
use super::progress::Progress;
use super::resume::{self, Missing};
use crate::brokers::kafka::{Fetched, KafkaLogin, KafkaTopic, Watchers};
use crate::server::connectors::inbound::{InboundConnector, SourceOptions};
use crate::server::connectors::shape::{Connector, Source};
use crate::server::core::Unavailable;
use crate::storage::{PartitionPosition, TopicPosition};
use anyhow::ensure;
use std::time::{Duration, Instant};
use std::{mem, path::Path};
use tokio::time::sleep_until;
use tokio_util::sync::CancellationToken;

/// A run is submitted once it has this many bytes and a step ends.
const RUN_BYTES: usize = 1 << 20;
/// All partitions together hold about this many times `--max-step` that is fetched and not decoded.
const HELD_STEPS: usize = 2;
/// A fetch asks for at least and at most this many bytes of a partition.
const LEAST_FETCHED: usize = 64 << 10;
const MOST_FETCHED: usize = 1 << 20;
/// Once it has caught up, it fetches no more often than this, so that the messages of a busy topic come in groups.
const FETCH_PACE: Duration = Duration::from_millis(3);
/// A partition that should have more and gives nothing is asked this often, and holds up the others for this long.
const STALL_PACE: Duration = Duration::from_millis(100);
const STALL_PATIENCE: Duration = Duration::from_secs(10);
/// While it works through a backlog, it counts its messages this often.
const COUNT_PACE: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, serde::Deserialize)]
pub(in crate::server::connectors) struct KafkaSource {
    #[serde(flatten)]
    login: KafkaLogin,
    #[serde(default)]
    id_from_key: bool,
    #[serde(flatten)]
    options: SourceOptions,
}

impl Connector for KafkaSource {
    fn prepare(&mut self, name: &str, folder: &Path) -> anyhow::Result<()> {
        self.login.prepare(name, folder)
    }
}

impl Source for KafkaSource {
    const STORES_EACH_POSITION: bool = true;

    fn options(&self) -> &SourceOptions {
        &self.options
    }

    async fn receive(&self, inbound: &mut InboundConnector) -> anyhow::Result<()> {
        match receive(self, inbound).await {
            Err(error) if error.is::<Stopping>() => Ok(()),
            outcome => outcome,
        }
    }
}

#[derive(Debug, thiserror::Error)]
#[error("the server is stopping")]
struct Stopping;

/// A partition ends before what has been read of it, so all that is held of it is void.
#[derive(Debug, thiserror::Error)]
#[error("partition {partition} has been set back to offset {end}")]
struct SetBack {
    partition: usize,
    end: i64,
    /// Where to go on, unless the stored position may still be good.
    position: Option<PartitionPosition>,
}

/// Only waiting may be cut short. A submission that is dropped half way would leave the position in doubt.
async fn until_stop<T>(stop: &CancellationToken, wait: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    stop.run_until_cancelled(wait).await.ok_or(Stopping)?
}

/// What the fetches have shown of a partition.
#[derive(Default)]
struct Supply {
    /// Where it is known to end, and where it was known to before the last fetch of any partition.
    end: i64,
    settled: i64,
    /// Whether the last fetch of any partition has told of this one too.
    is_current: bool,
    stalled_since: Option<Instant>,
}

struct Reader<'a> {
    inbound: &'a mut InboundConnector,
    stop: CancellationToken,
    topic: KafkaTopic,
    /// The topic as it was when this began.
    known: TopicPosition,
    watchers: Watchers,
    decoder: MessageDecoder,
    partitions: Vec<(Partition, Supply)>,
    merge: Merge,
    progress: Progress,
    /// When the last fetch began, and whether it brought nothing.
    fetched: Instant,
    is_quiet: bool,
    counted: Instant,
}

async fn receive(source: &KafkaSource, inbound: &mut InboundConnector) -> anyhow::Result<()> {
    let stop = inbound.server.draining.clone();
    let mut topic = until_stop(&stop, KafkaTopic::connect(&source.login)).await?;
    let mut position = until_stop(&stop, resume::position(&mut topic, inbound)).await?;
    // A broker has no limit on what is unacknowledged, since nothing is.
    inbound.begin_at(position.clone(), usize::MAX).await?;
    inbound.health.record_connected();

    let known = position.topic.get_or_insert_default().clone();
    let begun = |(number, stored): (_, &PartitionPosition)| {
        (Partition::new(number, stored.done), Supply { end: stored.read.offset, ..Supply::default() })
    };
    let mut reader = Reader {
        decoder: MessageDecoder::new(topic.name(), source.id_from_key, &inbound.server.ingest),
        partitions: known.partitions.iter().enumerate().map(begun).collect(),
        merge: Merge::new(&position),
        progress: Progress::new(position),
        watchers: Watchers::default(),
        fetched: Instant::now(),
        is_quiet: false,
        counted: Instant::now(),
        inbound,
        stop,
        topic,
        known,
    };
    let Err(error) = reader.read().await;
    // What the core has refused is read again. After any other end, what was held for sorting is applied.
    if !error.is::<Unavailable>() {
        reader.take_run();
        reader.inbound.release_runs();
        reader.submit().await?;
        if let Some(&SetBack { partition, position: Some(position), .. }) = error.downcast_ref() {
            reader.restart_partition(partition, position).await?;
        }
        reader.inbound.sync_runs().await?;
    }
    Err(error)
}

impl Reader<'_> {
    async fn read(&mut self) -> anyhow::Result<std::convert::Infallible> {
        self.add_new_partitions();
        loop {
            ensure!(!self.stop.is_cancelled(), Stopping);
            // The core cuts a submission that has too many steps, and then only its last part has the position.
            let rows = (self.inbound.tenant.core.steps_per_batch() / 2).max(1);
            let most_bytes = self.inbound.server.options.max_step as usize;
            match self.merge.advance(RunLimits { rows, bytes: RUN_BYTES, most_bytes }) {
                Stop::Short(partition) if self.partitions[partition].0.has_undecoded() => self.decode(partition).await,
                Stop::Short(partition) => self.fetch_for(partition).await?,
                Stop::Full => self.submit().await?,
                Stop::Unsettled => {
                    self.submit().await?;
                    self.fetch(None).await?;
                }
                Stop::Empty => {
                    self.submit().await?;
                    self.count_messages().await?;
                    self.wait_for_news().await?;
                    self.fetch(None).await?;
                }
            }
            if self.counted.elapsed() > COUNT_PACE && self.decoder.messages > 0 {
                self.count_messages().await?;
            }
        }
    }

    fn take_run(&mut self) {
        if let Some((records, advance)) = self.merge.take_run() {
            self.inbound.take_run(self.progress.add_run(advance), records);
        }
    }

    async fn submit(&mut self) -> Result<(), Unavailable> {
        self.take_run();
        if self.merge.is_rereading() {
            return Ok(());
        }
        self.inbound.submit_runs(|done, horizon| self.progress.locate(done, horizon)).await
    }

    async fn count_messages(&mut self) -> Result<(), Unavailable> {
        self.inbound.sync_runs().await?;
        self.inbound.health.record_progress(mem::take(&mut self.decoder.messages));
        self.counted = Instant::now();
        Ok(())
    }

    fn budget(&self) -> usize {
        (self.inbound.server.options.max_step as usize).saturating_mul(HELD_STEPS)
    }

    fn footprint(&self) -> usize {
        self.partitions.iter().map(|(partition, _)| partition.footprint()).sum()
    }

    /// Gives the merge the next records of a partition. If memory is short, others let go of what they have fetched.
    async fn decode(&mut self, number: usize) {
        while self.footprint() > self.budget()
            && let Some(largest) = (0..self.partitions.len()).max_by_key(|&other| self.spare_bytes(other, number))
            && self.spare_bytes(largest, number) > 0
        {
            self.partitions[largest].0.evict();
            self.tell_supply(largest);
        }
        let partition = &mut self.partitions[number].0;
        let piece = partition.decode(&mut self.decoder, self.inbound).await;
        self.merge.push(number, piece, partition.decoded);
        self.tell_supply(number);
    }

    fn spare_bytes(&self, number: usize, needed: usize) -> usize {
        if number == needed { 0 } else { self.partitions[number].0.footprint() }
    }

    fn tell_supply(&mut self, number: usize) {
        let (partition, supply) = &self.partitions[number];
        let is_given_up = supply.stalled_since.is_some_and(|since| since.elapsed() > STALL_PATIENCE);
        let is_behind = partition.fetch_offset < supply.end && !is_given_up;
        self.merge.set_supply(number, partition.has_undecoded() || is_behind || !supply.is_current, supply.settled);
    }

    /// Fetches for a partition that the merge waits for.
    async fn fetch_for(&mut self, number: usize) -> anyhow::Result<()> {
        if self.partitions[number].1.stalled_since.is_some() {
            self.submit().await?;
            sleep_until((self.fetched + STALL_PACE).into()).await;
        }
        self.fetch(Some(number)).await?;
        let (partition, supply) = &mut self.partitions[number];
        if !partition.has_undecoded() && (partition.fetch_offset < supply.end || !supply.is_current) {
            supply.stalled_since.get_or_insert(self.fetched);
        }
        Ok(())
    }

    /// Asks for the partition that is `needed`, for all that seem to have nothing, and for others if there is room.
    async fn fetch(&mut self, needed: Option<usize>) -> anyhow::Result<()> {
        if Instant::now() >= self.topic.refresh_due() {
            self.refresh().await?;
        }
        let has_room = self.footprint() < self.budget() / 2;
        let mut offsets = Vec::new();
        for (number, (partition, supply)) in self.partitions.iter_mut().enumerate() {
            (supply.settled, supply.is_current) = (supply.end, false);
            let is_drained = !partition.has_undecoded();
            let is_idle = is_drained && (partition.fetch_offset >= supply.end || supply.stalled_since.is_some());
            if needed == Some(number) {
                offsets.insert(0, (number, partition.fetch_offset));
            } else if is_idle || has_room && !partition.has_batches() {
                offsets.push((number, partition.fetch_offset));
            }
        }
        let bytes = (self.budget() / 4 / self.partitions.len()).clamp(LEAST_FETCHED, MOST_FETCHED);
        (self.fetched, self.is_quiet) = (Instant::now(), true);
        for (number, fetched) in until_stop(&self.stop, self.topic.fetch(&offsets, bytes)).await? {
            let (partition, supply) = &mut self.partitions[number];
            match fetched {
                Fetched::Batches { batches, next_offset, end } => {
                    (supply.end, supply.is_current) = (supply.end.max(end).max(next_offset), true);
                    if next_offset > partition.fetch_offset || next_offset == supply.end {
                        supply.stalled_since = None;
                    }
                    self.is_quiet &= next_offset == partition.fetch_offset;
                    partition.add_batches(batches, next_offset);
                }
                // What it still has of the partition is applied first.
                Fetched::OutOfRange if partition.has_undecoded() => {}
                Fetched::OutOfRange => until_stop(&self.stop.clone(), self.find_offset(number)).await?,
            }
        }
        for number in 0..self.partitions.len() {
            self.tell_supply(number);
        }
        Ok(())
    }

    async fn wait_for_news(&mut self) -> anyhow::Result<()> {
        if self.is_quiet {
            let offsets: Vec<_> = self.partitions.iter().map(|(it, _)| it.fetch_offset).enumerate().collect();
            tokio::select! {
                news = until_stop(&self.stop, self.watchers.wait(&self.topic, &offsets)) => news?,
                () = self.inbound.held_too_long() => {}
                () = sleep_until(self.topic.refresh_due().into()) => {}
            }
        }
        sleep_until((self.fetched + FETCH_PACE).into()).await;
        Ok(())
    }

    async fn refresh(&mut self) -> anyhow::Result<()> {
        until_stop(&self.stop, self.topic.refresh()).await?;
        ensure!(!resume::is_made_anew(&self.known, &self.topic), "the topic {} is another now", self.topic.name());
        self.add_new_partitions();
        Ok(())
    }

    fn add_new_partitions(&mut self) {
        let (added, start) = (self.partitions.len()..self.topic.partitions(), resume::at_offset(0));
        self.merge.add_partitions(added.clone().map(|_| start));
        self.partitions.extend(added.map(|number| (Partition::new(number, start.done), Supply::default())));
        self.decoder.set_partitions(self.partitions.len());
    }

    /// Goes on in a partition that does not have the next offset.
    async fn find_offset(&mut self, number: usize) -> anyhow::Result<()> {
        self.refresh().await?;
        let offset = self.partitions[number].0.fetch_offset;
        let end = match resume::why_missing(&mut self.topic, number, offset).await? {
            Missing::Removed(start) => {
                self.inbound.health.record_loss(format_args!(
                    "the offsets {offset} to {} of {} were removed before they were read; see its retention",
                    start - 1,
                    self.topic.describe(number)
                ));
                self.partitions[number].0.add_batches(Vec::new(), start);
                return Ok(());
            }
            Missing::SetBack(end) => end,
        };
        // Only a stored offset is judged, so this first stores what it has, and then begins again from there.
        let mut position = None;
        if let Some(stored) = self.known.partitions.get(number).filter(|stored| stored.done.offset == offset) {
            let next = *position.insert(resume::after_setback(&mut self.topic, number, stored.newest, end).await?);
            self.inbound.health.record_loss(format_args!(
                "{} has been set back or made anew, and any messages that were unread are lost; it goes on at offset \
                 {}, where it had been at {offset}",
                self.topic.describe(number),
                next.done.offset
            ));
        }
        Err(SetBack { partition: number, end, position }.into())
    }

    async fn restart_partition(&mut self, number: usize, next: PartitionPosition) -> Result<(), Unavailable> {
        let mut position = self.inbound.position.clone().unwrap_or_default();
        position.topic.get_or_insert_default().partitions[number] = next;
        self.inbound.begin_at(position, usize::MAX).await
    }
}
