//! Events to a topic.
//!
//! A partition has one batch under way at a time, and a query's events all go to one partition, so they stay in order.

use crate::brokers::kafka::{KafkaLogin, KafkaTopic, OutgoingMessage, Produced, partition_of};
use crate::server::connectors::outbound::{OutboundBatch, OutboundConnector, OutboundEvent, SinkOptions};
use crate::server::connectors::shape::{Connector, Sink};
use anyhow::ensure;
use bytes::Bytes;
use hashbrown::HashSet;
use std::collections::{BTreeMap, VecDeque};
use std::{path::Path, pin::pin, time::Instant};

/// A stock topic takes batches of up to 1 MB.
const BATCH_BYTES: usize = 1_000_000;
/// A broker hangs up on a request above 100 MB, and does not say why.
const LARGEST_EVENT: usize = 64 << 20;
/// The key of a gap that is not of one query. A compacted topic takes no message without a key.
const GAP_KEY: &[u8] = b"%gap";

#[derive(Clone, Debug, serde::Deserialize)]
pub(in crate::server::connectors) struct KafkaSink {
    #[serde(flatten)]
    login: KafkaLogin,
    #[serde(flatten)]
    options: SinkOptions,
}

/// What a sink remembers from one connection to the next.
#[derive(Default)]
pub(in crate::server::connectors) struct Delivery {
    /// Half the size of the smallest batch of several messages that was too large.
    batch_bytes: Option<usize>,
    /// The partition and the `seq` of each message that is stored, of the events that are not all confirmed yet. While
    /// one partition fails, the others then do not get theirs again with each try.
    stored: HashSet<(usize, u64)>,
    /// The `seq` of each of those events that was too large. Each try begins with the events as they were.
    too_large: HashSet<u64>,
}

impl Connector for KafkaSink {
    fn prepare(&mut self, name: &str, folder: &Path) -> anyhow::Result<()> {
        self.login.prepare(name, folder)
    }
}

impl Sink for KafkaSink {
    type Limits = Delivery;
    const NAMES_STREAM: bool = true;

    fn options(&self) -> &SinkOptions {
        &self.options
    }

    async fn send(&self, outbound: &mut OutboundConnector, delivery: &mut Delivery) -> anyhow::Result<()> {
        let mut topic = KafkaTopic::connect(&self.login).await?;
        outbound.record_connected();
        while let Some(mut batch) = next_batch(outbound, &mut topic).await? {
            delivery.deliver(&mut batch, &mut topic, outbound).await?;
            outbound.confirm(&batch).await;
            delivery.stored.clear();
            delivery.too_large.clear();
        }
        Ok(())
    }
}

/// Keeps the topic's metadata fresh while it waits, which also shows whether the cluster is still there.
async fn next_batch(outbound: &mut OutboundConnector, topic: &mut KafkaTopic) -> anyhow::Result<Option<OutboundBatch>> {
    let mut next = pin!(outbound.next());
    loop {
        if Instant::now() >= topic.refresh_due() {
            topic.refresh().await?;
        }
        if let Ok(batch) = tokio::time::timeout_at(topic.refresh_due().into(), &mut next).await {
            return Ok(batch);
        }
    }
}

/// A message that waits for its partition, with the index of its event in the batch.
type Queued = (usize, OutgoingMessage);

impl Delivery {
    /// Replaces the events that are too large by their gaps, which keep their keys and places.
    async fn deliver(
        &mut self,
        batch: &mut OutboundBatch,
        topic: &mut KafkaTopic,
        outbound: &OutboundConnector,
    ) -> anyhow::Result<()> {
        let mut queues = self.share_out(&mut batch.events, topic.partitions(), outbound);
        while !queues.is_empty() {
            let mut sent: BTreeMap<usize, Vec<OutgoingMessage>> = BTreeMap::new();
            for (&partition, queue) in &queues {
                sent.insert(partition, self.first_batch(queue));
            }
            let mut outcomes = Vec::new();
            let result = topic.produce(sent.clone(), &mut outcomes).await;
            for (partition, outcome) in outcomes {
                let (messages, queue) = (&sent[&partition], queues.get_mut(&partition).expect("it was sent from"));
                if outcome == Produced::Stored {
                    let stored = queue.drain(..messages.len());
                    self.stored.extend(stored.map(|(index, _)| (partition, batch.events[index].seq)));
                } else if messages.len() > 1 {
                    let half = messages.iter().map(OutgoingMessage::size).sum::<usize>() / 2;
                    self.batch_bytes = Some(half.min(self.batch_bytes.unwrap_or(half)));
                } else {
                    let (index, message) = &mut queue[0];
                    let event = &mut batch.events[*index];
                    ensure!(!event.is_gap(), "{} finds even a gap too large", topic.describe(partition));
                    self.too_large.insert(event.seq);
                    *event = outbound.too_large(event);
                    message.value = event.json.clone();
                }
            }
            result?;
            queues.retain(|_, queue| !queue.is_empty());
        }
        Ok(())
    }

    /// The gap for missed events goes to every partition, since they may have been of any query.
    fn share_out(
        &self,
        events: &mut [OutboundEvent],
        partitions: usize,
        outbound: &OutboundConnector,
    ) -> BTreeMap<usize, VecDeque<Queued>> {
        let mut queues = BTreeMap::<usize, VecDeque<Queued>>::new();
        for (index, event) in events.iter_mut().enumerate() {
            let key = Bytes::copy_from_slice(event.query.as_ref().map_or(GAP_KEY, |query| query.as_bytes()));
            let own = partition_of(&key, partitions);
            let targets = if event.is_gap() { 0..partitions } else { own..own + 1 };
            if event.json.len() > LARGEST_EVENT || self.too_large.contains(&event.seq) {
                *event = outbound.too_large(event);
            }
            for partition in targets.filter(|&partition| !self.stored.contains(&(partition, event.seq))) {
                let message = OutgoingMessage { key: key.clone(), value: event.json.clone() };
                queues.entry(partition).or_default().push_back((index, message));
            }
        }
        queues
    }

    /// The first message, and as many more as fit with it.
    fn first_batch(&self, queue: &VecDeque<Queued>) -> Vec<OutgoingMessage> {
        let (mut messages, mut bytes) = (Vec::new(), 0);
        for (_, message) in queue {
            bytes += message.size();
            if bytes > self.batch_bytes.unwrap_or(BATCH_BYTES) && !messages.is_empty() {
                break;
            }
            messages.push(message.clone());
        }
        messages
    }
}
