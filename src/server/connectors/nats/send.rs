//! Events to a stream.

use super::open;
use crate::brokers::{MessageRequest, NatsConnection};
use crate::server::connectors::config::ConnectorConfig;
use crate::server::connectors::outbound::{OutboundConnector, OutboundEvent};
use anyhow::bail;
use async_nats::header::NATS_MESSAGE_ID;
use async_nats::jetstream::message::PublishMessage;

/// The library limits how many messages may wait for their acknowledgement.
const UNACKNOWLEDGED: usize = 1024;

pub(in crate::server::connectors) async fn send(
    connector: &ConnectorConfig,
    outbound: &mut OutboundConnector,
) -> anyhow::Result<()> {
    let subjects = format!("{}.>", connector.topic);
    let core = outbound.server.core.clone();
    let (nats, stream) = open(connector, &subjects).await?;
    // JetStream knows a repeated id only for minutes, so the stream itself is asked how far it has got.
    let last = nats.read_message(&connector.stream, MessageRequest::LastOn(&subjects)).await?;
    let stored = last.and_then(|last| {
        let (stream, seq) = last.headers.get(NATS_MESSAGE_ID)?.as_str().split_once(':')?;
        core.lineage.last_shared(stream, seq.parse().ok()?)
    });
    let published = *core.published.borrow();
    if let Some(seq) = stored.filter(|&seq| seq <= published) {
        outbound.advance(seq).await;
    }
    outbound.record_connected();
    // A limit that is lowered later makes a publish fail, and the next connection reads it.
    let max_payload = nats.max_payload(&stream.cached_info().config);
    loop {
        let next = tokio::select! {
            () = nats.outage_after(0) => bail!("the connection to NATS was lost"),
            next = outbound.next() => next,
        };
        let Some(mut batch) = next else { return Ok(()) };
        for event in &mut batch.events {
            if event.json.len() > max_payload {
                *event = outbound.too_large(event);
            }
        }
        for events in batch.events.chunks(UNACKNOWLEDGED) {
            publish(&nats, &connector.topic, &batch.stream, events).await?;
        }
        outbound.confirm(&batch).await;
    }
}

/// `history` is the stream in which the events arose, with which the ids of the messages begin.
async fn publish(nats: &NatsConnection, prefix: &str, history: &str, events: &[OutboundEvent]) -> anyhow::Result<()> {
    let mut acks = Vec::new();
    let mut previous = None;
    for event in events {
        let id = format!("{history}:{}", event.seq);
        let mut message = PublishMessage::build().payload(event.json.clone()).message_id(&id);
        // Each message names the one before it, so that if one is lost none gets past it.
        if let Some(previous) = previous.replace(id) {
            message = message.expected_last_message_id(previous);
        }
        acks.push(nats.jetstream.send_publish(format!("{prefix}.{}", event.topic_level()), message).await?);
    }
    for ack in acks {
        ack.await?;
    }
    Ok(())
}
