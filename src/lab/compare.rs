//! The measures by which schemes are compared on a trace.

use crate::dssp::Settings;
use crate::geometry::Point;
use crate::model::{Block, EventBatch, EventKind, Id, Time};
use hashbrown::{HashMap, HashSet};
use std::sync::Arc;

/// The greatest speed between two consecutive fixes of one object that are apart in time.
pub(crate) fn greatest_speed(settings: &Settings, blocks: &[Arc<Block>]) -> f64 {
    let mut last = HashMap::<&Id, (Time, Point)>::new();
    let fixes = blocks.iter().flat_map(|block| block.rows().iter().zip(block.times()));
    let speeds = fixes.filter_map(|(row, &t)| {
        last.insert(&row.id, (t, row.at))
            .map(|(then, there)| settings.space.distance(there, row.at) / t.seconds_since(then))
    });
    speeds.filter(|speed| speed.is_finite()).fold(0.0, f64::max)
}

/// Query and focal.
type AnswerKey<'a> = (&'a Id, &'a Id);

/// The share of the time, from `start` to `end`, for which an answer is exactly right: the mean over all answers
/// that ever have a member.
pub(crate) fn precision(truth: &EventBatch, found: &EventBatch, [start, end]: [Time; 2]) -> f64 {
    let mut events: Vec<_> = [truth, found]
        .iter()
        .enumerate()
        .flat_map(|(side, batch)| batch.rows().iter().map(move |row| (side, *batch, row)))
        .collect();
    events.sort_by_key(|(_, _, row)| row.t);
    // For each answer: the members that only one side has, each side's list, and since when it has been wrong.
    let (mut answers, mut wrong_seconds) = (HashMap::<AnswerKey, (HashSet<&Id>, [&[Id]; 2], Option<Time>)>::new(), 0.0);
    for (side, batch, row) in events.into_iter().filter(|(_, _, row)| row.kind != EventKind::Dwell) {
        let ((unshared, lists, wrong_since), t) =
            (answers.entry((&row.query, &row.focal)).or_default(), row.t.max(start));
        if row.kind == EventKind::Nearest {
            lists[side] = batch.objects(row);
        } else if !unshared.remove(&row.object) {
            unshared.insert(&row.object);
        }
        wrong_seconds += wrong_since.map_or(0.0, |since| t.seconds_since(since));
        *wrong_since = (!unshared.is_empty() || lists[0] != lists[1]).then_some(t);
    }
    wrong_seconds +=
        answers.values().filter_map(|(.., since)| *since).map(|since| end.seconds_since(since)).sum::<f64>();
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
        let span = [0.0, 100.0].map(Time::from_seconds);
        assert_eq!((precision(&truth, &truth, span), precision(&truth, &late, span)), (1.0, 0.75));
    }
}
