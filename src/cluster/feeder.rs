//! Cuts records into messages for a cluster's stream, between steps where it can.

use super::streams::{CONTINUES, Streams, persist, stumble};
use crate::brokers::Backoff;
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
    whole: usize,
    /// The time of the step that is open.
    open: Time,
    name: u64,
    /// Of the last message that it has stored, or that was there before it.
    pub sequence: u64,
    pub messages: u64,
}

impl<'a> Feeder<'a> {
    pub fn new(streams: &'a Streams, space: Space, limit: usize) -> Feeder<'a> {
        let (limit, sequence) = (limit.min(streams.room()), streams.records.cached_info().state.last_sequence);
        let (buffer, name) = (Vec::new(), fastrand::u64(..));
        Feeder { streams, space, limit, buffer, whole: 0, open: Time::NONE, name, sequence, messages: 0 }
    }

    /// Stores all but the last step, which may go on.
    pub async fn push(&mut self, block: &Block) -> anyhow::Result<()> {
        let room = self.streams.room();
        for (row, &t) in block.times().iter().enumerate() {
            let (start, control) = (self.buffer.len(), block.control(row));
            let t = if matches!(control, Some(Control::Tick)) { Time::NONE } else { t };
            if t == Time::NONE || t != self.open {
                self.whole = start;
            }
            BlockRecord { block, row, space: self.space }.write_msgpack(&mut self.buffer);
            let size = self.buffer.len() - start;
            let what = if let Some(Control::Query(query)) = control { &query.id } else { &block.rows()[row].id };
            ensure!(size <= room, "the record of {what:?} has {size} bytes; raise the max_payload of NATS");
            if self.buffer.len() > self.limit {
                self.store(self.whole, false).await;
            }
            if self.buffer.len() > self.limit {
                self.store(self.buffer.len() - size, true).await;
            }
            self.open = t;
        }
        self.store(if self.open == Time::NONE { self.buffer.len() } else { self.whole }, false).await;
        Ok(())
    }

    /// Ends the open step, and stores it.
    pub async fn flush(&mut self) {
        self.store(self.buffer.len(), false).await;
        self.open = Time::NONE;
    }

    /// Stores the start of the buffer exactly once.
    async fn store(&mut self, length: usize, continues: bool) {
        if length == 0 {
            return;
        }
        let (id, mut backoff) = (format!("{:016x}-{}", self.name, self.messages), Backoff::default());
        let message = PublishMessage::build().payload(self.buffer.drain(..length).collect()).message_id(&id);
        let message = if continues { message.header(CONTINUES, "true") } else { message };
        (self.whole, self.messages) = (0, self.messages + 1);
        self.sequence = loop {
            match self.streams.publish(format!("{}.records", self.streams.name), message.clone()).await {
                Ok(sequence) => break sequence,
                Err(error) => stumble("store the records", &error, &mut backoff).await,
            }
            if let Some(sequence) = persist("reach NATS", || self.find(&id)).await {
                break sequence;
            }
        };
    }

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
