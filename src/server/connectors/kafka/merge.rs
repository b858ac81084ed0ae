//! Merges the records of a topic's partitions by time, and keeps the order within each.
//!
//! The next record is known only once every partition has shown its own next one, or that it has none. So the merge
//! stops whenever it needs more of a partition, and says which.

use super::progress::has_applied;
use crate::model::{Block, Control, Time};
use crate::storage::{PartitionPosition, RecordPlace, SourcePosition};
use std::{collections::VecDeque, mem};

/// A record whose own time says nothing of its turn is judged by up to this many that follow it.
const LOOKAHEAD: usize = 64;
/// A partition that holds this many bytes is not asked for more, however few records they are.
const LOOKAHEAD_BYTES: usize = 64 << 10;

/// Where a record comes from.
#[derive(Clone, Copy)]
pub(super) struct Origin {
    pub place: RecordPlace,
    /// The timestamp of its message, in milliseconds.
    pub sent: i64,
}

/// Consecutive records of one partition, each with its origin.
#[derive(Default)]
pub(super) struct Piece {
    pub block: Block,
    pub origins: Vec<Origin>,
}

/// How far some merged records bring the partitions.
#[derive(Default)]
pub(super) struct Advance {
    /// Each partition that has moved, with its next record and the greatest timestamp before that.
    pub partitions: Vec<(usize, RecordPlace, i64)>,
    /// Each record that has no time: the greatest time before it, its partition, and its place.
    pub untimed: Vec<(Time, usize, RecordPlace)>,
}

/// A run ends with a step once it has `rows` or `bytes`, and at `most_bytes` even within one.
#[derive(Clone, Copy)]
pub(super) struct RunLimits {
    pub rows: usize,
    pub bytes: usize,
    pub most_bytes: usize,
}

/// Why the merge has stopped.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Stop {
    /// The run should be taken.
    Full,
    /// It needs more records of this partition, or to be told that there are none.
    Short(usize),
    /// The next record is so new that an older one may have reached another partition since that was last fetched.
    Unsettled,
    Empty,
}

/// The records of one partition that wait for their turn.
#[derive(Default)]
struct Lane {
    /// Each has at least one record left, and comes with the bytes that its records take on average.
    pieces: VecDeque<(Piece, usize)>,
    /// The next record of the first piece.
    row: usize,
    rows: usize,
    bytes: usize,
    /// What follows the last record that it has been given.
    after: RecordPlace,
    has_more: bool,
    /// The messages before this offset were there before all other partitions were last fetched.
    settled: i64,
    newest: i64,
    /// The cursor that the last run has told of.
    told: RecordPlace,
    /// What was applied when it began.
    earlier: PartitionPosition,
}

/// The least goes first: when a partition's next record is due, when it was sent, and the partition.
type Rank = (Time, i64, usize);

const LAST: Rank = (Time::NEVER, i64::MAX, usize::MAX);

impl Lane {
    fn head(&self) -> Option<(Time, Origin)> {
        self.pieces.front().map(|(piece, _)| (piece.block.times()[self.row], piece.origins[self.row]))
    }

    fn cursor(&self) -> RecordPlace {
        self.head().map_or(self.after, |(_, origin)| origin.place)
    }

    fn is_short(&self) -> bool {
        self.has_more && self.rows <= LOOKAHEAD && self.bytes < LOOKAHEAD_BYTES
    }

    fn is_rereading(&self) -> bool {
        self.cursor() < self.earlier.read && (self.rows > 0 || self.has_more)
    }

    /// The times of the records that follow the next one, as far as they have any.
    fn times_ahead(&self) -> impl Iterator<Item = Time> {
        let times = self.pieces.iter().flat_map(|(piece, _)| piece.block.times());
        times.skip(self.row + 1).take(LOOKAHEAD).filter_map(|t| t.known())
    }

