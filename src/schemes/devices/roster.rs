//! The objects that a shard of the fleet stands for.

use super::Device;
use crate::dssp::{ObjectState, StateCommand};
use crate::geometry::{Point, prefetch_all};
use crate::model::{Attrs, Id, Time};
use crate::schemes::mcq::{Answers, Client};
use crate::schemes::register::{Named, Register};

pub(super) type Roster = Register<Member>;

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

impl Named for Member {
    #[inline]
    fn id(&self) -> &Id {
        &self.id
    }
}

impl Member {
    #[inline]
    pub fn client(&self) -> Option<&Client> {
        self.device.as_ref()?.client()
    }

    #[inline]
    pub fn prefetch_client(&self) {
        self.client().inspect(|client| prefetch_all(*client));
    }

    /// For a member whose client has been prefetched.
    #[inline]
    pub fn prefetch_answers(&self) {
        if let Some(client) = self.client() {
            client.held().prefetch();
            client.answers().iter().for_each(|answer| prefetch_all(&answer.members[..]));
        }
    }
}

impl Roster {
    /// A new member is nowhere.
    #[inline]
    pub fn enrol(&mut self, id: &Id) -> usize {
        self.place(id).unwrap_or_else(|| {
            let (at, t, told) = (Point::NOWHERE, Time::NONE, Answers::default());
            self.put(Member { id: id.clone(), at, t, is_touched: false, device: None, server: 0, told })
        })
    }

    pub fn answers(&mut self) -> impl Iterator<Item = (&Id, &mut Answers)> {
        self.iter_mut().map(|member| (&member.id, &mut member.told))
    }

    pub fn inspect(&self, command: &StateCommand, clock: Time, shards: usize, found: &mut Vec<ObjectState>) {
        let state = |Member { id, at, t, .. }: &Member| ObjectState {
            id: id.clone(),
            at: *at,
            t: *t,
            seen: clock,
            attrs: Attrs::default(),
        };
        match command {
            StateCommand::Save => found.extend(self.iter().map(state)),
            StateCommand::Find(ids) => {
                found.extend(ids.iter().filter_map(|id| self.place(id)).map(|place| state(&self[place])))
            }
            StateCommand::Sample { within, most } => {
                let inside = || self.iter().filter(|member| within.contains(member.at));
                let count = inside().count();
                found
                    .extend(inside().filter(|member| StateCommand::keeps(*most, count, shards, &member.id)).map(state));
            }
            StateCommand::Restore(_) | StateCommand::Adopt(_) => {}
        }
    }
}
