//! The measures by which schemes are compared on a trace.

use crate::dssp::Settings;
use crate::geometry::Point;
use crate::model::{Block, EventBatch, EventKind, Id, Time};
use hashbrown::{HashMap, HashSet};
use std::sync::Arc;

/// The greatest speed between two consecutive fixes of one object that are apart in time.
pub(crate) fn greatest_speed(settings: &Settings, blocks: &[Arc<Block>]) -> f64 {
    let mut last = HashMap::<&Id, (Time, Point)>::new();
    let mut greatest = 0f64;
    for (row, &t) in blocks.iter().flat_map(|block| block.rows().iter().zip(block.times())) {
        let Some((last_t, last_at)) = last.insert(&row.id, (t, row.at)) else { continue };
        let speed = settings.space.distance(last_at, row.at) / t.seconds_since(last_t);
        if speed.is_finite() {
            greatest = greatest.max(speed);
        }
    }
    greatest
}

/// How one answer differs between the true events and those that a scheme found.
#[derive(Default)]
struct AnswerDiff<'a> {
    /// The members that only one side has.
    unshared: HashSet<&'a Id>,
    /// Each side's list, for a nearest query.
    lists: [&'a [Id]; 2],
    wrong_since: Option<Time>,
}

/// The share of the time, from `start` to `end`, for which an answer is exactly right: the mean over all answers
/// that ever have a member.
pub(crate) fn precision(truth: &EventBatch, found: &EventBatch, [start, end]: [Time; 2]) -> f64 {
    let mut events: Vec<_> = [truth, found]
        .iter()
        .enumerate()
        .flat_map(|(side, batch)| batch.rows().iter().map(move |row| (side, *batch, row)))
        .collect();
    events.sort_by_key(|(_, _, row)| row.t);
    // An answer is known by its query and its focal object.
    let mut answers = HashMap::<(&Id, &Id), AnswerDiff>::new();
    let mut wrong_seconds = 0.0;
    for (side, batch, row) in
        events.into_iter().filter(|(_, _, row)| !matches!(row.kind, EventKind::Dwell | EventKind::Cross))
    {
        let answer = answers.entry((&row.query, &row.focal)).or_default();
        let t = row.t.max(start);
        if row.kind == EventKind::Nearest {
            answer.lists[side] = batch.objects(row);
        } else if !answer.unshared.remove(&row.object) {
            answer.unshared.insert(&row.object);
        }
        if let Some(since) = answer.wrong_since {
            wrong_seconds += t.seconds_since(since);
        }
        let is_wrong = !answer.unshared.is_empty() || answer.lists[0] != answer.lists[1];
        answer.wrong_since = is_wrong.then_some(t);
    }
    wrong_seconds +=
        answers.values().filter_map(|answer| answer.wrong_since).map(|since| end.seconds_since(since)).sum::<f64>();
    if wrong_seconds > 0.0 { 1.0 - wrong_seconds / (answers.len() as f64 * end.seconds_since(start)) } else { 1.0 }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::EventRow;

    fn batch(events: &[(f64, EventKind, &str)]) -> EventBatch {
        let mut batch = EventBatch::default();
        for &(t, kind, query) in events {
            batch.push(EventRow::new(
                Time::from_seconds(t),
                kind,
                query.into(),
                Id::default(),
                "a".into(),
                Point::NOWHERE,
            ));
        }
        batch
    }

    #[test]
    fn precision_is_the_share_of_time_that_answers_are_right() {
        let truth =
            batch(&[(10.0, EventKind::Enter, "p"), (10.0, EventKind::Enter, "q"), (70.0, EventKind::Exit, "p")]);
        let late = batch(&[(10.0, EventKind::Enter, "q"), (30.0, EventKind::Enter, "p")]);
        let period = [0.0, 100.0].map(Time::from_seconds);
        assert_eq!((precision(&truth, &truth, period), precision(&truth, &late, period)), (1.0, 0.75));
    }
}
