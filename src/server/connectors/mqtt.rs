//! MQTT 3.1.1, at least once in both directions.
//!
//! Each connection has a client of its own, so the library's queue of unsent packets never outlives one.

use super::config::{ConnectorConfig, ConnectorKind};
use super::inbound::{InboundConnector, MESSAGES_PER_COMMIT};
use super::outbound::OutboundConnector;
use super::trackers::{self, TrackerMessage};
use crate::server::ingest::IngestSettings;
use anyhow::{Context, bail, ensure};
use rumqttc::{AsyncClient, Event, EventLoop, MqttOptions, Outgoing, Packet, QoS, SubscribeReasonCode, Transport};
use std::time::Duration;
use tokio::sync::{Semaphore, mpsc};

/// The protocol's own limit. With a lower one, a larger message would end every connection that it is offered on.
const MAX_PACKET: usize = 268_435_455;
/// The client's queue has room to acknowledge all that a broker can have in flight, so that doing so never waits.
const QUEUED_REQUESTS: usize = 1 << 17;

fn options(connector: &ConnectorConfig) -> anyhow::Result<MqttOptions> {
    let login = &connector.login;
    let wrong = "\"url\" is not an address such as mqtt://HOST:1883 or mqtts://HOST:8883";
    let url = reqwest::Url::parse(&login.url).context(wrong)?;
    let is_tls = url.scheme() == "mqtts";
    ensure!(is_tls || url.scheme() == "mqtt", wrong);
    ensure!(url.username().is_empty(), "give \"user\" and \"password_file\" beside the \"url\", not in it");
    ensure!(is_tls || login.ca_file.is_none(), "\"ca_file\" needs a \"url\" that begins with mqtts://");
    ensure!(!connector.client_id().is_empty(), "\"client_id\" is empty");
    let port = url.port().unwrap_or(if is_tls { 8883 } else { 1883 });
    let mut options = MqttOptions::new(connector.client_id(), url.host_str().context(wrong)?, port);
    // The broker keeps a receiver's messages while it is away.
    options.set_clean_session(connector.kind == ConnectorKind::MqttOut).set_manual_acks(true);
    options.set_keep_alive(Duration::from_secs(30)).set_max_packet_size(MAX_PACKET, MAX_PACKET);
    if let Some(user) = &login.user {
        options.set_credentials(user, login.password()?);
    }
    if is_tls {
        options.set_transport(match &login.ca_file {
            Some(path) => Transport::tls(std::fs::read(path).with_context(|| path.display().to_string())?, None, None),
            None => Transport::tls_with_default_config(),
        });
    }
    Ok(options)
}

pub(super) fn check(connector: &ConnectorConfig) -> anyhow::Result<()> {
    let topic = &connector.topic;
    match connector.kind {
        ConnectorKind::MqttIn => {
            ensure!(rumqttc::valid_filter(topic), "{topic:?} is not a topic filter such as \"fleet/+\"")
        }
        _ => ensure!(!topic.is_empty() && rumqttc::valid_topic(topic), "{topic:?} is not a topic without wildcards"),
    }
    options(connector).map(drop)
}

fn connect(connector: &ConnectorConfig) -> anyhow::Result<(AsyncClient, EventLoop)> {
    let (client, mut network) = AsyncClient::new(options(connector)?, QUEUED_REQUESTS);
    network.network_options.set_tcp_nodelay(true);
    Ok((client, network))
}

pub(super) async fn receive(connector: &ConnectorConfig, inbound: &mut InboundConnector) -> anyhow::Result<()> {
    let (client, mut network) = connect(connector)?;
    let (queue, mut queued) = mpsc::channel(MESSAGES_PER_COMMIT);
    let server = inbound.server.clone();
    let health = inbound.health.clone();
    client.subscribe(&connector.topic, QoS::AtLeastOnce).await?;
    let read = async {
        loop {
            match network.poll().await? {
                Event::Incoming(Packet::Publish(message)) if !server.draining.is_cancelled() => {
                    let _ = queue.send(message).await;
                }
                Event::Incoming(Packet::SubAck(reply))
                    if reply.return_codes.contains(&SubscribeReasonCode::Failure) =>
                {
                    bail!("the broker refuses the subscription to {:?}", connector.topic);
                }
                Event::Incoming(Packet::SubAck(_)) => health.record_connected(),
                Event::Outgoing(Outgoing::Disconnect) => return Ok(()),
                _ => {}
            }
        }
    };
    let apply = async {
        // The server's input options describe other fields than the added id, and than those of a known layout.
        let usual = &server.ingest;
        let named = IngestSettings { options: usual.options.with_id_field("id"), ..usual.clone() };

        let own = IngestSettings { options: usual.options.only_drops().with_id_field("id"), ..usual.clone() };
        let mut messages = Vec::new();
        while server.draining.run_until_cancelled(queued.recv_many(&mut messages, MESSAGES_PER_COMMIT)).await.is_some()
        {
            for rumqttc::Publish { topic, payload, .. } in &messages {
                match trackers::classify(topic, &connector.topic, connector.id_from_topic, payload) {
                    TrackerMessage::Plain => inbound.ingest_message(topic, payload, usual).await?,
                    TrackerMessage::Named(report) => inbound.ingest_message(topic, &report, &named).await?,
                    TrackerMessage::Known(report) => inbound.ingest_message(topic, &report, &own).await?,
                    TrackerMessage::Ignored => {}
                    TrackerMessage::Bad(cause) => inbound.reject(topic, cause),
                }
            }
            inbound.commit(messages.len()).await?;
            for message in messages.drain(..) {
                client.ack(&message).await?;
            }
        }
        queued.close();
        Ok(client.disconnect().await?)
    };
    tokio::try_join!(read, apply).map(drop)
}

pub(super) async fn send(connector: &ConnectorConfig, outbound: &mut OutboundConnector) -> anyhow::Result<()> {
    let (client, mut network) = connect(connector)?;
    let acks = Semaphore::new(0);
    let health = outbound.health.clone();
    let read = async {
        loop {
            match network.poll().await? {
                Event::Incoming(Packet::ConnAck(_)) => health.record_connected(),
                Event::Incoming(Packet::PubAck(_)) => acks.add_permits(1),
                Event::Outgoing(Outgoing::Disconnect) => return anyhow::Ok(()),
                _ => {}
            }
        }
    };
    let publish = async {
        while let Some(batch) = outbound.next().await {
            for event in &batch.events {
                let topic = format!("{}/{}", connector.topic.trim_end_matches('/'), event.topic_level());
                client.publish_bytes(topic, QoS::AtLeastOnce, false, event.json.clone()).await?;
            }
            acks.acquire_many(batch.events.len() as u32).await?.forget();
            outbound.confirm(&batch).await;
        }
        Ok(client.disconnect().await?)
    };
    tokio::try_join!(read, publish).map(drop)
}
