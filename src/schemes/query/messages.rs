//! What a scheme tells QueryPE.
//!
//! An *answer* is that of a query, or for an `each` query that of one focal object. A `focal` is otherwise empty.

use crate::dssp::{LogicalTime, Message, Outbox, QueryChange, QueryNo, ShardSet, shard_of};
use crate::geometry::{Level, Point};
use crate::model::{Attrs, CompiledQuery, Id, OwnClock, Reason, Span};
use serde::{Deserialize, Serialize};
use std::ops::AddAssign;

/// Partitions the answers, and orders their events within a step.
#[inline]
pub(crate) fn answer_hash(query_hash: u64, focal: &Id) -> u32 {
    (if focal.is_empty() { query_hash } else { focal.seeded_hash(query_hash) } >> 32) as u32
}

/// Signed changes to three facts about an object and an answer. Over a step each adds up to -1, 0 or 1.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Delta {
    /// It is in the shape.
    pub inner: i32,
    /// It is in the shape or its margin.
    pub outer: i32,
    /// It is in the shape, and the query keeps stays.
    pub kept: i32,
}

impl AddAssign for Delta {
    #[inline]
    fn add_assign(&mut self, other: Delta) {
        self.inner += other.inner;
        self.outer += other.outer;
        self.kept += other.kept;
    }
}

/// An object's level in an answer changed. A move from cell to cell may be told as two halves.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct LevelChange {
    pub when: LogicalTime,
    pub no: QueryNo,
    pub hash: u32,
    pub focal: Id,
    pub object: Id,
    pub at: Point,
    /// How far the object's own time is behind the clock. For all but a fence it is zero.
    pub lag: Span,
    pub levels: [Level; 2],
    /// Whether the query keeps stays.
    pub is_kept: bool,
}

impl LevelChange {
    /// Sends a change to an answer that has no focal object.
    #[inline(always)]
    pub fn send(
        outbox: &mut Outbox<LevelChange>,
        when: LogicalTime,
        no: QueryNo,
        query: &CompiledQuery,
        (object, at, lag): (&Id, Point, Span),
        levels: [Level; 2],
    ) {
        let (hash, is_kept) = (answer_hash(query.hash, Id::EMPTY), query.keeps_stays());
        let change =
            || LevelChange { when, no, hash, focal: Id::default(), object: object.clone(), at, lag, levels, is_kept };
        outbox.route_in_pieces(hash, change);
    }

    /// Sends a change to the answer that an `each` query has for one focal object.
    #[inline(always)]
    pub fn send_to_focal(
        outbox: &mut Outbox<LevelChange>,
        when: LogicalTime,
        no: QueryNo,
        query: &CompiledQuery,
        focal: &Id,
        (object, at): (&Id, Point),
        levels: [Level; 2],
    ) {
        let (hash, lag, is_kept) = (answer_hash(query.hash, focal), Span::ZERO, query.keeps_stays());
        outbox.route_in_pieces(
            hash,
            #[inline(always)]
            || LevelChange { when, no, hash, focal: focal.clone(), object: object.clone(), at, lag, levels, is_kept },
        );
    }

    /// A copy that takes its ids away, since to clone a long id is slow.
    #[inline(always)]
    pub(super) fn take(&mut self) -> LevelChange {
        LevelChange { focal: std::mem::take(&mut self.focal), object: std::mem::take(&mut self.object), ..*self }
    }

    #[inline]
    pub(super) fn delta(&self) -> Delta {
        let [before, after] = self.levels;
        let inner = i32::from(after == Level::In) - i32::from(before == Level::In);
        let outer = i32::from(after != Level::Out) - i32::from(before != Level::Out);
        Delta { inner, outer, kept: inner * i32::from(self.is_kept) }
    }
}

impl Message for LevelChange {
    const STREAM: &'static str = "changes";
}

/// What goes into the events of a step, or of a timer before it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Notice {
    Exit(ExitCause),
    Attrs(AttrNotice),
    Passage(Passage),
    Sighting(Sighting),
}

impl Notice {
    #[inline]
    pub(super) fn when(&self) -> LogicalTime {
        let (Notice::Exit(ExitCause { when, .. })
        | Notice::Attrs(AttrNotice { when, .. })
        | Notice::Passage(Passage { when, .. })
        | Notice::Sighting(Sighting { when, .. })) = self;
        *when
    }

    /// Moves it to the step that opens the next epoch.
    pub(super) fn carry(&mut self) {
        let (Notice::Exit(ExitCause { when, .. })
        | Notice::Attrs(AttrNotice { when, .. })
        | Notice::Passage(Passage { when, .. })
        | Notice::Sighting(Sighting { when, .. })) = self;
        *when = when.carried();
    }
}

/// Where an object is, and what time it has, for the sake of the timers of its stays.
///
/// One comes with each change to a fence that has timers, and with each report of an object that is in such a fence.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Sighting {
    pub when: LogicalTime,
    pub id: Id,
    pub at: Point,
    pub clock: OwnClock,
    /// Whether the shard hears of all objects, since a stay may begin of which the sender knows nothing.
    pub is_kept: bool,
}

/// The shards that own answers of some new queries, and so must hear of all objects from now on.
pub(crate) fn shards_of_new_queries(
    changes: &[QueryChange],
    shards: usize,
    is_wanted: impl Fn(&CompiledQuery) -> bool,
) -> ShardSet {
    let mut owners = ShardSet::default();
    for query in changes.iter().filter(|change| !change.is_plain).filter_map(|change| change.new.as_deref()) {
        if is_wanted(query) {
            let one = ShardSet::one(shard_of(answer_hash(query.hash, Id::EMPTY), shards));
            owners = owners.with(if query.options().each.is_some() { ShardSet::all(shards) } else { one });
        }
    }
    owners
}

/// Those attributes of an object that events may have to carry.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct AttrNotice {
    pub when: LogicalTime,
    pub id: Id,
    pub attrs: Attrs,
    /// Whether they hold only for this step, since the object has gone in it.
    pub is_gone: bool,
}

/// An object has touched a fence with `cross` during a step, and is not in its shape at the end.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Passage {
    pub when: LogicalTime,
    pub no: QueryNo,
    pub object: Id,
    pub at: Point,
    pub lag: Span,
}

/// The reason for a step's exits.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct ExitCause {
    pub when: LogicalTime,
    /// The query whose answer has lost its focal object; or none, if the object itself is gone.
    pub no: Option<QueryNo>,
    /// The answer's `focal`, or the object.
    pub id: Id,
    pub reason: Reason,
}

impl Message for Notice {
    const STREAM: &'static str = "notices";
}

/// The new list of a nearest query.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Ranking {
    pub step: usize,
    pub no: QueryNo,
    pub hash: u32,
    pub focal: Id,
    pub objects: Vec<Id>,
    /// `None` if the list is the whole answer.
    pub part: Option<Box<ListPart>>,
}

/// What it takes to merge the list of one shard's objects with those of the others.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct ListPart {
    pub shard: usize,
    /// How far each of its objects is, as the space measures that.
    pub measures: Vec<f64>,
    /// The answer's last list, if this shard published that whole.
    pub last_whole: Vec<Id>,
}

impl Message for Ranking {
    const STREAM: &'static str = "rankings";
}

/// A side output with the id of a query that the PEs have given up on. From that epoch on its events mean nothing, so
/// the runtime must drop them, and cancel the query.
#[derive(Clone)]
pub(crate) struct AnswerOverflow(pub Id);

impl Message for AnswerOverflow {
    const STREAM: &'static str = "overflows";
}
