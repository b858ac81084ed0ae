//! Finds out why an input is not in order of time, so that its user can be told the cause and the cure.

use crate::model::{Block, Id, Time};
use std::collections::HashMap;

/// A wrong clock shows as at most this many rows of one object that stand out from those around them.
const OUTLIER_ROWS: usize = 3;
/// How many objects with such rows are remembered.
const MAX_SUSPECTS: usize = 64;
/// Records that are at most this many seconds late were merely held up on their way.
const SHORT_DELAY: f64 = 300.0;

#[derive(Debug, PartialEq)]
pub(super) enum DisorderCause {
    NewestFirst,
    /// The times of this object leap away from all others, by up to so many seconds.
    ClockJump(Id, f64),
    /// No record comes more than this many seconds late.
    Delays(f64),
    /// Time goes back this many times, as it does at the start of each trip.
    Grouped(u64),
}

#[derive(Default)]
pub(super) struct Disorder {
    /// The last dated reports of the blocks so far.
    tail: Vec<(Id, Time)>,
    latest: Option<Time>,
    /// How often time went back from one report to the next, and by how many seconds in all.
    descents: u64,
    descended: f64,
    /// How far a report lay behind the latest before it, at most.
    greatest_delay: f64,
    /// The objects whose rows stood out, each with the sum of its leaps and the greatest of them.
    suspects: HashMap<Id, (f64, f64)>,
}

impl Disorder {
    pub fn observe(&mut self, block: &Block) {
        let times = block.times();
        let is_dated_report = |row: &usize| {
            times[*row] != Time::NONE && !block.rows()[*row].id.is_empty() && !block.rows()[*row].is_set()
        };
        let report = |row: usize| (&block.rows()[row].id, times[row]);
        let tail = std::mem::take(&mut self.tail);
        let mut reports: Vec<(&Id, Time)> = tail.iter().map(|(id, t)| (id, *t)).collect();
        let dated = (0..times.len()).filter(is_dated_report);
        if times.is_sorted() && dated.clone().next().is_none_or(|first| Some(times[first]) >= self.latest) {
            // Nearly all input is in order, and then only the end of a block can matter later.
            reports.extend(dated.rev().take(OUTLIER_ROWS + 1).map(report));
            reports[tail.len()..].reverse();
        } else {
            reports.extend(dated.map(report));
        }
        for index in tail.len()..reports.len() {
            self.look_at(&reports, index);
        }
        let kept = reports.len().saturating_sub(OUTLIER_ROWS + 1);
        self.tail = reports[kept..].iter().map(|&(id, t)| (id.clone(), t)).collect();
    }

    fn look_at(&mut self, reports: &[(&Id, Time)], index: usize) {
        let t = reports[index].1;
        let latest = self.latest.map_or(t, |latest| latest.max(t));
        self.latest = Some(latest);
        self.greatest_delay = self.greatest_delay.max(latest.seconds_since(t));
        if index == 0 || reports[index - 1].1 <= t {
            return;
        }
        let leap = reports[index - 1].1.seconds_since(t);
        self.descents += 1;
        self.descended += leap;
        // Either the rows before the descent were ahead of their time, or those after it are behind.
        let ahead = odd_one_out(reports[..index].iter().rev(), |other| other > t);
        let behind = || odd_one_out(reports[index..].iter(), |other| other < reports[index - 1].1);
        if let Some(id) = ahead.or_else(behind)
            && (self.suspects.len() < MAX_SUSPECTS || self.suspects.contains_key(id))
        {
            let (sum, greatest) = self.suspects.entry(id.clone()).or_default();
            *sum += leap;
            *greatest = greatest.max(leap);
        }
    }

    /// `steps` is the number of steps that the input had.
    pub fn cause(&self, steps: u64) -> DisorderCause {
        let suspect = self.suspects.iter().max_by(|a, b| a.1.0.total_cmp(&b.1.0).then(b.0.cmp(a.0)));
        if self.descents * 3 > steps.saturating_sub(1) * 2 {
            DisorderCause::NewestFirst
        } else if self.greatest_delay <= SHORT_DELAY {
            DisorderCause::Delays(self.greatest_delay)
        } else if let Some((id, &(sum, greatest))) = suspect
            && sum > self.descended / 2.0
        {
            DisorderCause::ClockJump(id.clone(), greatest)
        } else {
            DisorderCause::Grouped(self.descents)
        }
    }
}

/// The object of the first few reports, if all those are its own and stand out, and the next report does not.
fn odd_one_out<'a, 'b: 'a>(
    mut reports: impl Iterator<Item = &'a (&'b Id, Time)>,
    stands_out: impl Fn(Time) -> bool,
) -> Option<&'b Id> {
    let &(suspect, _) = reports.next()?;
    for &(id, t) in reports.take(OUTLIER_ROWS) {
        if !stands_out(t) {
            return Some(suspect);
        }
        if id != suspect {
            return None;
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::geometry::Point;

    /// The cause is the same however the reports are cut into blocks.
    fn cause_of(reports: &[(&str, i64)]) -> DisorderCause {
        let steps = reports.chunk_by(|a, b| a.1 == b.1).count() as u64;
        let [whole, cut] = [reports.len(), 7].map(|size| {
            let mut disorder = Disorder::default();
            for chunk in reports.chunks(size) {
                let mut block = Block::default();
                for &(id, seconds) in chunk {
                    block.push_position(id.into(), Time::from_micros(seconds * 1_000_000), Point::new(0.0, 0.0));
                }
                disorder.observe(&block);
            }
            disorder.cause(steps)
        });
        assert_eq!(whole, cut);
        whole
    }

    fn fleet() -> Vec<(&'static str, i64)> {
        (0..90).map(|row| (["a", "b", "c"][row as usize % 3], 100_000 + 20 * row)).collect()
    }

    #[test]
    fn a_file_that_runs_backwards() {
        let mut reports = fleet();
        reports.reverse();
        assert_eq!(cause_of(&reports), DisorderCause::NewestFirst);
        // So does each object's part of a file that is grouped too.
        reports.sort_by_key(|(id, _)| *id);
        assert_eq!(cause_of(&reports), DisorderCause::NewestFirst);
    }

    #[test]
    fn trips_one_after_another() {
        let mut reports = fleet();
        reports.sort_by_key(|&(id, t)| (t < 101_000, id));
        assert_eq!(cause_of(&reports), DisorderCause::Grouped(5));
    }

    #[test]
    fn one_clock_that_leaps_either_way() {
        for (leap, seen) in [(7_200, 7_180.0), (-7_200, 7_180.0)] {
            let mut reports = fleet();
            reports[31].1 += leap;
            assert_eq!(cause_of(&reports), DisorderCause::ClockJump("b".into(), seen));
        }
        let mut reports = fleet();
        for (_, t) in reports[40..].iter_mut().filter(|(id, _)| *id == "c") {
            *t -= 86_400;
        }
        assert_eq!(cause_of(&reports), DisorderCause::ClockJump("c".into(), 86_380.0));
    }

    #[test]
    fn reports_that_overtake_each_other() {
        let mut reports = fleet();
        reports.swap(10, 13);
        reports.swap(50, 51);
        assert_eq!(cause_of(&reports), DisorderCause::Delays(60.0));
    }
}
