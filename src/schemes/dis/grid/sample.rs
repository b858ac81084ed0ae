//! Uniform samples of the live objects and of the queries, from which the layout is chosen.

use crate::dssp::Epoch;
use crate::geometry::Point;
use crate::model::{AGE, Attrs, Id, SPEED, Span, Time, Value};
use hashbrown::HashMap;

const MOST: usize = 2048;

/// The things whose key has its low `halvings` bits clear.
pub(super) struct Sample<T> {
    /// It is shown one in this many.
    stride: u64,
    halvings: u32,
    members: HashMap<u32, T>,
}

impl<T> Sample<T> {
    pub fn new(stride: usize) -> Sample<T> {
        Sample { stride: stride as u64, halvings: 0, members: HashMap::new() }
    }

    #[inline]
    pub fn wants(&self, key: u32) -> bool {
        key.trailing_zeros() >= self.halvings
    }

    pub fn insert(&mut self, key: u32, member: T) {
        self.members.insert(key, member);
        if self.members.len() > MOST {
            self.halvings += 1;
            self.members.retain(|key, _| key.trailing_zeros() >= self.halvings);
        }
    }

    pub fn remove(&mut self, key: u32) {
        self.members.remove(&key);
    }

    /// Samples more from now on, if few are left.
    pub fn widen_if_thin(&mut self) {
        if self.members.len() < MOST / 16 {
            self.halvings = self.halvings.saturating_sub(1);
        }
    }

    /// How many each member stands for.
    pub fn weight(&self) -> u64 {
        self.stride << self.halvings
    }

    /// An estimate of how many there are in all.
    pub fn population(&self) -> u64 {
        self.members.len() as u64 * self.weight()
    }

    /// In an order that is the same in every run, and has nothing to do with where they are.
    pub fn members(&self) -> Vec<&T> {
        let mut members: Vec<(&u32, &T)> = self.members.iter().collect();
        members.sort_unstable_by_key(|(key, _)| **key);
        members.into_iter().map(|(_, member)| member).collect()
    }
}

pub(super) struct SampledObject {
    pub at: Point,
    pub attrs: Attrs,
    /// The clock at its last report.
    seen: Time,
    /// The epoch in which its attributes were last changed. Once in each is enough for an estimate.
    epoch: u64,
}

impl SampledObject {
    /// It counts as fresh and slow, since filters on age and speed mostly look for the few that are not.
    fn new(at: Point, mut attrs: Attrs, seen: Time) -> SampledObject {
        for name in [AGE, SPEED] {
            attrs.update(name, Some(&Value::Number(0.0)), 2, false);
        }
        SampledObject { at, attrs, seen, epoch: 0 }
    }

    fn change_attrs(&mut self, changes: &[(Id, Option<Value>)], epoch: u64) {
        if !changes.is_empty() && std::mem::replace(&mut self.epoch, epoch) != epoch {
            for (index, (name, value)) in changes.iter().enumerate() {
                self.attrs.update(name, value.as_ref(), changes.len() - index, true);
            }
        }
    }
}

impl Sample<SampledObject> {
    /// `number` counts the epochs from 1.
    pub fn observe(&mut self, epoch: &Epoch, number: u64) {
        let (block, seen) = (&epoch.block, epoch.steps[epoch.steps.len() - 1].clock);
        for (index, &key) in epoch.rows().zip(&block.keys()[epoch.rows()]) {
            if !self.wants(key) {
                continue;
            }
            let row = &block.rows()[index];
            match self.members.get_mut(&key) {
                Some(member) if row.is_set() => member.change_attrs(block.attrs(index), number),
                Some(member) if row.at.is_somewhere() => {
                    (member.at, member.seen) = (row.at, seen);
                    member.change_attrs(block.attrs(index), number);
                }
                Some(_) => self.remove(key),
                None if row.at.is_somewhere() => {
                    let attrs = Attrs::from_changes(block.attrs(index));
                    self.insert(key, SampledObject::new(row.at, attrs, seen));
                }
                None => {}
            }
        }
        for object in epoch.restored().iter().flat_map(|state| &state.objects) {
            if object.at.is_somewhere() && self.wants(object.id.key()) {
                let member = SampledObject::new(object.at, object.attrs.clone(), seen.minus(object.age));
                self.insert(object.id.key(), member);
            }
        }
    }

    pub fn drop_expired(&mut self, clock: Time, ttl: Option<Span>) {
        self.members.retain(|_, member| ttl.is_none_or(|ttl| member.seen.plus(ttl) > clock));
    }
}