    /// When its next record has to go at the latest, so that it does not hold up those behind it.
    fn due(&self, t: Time, sent: i64) -> Time {
        if t == Time::NONE {
            let is_all_seen = self.rows <= LOOKAHEAD + 1 && !self.has_more;
            return self.times_ahead().next().unwrap_or(if is_all_seen { Time::NEVER } else { Time::NONE });
        }
        // A record that is dated after it was sent, and after some that follow it, is from a clock that runs ahead.
        let sent = Time::from_micros(sent.saturating_mul(1000));
        if t <= sent { t } else { self.times_ahead().fold(t, Time::min).max(sent) }
    }
}

/// Knows the least of some ranks, any of which may change. Each node of its tree holds the lesser of its two children.
struct Tournament(Vec<Rank>);

impl Tournament {
    fn new(players: usize) -> Tournament {
        Tournament(vec![LAST; 2 * players.max(1)])
    }

    fn least(&self) -> Rank {
        self.0[1]
    }

    #[inline]
    fn set(&mut self, player: usize, rank: Rank) {
        let mut node = self.0.len() / 2 + player;
        if self.0[node] == rank {
            return;
        }
        self.0[node] = rank;
        while node > 1 {
            self.0[node / 2] = self.0[node].min(self.0[node ^ 1]);
            node /= 2;
        }
    }
}

pub(super) struct Merge {
    lanes: Vec<Lane>,
    by_time: Tournament,
    /// The partitions whose next record has no time, by when that was sent.
    untimed: Tournament,
    /// The horizon of the position that it began at.
    horizon: Option<i64>,
    is_rereading: bool,
    latest: Time,
    run: Block,
    run_bytes: usize,
    advance: Advance,
}

impl Merge {
    pub fn new(position: &SourcePosition) -> Merge {
        let mut merge = Merge {
            lanes: Vec::new(),
            by_time: Tournament::new(0),
            untimed: Tournament::new(0),
            horizon: position.partial.and_then(|partial| partial.horizon),
            is_rereading: true,
            latest: Time::NONE,
            run: Block::default(),
            run_bytes: 0,
            advance: Advance::default(),
        };
        merge.add_partitions(position.topic.iter().flat_map(|topic| topic.partitions.iter().copied()));
        merge.end_rereading_if_done();
        merge
    }

    pub fn add_partitions(&mut self, positions: impl IntoIterator<Item = PartitionPosition>) {
        for earlier in positions {
            let PartitionPosition { done, newest, .. } = earlier;
            self.lanes.push(Lane { after: done, told: done, newest, earlier, has_more: true, ..Lane::default() });
        }
        (self.by_time, self.untimed) = (Tournament::new(self.lanes.len()), Tournament::new(self.lanes.len()));
        self.rank_all();
    }

    /// Whether it has yet to pass again all that `--reorder` held when it began. No position could describe that state.
    pub fn is_rereading(&self) -> bool {
        self.is_rereading
    }

    /// Adds a partition's next records, and says what follows them. Those that were applied before are left out.
    pub fn push(&mut self, partition: usize, mut piece: Piece, after: RecordPlace) {
        let lane = &mut self.lanes[partition];
        if piece.origins.first().is_some_and(|first| first.place < lane.earlier.read) {
            let Piece { block, origins } = mem::take(&mut piece);
            for (row, origin) in origins.into_iter().enumerate() {
                if !has_applied(&lane.earlier, self.horizon, origin.place, block.times()[row]) {
                    piece.block.push_copy(&block, row);
                    piece.origins.push(origin);
                }
            }
        }
        if let Some(row_bytes) = piece.block.footprint().checked_div(piece.block.len()) {
            lane.rows += piece.block.len();
            lane.bytes += piece.block.len() * row_bytes;
            lane.pieces.push_back((piece, row_bytes));
        }
        lane.after = after;
        self.rank(partition);
    }

