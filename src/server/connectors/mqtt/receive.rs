//! Records from a subscription.

use super::link::{self, Broker, Client, Link, Network, Notice, Qos, Received, Session};
use super::topics;
use crate::model::Time;
use crate::server::connectors::ack_window::SMALLEST_WINDOW;
use crate::server::connectors::health::ConnectorHealth;
use crate::server::connectors::inbound::{InboundConnector, MOST_UNACKNOWLEDGED, Message, SourceOptions};
use crate::server::connectors::shape::{Connector, Source};
use crate::server::connectors::trackers::{self, TrackerMessage};
use crate::server::{core::Unavailable, ingest::IngestSettings};
use crate::storage::{MessageMark, SourcePosition};
use anyhow::ensure;
use std::{collections::VecDeque, mem, path::Path, sync::Arc};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

/// Messages are taken off the broker while others are being applied, until this many bytes wait.
const QUEUED_BYTES: usize = 32 << 20;
/// What a message costs beyond its topic and its payload.
const MESSAGE_BYTES: usize = 256;
/// The most messages that share one wait for the disk.
const MESSAGES_PER_COMMIT: usize = 8192;

#[derive(Clone, Debug, serde::Deserialize)]
pub(in crate::server::connectors) struct MqttSource {
    #[serde(flatten)]
    broker: Broker,
    topic: String,
    #[serde(default)]
    id_from_topic: bool,
    #[serde(flatten)]
    options: SourceOptions,
}

impl Connector for MqttSource {
    fn prepare(&mut self, name: &str, folder: &Path) -> anyhow::Result<()> {
        let topic = &self.topic;
        ensure!(rumqttc::valid_filter(topic), "{topic:?} is not a topic filter such as \"fleet/+\"");
        self.broker.prepare(name, folder)
    }
}

impl Source for MqttSource {
    const STORES_EACH_POSITION: bool = false;

    fn options(&self) -> &SourceOptions {
        &self.options
    }

    async fn receive(&self, inbound: &mut InboundConnector) -> anyhow::Result<()> {
        receive(self, inbound).await
    }
}

type Queued = (Received, OwnedSemaphorePermit);

struct Subscription<'a> {
    connector: &'a MqttSource,
    client: &'a Client,
    /// For messages with an added id, whose other fields the server's input options describe, or do not.
    named: IngestSettings,
    known: IngestSettings,
    /// Retained reports from before this time are left out. With `None` all are.
    retained_since: Option<Time>,
    has_told_of_other_topic: bool,
    /// The number and the packet id of each message that awaits its acknowledgement.
    unacknowledged: VecDeque<(u64, u16)>,
}

async fn receive(connector: &MqttSource, inbound: &mut InboundConnector) -> anyhow::Result<()> {
    let Link { client, network, has_session, .. } = link::connect(&connector.broker, Session::KeepsMessages).await?;
    let (server, health) = (inbound.server.clone(), inbound.health.clone());
    let earlier_filter = inbound.position.as_ref().map(|position| position.source.clone());
    match &earlier_filter {
        Some(_) if !has_session => health.record_loss("the broker has lost its session, and any messages that it held"),
        Some(earlier) if *earlier != connector.topic => client.unsubscribe(earlier).await?,
        _ => {}
    }
    // A retained message is an object's last known place. That is news only to a server that has never heard of it.
    let is_first = earlier_filter.is_none() && !(inbound.tenant.core.has_stored_state && has_session);
    client.subscribe(&connector.topic, is_first).await?;
    let position = SourcePosition { source: connector.topic.clone(), ..SourcePosition::default() };
    inbound
        .begin_at(position, if matches!(client, Client::V5(_)) { MOST_UNACKNOWLEDGED } else { SMALLEST_WINDOW })
        .await?;

    let usual = &server.ingest;
    let expired_before =
        inbound.ttl.filter(|_| inbound.tenant.core.is_wall).map_or(Time::NONE, |ttl| Time::now().minus(ttl));
    let subscription = Subscription {
        connector,
        client: &client,
        named: IngestSettings { options: usual.options.with_id_field("id"), ..usual.clone() },
        known: IngestSettings { options: usual.options.only_drops().with_id_field("id"), ..usual.clone() },
        retained_since: is_first.then_some(expired_before),
        has_told_of_other_topic: false,
        unacknowledged: VecDeque::new(),
    };
    let resumes_session = has_session && earlier_filter.is_some();
    let (queue, queued) = mpsc::unbounded_channel();
    // The end of the connection must not cut the applying short, so only the applying may end the reading.
    let read = async { anyhow::Ok(read(network, queue, &health, resumes_session).await) };
    let (outcome, ()) = tokio::try_join!(read, subscription.apply_all(queued, inbound))?;
    outcome
}

