//! What PEs know, in terms that do not depend on how they keep it or on how many shards there are.

use super::DensityCount;
use crate::geometry::{Point, Rect};
use crate::model::{Attrs, Id, Span, Time};
use std::sync::Arc;

#[derive(Clone, Debug)]
pub(crate) struct ObjectState {
    pub id: Id,
    /// [`Point::NOWHERE`] for a removal that is still remembered.
    pub at: Point,
    /// The time of its last dated record.
    pub t: Time,
    /// The clock at its last record. With no `--ttl` that is not kept, and this is the clock now.
    pub seen: Time,
    pub attrs: Attrs,
}

/// What cannot be told from a member's position.
#[derive(Clone, Debug)]
pub(crate) struct StayState {
    pub query: Id,
    pub focal: Id,
    pub object: Id,
    pub detail: StayDetail,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum StayDetail {
    /// Only the margin holds it.
    Lingering,
    Timer {
        since: Time,
        has_fired: bool,
    },
    /// In a `timed` query, the clock when the stay began.
    Entered(Time),
}

impl StateCommand {
    /// Whether a sample of about `most` takes an object, of which this shard has `inside` in the box. The choice goes
    /// by hash, so that the same objects are picked from one call to the next.
    pub fn is_sampled(most: usize, inside: usize, shards: usize, id: &Id) -> bool {
        id.key().trailing_zeros() >= (inside * shards).div_ceil(most).next_power_of_two().ilog2()
    }
}

#[derive(Debug, Default)]
pub(crate) struct State {
    pub objects: Vec<ObjectState>,
    pub stays: Vec<StayState>,
}

/// What an epoch does in place of records.
#[derive(Debug)]
pub(crate) enum StateCommand {
    /// Copies all state to the output.
    Save,
    /// Copies the objects that have these ids.
    Find(Vec<Id>),
    /// Copies objects within a box, thinned evenly to about `most`.
    Sample { within: Rect, most: usize, density: Option<Arc<DensityCount>> },
    /// Adds objects that the PEs do not have, and stays. The events of the epoch give their answers, and no timer fires.
    Restore(State),
    /// The clock has been set anew, by this much. That time does not count towards any object's expiry. If the clock
    /// went back, the dwell timers go back with it.
    ShiftClock(Span),
    /// Has each shard that keeps whole objects emit a handle, through which they can be read between epochs.
    Share,
    /// Makes these the members of the range answers, where only devices could tell: query, focal and object.
    Adopt(Vec<(Id, Id, Id)>),
}
