//! NATS JetStream, in order in both directions.

use super::config::{ConnectorConfig, ConnectorKind};
use super::inbound::{InboundConnector, MESSAGES_PER_COMMIT};
use super::outbound::{OutboundConnector, OutboundEvent};
use crate::brokers::{NatsConnection, if_stored, is_plain_name};
use anyhow::{Context, anyhow, bail, ensure};
use async_nats::header::NATS_MESSAGE_ID;
use async_nats::jetstream::consumer::{AckPolicy, PullConsumer, pull};
use async_nats::jetstream::{self, message::PublishMessage, stream};
use futures_util::StreamExt;
use std::time::Duration;

/// The bytes of a message that are left free for its headers.
const HEADER_ROOM: usize = 256;

pub(super) fn check(connector: &ConnectorConfig) -> anyhow::Result<()> {
    let ConnectorConfig { stream, topic, kind, .. } = connector;
    ensure!(
        is_plain_name(stream) && is_plain_name(&connector.client_id()),
        "a stream or consumer is named with letters, digits, \"-\" and \"_\""
    );
    let is_level = |level: &str| !level.is_empty() && !level.contains(char::is_whitespace);
    ensure!(topic.split('.').all(is_level), "{topic:?} is not a subject such as \"fleet.positions\"");
    ensure!(
        *kind == ConnectorKind::NatsIn || !topic.contains(['*', '>']),
        "{topic:?} has a wildcard; the query's id is added to it"
    );
    connector.login.nats_servers().map(drop)
}

/// Makes the stream if there is none of that name.
async fn open(connector: &ConnectorConfig, subjects: String) -> anyhow::Result<(NatsConnection, stream::Stream)> {
    let nats = connector.login.connect_nats().await?;
    let config = stream::Config { name: connector.stream.clone(), subjects: vec![subjects], ..Default::default() };
    let stream =
        nats.jetstream.get_or_create_stream(config).await.with_context(|| format!("stream {}", connector.stream))?;
    Ok((nats, stream))
}

/// Resolves when the connection is lost. An outage that is too short to be seen here shows in the sequence numbers.
async fn disconnected(is_up: &mut tokio::sync::watch::Receiver<bool>) {
    let _ = is_up.wait_for(|is_up| !is_up).await;
}

/// How far a stream has been applied, across connections.
#[derive(Default)]
pub(super) struct StreamPosition {
    /// When the stream was made, since one that is made anew counts from 1 again.
    created: i128,
    applied: u64,
}

pub(super) async fn receive(
    connector: &ConnectorConfig,
    inbound: &mut InboundConnector,
    position: &mut StreamPosition,
) -> anyhow::Result<()> {
    let (mut nats, stream) = open(connector, connector.topic.clone()).await?;
    let server = inbound.server.clone();
    let created = stream.cached_info().created.unix_timestamp_nanos();
    if position.created != created {
        *position = StreamPosition { created, applied: 0 };
    }
    let name = connector.client_id();
    let config = pull::Config {
        durable_name: Some(name.clone()),
        filter_subject: connector.topic.clone(),
        ack_policy: AckPolicy::Explicit,
        max_ack_pending: 16 * MESSAGES_PER_COMMIT as i64,
        ..Default::default()
    };
    let consumer: PullConsumer = stream.get_or_create_consumer(&name, config).await?;
    inbound.health.record_connected();

    let info = consumer.cached_info();
    position.applied = apply_unacknowledged(connector, inbound, &stream, info, position.applied).await?;

    let pulls = consumer.stream().max_messages_per_batch(MESSAGES_PER_COMMIT).expires(Duration::from_secs(10));
    let mut batches = pulls.heartbeat(Duration::from_secs(4)).messages().await?.ready_chunks(MESSAGES_PER_COMMIT);
    let mut delivered = info.delivered.consumer_sequence;
    loop {
        let batch = tokio::select! {
            biased;
            () = server.draining.cancelled() => return Ok(nats.jetstream.client().flush().await?),
            () = disconnected(&mut nats.is_up) => bail!("the connection to NATS was lost"),
            batch = batches.next() => batch.context("the consumer has ended")?,
        };
        let messages = batch.into_iter().collect::<Result<Vec<_>, _>>()?;
        let mut taken = position.applied;
        for message in &messages {
            let info = message.info().map_err(|error| anyhow!(error))?;
            delivered += 1;
            ensure!(
                info.consumer_sequence == delivered,
                "a delivery went astray, or another client reads consumer {name}"
            );
            if info.stream_sequence > taken {
                taken = info.stream_sequence;
                inbound.ingest_message(&message.subject, &message.payload, &server.ingest).await?;
            }
        }
        inbound.commit(messages.len()).await?;
        position.applied = taken;
        for message in messages {
            message.ack().await.map_err(|error| anyhow!(error))?;
        }
    }
}

