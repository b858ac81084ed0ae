//! What PEs know, in terms that do not depend on how they keep it or on how many shards there are.

use super::DensityCount;
use crate::geometry::{Point, Rect};
use crate::model::{Attrs, Filter, Id, OwnClock, SetTimes, Span, Time};
use std::sync::Arc;

#[derive(Clone, Debug)]
pub(crate) struct ObjectState {
    pub id: Id,
    /// [`Point::NOWHERE`] for a removal that is still remembered.
    pub at: Point,
    /// A record that is dated before this is stale. It is [`Time::NONE`] if none has had a time.
    pub t: Time,
    pub clock: OwnClock,
    /// How long ago its last report came, or its removal.
    pub age: Span,
    pub speed: Option<f64>,
    pub attrs: Attrs,
    pub set_times: SetTimes,
}

impl ObjectState {
    /// One of which nothing more is known than a report that has just come on time.
    pub fn reported(id: Id, at: Point, t: Time) -> ObjectState {
        let (age, speed, attrs, set_times) = Default::default();
        ObjectState { id, at, t, clock: OwnClock::punctual(t), age, speed, attrs, set_times }
    }

    /// The time of its last report, if any has had one.
    pub fn last_report(&self) -> Option<Time> {
        self.t.known().and(self.clock.heard.known())
    }

    #[inline]
    pub fn matches(&self, filter: &Filter) -> bool {
        filter.matches_object(&self.attrs, || self.age, || self.speed)
    }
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
    /// Its own time has gone back since this time, as of which the window of its fence is open or closed for it.
    Ahead(Time),
    /// Only the margin holds it.
    Lingering,
    Timer {
        since: Time,
        has_fired: bool,
    },
    /// In a `timed` query, when the stay began.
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
    /// The clock has been set anew, by this much. That time does not count towards any object's age. If the clock
    /// went back, the stays that go by it go back with it.
    ShiftClock(Span),
    /// Forgets that an object was removed, so that nothing of it is left.
    Forget(Id),
    /// Has each shard that keeps whole objects emit a handle, through which they can be read between epochs.
    Share,
    /// Makes these the members of the range answers, where only devices could tell: query, focal and object.
    Adopt(Vec<(Id, Id, Id)>),
}
