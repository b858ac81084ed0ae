//! Reads a topic's partitions: their committed batches, their offsets, and whether anything new has come.

use super::batches::{RecordBatch, committed_batches};
use super::connection::{Connection, check};
use super::topic::KafkaTopic;
use anyhow::Context;
use kafka_protocol::ResponseError;
use kafka_protocol::messages::fetch_request::{FetchPartition, FetchTopic};
use kafka_protocol::messages::fetch_response::PartitionData;
use kafka_protocol::messages::list_offsets_request::{ListOffsetsPartition, ListOffsetsTopic};
use kafka_protocol::messages::{BrokerId, FetchRequest, ListOffsetsRequest, TopicName};
use std::{collections::BTreeMap, time::Duration};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until};

/// What all brokers together are asked for in one fetch. Each may pass its share by one batch.
const FETCH_BYTES: usize = 16 << 20;
const READ_COMMITTED: i8 = 1;
/// A broker holds a watcher's request for this long, unless a message comes.
const WATCH_WAIT: Duration = Duration::from_millis(500);
const LONGEST_THROTTLE: Duration = Duration::from_secs(30);

/// What a fetch has found in one partition.
pub(crate) enum Fetched {
    Batches {
        /// Without those of aborted transactions, and without the marks that end transactions.
        batches: Vec<RecordBatch>,
        /// Where the next fetch begins.
        next_offset: i64,
        /// Where the partition ends, or its oldest open transaction begins.
        end: i64,
    },
    /// The partition has no such offset any more, or not yet.
    OutOfRange,
}

#[derive(Clone, Copy)]
pub(crate) enum OffsetAt {
    Start,
    End,
    /// The first message whose timestamp is at least this. The offset is -1 if there is none.
    Timestamp(i64),
}

fn wanted(partition: usize, offset: i64, bytes: usize) -> (usize, FetchPartition) {
    let wanted = FetchPartition::default().with_partition(partition as i32).with_fetch_offset(offset);
    (partition, wanted.with_partition_max_bytes(bytes as i32))
}

fn fetch_request(name: TopicName, partitions: Vec<FetchPartition>, bytes: usize, wait: Duration) -> FetchRequest {
    FetchRequest::default()
        .with_max_wait_ms(wait.as_millis() as i32)
        .with_min_bytes(1)
        .with_max_bytes(bytes as i32)
        .with_isolation_level(READ_COMMITTED)
        .with_topics(vec![FetchTopic::default().with_topic(name).with_partitions(partitions)])
}

fn read_partition(data: PartitionData, offset: i64) -> anyhow::Result<Fetched> {
    if data.error_code == ResponseError::OffsetOutOfRange.code() {
        return Ok(Fetched::OutOfRange);
    }
    check(data.error_code)?;
    let end = if data.last_stable_offset >= 0 { data.last_stable_offset } else { data.high_watermark };
    let aborted = data.aborted_transactions.unwrap_or_default();
    let aborted = aborted.iter().map(|transaction| (transaction.first_offset, transaction.producer_id.0)).collect();
    // A copy does not keep the whole response in memory for as long as any one partition needs its part.
    let records = data.records.unwrap_or_default().to_vec().into();
    let (batches, next_offset) = committed_batches(records, offset..end, aborted)?;
    Ok(Fetched::Batches { batches, next_offset, end })
}

impl KafkaTopic {
    /// Takes what some partitions have from these offsets on, about `bytes` of each, and does not wait for more.
    ///
    /// Only the first partition is sure to get a batch if it has one. A broker that throttles leaves out all of its own.
    pub async fn fetch(&mut self, offsets: &[(usize, i64)], bytes: usize) -> anyhow::Result<Vec<(usize, Fetched)>> {
        let groups = self.by_leader(offsets.iter().map(|&(partition, offset)| wanted(partition, offset, bytes)))?;
        let share = FETCH_BYTES / groups.len().max(1);
        let request = |name, partitions| fetch_request(name, partitions, share, Duration::ZERO);
        let mut unanswered: BTreeMap<usize, i64> = offsets.iter().copied().collect();
        let (mut fetched, mut throttle) = (Vec::new(), Duration::ZERO);
        for response in self.ask_each(groups, request).await {
            let response = response?;
            check(response.error_code).with_context(|| format!("the topic {}", self.name()))?;
            throttle = throttle.max(Duration::from_millis(response.throttle_time_ms.max(0) as u64));
            for data in response.responses.into_iter().flat_map(|topic| topic.partitions) {
                let partition = data.partition_index as usize;
                if let Some(offset) = unanswered.remove(&partition) {
                    fetched.push((partition, read_partition(data, offset).with_context(|| self.describe(partition))?));
                }
            }
        }
        if !throttle.is_zero() {
            sleep(throttle.min(LONGEST_THROTTLE)).await;
        }
        Ok(fetched)
    }

