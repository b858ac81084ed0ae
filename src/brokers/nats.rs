//! A connection to NATS, and the reading of single messages.

use super::login::{BrokerLogin, read_secret};
use crate::telemetry::UNREADABLE_HEADERS;
use anyhow::Context as _;
use async_nats::jetstream::stream::{self, RawMessage};
use async_nats::jetstream::{self, ErrorCode, message::StreamMessage, response::Response};
use async_nats::{ConnectOptions, Event, HeaderName, HeaderValue, datetime::DateTime};
use base64::{Engine, prelude::BASE64_STANDARD};
use serde_json::json;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use tokio::sync::watch;

/// The bytes of a message that are left free for its headers.
const HEADER_ROOM: usize = 192;

#[derive(Clone, Copy)]
struct LinkState {
    is_up: bool,
    outages: u64,
}

pub(crate) struct NatsConnection {
    pub jetstream: jetstream::Context,
    /// The client reconnects by itself, but what was under way may be lost.
    link: watch::Receiver<LinkState>,
    has_met_unreadable_headers: Arc<AtomicBool>,
}

pub(crate) enum MessageRequest<'a> {
    Numbered(u64),
    LastOn(&'a str),
    /// The first on a subject from this number on.
    NextOn(&'a str, u64),
}

/// A time that a stream has never had, such as that of its last message while it is empty, lies before all others.
pub(crate) fn nanoseconds(time: DateTime) -> i64 {
    time.unix_timestamp_nanos().try_into().unwrap_or(0)
}

impl BrokerLogin {
    /// `url` may list several servers, with commas between them.
    pub fn nats_servers(&self) -> anyhow::Result<Vec<async_nats::ServerAddr>> {
        let servers = self.url.split(',').map(|url| url.trim().parse()).collect::<Result<_, _>>();
        servers.context("\"url\" is not an address such as nats://127.0.0.1:4222")
    }

    pub async fn connect_nats(&self) -> anyhow::Result<NatsConnection> {
        self.connect_nats_with(|stock| stock).await
    }

    pub async fn connect_nats_with(
        &self,
        tune: impl FnOnce(ConnectOptions) -> ConnectOptions,
    ) -> anyhow::Result<NatsConnection> {
        let (status, link) = watch::channel(LinkState { is_up: true, outages: 0 });
        let mut options = tune(ConnectOptions::new()).name("rangewatch").event_callback(move |event| {
            match event {
                Event::Connected => status.send_modify(|link| link.is_up = true),
                Event::Disconnected => {
                    status.send_modify(|link| *link = LinkState { is_up: false, outages: link.outages + 1 })
                }
                _ => {}
            }
            async {}
        });
        if let Some(user) = &self.user {
            options = options.user_and_password(user.clone(), self.password()?);
        }
        if let Some(path) = &self.token_file {
            options = options.token(read_secret(path)?);
        }
        if let Some(path) = &self.credentials_file {
            options = options.credentials_file(path).await.with_context(|| path.display().to_string())?;
        }
        if let Some(path) = &self.ca_file {
            options = options.add_root_certificates(path.clone()).require_tls(true);
        }
        let client = options.connect(self.nats_servers()?).await.context("cannot reach NATS")?;
        Ok(NatsConnection { jetstream: jetstream::new(client), link, has_met_unreadable_headers: Arc::default() })
    }
}

impl NatsConnection {
    pub fn is_up(&self) -> bool {
        self.link.borrow().is_up
    }

    /// How often the connection has been lost.
    pub fn outages(&self) -> u64 {
        self.link.borrow().outages
    }

    /// Resolves once the connection has been lost more often than this.
    pub async fn outage_after(&self, outages: u64) {
        let _ = self.link.clone().wait_for(|link| link.outages > outages).await;
    }

    pub fn has_met_unreadable_headers(&self) -> bool {
        self.has_met_unreadable_headers.load(Ordering::Relaxed)
    }

    /// The most bytes in the payload of a message to a stream. Both the server and the stream have a limit.
    pub fn max_payload(&self, stream: &stream::Config) -> usize {
        let own = usize::try_from(stream.max_message_size).ok().filter(|&limit| limit > 0).unwrap_or(usize::MAX);
        own.min(self.jetstream.client().max_payload()).saturating_sub(HEADER_ROOM).max(1)
    }

    /// `None` if the stream has no such message.
    ///
    /// NATS stores any bytes as headers, and the client drops its connection on those that it cannot parse. Here they
    /// travel within JSON, and the lines that make no sense are left out.
    pub async fn read_message(
        &self,
        stream: &str,
        request: MessageRequest<'_>,
    ) -> anyhow::Result<Option<StreamMessage>> {
        #[derive(serde::Deserialize)]
        struct Reply {
            message: RawMessage,
        }
        let request = match request {
            MessageRequest::Numbered(sequence) => json!({"seq": sequence}),
            MessageRequest::LastOn(subject) => json!({"last_by_subj": subject}),
            MessageRequest::NextOn(subject, sequence) => json!({"next_by_subj": subject, "seq": sequence}),
        };
        let mut raw = match self.jetstream.request(format!("STREAM.MSG.GET.{stream}"), &request).await? {
            Response::Ok(Reply { message }) => message,
            Response::Err { error } if error.error_code() == ErrorCode::NO_MESSAGE_FOUND => return Ok(None),
            Response::Err { error } => return Err(error.into()),
        };
        let headers = BASE64_STANDARD.decode(raw.headers.take().unwrap_or_default())?;
        let mut message = StreamMessage::try_from(raw).map_err(|error| anyhow::anyhow!(error))?;
        let text = String::from_utf8_lossy(&headers);
        let mut is_readable = text.as_bytes() == headers && text.lines().next().is_none_or(|first| first == "NATS/1.0");
        for line in text.lines().skip(1).filter(|line| !line.is_empty() && !line.starts_with([' ', '\t'])) {
            match read_header(line) {
                Some((name, value)) => message.headers.append(name, value),
                None => is_readable = false,
            }
        }
        if !is_readable {
            self.has_met_unreadable_headers.store(true, Ordering::Relaxed);
            UNREADABLE_HEADERS.add(1);
            tracing::warn!(
                "message {} of the stream {stream} has a malformed header, and is read without it",
                message.sequence
            );
        }
        Ok(Some(message))
    }
}

fn read_header(line: &str) -> Option<(HeaderName, HeaderValue)> {
    let (name, value) = line.split_once(':')?;
    Some((name.parse().ok()?, value.trim().parse().ok()?))
}
