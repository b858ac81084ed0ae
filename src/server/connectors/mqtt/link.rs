//! One connection to a broker, in MQTT 5 or else in 3.1.1.
//!
//! Version 5 lets a receiver widen the broker's window, and tells a sender the limits of size and QoS, and why a
//! message is refused. Each connection has a client of its own, so the library's queue of unsent packets never
//! outlives one.

use crate::brokers::{BrokerLogin, tls_client_config};
use anyhow::{Context, bail, ensure};
use bytes::Bytes;
use rumqttc::v5::mqttbytes::{QoS as QoS5, v5 as packets};
use rumqttc::{NetworkOptions, Outgoing, Packet, QoS, SubscribeReasonCode, Transport, v5};
use std::{path::Path, time::Duration};

/// The protocol's own limit. With a lower one, a larger message would end every connection that it is offered on.
const MAX_PACKET: usize = 268_435_455;
/// The client's queue has room to acknowledge all that a broker can have in flight, so that doing so never waits.
const QUEUED_REQUESTS: usize = 1 << 17;
const KEEP_ALIVE: Duration = Duration::from_secs(30);

/// The settings that both directions have.
#[derive(Clone, Debug, serde::Deserialize)]
pub(super) struct Broker {
    #[serde(flatten)]
    login: BrokerLogin,
    /// The name under which the broker remembers what this connector has had.
    client_id: Option<String>,
}

impl Broker {
    pub fn prepare(&mut self, name: &str, folder: &Path) -> anyhow::Result<()> {
        self.login.resolve_files(folder)?;
        self.client_id.get_or_insert_with(|| format!("rangewatch-{name}"));
        address(self).map(drop)
    }

    fn client_id(&self) -> &str {
        self.client_id.as_deref().unwrap_or_default()
    }
}

/// What the broker does for a client that is away.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Session {
    KeepsMessages,
    Forgets,
}

struct Address {
    host: String,
    port: u16,
    transport: Transport,
    credentials: Option<(String, String)>,
}

fn address(broker: &Broker) -> anyhow::Result<Address> {
    let login = &broker.login;
    let wrong = "\"url\" is not an address such as mqtt://HOST:1883 or mqtts://HOST:8883";
    let url = reqwest::Url::parse(&login.url).context(wrong)?;
    let is_tls = url.scheme() == "mqtts";
    ensure!(is_tls || url.scheme() == "mqtt", wrong);
    ensure!(url.username().is_empty(), "give \"user\" and \"password_file\" beside the \"url\", not in it");
    ensure!(is_tls || login.ca_file.is_none(), "\"ca_file\" needs a \"url\" that begins with mqtts://");
    ensure!(!broker.client_id().is_empty(), "\"client_id\" is empty");
    let transport = if is_tls {
        Transport::tls_with_config(tls_client_config(login.ca_file.as_deref())?.into())
    } else {
        Transport::Tcp
    };
    Ok(Address {
        host: url.host_str().context(wrong)?.into(),
        port: url.port().unwrap_or(if is_tls { 8883 } else { 1883 }),
        transport,
        credentials: login.user.clone().zip(Some(login.password()?)),
    })
}

pub(super) enum Client {
    V3(rumqttc::AsyncClient),
    V5(v5::AsyncClient),
}

/// It must be polled for anything to be sent or received.
pub(super) enum Network {
    V3(Box<rumqttc::EventLoop>),
    V5(Box<v5::EventLoop>),
}

