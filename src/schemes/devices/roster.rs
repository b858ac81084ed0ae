//! The objects that a shard of the fleet stands for.

use super::Device;
use crate::dssp::{Errand, ObjectState};
use crate::geometry::Point;
use crate::model::{Attrs, Id, Time};
use crate::schemes::mcq::Answers;
use hashbrown::HashMap;

pub(super) struct Member {
    pub id: Id,
    /// The truth; or over sockets, what was last heard.
    pub at: Point,
    pub t: Time,
    /// Whether the open step has a record of it.
    pub is_touched: bool,
    /// `None` over sockets.
    pub device: Option<Device>,
    pub server: u32,
    /// Its own answers, as QueryPE has been told them.
    pub told: Answers,
}

#[derive(Default)]
pub(super) struct Roster {
    pub members: Vec<Member>,
    places: HashMap<Id, u32>,
}

impl Roster {
    #[inline]
    pub fn place(&self, id: &Id) -> Option<usize> {
        self.places.get(id).map(|&place| place as usize)
    }

    /// A new member is nowhere.
    #[inline]
    pub fn enrol(&mut self, id: &Id) -> usize {
        self.place(id).unwrap_or_else(|| {
            let (at, t, told) = (Point::NOWHERE, Time::NONE, Answers::default());
            self.places.insert(id.clone(), self.members.len() as u32);
            self.members.push(Member { id: id.clone(), at, t, is_touched: false, device: None, server: 0, told });
            self.members.len() - 1
        })
    }

    /// The last member takes its place.
    pub fn remove(&mut self, place: usize) -> Member {
        let member = self.members.swap_remove(place);
        self.places.remove(&member.id);
        if let Some(moved) = self.members.get(place) {
            self.places.insert(moved.id.clone(), place as u32);
        }
        member
    }

    pub fn inspect(&self, errand: &Errand, clock: Time, shards: usize, found: &mut Vec<ObjectState>) {
        let state = |Member { id, at, t, .. }: &Member| ObjectState {
            id: id.clone(),
            at: *at,
            t: *t,
            seen: clock,
            attrs: Attrs::default(),
        };
        match errand {
            Errand::Save => found.extend(self.members.iter().map(state)),
            Errand::Find(ids) => {
                found.extend(ids.iter().filter_map(|id| self.place(id)).map(|place| state(&self.members[place])))
            }
            Errand::Survey { within, most } => {
                let inside = || self.members.iter().filter(|member| within.contains(member.at));
                let count = inside().count();
                found.extend(inside().filter(|member| Errand::keeps(*most, count, shards, &member.id)).map(state));
            }
            Errand::Restore(_) | Errand::Adopt(_) => {}
        }
    }
}
