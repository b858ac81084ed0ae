//! When clocks go back, the times of an hour come twice. The order of each object's rows shows which pass they are of.

use crate::formats::fields::Fold;
use crate::formats::options::Delivery;
use crate::model::{Block, Id, Time};
use crate::text::excerpt;
use hashbrown::HashMap;

/// Rows may overtake each other by this many microseconds without showing that the clocks went back.
const JITTER: i64 = 60_000_000;
/// The rows near a fold are settled once this many others have followed them, or this many are held.
const CALM_ROWS: usize = 64 << 10;
const MAX_HELD: usize = 4 << 20;
/// A stream remembers the last time of this many objects.
const MAX_OBJECTS: usize = 1 << 20;

/// Takes an input's blocks in order, and gives them back with their times settled.
pub(crate) struct RepeatedHours {
    is_live: bool,
    folds: Vec<Fold>,
    held: Block,
    calm_rows: usize,
    /// The last time of each object of a stream, and the latest of all. They are kept only near a fold.
    last: HashMap<Id, Time>,
    latest: Time,
}

impl RepeatedHours {
    pub fn new(delivery: Delivery) -> RepeatedHours {
        let (folds, held, last) = Default::default();
        RepeatedHours { is_live: delivery == Delivery::Live, folds, held, calm_rows: 0, last, latest: Time::NONE }
    }

    /// `folds` are those of the block's [`Decoded`](super::Decoded). What it gives may lack rows that have to wait.
    pub fn push(&mut self, mut block: Block, folds: &[Fold]) -> Result<Block, String> {
        if self.is_live {
            folds.iter().for_each(|&fold| self.settle_as_they_come(&mut block, fold));
        }
        if self.is_live || folds.is_empty() && self.folds.is_empty() {
            return Ok(block);
        }
        self.calm_rows = if folds.is_empty() { self.calm_rows + block.len() } else { 0 };
        self.folds.extend(folds.iter().filter(|fold| !self.folds.contains(fold)).collect::<Vec<_>>());
        self.held.extend_from(&block, 0..block.len());
        if self.calm_rows >= CALM_ROWS || self.held.len() >= MAX_HELD { self.finish() } else { Ok(Block::default()) }
    }

    /// Gives the rows that wait.
    pub fn finish(&mut self) -> Result<Block, String> {
        let mut block = std::mem::take(&mut self.held);
        self.folds.drain(..).try_for_each(|fold| settle(&mut block, fold, Time::now())).map(|()| block)
    }

    /// Settles a message on its own, and by the time at which it was received, so that a replay gives the same.
    pub fn settle_message(message: &mut Block, folds: &[Fold], received: Time) -> Result<(), String> {
        let mut distinct = folds.iter().enumerate().filter(|(index, fold)| !folds[..*index].contains(fold));
        distinct.try_for_each(|(_, &fold)| settle(message, fold, received))
    }

    /// A stream cannot wait. A time is of the second pass if its object, or else the stream, has been past the first.
    fn settle_as_they_come(&mut self, block: &mut Block, fold: Fold) {
        if self.last.len() > MAX_OBJECTS {
            self.last.clear();
        }
        for row in rows_near(block, fold) {
            let (id, mut t) = (block.rows()[row].id.clone(), block.times()[row]);
            let before = self.last.get(&id).copied().unwrap_or(self.latest);
            if is_within(t, fold) && by_the_clock(t, fold, Time::now()).unwrap_or(before.micros() > t.micros() + JITTER)
            {
                t = second_pass(t, fold);
                block.set_time(row, t);
            }
            self.last.insert(id, t);
            self.latest = self.latest.max(t);
        }
    }
}

fn is_within(t: Time, fold: Fold) -> bool {
    (fold.end.micros() - fold.length..fold.end.micros()).contains(&t.micros())
}

fn second_pass(t: Time, fold: Fold) -> Time {
    Time::from_micros(t.micros() + fold.length)
}

fn rows_near(block: &Block, fold: Fold) -> Vec<usize> {
    let is_near = |t: Time| t != Time::NONE && t.micros().abs_diff(fold.end.micros()) <= Fold::NEAR.as_micros() as u64;
    (0..block.len()).filter(|&row| is_near(block.times()[row]) && !block.rows()[row].id.is_empty()).collect()
}

/// Whether a report that has only just been made is of the second pass.
fn by_the_clock(t: Time, fold: Fold, now: Time) -> Option<bool> {
    let is_now = |t: Time| now.micros().abs_diff(t.micros()) < fold.length as u64 / 3;
    [false, true].into_iter().find(|&is_second| is_now(if is_second { second_pass(t, fold) } else { t }))
}

