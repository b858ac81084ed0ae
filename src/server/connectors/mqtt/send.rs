//! Events to topics.

use super::link::{self, Broker, Client, Link, Network, Notice, Qos, Refused, Session};
use crate::server::connectors::outbound::{OutboundConnector, OutboundEvent, SinkOptions};
use crate::server::connectors::shape::{Connector, Sink};
use anyhow::{Context, bail, ensure};
use std::{mem, path::Path, time::Duration};
use tokio::{sync::Semaphore, time::timeout};

/// A broker that acknowledges nothing for this long counts as gone.
const ACK_TIMEOUT: Duration = Duration::from_secs(30);
/// The bytes of a packet beside its topic and its payload, at most.
const PACKET_BYTES: usize = 10;
/// An event is taken for too large once it has ended this many connections.
const STRIKES: u32 = 3;
/// No event goes to this level of the topic, so subscribing to it or ending that only makes the broker reply.
const UNUSED_LEVEL: &str = "%none";

#[derive(Clone, Debug, serde::Deserialize)]
pub(in crate::server::connectors) struct MqttSink {
    #[serde(flatten)]
    broker: Broker,
    topic: String,
    #[serde(flatten)]
    options: SinkOptions,
}

impl Connector for MqttSink {
    fn prepare(&mut self, name: &str, folder: &Path) -> anyhow::Result<()> {
        let topic = &self.topic;
        ensure!(!topic.is_empty() && rumqttc::valid_topic(topic), "{topic:?} is not a topic without wildcards");
        self.broker.prepare(name, folder)
    }
}

impl Sink for MqttSink {
    type Limits = LimitProbe;
    const NAMES_STREAM: bool = true;

    fn options(&self) -> &SinkOptions {
        &self.options
    }

    async fn send(&self, outbound: &mut OutboundConnector, probe: &mut LimitProbe) -> anyhow::Result<()> {
        send(self, outbound, probe).await
    }
}

/// Finds the limits that the broker does not tell. In version 3.1.1 it just closes the connection.
#[derive(Default)]
pub(in crate::server::connectors) struct LimitProbe {
    /// The bytes of the largest packet that the broker has taken, and of the smallest that it is known to refuse.
    largest_taken: usize,
    smallest_refused: Option<usize>,
    /// The `seq` of the event that was alone on its way when the last connections ended, and how many those were.
    suspect: Option<(u64, u32)>,
    /// Whether the next connection asks for the broker's QoS. That takes a subscription, and some brokers hang up on
    /// a client that has no right to one. So it is done only for cause, and not twice in a row without an answer.
    doubts_qos: bool,
}

impl LimitProbe {
    /// After so many strikes a gap is tried in the event's place. If that fails too, the size was not the cause.
    fn add_strike(&mut self, seq: u64) {
        let strikes = self.suspect.filter(|(suspect, _)| *suspect == seq).map_or(0, |(_, strikes)| strikes);
        self.suspect = Some((seq, (strikes + 1) % (STRIKES + 1)));
    }
}

struct Sender<'a> {
    prefix: &'a str,
    client: &'a Client,
    acks: &'a Semaphore,
    max_packet: usize,
    qos: Qos,
    probe: &'a mut LimitProbe,
    /// The `seq` of an event that is larger than any before it, while it is on its way.
    alone: Option<u64>,
    /// Whether events are on their way.
    is_waiting: bool,
}

