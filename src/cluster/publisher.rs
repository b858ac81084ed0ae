//! Puts each query's events on its subject exactly once.
//!
//! A message names the place of its last event, and is stored only if the subject's last message is the one that
//! was expected. So a replay, a retry and a late message of a dead process all find out that they are not needed,
//! with no limit in time.

use super::Streams;
use super::retry::{Retries, retry_forever};
use crate::brokers::MessageRequest;
use crate::dssp::Rank;
use crate::model::Id;
use crate::telemetry::EVENTS;
use async_nats::jetstream::message::PublishMessage;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use hashbrown::HashMap;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

/// This header holds `STEP.N`: the last event of the message is the query's N-th in that step.
const PLACE_HEADER: &str = "Rangewatch-Place";
const SUBJECTS_AT_ONCE: usize = 256;
/// Queries come and go, so what is known of their subjects is dropped beyond this many. It can be asked again.
const REMEMBERED_SUBJECTS: usize = 1 << 20;

/// An event that is ready to be published.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct EncodedEvent {
    pub query: Id,
    /// The number of its step since the cluster first ran, and its rank within that step.
    pub step: u64,
    pub rank: Rank,
    /// One line of JSON, with its line break.
    pub json: Bytes,
}

/// The last message on a subject.
#[derive(Clone, Copy, Default)]
struct SubjectTail {
    sequence: u64,
    /// The step of its last event, and that event's number among those of its query in the step.
    place: (u64, u64),
}

#[derive(Default)]
pub(super) struct Publisher {
    tails: HashMap<Id, SubjectTail>,
    /// The stream's size limit, once a failure has had it looked up again.
    max_payload: Mutex<Option<usize>>,
}

impl Publisher {
    /// Takes whole steps, in order of the shard that they come from. Returns once they are stored.
    pub async fn publish(&mut self, streams: &Streams, mut events: Vec<EncodedEvent>) {
        events.sort_by(|a, b| (&a.query, a.step, a.rank).cmp(&(&b.query, b.step, b.rank)));
        let of_query = |events| publish_query(streams, events, self);
        let tasks: Vec<_> = events.chunk_by(|a, b| a.query == b.query).map(of_query).collect();
        let tails: Vec<(Id, SubjectTail)> = stream::iter(tasks).buffer_unordered(SUBJECTS_AT_ONCE).collect().await;
        if self.tails.len() > REMEMBERED_SUBJECTS {
            self.tails.clear();
        }
        self.tails.extend(tails);
    }
}

async fn publish_query(
    streams: &Streams,
    events: &[EncodedEvent],
    Publisher { tails, max_payload: limit }: &Publisher,
) -> (Id, SubjectTail) {
    let query = &events[0].query;
    let subject = streams.events_subject(query);
    let mut retries = Retries::default();
    let mut places = Vec::with_capacity(events.len());
    for of_step in events.chunk_by(|a, b| a.step == b.step) {
        places.extend((1..=of_step.len() as u64).map(|n| (of_step[0].step, n)));
    }
    // A subject that is not known is taken for empty. If it is not, NATS refuses the message, and it is looked up.
    let mut tail = tails.get(query).copied().unwrap_or_default();
    loop {
        let start = places.partition_point(|&place| place <= tail.place);
        if start == events.len() {
            return (query.clone(), tail);
        }
        let max_payload = limit.lock().unwrap_or_else(|| streams.max_payload(&streams.events));
        let mut payload = Vec::new();
        let mut end = start;
        while end < events.len() && payload.len() + events[end].json.len() <= max_payload {
            payload.extend_from_slice(&events[end].json);
            end += 1;
        }
        if start == end {
            tracing::warn!("an event of query {query:?} is too large for NATS or its stream; a gap stands for it");
            payload = format!("{}\n", serde_json::json!({"event": "gap", "query": query, "cause": "too_large"})).into();
            end += 1;
        }
        let place @ (step, n) = places[end - 1];
        let message = PublishMessage::build().payload(payload.into()).header(PLACE_HEADER, format!("{step}.{n}"));
        match streams.publish(subject.clone(), message.expected_last_subject_sequence(tail.sequence)).await {
            Ok(sequence) => {
                EVENTS.add((end - start) as u64);
                tail = SubjectTail { sequence, place };
                retries = Retries::default();
            }
            Err(error) => {
                let found = retry_forever("read the events", || read_tail(streams, &subject)).await;
                if found.sequence == tail.sequence {
                    if let Ok(info) = streams.events.get_info().await {
                        *limit.lock() = Some(streams.nats.max_payload(&info.config));
                    }
                    retries.warn_and_wait("publish events", &error).await;
                } else {
                    tail = found;
                }
            }
        }
    }
}

async fn read_tail(streams: &Streams, subject: &str) -> anyhow::Result<SubjectTail> {
    let Some(last) = streams.read(&streams.events, MessageRequest::LastOn(subject)).await? else {
        return Ok(SubjectTail::default());
    };
    let place = last.headers.get(PLACE_HEADER).and_then(|place| place.as_str().split_once('.'));
    let place = place.and_then(|(step, n)| step.parse().ok().zip(n.parse().ok()));
    Ok(SubjectTail { sequence: last.sequence, place: place.unwrap_or_default() })
}
