//! Finds where to go on in a stream, and readies the consumer for that.
//!
//! The stored position decides what is applied. The consumer only delivers, and its acknowledgements let a work queue
//! drop what is done. A stream that was restored or made anew gives old numbers to new messages, so a position also
//! has the time of its message.

use crate::brokers::{MessageRequest, NatsConnection, nanoseconds};
use crate::dssp::Window;
use crate::server::connectors::inbound::{InboundConnector, MOST_UNACKNOWLEDGED};
use crate::storage::{MessageMark, SourcePosition};
use async_nats::jetstream::consumer::{AckPolicy, DeliverPolicy, Info, PullConsumer, pull};
use async_nats::jetstream::context::ConsumerInfoErrorKind;
use async_nats::jetstream::stream::{RetentionPolicy, Stream};
use std::time::Duration;

/// How long a message may take to be applied, beyond the time that `--reorder` holds it.
const ACK_WAIT: Duration = Duration::from_secs(30);

/// The stored position, mended if the stream is no longer what it was. `None` if it has never read this stream.
pub(super) async fn stored_position(
    nats: &NatsConnection,
    stream: &Stream,
    inbound: &InboundConnector,
) -> anyhow::Result<Option<SourcePosition>> {
    let info = stream.cached_info();
    let (name, created) = (&info.config.name, nanoseconds(info.created));
    let Some(stored) = inbound.position.clone().filter(|position| position.source == *name) else { return Ok(None) };
    let first = nats.read_message(name, MessageRequest::NextOn(">", 1)).await?;
    let is_new = created != stored.created && first.is_none_or(|first| nanoseconds(first.time) >= created);
    let sequence = if is_new { 0 } else { last_known(nats, stream, stored.done).await? };
    if !is_new && sequence == stored.done.sequence {
        let partial = stored.partial.filter(|partial| partial.sequence <= info.state.last_sequence);
        return Ok(Some(SourcePosition { created, partial, ..stored }));
    }
    let cause = if is_new { "made anew" } else { "set back, as by a restore" };
    inbound.health.record_loss(format_args!(
        "the stream {name} has been {cause}, and any messages that were unread are lost; it goes on after message \
         {sequence}, where it had been at {}",
        stored.done.sequence
    ));
    let time = if is_new { 0 } else { stored.done.time };
    let done = MessageMark { sequence, time };
    Ok(Some(SourcePosition { source: name.clone(), created, done, ..SourcePosition::default() }))
}

/// The greatest number, up to that of the mark, before which no message is later than the mark.
async fn last_known(nats: &NatsConnection, stream: &Stream, mark: MessageMark) -> anyhow::Result<u64> {
    let info = stream.cached_info();
    let (mut known, mut most) = (0, mark.sequence.min(info.state.last_sequence));
    // Nearly always the stream is as it was, which the first try shows.
    let mut tried = most;
    while known < most {
        match nats.read_message(&info.config.name, MessageRequest::NextOn(">", tried)).await? {
            Some(next) if next.sequence <= most && nanoseconds(next.time) > mark.time => most = next.sequence - 1,
            Some(next) if next.sequence <= most => known = next.sequence,
            // No message is left between this number and the greatest, so only an earlier one can be too late.
            _ if tried == known + 1 => return Ok(most),
            _ => {
                tried = (known + 1).midpoint(tried);
                continue;
            }
        }
        tried = (known + 1).midpoint(most).max(known + 1);
    }
    Ok(most)
}

/// Makes the consumer, or brings its subject up to date. `done` is the last message that is known to be applied.
pub(super) async fn consumer(
    name: &str,
    subject: &str,
    stream: &Stream,
    done: Option<u64>,
    reorder: Option<Window>,
) -> anyhow::Result<PullConsumer> {
    let stream_info = stream.cached_info();
    let ack_wait =
        if let Some(Window::Within(window)) = reorder { ACK_WAIT + window.min(2880 * ACK_WAIT) } else { ACK_WAIT };
    let mut found = match stream.consumer_info(name).await {
        Ok(info) => Some(info),
        Err(error) if error.kind() == ConsumerInfoErrorKind::NotFound => None,
        Err(error) => return Err(error.into()),
    };
    // After a power cut a consumer may be ahead of its stream, and would pass over the next messages.
    let last_sequence = stream.get_info().await?.state.last_sequence;
    if found.take_if(|info| info.delivered.stream_sequence > last_sequence).is_some() {
        stream.delete_consumer(name).await?;
    }
    let Some(Info { mut config, .. }) = found else {
        let deliver_policy = match done.filter(|_| stream_info.config.retention != RetentionPolicy::WorkQueue) {
            Some(done) => DeliverPolicy::ByStartSequence { start_sequence: done + 1 },
            None => DeliverPolicy::All,
        };
        let config = pull::Config {
            durable_name: Some(name.into()),
            filter_subject: subject.into(),
            deliver_policy,
            ack_policy: AckPolicy::Explicit,
            ack_wait,
            max_ack_pending: MOST_UNACKNOWLEDGED as i64,
            ..Default::default()
        };
        return Ok(stream.create_consumer(config).await?);
    };
    if config.filter_subject != subject || reorder.is_some() && config.ack_wait < ack_wait {
        config.filter_subject = subject.into();
        config.filter_subjects.clear();
        config.ack_wait = config.ack_wait.max(ack_wait);
        stream.update_consumer(config).await?;
    }
    stream.get_consumer(name).await.map_err(|error| anyhow::anyhow!(error))
}

/// Where a connector with no stored position begins: after all that its consumer has had acknowledged.
pub(super) async fn first_position(
    nats: &NatsConnection,
    stream: &Stream,
    consumer: &Info,
) -> anyhow::Result<SourcePosition> {
    let info = stream.cached_info();
    let acknowledged = if consumer.num_ack_pending > 0 { &consumer.ack_floor } else { &consumer.delivered };
    let sequence = acknowledged.stream_sequence.max(info.state.first_sequence.saturating_sub(1));
    let last = nats.read_message(&info.config.name, MessageRequest::NextOn(">", sequence.max(1))).await?;
    // Any time serves that no message up to that number comes after.
    let time = nanoseconds(last.map_or(info.state.last_timestamp.max(info.created), |last| last.time));
    let done = MessageMark { sequence, time };
    let (source, created) = (info.config.name.clone(), nanoseconds(info.created));
    Ok(SourcePosition { source, created, done, ..SourcePosition::default() })
}
