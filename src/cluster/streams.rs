//! A cluster's three JetStream streams: records, events and checkpoints.

use super::Config;
use super::retry::retry_forever;
use crate::brokers::{MessageRequest, NatsConnection, topic_level};
use crate::model::Id;
use crate::process::say;
use anyhow::Context;
use async_nats::jetstream::consumer::{DeliverPolicy, pull};
use async_nats::jetstream::message::{PublishMessage, StreamMessage};
use async_nats::jetstream::stream::{self, Stream};
use futures_util::{StreamExt, TryStreamExt};
use std::{io::Write, ops::Range, time::Duration, time::Instant};

/// This header on a message of records says that its last step goes on in the next message, unless it is `false`.
/// Either way the message is a cut of a longer input, whose order must not depend on where the cuts fall.
pub(super) const CONTINUES_HEADER: &str = "Rangewatch-Step-Continues";
/// How long `feed` and `tail` wait for NATS, which may have been started just before them.
const START_PATIENCE: Duration = Duration::from_secs(5);
/// How many messages are asked for at once. NATS drops a client that has 64 MB waiting.
const CONCURRENT_FETCHES: usize = 16;

pub(crate) struct Streams {
    pub(super) nats: NatsConnection,
    pub(super) name: String,
    pub(super) records: Stream,
    pub(super) events: Stream,
    pub(super) checkpoints: Stream,
}

impl Streams {
    /// Connects, and makes those streams that do not exist.
    pub async fn open(config: &Config) -> anyhow::Result<Streams> {
        let nats = config.login.connect_nats().await?;
        let name = config.name.clone();
        let open = |kind: &str, rest: &str| {
            let (name, subjects) = (format!("{name}-{kind}"), vec![format!("{name}.{kind}{rest}")]);
            let settings = stream::Config {
                name,
                subjects,
                num_replicas: config.replicas,
                allow_direct: true,
                ..Default::default()
            };
            nats.jetstream.get_or_create_stream(settings)
        };
        let records = open("records", "").await?;
        let events = open("events", ".>").await?;
        let checkpoints = open("checkpoints", ".>").await?;
        Ok(Streams { nats, name, records, events, checkpoints })
    }

    /// As [`open`](Self::open), but tries for a few seconds.
    pub async fn open_soon(config: &Config) -> anyhow::Result<Streams> {
        let started = Instant::now();
        loop {
            match Streams::open(config).await {
                Err(_) if started.elapsed() < START_PATIENCE => tokio::time::sleep(START_PATIENCE / 25).await,
                outcome => return outcome,
            }
        }
    }

    /// Deletes the streams, with all that they hold.
    pub async fn delete(self) -> anyhow::Result<()> {
        for stream in [self.records, self.events, self.checkpoints] {
            self.nats.jetstream.delete_stream(&stream.cached_info().config.name).await?;
        }
        Ok(())
    }

    /// The most bytes in the payload of a message to one of the streams, as its limits were at the start.
    pub(super) fn max_payload(&self, stream: &Stream) -> usize {
        self.nats.max_payload(&stream.cached_info().config)
    }

    pub(super) async fn read(
        &self,
        stream: &Stream,
        request: MessageRequest<'_>,
    ) -> anyhow::Result<Option<StreamMessage>> {
        self.nats.read_message(&stream.cached_info().config.name, request).await
    }

    pub(super) fn events_subject(&self, query: &Id) -> String {
        format!("{}.events.{}", self.name, topic_level(query))
    }

    /// Gives the message's sequence number, once it is stored.
    pub(super) async fn publish(&self, subject: String, message: PublishMessage) -> anyhow::Result<u64> {
        Ok(self.nats.jetstream.send_publish(subject, message).await?.await?.sequence)
    }

    /// Reads messages of records. It waits out an outage, and fails only if a message is no longer in the stream.
    pub(super) async fn fetch(&self, sequences: Range<u64>) -> anyhow::Result<Vec<StreamMessage>> {
        let one = |sequence| async move {
            let found = retry_forever("read the records", || self.record_message(sequence)).await;
            found.with_context(|| {
                format!(
                    "message {sequence} is gone from the stream {}-records, and no checkpoint covers it; \
                     the stream's limits must keep messages for longer than any outage. Another name starts anew",
                    self.name
                )
            })
        };
        futures_util::stream::iter(sequences).map(one).buffered(CONCURRENT_FETCHES).try_collect().await
    }

    pub(super) async fn record_message(&self, sequence: u64) -> anyhow::Result<Option<StreamMessage>> {
        // A direct read spares the Base64, but a replica that lags may answer it. Only the leader's "no" counts.
        // It also costs the connection if the message has a malformed header, so after one of those it is given up.
        if self.records.cached_info().config.allow_direct && !self.nats.has_met_unreadable_headers() {
            tokio::select! {
                () = self.nats.outage_after(self.nats.outages()) => {}
                read = self.records.direct_get(sequence) => if let Ok(message) = read {
                    return Ok(Some(message));
                },
            }
        }
        self.read(&self.records, MessageRequest::Numbered(sequence)).await
    }

    /// Writes the events of some queries, or of all: those that are stored, and with `follows` those to come.
    pub async fn tail(&self, queries: &[Id], follows: bool, out: &mut impl Write) -> anyhow::Result<()> {
        let filter_subjects = queries.iter().map(|query| self.events_subject(query)).collect();
        let config = pull::OrderedConfig { filter_subjects, deliver_policy: DeliverPolicy::All, ..Default::default() };
        let consumer = self.events.create_consumer(config).await?;
        let mut pending = consumer.cached_info().num_pending;
        let mut messages = consumer.messages().await?;
        while follows || pending > 0 {
            match messages.next().await.context("NATS has ended the subscription")? {
                Ok(message) => out.write_all(&message.payload)?,
                // The library makes the consumer anew, at the place where it was.
                Err(error) => {
                    say(format_args!("warning: {error}; it keeps trying"));
                    continue;
                }
            }
            pending = pending.saturating_sub(1);
        }
        Ok(())
    }
}
