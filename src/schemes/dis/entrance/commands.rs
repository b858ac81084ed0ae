//! What EntrancePE does in an epoch that has a command in place of records.

use super::{EntrancePe, TOMBSTONE_LIFETIME};
use crate::dssp::{Counters, Firing, LogicalTime, ObjectState, StateCommand, shard_of};
use crate::geometry::Point;
use crate::model::{Attrs, Span, Time};
use crate::schemes::dis::store::Object;
use crate::schemes::id_table::Slot;

impl EntrancePe {
    pub(super) fn run_command(&mut self, command: &StateCommand, clock: Time, firing: &mut Firing) {
        let state = |slot: Slot| {
            let Object { id, at, t } = &self.store.objects[slot];
            let seen = match self.tombstones.get(&slot) {
                Some(until) => until.minus(TOMBSTONE_LIFETIME),
                None => self.expiry.as_ref().map_or(clock, |expiry| expiry.seen(slot)),
            };
            ObjectState { id: id.clone(), at: *at, t: *t, seen, attrs: self.store.attrs.get(slot).clone() }
        };
        let found = &mut firing.state.objects;
        match command {
            StateCommand::Save => found.extend(self.store.objects.slots().map(state)),
            StateCommand::Find(ids) => {
                let slots = ids.iter().filter_map(|id| self.store.objects.find(self.store.objects.hash(id), id));
                found.extend(slots.filter(|&slot| self.store.objects[slot].at.is_somewhere()).map(state));
            }
            StateCommand::Sample { within, most, density } => {
                let mut inside: Vec<Slot> =
                    self.store.objects.slots().filter(|&slot| within.contains(self.store.objects[slot].at)).collect();
                if let Some(density) = density {
                    if !density.filter.is_empty() {
                        inside.retain(|&slot| density.filter.matches(self.store.attrs.get(slot)));
                    }
                    density.add(inside.iter().map(|&slot| self.store.objects[slot].at));
                }
                let keeps = |slot: &&Slot| {
                    StateCommand::is_sampled(*most, inside.len(), self.shards, &self.store.objects[**slot].id)
                };
                found.extend(inside.iter().filter(keeps).copied().map(state));
            }
            StateCommand::Restore(state) => self.restore(&state.objects, firing.counters),
            StateCommand::ShiftClock(by) => self.shift_timers(*by),
            StateCommand::Share => firing.emit(vec![self.shared.clone()]),
            StateCommand::Adopt(_) => {}
        }
    }

    fn shift_timers(&mut self, by: Span) {
        if let Some(expiry) = &mut self.expiry {
            expiry.shift(by);
        }
        for until in self.tombstones.values_mut().chain(self.tombstone_queue.iter_mut().map(|(until, _)| until)) {
            *until = until.plus(by);
        }
    }

    fn restore(&mut self, objects: &[ObjectState], counters: &mut Counters) {
        for (index, ObjectState { id, at, t, seen, attrs }) in (0..).zip(objects) {
            if shard_of(id.key(), self.shards) != self.shard {
                continue;
            }
            let slot = self.store.objects.insert(self.store.objects.hash(id), id.clone());
            self.store.objects[slot].at = *at;
            self.store.objects[slot].t = *t;
            if at.is_somewhere() {
                self.store.note_change(slot);
                self.store.note_presence(slot, true);
                self.event_attrs.note_change(id, attrs.entries(), attrs);
                self.store.attrs.set(slot, attrs.clone());
                if let Some(expiry) = &mut self.expiry {
                    expiry.renew(slot, *seen);
                }
                self.tell_change_of_attrs(LogicalTime::record(0, index), slot, Point::NOWHERE, Attrs::default());
                counters.objects += 1;
            } else {
                self.remember_removal(slot, *seen);
            }
        }
        self.tombstone_queue.make_contiguous().sort_unstable();
    }
}