/// Applies the messages after `applied` that were delivered but not acknowledged, and gives the last one's number.
///
/// NATS would deliver them again only after newer messages, which would make them stale.
async fn apply_unacknowledged(
    connector: &ConnectorConfig,
    inbound: &mut InboundConnector,
    stream: &stream::Stream,
    consumer: &jetstream::consumer::Info,
    applied: u64,
) -> anyhow::Result<u64> {
    let server = inbound.server.clone();
    let mut applied = applied.max(consumer.ack_floor.stream_sequence);
    let mut count = 0;
    while consumer.num_ack_pending > 0
        && let Some(message) = if_stored(stream.get_first_raw_message_by_subject(&connector.topic, applied + 1).await)?
        && message.sequence <= consumer.delivered.stream_sequence
    {
        inbound.ingest_message(&message.subject, &message.payload, &server.ingest).await?;
        applied = message.sequence;
        count += 1;
    }
    if count > 0 {
        inbound.commit(count).await?;
    }
    Ok(applied)
}

pub(super) async fn send(connector: &ConnectorConfig, outbound: &mut OutboundConnector) -> anyhow::Result<()> {
    let subjects = format!("{}.>", connector.topic);
    let history = outbound.server.core.stream.clone();
    let (NatsConnection { jetstream, mut is_up }, stream) = open(connector, subjects.clone()).await?;
    // JetStream knows a repeated id only for minutes, so the stream itself is asked how far it has got.
    let last = if_stored(stream.get_last_raw_message_by_subject(&subjects).await)?;
    let stored = last.and_then(|last| {
        let (stream, seq) = last.headers.get(NATS_MESSAGE_ID)?.as_str().split_once(':')?;
        outbound.server.core.lineage.last_shared(stream, seq.parse().ok()?)
    });
    let published = *outbound.server.core.published.borrow();
    if let Some(seq) = stored
        && seq <= published
    {
        outbound.advance(seq).await;
    }
    outbound.health.record_connected();
    let max_payload = jetstream.client().max_payload().saturating_sub(HEADER_ROOM);
    loop {
        let next = tokio::select! {
            () = disconnected(&mut is_up) => bail!("the connection to NATS was lost"),
            next = outbound.next() => next,
        };
        let Some(mut batch) = next else { return Ok(()) };
        for event in &mut batch.events {
            if event.json.len() > max_payload {
                *event = OutboundEvent::gap(event.seq, event.seq);
            }
        }
        // The library limits how many messages may wait for their acknowledgement.
        for events in batch.events.chunks(1024) {
            let mut acks = Vec::new();
            let mut previous = None;
            for event in events {
                let id = format!("{history}:{}", event.seq);
                let mut message = PublishMessage::build().payload(event.json.clone()).message_id(&id);
                // Each message names the one before it, so that if one is lost none gets past it.
                if let Some(previous) = previous.replace(id) {
                    message = message.expected_last_message_id(previous);
                }
                let subject = format!("{}.{}", connector.topic, event.topic_level());
                acks.push(jetstream.send_publish(subject, message).await?);
            }
            for ack in acks {
                ack.await?;
            }
        }
        outbound.confirm(&batch).await;
    }
}
