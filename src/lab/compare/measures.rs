//! The measures by which schemes are compared on a trace.

use crate::dssp::Settings;
use crate::geometry::Point;
use crate::model::{Block, EventBatch, EventKind, Id, Time};
use hashbrown::{HashMap, HashSet};
use std::sync::Arc;

/// A leg is a bad fix if it is this many times as fast as all but the fastest hundredth of the legs.
const GLITCH_FACTOR: f64 = 3.0;

/// The top speeds that a trace shows, with a little to spare.
pub(crate) struct TopSpeeds {
    pub of_all: f64,
    pub by_object: HashMap<Id, f64>,
    /// The legs that were left out as too fast to be true.
    pub glitches: usize,
}

/// A leg runs between two consecutive fixes of one object that are apart in time and place.
pub(crate) fn top_speeds(settings: &Settings, blocks: &[Arc<Block>]) -> TopSpeeds {
    let mut last = HashMap::<&Id, (Time, Point)>::new();
    let mut legs = Vec::new();
    for (row, &t) in blocks.iter().flat_map(|block| block.rows().iter().zip(block.times())) {
        let Some((last_t, last_at)) = last.insert(&row.id, (t, row.at)) else { continue };
        let speed = settings.space.distance(last_at, row.at) / t.seconds_since(last_t) * 1.001;
        if speed.is_finite() && speed > 0.0 {
            legs.push((speed, &row.id));
        }
    }
    legs.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
    // In a short trace, the two legs of one bad fix are more than a hundredth.
    let set_aside = (legs.len() / 100).max(2.min(legs.len() / 4));
    let usual = legs.iter().rev().nth(set_aside).map_or(0.0, |(speed, _)| *speed);
    let plausible = &legs[..legs.partition_point(|(speed, _)| *speed <= GLITCH_FACTOR * usual)];
    TopSpeeds {
        of_all: plausible.last().map_or(1e-9, |(speed, _)| *speed),
        // The later entry of an object stands, and that is its faster one.
        by_object: plausible.iter().map(|&(speed, id)| (id.clone(), speed)).collect(),
        glitches: legs.len() - plausible.len(),
    }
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
    fn a_bad_fix_does_not_set_the_top_speed() {
        let mut block = Block::default();
        for second in 0..20 {
            for (id, speed) in [("slow", 2.0), ("fast", 10.0)] {
                let x = if second == 7 && id == "slow" { 1e6 } else { speed * f64::from(second) };
                block.push_position(id.into(), Time::from_seconds(second.into()), Point::new(x, 0.0));
            }
        }
        let settings = Settings { space: crate::Space::Plane, ..Settings::default() };
        let speeds = top_speeds(&settings, &[Arc::new(block)]);
        assert_eq!(
            (speeds.of_all.round(), speeds.by_object[&Id::new("slow")].round(), speeds.glitches),
            (10.0, 2.0, 2)
        );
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
