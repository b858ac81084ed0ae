//! Puts each query's events on its subject exactly once.
//!
//! A message names the place of its last event, and is stored only if the subject's last message is the one that
//! was expected. So a replay, a retry and a late message of a dead process all find out that they are not needed,
//! with no limit in time.

use super::streams::{Streams, persist, stumble};
use crate::brokers::{Backoff, if_stored};
use crate::model::Id;
use crate::process::say;
use crate::telemetry::EVENTS;
use async_nats::jetstream::message::PublishMessage;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use hashbrown::HashMap;

/// `STEP.N`: the last event of the message is the query's N-th in that step.
const PLACE: &str = "Rangewatch-Place";
const SUBJECTS_AT_ONCE: usize = 256;
/// Queries come and go, so what is known of their subjects is dropped beyond this many. It can be asked again.
const REMEMBERED_SUBJECTS: usize = 1 << 20;

/// An event as a line of JSON, with its query, its step, and its phase of that step.
pub(super) type Line = (Id, u64, u8, Bytes);

/// The last message on a subject.
#[derive(Clone, Copy, Default)]
struct Tail {
    sequence: u64,
    place: (u64, u64),
}

#[derive(Default)]
pub(super) struct Publisher {
    tails: HashMap<Id, Tail>,
}

impl Publisher {
    /// Takes whole steps, in order of the shard that they come from. Returns once they are stored.
    pub async fn publish(&mut self, streams: &Streams, mut lines: Vec<Line>) {
        lines.sort_by(|a, b| (&a.0, a.1, a.2).cmp(&(&b.0, b.1, b.2)));
        let of_query = |lines| publish_query(streams, lines, &self.tails);
        let tasks: Vec<_> = lines.chunk_by(|a, b| a.0 == b.0).map(of_query).collect();
        let tails: Vec<(Id, Tail)> = stream::iter(tasks).buffer_unordered(SUBJECTS_AT_ONCE).collect().await;
        if self.tails.len() > REMEMBERED_SUBJECTS {
            self.tails.clear();
        }
        self.tails.extend(tails);
    }
}

async fn publish_query(streams: &Streams, lines: &[Line], tails: &HashMap<Id, Tail>) -> (Id, Tail) {
    let (query, room) = (&lines[0].0, streams.room());
    let (subject, mut backoff) = (streams.events_subject(query), Backoff::default());
    let of_step =
        |lines: &[Line]| (1..=lines.len() as u64).zip(std::iter::repeat(lines[0].1)).map(|(n, step)| (step, n));
    let places: Vec<(u64, u64)> = lines.chunk_by(|a, b| a.1 == b.1).flat_map(of_step).collect();
    // Most subjects that are not known are new, and a wrong guess is only refused.
    let mut tail = tails.get(query).copied().unwrap_or_default();
    loop {
        let (start, mut payload) = (places.partition_point(|&place| place <= tail.place), Vec::new());
        let mut end = start;
        while let Some((.., line)) = lines.get(end).filter(|line| payload.len() + line.3.len() <= room) {
            payload.extend_from_slice(line);
            end += 1;
        }
        if start == lines.len() {
            return (query.clone(), tail);
        } else if start == end {
            say(format_args!(
                "warning: an event of query {query:?} is larger than the max_payload of NATS; a gap stands for it"
            ));
            (payload, end) = (format!("{}\n", serde_json::json!({"event": "gap", "query": query})).into(), end + 1);
        }
        let place @ (step, n) = places[end - 1];
        let message = PublishMessage::build().payload(payload.into()).header(PLACE, format!("{step}.{n}"));
        match streams.publish(subject.clone(), message.expected_last_subject_sequence(tail.sequence)).await {
            Ok(sequence) => {
                EVENTS.add((end - start) as u64);
                tail = Tail { sequence, place };
            }
            Err(error) => match persist("read the events", || look_up(streams, &subject)).await {
                found if found.sequence == tail.sequence => stumble("publish events", &error, &mut backoff).await,
                found => tail = found,
            },
        }
    }
}

async fn look_up(streams: &Streams, subject: &str) -> anyhow::Result<Tail> {
    let Some(last) = if_stored(streams.events.get_last_raw_message_by_subject(subject).await)? else {
        return Ok(Tail::default());
    };
    let place = last.headers.get(PLACE).and_then(|place| place.as_str().split_once('.'));
    let place = place.and_then(|(step, n)| step.parse().ok().zip(n.parse().ok()));
    Ok(Tail { sequence: last.sequence, place: place.unwrap_or_default() })
}