async fn read(
    mut network: Network,
    queue: mpsc::UnboundedSender<Queued>,
    health: &ConnectorHealth,
    resumes_session: bool,
) -> anyhow::Result<()> {
    let room = Arc::new(Semaphore::new(QUEUED_BYTES));
    loop {
        match network.next().await? {
            Notice::Message(message) => {
                let bytes = (MESSAGE_BYTES + message.topic.len() + message.payload.len()).min(QUEUED_BYTES);
                let permit = room.clone().acquire_many_owned(bytes as u32).await?;
                // A stopping server takes no more. The broker keeps what is not acknowledged.
                let _ = queue.send((message, permit));
            }
            Notice::Subscribed(qos) => {
                if qos == Qos::Zero {
                    let cause = "the broker allows only QoS 0, so what is published while the server is away is lost";
                    if resumes_session {
                        health.record_loss(cause);
                    } else {
                        tracing::warn!("connector {}: {cause}", health.name);
                    }
                }
                health.record_progress(0);
            }
            Notice::Taken | Notice::Unsubscribed => {}
            Notice::Closed => return Ok(()),
        }
    }
}

impl Subscription<'_> {
    /// Returns when the connection has ended, or the server stops.
    async fn apply_all(
        mut self,
        mut queued: mpsc::UnboundedReceiver<Queued>,
        inbound: &mut InboundConnector,
    ) -> anyhow::Result<()> {
        let draining = inbound.server.draining.clone();
        let mut messages = Vec::new();
        loop {
            tokio::select! {
                biased;
                () = draining.cancelled() => break,
                count = queued.recv_many(&mut messages, MESSAGES_PER_COMMIT) => if count == 0 {
                    inbound.commit_all().await?;
                    return Ok(());
                },
                () = inbound.held_too_long() => {}
            }
            for (index, (message, _permit)) in messages.drain(..).enumerate() {
                self.apply(message, inbound).await?;
                // The reading shares this task, and the broker drops what is not taken off it.
                if index % 64 == 63 {
                    tokio::task::yield_now().await;
                }
            }
            let done = inbound.commit().await?;
            // If the connection has gone meanwhile, the reading says so.
            let _ = self.acknowledge(done).await;
        }
        drop(queued);
        self.acknowledge(inbound.commit_all().await?).await?;
        self.client.disconnect().await
    }

    async fn apply(&mut self, received: Received, inbound: &mut InboundConnector) -> Result<(), Unavailable> {
        let Received { topic, payload, is_retained, packet_id } = received;
        let mark = MessageMark { sequence: inbound.last_sequence() + 1, time: 0 };
        if let Some(packet_id) = packet_id {
            self.unacknowledged.push_back((mark.sequence, packet_id));
        }
        let filter = topics::without_group(&self.connector.topic);
        if !topics::matches(&topic, filter) {
            if !mem::replace(&mut self.has_told_of_other_topic, true) {
                tracing::warn!(
                    "connector {}: messages such as that on {topic:?} are ignored, since they are not of {filter:?}; if \
                     they go on coming, the session has an earlier subscription, and another client_id is rid of it",
                    inbound.health.name
                );
            }
            inbound.ignore(mark);
            return Ok(());
        }
        let Some(not_before) = (if is_retained { self.retained_since } else { Some(Time::NONE) }) else {
            inbound.ignore(mark);
            return Ok(());
        };
        let message = Message { mark, topic: &topic, payload: &payload, not_before };
        match trackers::classify(&topic, filter, self.connector.id_from_topic, &payload) {
            TrackerMessage::Plain => inbound.ingest(message, &inbound.server.clone().ingest).await?,
            TrackerMessage::Named(report) => {
                inbound.ingest(Message { payload: &report, ..message }, &self.named).await?
            }
            TrackerMessage::Known(report) => {
                inbound.ingest(Message { payload: &report, ..message }, &self.known).await?
            }
            TrackerMessage::Ignored => inbound.ignore(mark),
            TrackerMessage::Bad(cause) => {
                inbound.reject(&topic, cause);
                inbound.pass_over(mark);
            }
        }
        Ok(())
    }

    /// MQTT wants the acknowledgements in the order of the messages.
    async fn acknowledge(&mut self, done: u64) -> anyhow::Result<()> {
        while let Some((_, packet_id)) = self.unacknowledged.pop_front_if(|(sequence, _)| *sequence <= done) {
            self.client.acknowledge(packet_id).await?;
        }
        Ok(())
    }
}
