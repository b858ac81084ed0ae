//! Records from a stream.

use super::place::{Place, open, takes_only_its_subjects};
use super::{resume, subjects};
use crate::brokers::{MessageRequest, NatsConnection, is_plain_name, nanoseconds};
use crate::model::Time;
use crate::server::connectors::inbound::{InboundConnector, MOST_UNACKNOWLEDGED, Message, SourceOptions};
use crate::server::connectors::shape::{Connector, Source};
use crate::server::core::Unavailable;
use crate::storage::MessageMark;
use anyhow::{Context, anyhow, bail, ensure};
use async_nats::jetstream::consumer::PullConsumer;
use async_nats::jetstream::stream::{RetentionPolicy, Stream};
use async_nats::{Subject, jetstream};
use futures_util::{FutureExt, StreamExt};
use std::{collections::BTreeMap, path::Path, time::Duration};

/// A pull asks for this many messages and bytes. NATS drops a client that has 64 MB waiting.
const PULLED_MESSAGES: usize = 1024;
const PULLED_BYTES: usize = 8 << 20;
/// An idle connector looks at the stream this often.
const IDLE_CHECK: Duration = Duration::from_secs(5);

#[derive(Clone, Debug, serde::Deserialize)]
pub(in crate::server::connectors) struct NatsSource {
    #[serde(flatten)]
    place: Place,
    consumer: Option<String>,
    #[serde(flatten)]
    options: SourceOptions,
}

impl NatsSource {
    fn consumer(&self) -> &str {
        self.consumer.as_deref().unwrap_or_default()
    }
}

impl Connector for NatsSource {
    fn prepare(&mut self, name: &str, folder: &Path) -> anyhow::Result<()> {
        let consumer = self.consumer.get_or_insert_with(|| format!("rangewatch-{name}"));
        ensure!(is_plain_name(consumer), "a consumer is named with letters, digits, \"-\" and \"_\"");
        self.place.prepare(folder)
    }
}

impl Source for NatsSource {
    const STORES_EACH_POSITION: bool = true;

    fn options(&self) -> &SourceOptions {
        &self.options
    }

    async fn receive(&self, inbound: &mut InboundConnector) -> anyhow::Result<()> {
        receive(self, inbound).await
    }
}

struct Reader<'a> {
    subject: &'a str,
    inbound: &'a mut InboundConnector,
    nats: NatsConnection,
    stream: Stream,
    consumer: PullConsumer,
    /// The consumer's number of the last delivery.
    delivered: u64,
    /// The time of the last message that was read.
    latest: i64,
    /// Where to acknowledge each message, by its sequence.
    unacknowledged: BTreeMap<u64, Subject>,
}

async fn receive(source: &NatsSource, inbound: &mut InboundConnector) -> anyhow::Result<()> {
    let subject = &source.place.subject;
    let (nats, stream) = open(&source.place, subject).await?;
    let stored = resume::stored_position(&nats, &stream, inbound).await?;
    let done = stored.as_ref().map(|position| position.done.sequence);
    let consumer = resume::consumer(source.consumer(), subject, &stream, done, inbound.server.ingest.reorder).await?;
    let info = consumer.cached_info();
    let position = match stored {
        Some(position) => position,
        None => resume::first_position(&nats, &stream, info).await?,
    };
    let (delivered, latest) = (info.delivered.consumer_sequence, position.done.time);
    inbound.begin_at(position, own_limit(info.config.max_ack_pending, MOST_UNACKNOWLEDGED)).await?;

    let mut reader =
        Reader { subject, inbound, nats, stream, consumer, delivered, latest, unacknowledged: BTreeMap::new() };
    let outcome = reader.read().await;
    // What the core has refused is read again. After any other end, what was held for sorting is applied.
    if !outcome.as_ref().is_err_and(|error| error.is::<Unavailable>()) {
        let done = reader.inbound.commit_all().await?;
        if outcome.is_ok() {
            reader.acknowledge(done).await?;
            reader.nats.jetstream.client().flush().await?;
        }
    }
    outcome
}

