//! Members that lie on exactly one spot, as vehicles do that report their depot's address, or players at a spawn point.
//!
//! No cut can part them, and only their ids order them in a list. So they are kept in order of id, a search reads just
//! the first few, and the others come and go without a look at any ball.

use super::vector::Vector;
use crate::geometry::Point;
use crate::model::Id;
use std::collections::BTreeSet;

/// An object in one layer of a replica.
pub(super) type MemberNo = u32;

/// The place and the id of the object at which a ball ends, if it ends at one.
pub(super) type BallEdge<'a> = Option<(Point, &'a Id)>;

pub(super) struct Pile {
    pub at: Point,
    pub vector: Vector,
    members: BTreeSet<(Id, MemberNo)>,
    /// An object on this spot with a later id lies beyond the edge of every ball. `None` if a ball may hold them all.
    last_wanted: Option<Id>,
}

impl Pile {
    pub fn new(at: Point, vector: Vector) -> Pile {
        Pile { at, vector, members: BTreeSet::new(), last_wanted: None }
    }

    pub fn len(&self) -> usize {
        self.members.len()
    }

    pub fn insert(&mut self, no: MemberNo, id: &Id) {
        self.members.insert((id.clone(), no));
    }

    pub fn remove(&mut self, no: MemberNo, id: &Id) {
        self.members.remove(&(id.clone(), no));
    }

    /// In order of id.
    pub fn members(&self) -> impl Iterator<Item = MemberNo> {
        self.members.iter().map(|&(_, no)| no)
    }

    /// False only if no ball holds an object with this id on this spot.
    pub fn is_wanted(&self, id: &Id) -> bool {
        self.last_wanted.as_ref().is_none_or(|last| id <= last)
    }

    /// Forgets all balls. Those that reach the spot must be added again.
    pub fn clear_balls(&mut self) {
        self.last_wanted = Some(Id::default());
    }

    /// Takes note of a ball that reaches the spot.
    pub fn add_ball(&mut self, edge: BallEdge) {
        match edge {
            Some((at, id)) if at == self.at => {
                if !self.is_wanted(id) {
                    self.last_wanted = Some(id.clone());
                }
            }
            _ => self.last_wanted = None,
        }
    }
}
