//! A group's two streams in JetStream: its log, and the files of its snapshots.

use super::GroupOptions;
use crate::brokers::{MessageRequest, NatsConnection};
use anyhow::Context as _;
use async_nats::jetstream::consumer::{AckPolicy, DeliverPolicy, pull};
use async_nats::jetstream::context::{GetStreamErrorKind, PublishErrorKind};
use async_nats::jetstream::{ErrorCode, message::PublishMessage, stream};
use async_nats::{HeaderMap, Subject};
use bytes::Bytes;
use futures_util::{StreamExt, stream::BoxStream};
use std::time::{Duration, SystemTime};

const TERM_HEADER: &str = "Rangewatch-Term";
/// A larger message would hold up the others on the connection, and NATS advises against it.
const LARGEST_MESSAGE: usize = 1 << 20;
/// A standby has at most about this much on its way to it.
const PULLED_BYTES: usize = 16 << 20;
const PULLED_MESSAGES: usize = 4096;
/// Each try to reach NATS waits this much longer than the last, up to nine times as long.
const RECONNECT_STEP: Duration = Duration::from_millis(25);
/// NATS removes the consumer of a standby that has not asked for more for this long.
const IDLE_CONSUMER: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Kind {
    /// The start of something that is too large for one message. The kind of the last says what.
    Part,
    Commits,
    /// How far sinks have got. It is also what a leader writes when it has nothing to say.
    Cursors,
    Charter,
}

impl Kind {
    const ALL: [Kind; 4] = [Kind::Part, Kind::Commits, Kind::Cursors, Kind::Charter];

    fn name(self) -> &'static str {
        match self {
            Kind::Part => "part",
            Kind::Commits => "commits",
            Kind::Cursors => "cursors",
            Kind::Charter => "charter",
        }
    }
}

pub(super) struct LogMessage {
    pub sequence: u64,
    pub term: u64,
    pub kind: Kind,
    pub payload: Bytes,
    /// When the broker stored it.
    pub stored: SystemTime,
}

impl LogMessage {
    fn new(
        sequence: u64,
        stored: SystemTime,
        subject: &Subject,
        headers: Option<&HeaderMap>,
        payload: Bytes,
    ) -> anyhow::Result<LogMessage> {
        let kind = Kind::ALL.into_iter().find(|kind| subject.rsplit('.').next() == Some(kind.name()));
        let term = headers.and_then(|headers| headers.get(TERM_HEADER)?.as_str().parse().ok());
        let (kind, term) =
            kind.zip(term).with_context(|| format!("message {sequence} on {subject} is not of this group"))?;
        Ok(LogMessage { sequence, term, kind, payload, stored })
    }
}

/// The numbers of the first and the last message that a stream has.
#[derive(Clone, Copy)]
pub(super) struct Extent {
    pub first: u64,
    pub last: u64,
}

pub(super) struct GroupLog {
    pub nats: NatsConnection,
    /// The names of the streams.
    pub name: String,
    pub files: String,
    subjects: String,
    replicas: Option<usize>,
}

impl GroupLog {
    pub async fn connect(options: &GroupOptions) -> anyhow::Result<GroupLog> {
        // A NATS server that hangs must be left for another well within a lease.
        let patience = (2 * options.beat()).clamp(Duration::from_millis(500), Duration::from_secs(10));
        let login = options.login()?;
        let mut nats = login
            .connect_nats_with(|client| {
                let client = client.ping_interval(patience / 2).connection_timeout(patience);
                client.reconnect_delay_callback(|tries| RECONNECT_STEP * (tries.clamp(1, 10) as u32 - 1))
            })
            .await?;
        nats.jetstream.set_timeout(patience);
        let group = &options.group;
        Ok(GroupLog {
            nats,
            name: format!("rangewatch-group-{group}-log"),
            files: format!("rangewatch-group-{group}-files"),
            subjects: format!("rangewatch-group.{group}"),
            replicas: options.replicas,
        })
    }

    pub async fn create_streams(&self) -> anyhow::Result<()> {
        let is_cluster = self.nats.jetstream.client().server_info().cluster.is_some();
        let num_replicas = self.replicas.unwrap_or(if is_cluster { 3 } else { 1 });
        for (name, subjects) in [(&self.files, self.file_subject("*")), (&self.name, self.log_subject("*"))] {
            let settings =
                stream::Config { name: name.clone(), subjects: vec![subjects], num_replicas, ..Default::default() };
            let made = self.nats.jetstream.get_or_create_stream(settings).await;
            made.with_context(|| format!("cannot make the stream {name} with --replicas {num_replicas}"))?;
        }
        Ok(())
    }