pub(super) struct Link {
    pub client: Client,
    pub network: Network,
    /// Whether the broker has kept the session of an earlier connection.
    pub has_session: bool,
    /// The largest packet that the broker takes, as far as it has said.
    pub max_packet: usize,
    /// The most that the broker offers, if it has said so.
    pub max_qos: Option<Qos>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Qos {
    /// Nothing is acknowledged, and the broker keeps nothing for a client that is away.
    Zero,
    One,
}

pub(super) struct Received {
    pub topic: String,
    pub payload: Bytes,
    /// Whether the broker sends it from its store, because of a new subscription.
    pub is_retained: bool,
    /// A message of QoS 0 has none.
    pub packet_id: Option<u16>,
}

pub(super) enum Notice {
    Message(Received),
    /// With what the broker has granted.
    Subscribed(Qos),
    Unsubscribed,
    /// The broker has taken a message that was published.
    Taken,
    /// The client has said goodbye.
    Closed,
}

pub(super) async fn connect(broker: &Broker, session: Session) -> anyhow::Result<Link> {
    // A broker that knows only 3.1.1 may refuse version 5 in any way, or just close the connection.
    match connect_v5(broker, session).await {
        Ok(link) => Ok(link),
        Err(_) => connect_v3(broker, session).await,
    }
}

fn network_options() -> NetworkOptions {
    let mut options = NetworkOptions::new();
    options.set_tcp_nodelay(true);
    options
}

async fn connect_v5(broker: &Broker, session: Session) -> anyhow::Result<Link> {
    let Address { host, port, transport, credentials } = address(broker)?;
    let mut options = v5::MqttOptions::new(broker.client_id(), host, port);
    options.set_transport(transport).set_keep_alive(KEEP_ALIVE).set_network_options(network_options());
    options.set_manual_acks(true).set_max_packet_size(Some(MAX_PACKET as u32)).set_outgoing_inflight_upper_limit(100);
    if session == Session::KeepsMessages {
        options.set_clean_start(false).set_session_expiry_interval(Some(u32::MAX)).set_receive_maximum(Some(u16::MAX));
    }
    if let Some((user, password)) = credentials {
        options.set_credentials(user, password);
    }
    let (client, mut network) = v5::AsyncClient::new(options, QUEUED_REQUESTS);
    let v5::Event::Incoming(packets::Packet::ConnAck(reply)) = network.poll().await? else {
        bail!("the broker has not answered the connection");
    };
    let (limit, max_qos) = reply.properties.map_or((None, None), |it| (it.max_packet_size, it.max_qos));
    Ok(Link {
        client: Client::V5(client),
        network: Network::V5(Box::new(network)),
        has_session: reply.session_present,
        max_packet: limit.map_or(MAX_PACKET, |limit| limit as usize),
        max_qos: Some(if max_qos == Some(0) { Qos::Zero } else { Qos::One }),
    })
}

async fn connect_v3(broker: &Broker, session: Session) -> anyhow::Result<Link> {
    let Address { host, port, transport, credentials } = address(broker)?;
    let mut options = rumqttc::MqttOptions::new(broker.client_id(), host, port);
    options.set_transport(transport).set_keep_alive(KEEP_ALIVE);
    options.set_manual_acks(true).set_max_packet_size(MAX_PACKET, MAX_PACKET);
    options.set_clean_session(session == Session::Forgets);
    if let Some((user, password)) = credentials {
        options.set_credentials(user, password);
    }
    let (client, mut network) = rumqttc::AsyncClient::new(options, QUEUED_REQUESTS);
    network.set_network_options(network_options());
    let rumqttc::Event::Incoming(Packet::ConnAck(reply)) = network.poll().await? else {
        bail!("the broker has not answered the connection");
    };
    let (client, network) = (Client::V3(client), Network::V3(Box::new(network)));
    Ok(Link { client, network, has_session: reply.session_present, max_packet: MAX_PACKET, max_qos: None })
}

impl Client {
    /// Version 3.1.1 sends the retained messages whether they are wanted or not.
    pub async fn subscribe(&self, filter: &str, wants_retained: bool) -> anyhow::Result<()> {
        match self {
            Client::V3(client) => client.subscribe(filter, QoS::AtLeastOnce).await?,
            Client::V5(client) => {
                let mut filter = packets::Filter::new(filter, QoS5::AtLeastOnce);
                if !wants_retained {
                    filter.retain_forward_rule = packets::RetainForwardRule::Never;
                }
                client.subscribe_many([filter]).await?;
            }
        }
        Ok(())
    }

    pub async fn unsubscribe(&self, filter: &str) -> anyhow::Result<()> {
        match self {
            Client::V3(client) => client.unsubscribe(filter).await?,
            Client::V5(client) => client.unsubscribe(filter).await?,
        }
        Ok(())
    }