/// The lower of ours and a consumer's own limit, which it has only if that is positive.
fn own_limit(of_consumer: i64, ours: usize) -> usize {
    if of_consumer > 0 { ours.min(of_consumer as usize) } else { ours }
}

impl Reader<'_> {
    /// Returns once the server stops.
    async fn read(&mut self) -> anyhow::Result<()> {
        self.catch_up().await?;
        let limits = &self.consumer.cached_info().config;
        // A message that is larger than a pull would never be delivered.
        let bytes =
            own_limit(limits.max_bytes, PULLED_BYTES.max(2 * self.nats.jetstream.client().max_payload() + 4096));
        let consumer = self.consumer.clone();
        let pulls = consumer.stream().max_messages_per_batch(own_limit(limits.max_batch, PULLED_MESSAGES));
        let pulls = pulls.max_bytes_per_batch(bytes).expires(Duration::from_secs(10)).heartbeat(Duration::from_secs(4));
        let mut messages = pulls.messages().await?;
        self.inbound.health.record_connected();
        let draining = self.inbound.server.draining.clone();
        loop {
            let first = tokio::select! {
                biased;
                () = draining.cancelled() => return Ok(()),
                () = self.nats.outage_after(0) => bail!("the connection to NATS was lost"),
                next = messages.next() => Some(next.context("the consumer has ended")??),
                () = self.inbound.held_too_long() => None,
                () = tokio::time::sleep(IDLE_CHECK) => {
                    self.follow_other_subjects().await?;
                    self.inbound.health.record_progress(0);
                    None
                }
            };
            if let Some(first) = first {
                self.take_batch(first, &mut messages).await?;
            }
            let done = self.inbound.commit().await?;
            self.acknowledge(done).await?;
        }
    }

    /// Takes a message, and those that have come behind it.
    async fn take_batch(
        &mut self,
        first: jetstream::Message,
        messages: &mut jetstream::consumer::pull::Stream,
    ) -> anyhow::Result<()> {
        // The stream's start is asked for once, and only if numbers are missing.
        let mut first_sequence = None;
        let mut next = Some(first);
        for _ in 0..PULLED_MESSAGES {
            let message = match next.take().map(Ok).or_else(|| messages.next().now_or_never().flatten()) {
                Some(message) => message?,
                None => break,
            };
            let info = message.info().map_err(|error| anyhow!(error))?;
            let mark = MessageMark { sequence: info.stream_sequence, time: nanoseconds(info.published) };
            self.delivered += 1;
            ensure!(
                info.consumer_sequence == self.delivered,
                "a delivery went astray, or another client reads consumer {}",
                info.consumer
            );
            self.unacknowledged.extend(message.reply.clone().map(|reply| (mark.sequence, reply)));
            if mark.sequence > self.inbound.last_sequence() {
                self.count_removed(mark.sequence, &mut first_sequence).await?;
                self.apply(mark, &message.subject, &message.payload).await?;
            }
        }
        Ok(())
    }

    /// Reads by number the messages that the consumer has delivered already, and that are not applied or acknowledged.
    ///
    /// NATS would deliver them again only after newer ones, which would make them stale. And a message whose headers
    /// the client cannot parse ends each connection that it is delivered on, but can be read in this way.
    async fn catch_up(&mut self) -> anyhow::Result<()> {
        let info = self.consumer.cached_info().clone();
        let mut after = self.inbound.last_sequence();
        if info.num_ack_pending > 0 {
            after = after.min(info.ack_floor.stream_sequence);
        }
        let reread_until =
            self.inbound.position.as_ref().and_then(|position| position.partial).map_or(0, |it| it.sequence);
        let until = info.delivered.stream_sequence.max(reread_until);
        let mut first_sequence = Some(self.stream.cached_info().state.first_sequence);
        let mut count = 0;
        while after < until
            && !self.inbound.server.draining.is_cancelled()
            && let Some(message) =
                self.nats.read_message(&info.stream_name, MessageRequest::NextOn(self.subject, after + 1)).await?
            && message.sequence <= until
        {
            after = message.sequence;
            if after <= info.delivered.stream_sequence {
                // An acknowledgement needs only the message's number; the other fields of its subject may be anything.
                let subject = format!("$JS.ACK.{}.{}.1.{after}.{}.0.0", info.stream_name, info.name, self.delivered);
                self.unacknowledged.insert(after, subject.into());
            }
            if after > self.inbound.last_sequence() {
                self.count_removed(after, &mut first_sequence).await?;
                let mark = MessageMark { sequence: after, time: nanoseconds(message.time) };
                self.apply(mark, &message.subject, &message.payload).await?;
            }
            count += 1;
            if count % PULLED_MESSAGES == 0 {
                let done = self.inbound.commit().await?;
                self.acknowledge(done).await?;
            }
        }
        if !self.inbound.server.draining.is_cancelled() {
            self.inbound.caught_up();
        }
        let done = self.inbound.commit().await?;
        self.acknowledge(done).await
    }

    async fn apply(&mut self, mark: MessageMark, subject: &str, payload: &[u8]) -> Result<(), Unavailable> {
        // The mark's time must not be before that of any earlier message, even if the broker's clock has gone back.
        self.latest = self.latest.max(mark.time);
        let mark = MessageMark { time: self.latest, ..mark };
        let server = self.inbound.server.clone();
        self.inbound.ingest(Message { mark, topic: subject, payload, not_before: Time::NONE }, &server.ingest).await
    }

    /// Tells of the messages before `next` that the stream has removed unread.
    async fn count_removed(&mut self, next: u64, first_sequence: &mut Option<u64>) -> anyhow::Result<()> {
        let expected = self.inbound.last_sequence() + 1;
        if next <= expected {
            return Ok(());
        }
        let config = &self.stream.cached_info().config;
        let reads_all =
            takes_only_its_subjects(config) && config.subjects.iter().all(|own| subjects::covers(self.subject, own));
        // Other subjects leave holes too. Then a loss shows only if the stream begins later, and only limits remove.
        let end = match *first_sequence {
            _ if reads_all => next,
            _ if config.retention != RetentionPolicy::Limits => expected,
            Some(first) => first.min(next),
            None => (*first_sequence.insert(self.stream.get_info().await?.state.first_sequence)).min(next),
        };
        if end > expected {
            let (name, last) = (&config.name, end - 1);
            let doubt = if reads_all { "" } else { ", which may have been of other subjects," };
            self.inbound.health.record_loss(format_args!(
                "the messages {expected} to {last} of the stream {name}{doubt} were removed before they were read; see its limits"
            ));
        }
        Ok(())
    }

    /// Moves the position past the messages that are not for it, so that their removal is not taken for a loss.
    async fn follow_other_subjects(&mut self) -> anyhow::Result<()> {
        let info = self.stream.get_info().await?;
        let state = &info.state;
        ensure!(
            info.created == self.stream.cached_info().created && state.last_sequence >= self.inbound.last_sequence(),
            "the stream {} has been made anew or set back",
            info.config.name
        );
        if state.last_sequence == self.inbound.last_sequence() {
            return Ok(());
        }
        let consumer = self.consumer.get_info().await?;
        if consumer.num_pending == 0 && consumer.delivered.consumer_sequence == self.delivered {
            self.count_removed(state.last_sequence + 1, &mut Some(state.first_sequence)).await?;
            self.latest = self.latest.max(nanoseconds(state.last_timestamp));
            self.inbound.pass_over(MessageMark { sequence: state.last_sequence, time: self.latest });
        }
        Ok(())
    }

    async fn acknowledge(&mut self, done: u64) -> anyhow::Result<()> {
        let client = self.nats.jetstream.client();
        while let Some(entry) = self.unacknowledged.first_entry().filter(|entry| *entry.key() <= done) {
            client.publish(entry.remove(), "".into()).await?;
        }
        Ok(())
    }
}
