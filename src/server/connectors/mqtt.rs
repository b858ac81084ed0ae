//! MQTT 3.1.1, at least once in both directions.
//!
//! Each connection has a client of its own, so the library's queue of unsent packets never outlives one.

use super::inlet::{BATCH, Inlet};
use super::trackers::{self, Reading};
use super::{Connector, Kind, outlet::Outlet};
use crate::formats::InputOptions;
use crate::server::Intake;
use anyhow::{Context, bail, ensure};
use rumqttc::{AsyncClient, Event, EventLoop, MqttOptions, Outgoing, Packet, QoS, SubscribeReasonCode, Transport};
use std::time::Duration;
use tokio::sync::{Semaphore, mpsc};

/// The protocol's own limit. With a lower one, a larger message would end every connection that it is offered on.
const MAX_PACKET: usize = 268_435_455;
/// Room to acknowledge all that a broker can have in flight, so that doing so never waits for the reader.
const REQUESTS: usize = 1 << 17;

fn options(connector: &Connector) -> anyhow::Result<MqttOptions> {
    let (login, wrong) = (&connector.login, "\"url\" is not an address such as mqtt://HOST:1883 or mqtts://HOST:8883");
    let url = reqwest::Url::parse(&login.url).context(wrong)?;
    let is_tls = url.scheme() == "mqtts";
    ensure!(is_tls || url.scheme() == "mqtt", wrong);
    ensure!(url.username().is_empty(), "give \"user\" and \"password_file\" beside the \"url\", not in it");
    ensure!(is_tls || login.ca_file.is_none(), "\"ca_file\" needs a \"url\" that begins with mqtts://");
    ensure!(!connector.client_id().is_empty(), "\"client_id\" is empty");
    let port = url.port().unwrap_or(if is_tls { 8883 } else { 1883 });
    let mut options = MqttOptions::new(connector.client_id(), url.host_str().context(wrong)?, port);
    // The broker keeps a receiver's messages while it is away.
    options.set_clean_session(connector.kind == Kind::MqttOut).set_manual_acks(true);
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

pub(super) fn check(connector: &Connector) -> anyhow::Result<()> {
    let topic = &connector.topic;
    match connector.kind {
        Kind::MqttIn => ensure!(rumqttc::valid_filter(topic), "{topic:?} is not a topic filter such as \"fleet/+\""),
        _ => ensure!(!topic.is_empty() && rumqttc::valid_topic(topic), "{topic:?} is not a topic without wildcards"),
    }
    options(connector).map(drop)
}

fn connect(connector: &Connector) -> anyhow::Result<(AsyncClient, EventLoop)> {
    let (client, mut network) = AsyncClient::new(options(connector)?, REQUESTS);
    network.network_options.set_tcp_nodelay(true);
    Ok((client, network))
}

pub(super) async fn receive(connector: &Connector, inlet: &mut Inlet) -> anyhow::Result<()> {
    let ((client, mut network), (queue, mut queued)) = (connect(connector)?, mpsc::channel(BATCH));
    let (server, health) = (inlet.server.clone(), inlet.health.clone());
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
                Event::Incoming(Packet::SubAck(_)) => health.connected(),
                Event::Outgoing(Outgoing::Disconnect) => return Ok(()),
                _ => {}
            }
        }
    };
    let apply = async {
        let (usual, mut messages) = (&server.intake, Vec::new());
        let named = Intake { options: usual.options.with_id_field("id"), ..usual.clone() };
        let (max_accuracy, skip_null_island) = (usual.options.max_accuracy, usual.options.skip_null_island);
        let own = Intake {
            options: InputOptions { max_accuracy, skip_null_island, ..InputOptions::default() },
            ..usual.clone()
        };
        while server.draining.run_until_cancelled(queued.recv_many(&mut messages, BATCH)).await.is_some() {
            for rumqttc::Publish { topic, payload, .. } in &messages {
                match trackers::read(topic, &connector.topic, connector.id_from_topic, payload) {
                    Reading::Plain => inlet.take(topic, payload, usual).await?,
                    Reading::Named(report) => inlet.take(topic, &report, &named).await?,
                    Reading::Translated(report) => inlet.take(topic, &report, &own).await?,
                    Reading::Ignored => {}
                    Reading::Bad(cause) => inlet.reject(topic, cause),
                }
            }
            inlet.commit(messages.len()).await?;
            for message in messages.drain(..) {
                client.ack(&message).await?;
            }
        }
        queued.close();
        Ok(client.disconnect().await?)
    };
    tokio::try_join!(read, apply).map(drop)
}

pub(super) async fn send(connector: &Connector, outlet: &mut Outlet) -> anyhow::Result<()> {
    let ((client, mut network), acks, health) = (connect(connector)?, Semaphore::new(0), outlet.health.clone());
    let read = async {
        loop {
            match network.poll().await? {
                Event::Incoming(Packet::ConnAck(_)) => health.connected(),
                Event::Incoming(Packet::PubAck(_)) => acks.add_permits(1),
                Event::Outgoing(Outgoing::Disconnect) => return anyhow::Ok(()),
                _ => {}
            }
        }
    };
    let publish = async {
        while let Some(batch) = outlet.next().await {
            for item in &batch.items {
                let topic = format!("{}/{}", connector.topic.trim_end_matches('/'), item.level());
                client.publish_bytes(topic, QoS::AtLeastOnce, false, item.json.clone()).await?;
            }
            acks.acquire_many(batch.items.len() as u32).await?.forget();
            outlet.confirm(&batch).await;
        }
        Ok(client.disconnect().await?)
    };
    tokio::try_join!(read, publish).map(drop)
}