    pub async fn acknowledge(&self, pkid: u16) -> anyhow::Result<()> {
        match self {
            Client::V3(client) => {
                client.ack(&rumqttc::Publish { pkid, ..rumqttc::Publish::new("", QoS::AtLeastOnce, "") }).await?
            }
            Client::V5(client) => {
                client.ack(&packets::Publish { pkid, qos: QoS5::AtLeastOnce, ..Default::default() }).await?
            }
        }
        Ok(())
    }

    pub async fn publish(&self, topic: String, payload: Bytes, qos: Qos) -> anyhow::Result<()> {
        let (in_v3, in_v5) = match qos {
            Qos::Zero => (QoS::AtMostOnce, QoS5::AtMostOnce),
            Qos::One => (QoS::AtLeastOnce, QoS5::AtLeastOnce),
        };
        match self {
            Client::V3(client) => client.publish_bytes(topic, in_v3, false, payload).await?,
            Client::V5(client) => client.publish_bytes(topic, in_v5, false, payload).await?,
        }
        Ok(())
    }

    pub async fn disconnect(&self) -> anyhow::Result<()> {
        match self {
            Client::V3(client) => client.disconnect().await?,
            Client::V5(client) => client.disconnect().await?,
        }
        Ok(())
    }
}

impl Network {
    /// Fails if the connection is lost, or the broker refuses a subscription or a message.
    pub async fn next(&mut self) -> anyhow::Result<Notice> {
        loop {
            let notice = match self {
                Network::V3(network) => notice_of_v3(network.poll().await?)?,
                Network::V5(network) => notice_of_v5(network.poll().await?)?,
            };
            if let Some(notice) = notice {
                return Ok(notice);
            }
        }
    }
}

fn notice_of_v3(event: rumqttc::Event) -> anyhow::Result<Option<Notice>> {
    use rumqttc::Event;
    Ok(Some(match event {
        Event::Incoming(Packet::Publish(rumqttc::Publish { topic, payload, retain, qos, pkid, .. })) => {
            let packet_id = (qos != QoS::AtMostOnce).then_some(pkid);
            Notice::Message(Received { topic, payload, is_retained: retain, packet_id })
        }
        Event::Incoming(Packet::SubAck(reply)) => match reply.return_codes[..] {
            [SubscribeReasonCode::Success(QoS::AtMostOnce)] => Notice::Subscribed(Qos::Zero),
            [SubscribeReasonCode::Success(_)] => Notice::Subscribed(Qos::One),
            _ => bail!("the broker refuses the subscription"),
        },
        Event::Incoming(Packet::UnsubAck(_)) => Notice::Unsubscribed,
        Event::Incoming(Packet::PubAck(_)) => Notice::Taken,
        Event::Outgoing(Outgoing::Disconnect) => Notice::Closed,
        _ => return Ok(None),
    }))
}

fn notice_of_v5(event: v5::Event) -> anyhow::Result<Option<Notice>> {
    use packets::{Packet, PubAckReason, SubscribeReasonCode};
    use v5::Event;
    Ok(Some(match event {
        Event::Incoming(Packet::Publish(packets::Publish { topic, payload, retain, qos, pkid, .. })) => {
            let (topic, packet_id) =
                (String::from_utf8_lossy(&topic).into(), (qos != QoS5::AtMostOnce).then_some(pkid));
            Notice::Message(Received { topic, payload, is_retained: retain, packet_id })
        }
        Event::Incoming(Packet::SubAck(reply)) => match reply.return_codes[..] {
            [SubscribeReasonCode::Success(QoS5::AtMostOnce)] => Notice::Subscribed(Qos::Zero),
            [SubscribeReasonCode::Success(_)] => Notice::Subscribed(Qos::One),
            _ => bail!("the broker refuses the subscription: {:?}", reply.return_codes),
        },
        Event::Incoming(Packet::UnsubAck(_)) => Notice::Unsubscribed,
        Event::Incoming(Packet::PubAck(reply)) => match reply.reason {
            PubAckReason::Success | PubAckReason::NoMatchingSubscribers => Notice::Taken,
            reason => return Err(Refused(format!("{reason:?}")).into()),
        },
        Event::Outgoing(Outgoing::Disconnect) => Notice::Closed,
        _ => return Ok(None),
    }))
}

/// The broker has given a reason, which is not the message's size.
#[derive(Debug, thiserror::Error)]
#[error("the broker refuses a message: {0}")]
pub(super) struct Refused(String);