    /// Says whether a partition may have records beyond those that were pushed, and up to which offset it is settled.
    pub fn set_supply(&mut self, partition: usize, has_more: bool, settled: i64) {
        (self.lanes[partition].has_more, self.lanes[partition].settled) = (has_more, settled);
        self.rank(partition);
    }

    #[inline]
    fn rank(&mut self, partition: usize) {
        let lane = &self.lanes[partition];
        let (by_time, untimed) = match lane.head() {
            // What was held goes first, so that no more has to be held than before.
            _ if self.is_rereading && !lane.is_rereading() => (LAST, LAST),
            _ if lane.is_short() => ((Time::NONE, i64::MIN, partition), LAST),
            Some((t, Origin { sent, .. })) => {
                let sent = sent.max(i64::MIN + 1);
                ((lane.due(t, sent), sent, partition), if t == Time::NONE { (t, sent, partition) } else { LAST })
            }
            None => (LAST, LAST),
        };
        self.by_time.set(partition, by_time);
        self.untimed.set(partition, untimed);
    }

    fn rank_all(&mut self) {
        for partition in 0..self.lanes.len() {
            self.rank(partition);
        }
    }

    fn end_rereading_if_done(&mut self) {
        if self.is_rereading && self.by_time.least() == LAST {
            self.is_rereading = false;
            self.rank_all();
        }
    }

    /// Adds records to the run for as long as it can.
    pub fn advance(&mut self, limits: RunLimits) -> Stop {
        loop {
            self.end_rereading_if_done();
            let (_, sent, mut partition) = self.by_time.least();
            match self.lanes.get(partition) {
                None => return Stop::Empty,
                Some(lane) if lane.is_short() => return Stop::Short(partition),
                Some(_) => {}
            }
            // A record with no time goes before any that was sent after it.
            let untimed = self.untimed.least();
            if untimed != LAST && untimed.1 <= sent {
                partition = untimed.2;
            }
            let (t, origin) = self.lanes[partition].head().expect("it has a rank");
            if origin.place.offset >= self.lanes[partition].settled && self.lanes.len() > 1 {
                return Stop::Unsettled;
            }
            let is_large = self.run.len() >= limits.rows || self.run_bytes >= limits.bytes;
            if is_large && self.begins_step(t) || self.run_bytes >= limits.most_bytes {
                return Stop::Full;
            }
            self.take_record(partition, t, origin);
        }
    }

    fn begins_step(&self, t: Time) -> bool {
        let follows_tick = self.run.len().checked_sub(1).and_then(|last| self.run.control(last));
        t == Time::NONE || self.run.times().last() != Some(&t) || matches!(follows_tick, Some(Control::Tick))
    }

    #[inline]
    fn take_record(&mut self, partition: usize, t: Time, origin: Origin) {
        let lane = &mut self.lanes[partition];
        let (piece, row_bytes) = &lane.pieces[0];
        self.run.push_copy(&piece.block, lane.row);
        self.run_bytes += row_bytes;
        lane.bytes -= row_bytes;
        lane.rows -= 1;
        lane.row += 1;
        if lane.row == piece.origins.len() {
            lane.pieces.pop_front();
            lane.row = 0;
        }
        lane.newest = lane.newest.max(origin.sent);
        self.latest = self.latest.max(t);
        if t == Time::NONE {
            self.advance.untimed.push((self.latest, partition, origin.place));
        }
        self.rank(partition);
    }

    /// The records since the last run. `None` if no partition has moved.
    pub fn take_run(&mut self) -> Option<(Block, Advance)> {
        for (partition, lane) in self.lanes.iter_mut().enumerate() {
            let cursor = lane.cursor();
            if mem::replace(&mut lane.told, cursor) != cursor {
                self.advance.partitions.push((partition, cursor, lane.newest));
            }
        }
        self.run_bytes = 0;
        (!self.advance.partitions.is_empty()).then(|| (mem::take(&mut self.run), mem::take(&mut self.advance)))
    }
}