fn settle(block: &mut Block, fold: Fold, now: Time) -> Result<(), String> {
    let all = rows_near(block, fold);
    let mut by_object = HashMap::<Id, Vec<usize>>::new();
    for &row in &all {
        by_object.entry_ref(&block.rows()[row].id).or_default().push(row);
    }
    let mut tracks: Vec<Vec<usize>> = by_object.into_values().collect();
    tracks.sort_unstable_by_key(|rows| rows[0]);
    // In a file that is in order as a whole, the others' rows show it for an object that has few.
    let of_file = Sequence::new(block, all, fold).and_then(|all| Some(all.second_pass(all.turn()?)));
    let mut later = Vec::new();
    for rows in tracks {
        let within: Vec<usize> = rows.iter().copied().filter(|&row| is_within(block.times()[row], fold)).collect();
        let Some(&first) = within.first() else { continue };
        let own = Sequence::new(block, rows, fold);
        let by_file = || {
            Some(
                within
                    .iter()
                    .copied()
                    .filter(|row| of_file.as_ref().is_some_and(|it| it.binary_search(row).is_ok()))
                    .collect(),
            )
            .filter(|_| of_file.is_some())
        };
        let by_clock =
            || Some(if by_the_clock(block.times()[first], fold, now)? { within.clone() } else { Vec::new() });
        let by = |find: fn(&Sequence) -> Option<usize>| own.as_ref().and_then(|own| Some(own.second_pass(find(own)?)));
        let found = by(Sequence::turn).or_else(by_file).or_else(by_clock).or_else(|| by(Sequence::by_rhythm));
        later.extend(found.ok_or_else(|| {
            let when = jiff::Timestamp::from_microsecond(fold.end.micros()).unwrap_or_default();
            format!(
                "the clocks went back at {when}, and the order of the rows of {} does not show whether its times in \
                 the hour that repeats are of the first pass or the second; say which with --repeated-hour",
                excerpt(block.rows()[first].id.as_str())
            )
        })?);
    }
    for row in later {
        block.set_time(row, second_pass(block.times()[row], fold));
    }
    Ok(())
}

/// Rows near a fold, oldest first.
struct Sequence {
    /// Those within it.
    rows: Vec<usize>,
    /// How far the clock on the wall has moved on before each of those, and after the last. It is `None` at an end.
    steps: Vec<Option<i64>>,
    /// The usual step of all rows, also of those around the fold.
    usual_step: i64,
    length: i64,
}

impl Sequence {
    /// `None` if the rows are in no order.
    fn new(block: &Block, mut rows: Vec<usize>, fold: Fold) -> Option<Sequence> {
        let side = |row: &usize| {
            if is_within(block.times()[*row], fold) { 0 } else { block.times()[*row].cmp(&fold.end) as i8 | 1 }
        };
        let on_wall = |row: &usize| block.times()[*row].micros() - if side(row) > 0 { fold.length } else { 0 };
        let trend: i64 = rows.windows(2).map(|pair| (on_wall(&pair[1]) - on_wall(&pair[0])).signum()).sum();
        let ends = side(rows.last()?) - side(rows.first()?);
        if ends < 0 || ends == 0 && trend < 0 {
            rows.reverse();
        }
        let mut all_steps: Vec<i64> = rows.windows(2).map(|pair| on_wall(&pair[1]) - on_wall(&pair[0])).collect();
        let (start, end) =
            (rows.iter().position(|row| side(row) == 0)?, rows.iter().rposition(|row| side(row) == 0)? + 1);
        let is_in_order = rows[start..end].iter().all(|row| side(row) == 0)
            && rows[..start].iter().all(|row| side(row) < 0)
            && rows[end..].iter().all(|row| side(row) > 0);
        let steps = (start..=end).map(|index| all_steps.get(index.checked_sub(1)?).copied()).collect();
        all_steps.sort_unstable();
        let usual_step = all_steps.get(all_steps.len() / 2).copied().unwrap_or(0);
        is_in_order.then(|| Sequence { rows: rows[start..end].to_vec(), steps, usual_step, length: fold.length })
    }

    /// The rows from an index on, in the order of the input.
    fn second_pass(&self, from: usize) -> Vec<usize> {
        let mut rows = self.rows[from..].to_vec();
        rows.sort_unstable();
        rows
    }

    /// Where the clock on the wall goes back, if it does so just once.
    fn turn(&self) -> Option<usize> {
        let mut turns = (0..self.steps.len()).filter(|&index| self.steps[index].is_some_and(|step| step < -JITTER));
        turns.next().filter(|_| turns.next().is_none())
    }

    /// Rows that are an hour or more apart need not turn, but one of their steps is an hour short. And a track may end
    /// in the first pass, or begin in the second.
    fn by_rhythm(&self) -> Option<usize> {
        if self.steps.iter().flatten().any(|&step| step < -JITTER) {
            return None;
        }
        let is_short = |step: i64| (step + self.length - self.usual_step).abs() < self.length / 4;
        let mut short = (0..self.steps.len()).filter(|&index| self.steps[index].is_some_and(is_short));
        let is_close = |step: Option<i64>| step.is_some_and(|step| step <= self.length / 2);
        match (short.next(), short.next(), self.steps[0], self.steps[self.rows.len()]) {
            (Some(index), None, ..) => Some(index),
            (None, _, before, None) if is_close(before) => Some(self.rows.len()),
            (None, _, None, after) if is_close(after) => Some(0),
            _ => None,
        }
    }
}