    fn log_subject(&self, kind: &str) -> String {
        format!("{}.log.{kind}", self.subjects)
    }

    pub fn file_subject(&self, id: &str) -> String {
        format!("{}.files.{id}", self.subjects)
    }

    /// The most bytes in the payload of one message.
    pub fn max_payload(&self) -> usize {
        self.nats.max_payload(&stream::Config::default()).min(LARGEST_MESSAGE)
    }

    /// `None` if there is no such stream.
    pub async fn extent(&self) -> anyhow::Result<Option<Extent>> {
        anyhow::ensure!(self.nats.is_up(), "cannot reach NATS");
        match self.nats.jetstream.get_stream(&self.name).await {
            Ok(stream) => {
                let state = &stream.cached_info().state;
                Ok(Some(Extent { first: state.first_sequence, last: state.last_sequence }))
            }
            Err(error) => match error.kind() {
                GetStreamErrorKind::JetStream(cause) if cause.error_code() == ErrorCode::STREAM_NOT_FOUND => Ok(None),
                _ => {
                    // A NATS server that is cut off from its cluster still answers pings, so the client would stay.
                    let _ = self.nats.jetstream.client().force_reconnect().await;
                    Err(error).context("JetStream does not answer; a NATS server needs --jetstream")
                }
            },
        }
    }

    /// Stores a message as the next after `after`. False if the log does not end there. After an error it may have been
    /// stored, or may still be.
    pub async fn publish(&self, after: u64, term: u64, kind: Kind, payload: Bytes) -> anyhow::Result<bool> {
        anyhow::ensure!(self.nats.is_up(), "cannot reach NATS");
        let message = PublishMessage::build().payload(payload).header(TERM_HEADER, term.to_string());
        let sent =
            self.nats.jetstream.send_publish(self.log_subject(kind.name()), message.expected_last_sequence(after));
        match async { sent.await?.await }.await {
            Ok(ack) if ack.sequence == after + 1 => Ok(true),
            Ok(ack) => anyhow::bail!("NATS has stored message {} as {}", after + 1, ack.sequence),
            Err(error) if error.kind() == PublishErrorKind::WrongLastSequence => Ok(false),
            Err(error) => Err(error).with_context(|| format!("the stream {} takes no message", self.name)),
        }
    }

    async fn read(&self, request: MessageRequest<'_>) -> anyhow::Result<Option<LogMessage>> {
        let Some(message) = self.nats.read_message(&self.name, request).await? else { return Ok(None) };
        LogMessage::new(
            message.sequence,
            message.time.into(),
            &message.subject,
            Some(&message.headers),
            message.payload,
        )
        .map(Some)
    }

    pub async fn message(&self, sequence: u64) -> anyhow::Result<Option<LogMessage>> {
        self.read(MessageRequest::Numbered(sequence)).await
    }

    pub async fn last_charter(&self) -> anyhow::Result<Option<LogMessage>> {
        self.read(MessageRequest::LastOn(&self.log_subject(Kind::Charter.name()))).await
    }

    /// The messages after one, as they come. Some may be missing, and it may fall silent when a NATS server fails.
    pub async fn messages_after(
        &self,
        sequence: u64,
    ) -> anyhow::Result<BoxStream<'static, anyhow::Result<LogMessage>>> {
        let settings = pull::Config {
            deliver_policy: DeliverPolicy::ByStartSequence { start_sequence: sequence + 1 },
            ack_policy: AckPolicy::None,
            inactive_threshold: IDLE_CONSUMER,
            memory_storage: true,
            num_replicas: 1,
            ..Default::default()
        };
        let consumer = self.nats.jetstream.create_consumer_on_stream(settings, &self.name).await?;
        let pulls = consumer.stream().max_messages_per_batch(PULLED_MESSAGES).max_bytes_per_batch(PULLED_BYTES);
        let messages = pulls.messages().await?.map(|message| {
            let message = message?;
            let info = message.info().map_err(|error| anyhow::anyhow!(error))?;
            let (headers, payload) = (message.headers.as_ref(), message.payload.clone());
            LogMessage::new(info.stream_sequence, info.published.into(), &message.subject, headers, payload)
        });
        Ok(messages.boxed())
    }

    /// Deletes the messages up to and with one.
    pub async fn forget_up_to(&self, sequence: u64) -> anyhow::Result<()> {
        self.nats.jetstream.get_stream_no_info(&self.name).await?.purge().sequence(sequence + 1).await?;
        Ok(())
    }
}
