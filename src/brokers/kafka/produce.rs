//! Writes messages to a topic's partitions.

use super::connection::check;
use super::topic::KafkaTopic;
use crate::model::Time;
use anyhow::{Context, anyhow};
use bytes::{Bytes, BytesMut};
use kafka_protocol::ResponseError;
use kafka_protocol::messages::ProduceRequest;
use kafka_protocol::messages::produce_request::{PartitionProduceData, TopicProduceData};
use kafka_protocol::records::{self, Compression, Record, RecordBatchEncoder, RecordEncodeOptions, TimestampType};
use std::collections::{BTreeMap, BTreeSet};

/// A message is acknowledged once all replicas that are in sync have it.
const ALL_REPLICAS: i16 = -1;
const REPLICATION_TIMEOUT_MS: i32 = 30_000;

#[derive(Clone)]
pub(crate) struct OutgoingMessage {
    pub key: Bytes,
    pub value: Bytes,
}

impl OutgoingMessage {
    /// At least the bytes that it takes in a batch.
    pub fn size(&self) -> usize {
        const FRAMING: usize = 20;
        FRAMING + self.key.len() + self.value.len()
    }
}

/// What has become of one partition's batch.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Produced {
    Stored,
    TooLarge,
}

/// The partition that Kafka's own producer gives a key, by MurmurHash2, so that topics can be joined by their keys.
pub(crate) fn partition_of(key: &[u8], partitions: usize) -> usize {
    const SEED: u32 = 0x9747_b28c;
    const FACTOR: u32 = 0x5bd1_e995;
    let (words, tail) = key.as_chunks();
    let mut hash = SEED ^ key.len() as u32;
    for &word in words {
        let mixed = u32::from_le_bytes(word).wrapping_mul(FACTOR);
        hash = hash.wrapping_mul(FACTOR) ^ (mixed ^ mixed >> 24).wrapping_mul(FACTOR);
    }
    if !tail.is_empty() {
        let last = tail.iter().rev().fold(0, |word, &byte| word << 8 | u32::from(byte));
        hash = (hash ^ last).wrapping_mul(FACTOR);
    }
    hash = (hash ^ hash >> 13).wrapping_mul(FACTOR);
    ((hash ^ hash >> 15) & 0x7fff_ffff) as usize % partitions
}

fn encode_batch(messages: Vec<OutgoingMessage>) -> anyhow::Result<Bytes> {
    let timestamp = Time::now().micros() / 1000;
    let record = |(OutgoingMessage { key, value }, offset): (OutgoingMessage, i32)| Record {
        transactional: false,
        control: false,
        delete_horizon: false,
        partition_leader_epoch: records::NO_PARTITION_LEADER_EPOCH,
        producer_id: records::NO_PRODUCER_ID,
        producer_epoch: records::NO_PRODUCER_EPOCH,
        timestamp_type: TimestampType::Creation,
        offset: offset.into(),
        // The library begins another batch wherever this does not rise with the offset, and a request may have only one.
        sequence: records::NO_SEQUENCE + offset,
        timestamp,
        key: Some(key),
        value: Some(value),
        headers: Default::default(),
    };
    let records: Vec<Record> = messages.into_iter().zip(0..).map(record).collect();
    let mut batch = BytesMut::new();
    let options = RecordEncodeOptions { version: 2, compression: Compression::None };
    RecordBatchEncoder::encode(&mut batch, &records, &options)?;
    Ok(batch.freeze())
}

impl KafkaTopic {
    /// Writes one batch to each of some partitions. A batch is stored whole or not at all. Some may be stored though
    /// others fail, so `outcomes` is filled in either case.
    pub async fn produce(
        &mut self,
        batches: BTreeMap<usize, Vec<OutgoingMessage>>,
        outcomes: &mut Vec<(usize, Produced)>,
    ) -> anyhow::Result<()> {
        let (mut encoded, mut unanswered) = (Vec::new(), BTreeSet::new());
        for (partition, messages) in batches {
            let data = PartitionProduceData::default().with_index(partition as i32);
            encoded.push((partition, data.with_records(Some(encode_batch(messages)?))));
            unanswered.insert(partition);
        }
        let request = |name, partitions| {
            let topic = TopicProduceData::default().with_name(name).with_partition_data(partitions);
            let request = ProduceRequest::default().with_acks(ALL_REPLICAS).with_timeout_ms(REPLICATION_TIMEOUT_MS);
            request.with_topic_data(vec![topic])
        };
        let too_large = [ResponseError::MessageTooLarge, ResponseError::RecordListTooLarge].map(|error| error.code());
        let mut result = Ok(());
        for response in self.ask_each(self.by_leader(encoded)?, request).await {
            let topics = response.map(|response| response.responses).unwrap_or_else(|error| {
                result = Err(error);
                Vec::new()
            });
            for answer in topics.into_iter().flat_map(|topic| topic.partition_responses) {
                let partition = answer.index as usize;
                if !unanswered.remove(&partition) {
                    continue;
                }
                match check(answer.error_code).with_context(|| self.describe(partition)) {
                    Ok(()) => outcomes.push((partition, Produced::Stored)),
                    Err(_) if too_large.contains(&answer.error_code) => outcomes.push((partition, Produced::TooLarge)),
                    Err(error) => result = Err(error),
                }
            }
        }
        result?;
        match unanswered.first() {
            Some(&partition) => Err(anyhow!("the broker says nothing of {}", self.describe(partition))),
            None => Ok(()),
        }
    }
}