async fn send(connector: &MqttSink, outbound: &mut OutboundConnector, probe: &mut LimitProbe) -> anyhow::Result<()> {
    let Link { client, mut network, max_packet, max_qos, .. } =
        link::connect(&connector.broker, Session::Forgets).await?;
    let prefix = connector.topic.trim_end_matches('/');
    let qos = match max_qos {
        Some(qos) => qos,
        None if mem::take(&mut probe.doubts_qos) => ask_for_qos(&client, &mut network, prefix).await?,
        None => Qos::One,
    };
    if qos == Qos::Zero {
        tracing::warn!(
            "connector {}: the broker allows only QoS 0, so its subscribers can miss events",
            outbound.health.name
        );
    }
    outbound.record_connected();
    let acks = Semaphore::new(0);
    let read = async {
        loop {
            match network.next().await? {
                Notice::Taken | Notice::Unsubscribed => acks.add_permits(1),
                Notice::Closed => return anyhow::Ok(()),
                Notice::Message(_) | Notice::Subscribed(_) => {}
            }
        }
    };
    let mut sender =
        Sender { prefix, client: &client, acks: &acks, max_packet, qos, probe, alone: None, is_waiting: false };
    let outcome = tokio::try_join!(read, sender.send_all(outbound)).map(drop);
    if let (Err(error), Some(seq)) = (&outcome, sender.alone)
        && !error.is::<Refused>()
    {
        sender.probe.add_strike(seq);
    }
    sender.probe.doubts_qos = sender.is_waiting || qos == Qos::Zero;
    outcome
}

/// A broker grants a subscription no higher QoS than it supports.
async fn ask_for_qos(client: &Client, network: &mut Network, prefix: &str) -> anyhow::Result<Qos> {
    client.subscribe(&format!("{prefix}/{UNUSED_LEVEL}"), false).await?;
    let reply = timeout(ACK_TIMEOUT, network.next()).await.context("the broker does not tell its QoS")?;
    let Notice::Subscribed(qos) = reply.context("the broker does not tell its QoS")? else {
        bail!("the broker has not answered the subscription");
    };
    Ok(qos)
}

impl Sender<'_> {
    async fn send_all(&mut self, outbound: &mut OutboundConnector) -> anyhow::Result<()> {
        while let Some(mut batch) = outbound.next().await {
            let limit = self.probe.smallest_refused.map_or(self.max_packet, |refused| self.max_packet.min(refused - 1));
            for event in &mut batch.events {
                if self.size_of(event) > limit {
                    *event = outbound.too_large(event);
                }
            }
            // An event that is larger than any before it goes alone, so that a failure can be laid at its door.
            let is_known_to_fit = |event: &&OutboundEvent| self.size_of(event) <= self.probe.largest_taken;
            let fitting = batch.events.iter().take_while(is_known_to_fit).count();
            batch.keep_first(fitting.max(1));
            if fitting > 0 {
                self.publish(&batch.events).await?;
            } else {
                self.try_larger(&mut batch.events[0], outbound).await?;
            }
            outbound.confirm(&batch).await;
        }
        self.client.disconnect().await
    }

    async fn try_larger(&mut self, event: &mut OutboundEvent, outbound: &OutboundConnector) -> anyhow::Result<()> {
        let (size, gap) = (self.size_of(event), outbound.too_large(event));
        let is_given_up = self.probe.suspect == Some((event.seq, STRIKES)) && 2 * self.size_of(&gap) < size;
        if is_given_up {
            *event = gap;
        }
        self.alone = Some(event.seq);
        self.publish(std::slice::from_ref(event)).await?;
        self.alone = None;
        if is_given_up {
            self.probe.smallest_refused = Some(size);
        } else {
            self.probe.largest_taken = size;
        }
        Ok(())
    }

    fn topic_of(&self, event: &OutboundEvent) -> String {
        format!("{}/{}", self.prefix, event.topic_level())
    }

    fn size_of(&self, event: &OutboundEvent) -> usize {
        PACKET_BYTES + self.topic_of(event).len() + event.json.len()
    }

    /// Returns once the broker has the events.
    async fn publish(&mut self, events: &[OutboundEvent]) -> anyhow::Result<()> {
        self.is_waiting = true;
        for event in events {
            self.client.publish(self.topic_of(event), event.json.clone(), self.qos).await?;
        }
        let replies = match self.qos {
            Qos::One => events.len(),
            Qos::Zero => {
                // A broker reads a connection in order, so its reply to a later request shows that the events have come.
                self.client.unsubscribe(&format!("{}/{UNUSED_LEVEL}", self.prefix)).await?;
                1
            }
        };
        for _ in 0..replies {
            timeout(ACK_TIMEOUT, self.acks.acquire()).await.context("the broker does not acknowledge")??.forget();
        }
        self.is_waiting = false;
        Ok(())
    }
}
