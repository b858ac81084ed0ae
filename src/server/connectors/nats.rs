//! NATS JetStream, in order in both directions.

use super::inlet::{BATCH, Inlet};
use super::outlet::{Item, Outlet};
use super::{Connector, Kind};
use crate::brokers::{Nats, if_stored, is_plain};
use anyhow::{Context, anyhow, bail, ensure};
use async_nats::header::NATS_MESSAGE_ID;
use async_nats::jetstream::consumer::{AckPolicy, PullConsumer, pull};
use async_nats::jetstream::{message::PublishMessage, stream};
use futures_util::StreamExt;
use std::time::Duration;

/// More than the headers of an event take.
const HEADER_ROOM: usize = 256;

pub(super) fn check(connector: &Connector) -> anyhow::Result<()> {
    let Connector { stream, topic, kind, .. } = connector;
    ensure!(
        is_plain(stream) && is_plain(&connector.client_id()),
        "a stream or consumer is named with letters, digits, \"-\" and \"_\""
    );
    let is_level = |level: &str| !level.is_empty() && !level.contains(char::is_whitespace);
    ensure!(topic.split('.').all(is_level), "{topic:?} is not a subject such as \"fleet.positions\"");
    ensure!(
        *kind == Kind::NatsIn || !topic.contains(['*', '>']),
        "{topic:?} has a wildcard; the query's id is added to it"
    );
    connector.login.nats_servers().map(drop)
}

/// Makes the stream if there is none of that name.
async fn open(connector: &Connector, subjects: String) -> anyhow::Result<(Nats, stream::Stream)> {
    let nats = connector.login.nats().await?;
    let config = stream::Config { name: connector.stream.clone(), subjects: vec![subjects], ..Default::default() };
    let stream =
        nats.jetstream.get_or_create_stream(config).await.with_context(|| format!("stream {}", connector.stream))?;
    Ok((nats, stream))
}

/// An outage that is too short to be seen here shows in the sequence numbers.
async fn loss(is_up: &mut tokio::sync::watch::Receiver<bool>) {
    let _ = is_up.wait_for(|is_up| !is_up).await;
}

/// How far a stream has been applied, across connections.
#[derive(Default)]
pub(super) struct Place {
    /// When the stream was made, since one that is made anew counts from 1 again.
    created: i128,
    applied: u64,
}

pub(super) async fn receive(connector: &Connector, inlet: &mut Inlet, place: &mut Place) -> anyhow::Result<()> {
    let ((mut nats, stream), server) = (open(connector, connector.topic.clone()).await?, inlet.server.clone());
    let created = stream.cached_info().created.unix_timestamp_nanos();
    if place.created != created {
        *place = Place { created, applied: 0 };
    }
    let (name, filter_subject) = (connector.client_id(), connector.topic.clone());
    let config = pull::Config {
        durable_name: Some(name.clone()),
        filter_subject,
        ack_policy: AckPolicy::Explicit,
        max_ack_pending: 16 * BATCH as i64,
        ..Default::default()
    };
    let consumer: PullConsumer = stream.get_or_create_consumer(&name, config).await?;
    inlet.health.connected();

    // What was delivered but not acknowledged would come again only after newer messages, and so be stale.
    let info = consumer.cached_info();
    let (mut next, mut count) = (place.applied.max(info.ack_floor.stream_sequence) + 1, 0);
    while info.num_ack_pending > 0
        && let Some(message) = if_stored(stream.get_first_raw_message_by_subject(&connector.topic, next).await)?
        && message.sequence <= info.delivered.stream_sequence
    {
        inlet.take(&message.subject, &message.payload, &server.intake).await?;
        (next, count) = (message.sequence + 1, count + 1);
    }
    if count > 0 {
        inlet.commit(count).await?;
    }
    place.applied = next - 1;

    let pulls = consumer.stream().max_messages_per_batch(BATCH).expires(Duration::from_secs(10));
    let mut batches = pulls.heartbeat(Duration::from_secs(4)).messages().await?.ready_chunks(BATCH);
    let mut delivered = info.delivered.consumer_sequence;
    loop {
        let batch = tokio::select! {
            biased;
            () = server.draining.cancelled() => return Ok(nats.jetstream.client().flush().await?),
            () = loss(&mut nats.is_up) => bail!("the connection to NATS was lost"),
            batch = batches.next() => batch.context("the consumer has ended")?,
        };
        let (messages, mut taken) = (batch.into_iter().collect::<Result<Vec<_>, _>>()?, place.applied);
        for message in &messages {
            let info = message.info().map_err(|error| anyhow!(error))?;
            delivered += 1;
            ensure!(
                info.consumer_sequence == delivered,
                "a delivery went astray, or another client reads consumer {name}"
            );
            if info.stream_sequence > taken {
                taken = info.stream_sequence;
                inlet.take(&message.subject, &message.payload, &server.intake).await?;
            }
        }
        inlet.commit(messages.len()).await?;
        place.applied = taken;
        for message in messages {
            message.ack().await.map_err(|error| anyhow!(error))?;
        }
    }
}

pub(super) async fn send(connector: &Connector, outlet: &mut Outlet) -> anyhow::Result<()> {
    let (subjects, history) = (format!("{}.>", connector.topic), outlet.server.core.stream.clone());
    let (Nats { jetstream, mut is_up }, stream) = open(connector, subjects.clone()).await?;
    // JetStream knows a repeated id only for minutes, so the stream itself is asked how far it has got.
    let last = if_stored(stream.get_last_raw_message_by_subject(&subjects).await)?;
    let stored = last.and_then(|last| {
        last.headers.get(NATS_MESSAGE_ID)?.as_str().strip_prefix(&history)?.strip_prefix(':')?.parse().ok()
    });
    let published = *outlet.server.core.published.borrow();
    outlet.advance(stored.filter(|&seq| seq <= published).unwrap_or(0)).await;
    outlet.health.connected();
    let room = jetstream.client().max_payload().saturating_sub(HEADER_ROOM);
    loop {
        let next = tokio::select! {
            () = loss(&mut is_up) => bail!("the connection to NATS was lost"),
            next = outlet.next() => next,
        };
        let Some(mut batch) = next else { return Ok(()) };
        batch
            .items
            .iter_mut()
            .filter(|item| item.json.len() > room)
            .for_each(|item| *item = Item::gap(item.seq, item.seq));
        // The library lets only so many wait for their acknowledgement.
        for items in batch.items.chunks(1024) {
            let (mut acks, mut previous) = (Vec::new(), None);
            for item in items {
                let id = format!("{history}:{}", item.seq);
                let mut message = PublishMessage::build().payload(item.json.clone()).message_id(&id);
                // Each names the one before it, so that if one is lost none gets past it.
                if let Some(previous) = previous.replace(id) {
                    message = message.expected_last_message_id(previous);
                }
                acks.push(jetstream.send_publish(format!("{}.{}", connector.topic, item.level()), message).await?);
            }
            for ack in acks {
                ack.await?;
            }
        }
        outlet.confirm(&batch).await;
    }
}