    /// Gives an offset for each of some partitions, in their order.
    pub async fn offsets(&mut self, partitions: &[usize], at: OffsetAt) -> anyhow::Result<Vec<i64>> {
        let timestamp = match at {
            OffsetAt::Start => -2,
            OffsetAt::End => -1,
            OffsetAt::Timestamp(timestamp) => timestamp.max(0),
        };
        let groups = self.by_leader(partitions.iter().map(|&partition| {
            let wanted = ListOffsetsPartition::default().with_partition_index(partition as i32);
            (partition, wanted.with_timestamp(timestamp))
        }))?;
        let request = |name, partitions| {
            let topic = ListOffsetsTopic::default().with_name(name).with_partitions(partitions);
            ListOffsetsRequest::default().with_replica_id(BrokerId(-1)).with_topics(vec![topic])
        };
        let mut found = BTreeMap::new();
        for response in self.ask_each(groups, request).await {
            for answer in response?.topics.into_iter().flat_map(|topic| topic.partitions) {
                let partition = answer.partition_index as usize;
                check(answer.error_code).with_context(|| self.describe(partition))?;
                found.insert(partition, answer.offset);
            }
        }
        let offset = |partition: &usize| {
            found
                .get(partition)
                .copied()
                .with_context(|| format!("no offset is told for {}", self.describe(*partition)))
        };
        partitions.iter().map(offset).collect()
    }
}

/// Waits for news in any partition. A broker answers the requests of a connection in turn, so each gets a second one
/// for this, and a request that it holds is never in the way of a fetch.
#[derive(Default)]
pub(crate) struct Watchers {
    /// What each node's watcher was last asked about, and its connection unless that is still waiting.
    nodes: BTreeMap<i32, (Vec<i32>, Option<Connection>)>,
    waiting: JoinSet<anyhow::Result<(i32, Connection)>>,
}

impl Watchers {
    /// Returns when a partition may have something at or after its offset. It may be cancelled and called again.
    pub async fn wait(&mut self, topic: &KafkaTopic, offsets: &[(usize, i64)]) -> anyhow::Result<()> {
        let groups = topic.by_leader(offsets.iter().map(|&(partition, offset)| wanted(partition, offset, 1)))?;
        let numbers = |partitions: &[FetchPartition]| partitions.iter().map(|it| it.partition).collect::<Vec<_>>();
        let is_current = |(node, (watched, _)): (&i32, &(Vec<i32>, _))| {
            groups.get(node).is_some_and(|partitions| numbers(partitions) == *watched)
        };
        if !self.nodes.iter().all(is_current) {
            *self = Watchers::default();
        }
        for (node, partitions) in groups {
            let fresh = || (numbers(&partitions), Some(topic.brokers[&node].another()));
            if let Some(mut connection) = self.nodes.entry(node).or_insert_with(fresh).1.take() {
                let request = fetch_request(topic.name.clone(), partitions, 1, WATCH_WAIT);
                self.waiting.spawn(async move { watch(&mut connection, &request).await.map(|()| (node, connection)) });
            }
        }
        let mut ended = self.waiting.join_next().await;
        while let Some(watcher) = ended {
            let (node, connection) = watcher??;
            self.nodes.entry(node).or_default().1 = Some(connection);
            ended = self.waiting.try_join_next();
        }
        Ok(())
    }
}

/// An error counts as news, since the fetch that follows will meet it too.
async fn watch(connection: &mut Connection, request: &FetchRequest) -> anyhow::Result<()> {
    loop {
        let asked = Instant::now();
        let response = connection.ask(request).await?;
        let has_news =
            |data: &PartitionData| data.error_code != 0 || data.records.as_ref().is_some_and(|it| !it.is_empty());
        if response.error_code != 0 || response.responses.iter().flat_map(|topic| &topic.partitions).any(has_news) {
            return Ok(());
        }
        // Not every broker holds a request.
        sleep_until(asked + WATCH_WAIT / 10).await;
    }
}
