//! Copies the objects in a box piece by piece, so that no write waits long however many they are.
//!
//! Objects that change meanwhile are copied again. So the finished copy shows them all as of its last piece.

use super::shard::{ChangedSlots, ObjectShard};
use crate::dssp::ObjectState;
use crate::geometry::Rect;
use crate::model::{Span, Time};
use crate::schemes::id_table::Slot;
use parking_lot::Mutex;
use std::sync::Arc;

const NOT_COPIED: u32 = u32::MAX;
/// How many copied objects lie together.
const CHUNK: usize = 4096;

/// A copy in the making.
pub(crate) struct ObjectCopy {
    within: Rect,
    /// How many slots of each shard the next piece looks at.
    piece: usize,
    /// How many were left before the last piece.
    backlog: usize,
    shards: Vec<ShardCopy>,
}

struct ShardCopy {
    /// The slots that have changed since it began, or since it last looked at them.
    pending: Arc<Mutex<ChangedSlots>>,
    /// Those of the slots that were there at the start which it has not come to.
    unseen: std::ops::Range<Slot>,
    /// For each slot, its place in `objects`.
    places: Vec<u32>,
    /// One that has left the box or has gone is `None`. They are kept in chunks, so that growing moves none of them.
    objects: Vec<Vec<Option<ObjectState>>>,
    length: usize,
    /// The running time at its first piece, as of which the ages are kept, and how much has passed by its last.
    began: Time,
    passed: Span,
}

impl ObjectCopy {
    /// Each piece looks at about `piece` objects, unless writes outrun it.
    pub fn new(within: Rect, piece: usize) -> ObjectCopy {
        ObjectCopy { within, piece, backlog: usize::MAX, shards: Vec::new() }
    }

    /// Copies one piece. True if the copy is whole after it.
    pub(super) fn advance<'a>(&mut self, shards: impl Iterator<Item = &'a ObjectShard> + Clone) -> bool {
        if self.shards.is_empty() {
            self.shards = shards.clone().map(ShardCopy::begin).collect();
            self.piece = self.piece.div_ceil(self.shards.len());
        }
        let backlog = self.backlog();
        if backlog >= std::mem::replace(&mut self.backlog, backlog) {
            self.piece = self.piece.saturating_mul(2);
        }
        for (copy, shard) in self.shards.iter_mut().zip(shards) {
            let mut slots: Vec<Slot> = copy.unseen.by_ref().take(self.piece).collect();
            let mut pending = copy.pending.lock();
            slots.extend(std::iter::from_fn(|| pending.pop()).take(self.piece - slots.len()));
            drop(pending);
            let now = running_time(shard);
            copy.began = copy.began.known().unwrap_or(now);
            copy.passed = now.since(copy.began);
            for slot in slots {
                let age = || shard.objects.age(slot).plus(copy.began.since(now));
                let state = self
                    .within
                    .contains(shard.objects[slot].at)
                    .then(|| ObjectState { age: age(), ..shard.state(slot) });
                copy.put(slot, state);
            }
        }
        self.backlog() == 0
    }

    fn backlog(&self) -> usize {
        self.shards.iter().map(|shard| shard.unseen.len() + shard.pending.lock().len()).sum()
    }

    pub fn into_objects(self) -> Vec<ObjectState> {
        let mut all = Vec::new();
        for ShardCopy { objects, passed, .. } in self.shards {
            all.extend(
                objects.into_iter().flatten().flatten().map(|it| ObjectState { age: it.age.plus(passed), ..it }),
            );
        }
        all
    }
}

fn running_time(shard: &ObjectShard) -> Time {
    shard.objects.running_time(shard.objects.clock())
}

impl ShardCopy {
    fn begin(shard: &ObjectShard) -> ShardCopy {
        let (pending, unseen, began) = (shard.watch_changes(), 0..shard.objects.end(), running_time(shard));
        ShardCopy { pending, unseen, places: Vec::new(), objects: Vec::new(), length: 0, began, passed: Span::ZERO }
    }

    fn put(&mut self, slot: Slot, object: Option<ObjectState>) {
        if self.places.len() <= slot as usize {
            self.places.resize(slot as usize + 1, NOT_COPIED);
        }
        let place = &mut self.places[slot as usize];
        if *place != NOT_COPIED {
            self.objects[*place as usize / CHUNK][*place as usize % CHUNK] = object;
        } else if object.is_some() {
            if self.length.is_multiple_of(CHUNK) {
                self.objects.push(Vec::new());
            }
            self.objects[self.length / CHUNK].push(object);
            *place = self.length as u32;
            self.length += 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::geometry::Space;
    use crate::{Engine, Record};

    /// Up to a hundred records come between two pieces of four objects, so the pieces must grow to catch up.
    #[test]
    fn a_copy_made_among_writes_is_that_of_its_last_moment() {
        for seed in 0..20 {
            let rng = &mut fastrand::Rng::with_seed(seed);
            let builder = Engine::builder().space(Space::Plane).simulate(1 + seed as usize % 3, seed);
            let mut engine = builder.build().unwrap();
            let mut t = 0;
            let mut write = |engine: &mut Engine, count| {
                for _ in 0..count {
                    t += 1;
                    let id = rng.u32(..300).to_string();
                    let record = match rng.u8(..8) {
                        0 => Record::remove(id),
                        1 | 2 => Record::set(id, vec![("load".into(), Some(rng.f64().into()))]),
                        _ => Record::position(id, [rng.f64(), rng.f64()]),
                    };
                    engine.push(record.at(Time::from_micros(t))).unwrap();
                }
                engine.flush();
            };
            write(&mut engine, 400);
            let within = Rect::new(0.0, 0.0, 0.7, 1.0);
            let (mut copy, mut pieces) = (ObjectCopy::new(within, 4), 1);
            while !engine.shared_objects().read().advance_copy(&mut copy) {
                write(&mut engine, 1 + 5 * seed);
                pieces += 1;
            }

            let shared = engine.shared_objects().read();
            let all = (0..300).filter_map(|id| shared.get(&id.to_string().into()));
            let mut lists = [copy.into_objects(), all.filter(|object| within.contains(object.at)).collect()];
            for list in &mut lists {
                list.sort_by(|a, b| a.id.cmp(&b.id));
            }
            assert_eq!(format!("{:?}", lists[0]), format!("{:?}", lists[1]), "seed {seed}");
            assert!(pieces > 3 && lists[0].len() > 50, "{pieces} pieces");
        }
    }
}
