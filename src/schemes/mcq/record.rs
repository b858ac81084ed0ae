//! What region servers know of a client.

use super::differ::Answers;
use crate::geometry::Point;
use crate::model::{Id, Motion, Time};
use crate::schemes::id_map::HasId;
use smallvec::SmallVec;

/// A client as any server near it needs it in one step.
#[derive(Clone, Debug)]
pub(super) struct ClientSnapshot {
    /// The centre of its mobile region now.
    pub at: Point,
    pub radius: f64,
    /// From the probe cache: where it was, and how far from there it may be by now.
    pub fix: Option<(Point, f64)>,
    pub id: Id,
    pub motion: Motion,
    /// Whether a probe is on its way.
    pub is_probed: bool,
}

/// All that its own server keeps of a client, and hands over with it.
#[derive(Clone, Debug)]
pub(super) struct ClientRecord {
    pub id: Id,
    pub motion: Motion,
    pub radius: f64,
    /// The last exact position, the time of that fix, and the clock when it was heard.
    pub fix: (Point, Time, Time),
    /// The step in which it was heard.
    pub heard_in: u64,
    pub probed: Option<Time>,
    pub is_reachable: bool,
    pub radii: SmallVec<[f64; 2]>,
    /// The sum over what it holds, if that is known, and whether any of that moves.
    pub held_sum: Option<u64>,
    pub holds_moving: bool,
    /// When it was last looked at, and where it was taken to be.
    pub joined: (Time, Point),
    pub is_due: bool,
    /// Only in RMD.
    pub answers: Answers,
}

impl HasId for ClientRecord {
    #[inline]
    fn id(&self) -> &Id {
        &self.id
    }
}

impl ClientRecord {
    pub fn parts(&mut self) -> (&Id, &mut Answers) {
        (&self.id, &mut self.answers)
    }
}
