//! Events to a stream.

use super::place::{Place, open};
use crate::brokers::{MessageRequest, NatsConnection};
use crate::server::connectors::outbound::{OutboundConnector, OutboundEvent, SinkOptions};
use crate::server::connectors::shape::{Connector, Sink};
use anyhow::{bail, ensure};
use async_nats::header::NATS_MESSAGE_ID;
use async_nats::jetstream::message::PublishMessage;
use std::path::Path;

/// The library limits how many messages may wait for their acknowledgement.
const UNACKNOWLEDGED: usize = 1024;

#[derive(Clone, Debug, serde::Deserialize)]
pub(in crate::server::connectors) struct NatsSink {
    #[serde(flatten)]
    place: Place,
    #[serde(flatten)]
    options: SinkOptions,
}

impl Connector for NatsSink {
    fn prepare(&mut self, _: &str, folder: &Path) -> anyhow::Result<()> {
        let subject = &self.place.subject;
        ensure!(!subject.contains(['*', '>']), "{subject:?} has a wildcard; the query's id is added to it");
        self.place.prepare(folder)
    }
}

impl Sink for NatsSink {
    type Limits = ();
    const NAMES_STREAM: bool = false;

    fn options(&self) -> &SinkOptions {
        &self.options
    }

    async fn send(&self, outbound: &mut OutboundConnector, (): &mut ()) -> anyhow::Result<()> {
        send(&self.place, outbound).await
    }
}

async fn send(place: &Place, outbound: &mut OutboundConnector) -> anyhow::Result<()> {
    let subjects = format!("{}.>", place.subject);
    let core = outbound.core.clone();
    let (nats, stream) = open(place, &subjects).await?;
    // JetStream knows a repeated id only for minutes, so the stream itself is asked how far it has got.
    let last = nats.read_message(&place.stream, MessageRequest::LastOn(&subjects)).await?;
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
            publish(&nats, &place.subject, &batch.stream, events).await?;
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
