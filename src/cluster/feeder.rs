//! Cuts records into messages for a cluster's stream, between steps where it can.

use super::retry::{Retries, retry_forever};
use super::streams::{CONTINUES_HEADER, Streams};

use crate::formats::BlockRecord;
use crate::geometry::Space;
use crate::model::{Block, Control, Time};
use anyhow::ensure;
use async_nats::{header::NATS_MESSAGE_ID, jetstream::message::PublishMessage};

pub(crate) struct Feeder<'a> {
    streams: &'a Streams,
    space: Space,
    /// A message ends before it has more bytes, unless it is one record.
    limit: usize,
    buffer: Vec<u8>,
    /// The bytes of `buffer` that are whole steps.
    closed_bytes: usize,
    /// The time of the step that is open.
    open_time: Time,
    /// A random number that begins the ids of this feeder's messages.
    id_prefix: u64,
    /// The sequence number of the last message that it has stored, or that was there before it.
    pub sequence: u64,
    pub messages: u64,
}

impl<'a> Feeder<'a> {
    pub fn new(streams: &'a Streams, space: Space, limit: usize) -> Feeder<'a> {
        Feeder {
            streams,
            space,
            limit: limit.min(streams.max_payload(&streams.records)),
            buffer: Vec::new(),
            closed_bytes: 0,
            open_time: Time::NONE,
            id_prefix: fastrand::u64(..),
            sequence: streams.records.cached_info().state.last_sequence,
            messages: 0,
        }
    }

    /// Stores all but the last step, which may go on.
    pub async fn push(&mut self, block: &Block) -> anyhow::Result<()> {
        let max_payload = self.streams.max_payload(&self.streams.records);
        for (row, &t) in block.times().iter().enumerate() {
            let start = self.buffer.len();
            let control = block.control(row);
            let t = if matches!(control, Some(Control::Tick)) { Time::NONE } else { t };
            if t == Time::NONE || t != self.open_time {
                self.closed_bytes = start;
            }
            BlockRecord { block, row, space: self.space }.write_msgpack(&mut self.buffer);
            let size = self.buffer.len() - start;
            let what = if let Some(Control::Query(query)) = control { &query.id } else { &block.rows()[row].id };
            ensure!(
                size <= max_payload,
                "the record of {what:?} has {size} bytes; raise the max_payload of NATS, or the stream's max_msg_size"
            );
            if self.buffer.len() > self.limit {
                self.store(self.closed_bytes, false).await;
            }
            if self.buffer.len() > self.limit {
                self.store(self.buffer.len() - size, true).await;
            }
            self.open_time = t;
        }
        if self.open_time == Time::NONE {
            self.closed_bytes = self.buffer.len();
        }
        self.store(self.closed_bytes, false).await;
        Ok(())
    }

    /// Ends the open step, and stores it.
    pub async fn flush(&mut self) {
        self.store(self.buffer.len(), false).await;
        self.open_time = Time::NONE;
    }

    /// Stores the first `length` bytes of the buffer exactly once. `continues` says that they end within a step.
    async fn store(&mut self, length: usize, continues: bool) {
        if length == 0 {
            return;
        }
        let id = format!("{:016x}-{}", self.id_prefix, self.messages);
        let message = PublishMessage::build().payload(self.buffer.drain(..length).collect()).message_id(&id);
        let message = message.header(CONTINUES_HEADER, continues.to_string());
        self.closed_bytes = 0;
        self.messages += 1;
        let mut retries = Retries::default();
        self.sequence = loop {
            match self.streams.publish(format!("{}.records", self.streams.name), message.clone()).await {
                Ok(sequence) => break sequence,
                Err(error) => retries.warn_and_wait("store the records", &error).await,
            }
            if let Some(sequence) = retry_forever("reach NATS", || self.find(&id)).await {
                break sequence;
            }
        };
    }

    /// Looks for a message in the stream.
    ///
    /// A message may be stored though its reply is lost, and JetStream knows a repeated id only for minutes.
    async fn find(&self, id: &str) -> anyhow::Result<Option<u64>> {
        for sequence in self.sequence + 1..=self.streams.records.get_info().await?.state.last_sequence {
            let message = self.streams.record_message(sequence).await?;
            if message.is_some_and(|message| message.headers.get(NATS_MESSAGE_ID).is_some_and(|own| own.as_str() == id))
            {
                return Ok(Some(sequence));
            }
        }
        Ok(None)
    }
}
