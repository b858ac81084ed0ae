//! What EntrancePE does in an epoch that has a command in place of records.

use super::EntrancePe;
use crate::dssp::{Counters, Firing, LogicalTime, ObjectState, StateCommand, shard_of};
use crate::geometry::Point;
use crate::model::{Attrs, Span, Time};
use crate::schemes::id_table::Slot;

impl EntrancePe {
    pub(super) fn run_command(&mut self, command: &StateCommand, clock: Time, firing: &mut Firing) {
        let state = |slot: Slot| self.store.state(slot);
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
                        inside.retain(|&slot| self.store.matches(slot, &density.filter));
                    }
                    density.add(inside.iter().map(|&slot| self.store.objects[slot].at));
                }
                let keeps = |slot: &&Slot| {
                    StateCommand::is_sampled(*most, inside.len(), self.shards, &self.store.objects[**slot].id)
                };
                found.extend(inside.iter().filter(keeps).copied().map(state));
            }
            StateCommand::Restore(state) => self.restore(&state.objects, clock, firing.counters),
            StateCommand::ShiftClock(by) => self.shift_clock(clock, *by),
            StateCommand::Forget(id) => {
                let objects = &mut self.store.objects;
                if let Some(slot) = objects.find(objects.hash(id), id).filter(|&slot| !objects[slot].at.is_somewhere())
                {
                    objects.remove(slot);
                }
            }
            StateCommand::Share => firing.emit(vec![self.shared.clone()]),
            StateCommand::Adopt(_) => {}
        }
    }

    fn shift_clock(&mut self, clock: Time, by: Span) {
        self.store.objects.shift_clock(clock, by);
        if by >= Span::ZERO {
            return;
        }
        // QueryPE must hear of the new lags.
        for slot in 0..self.store.objects.end() {
            let (objects, when) = (&self.store.objects, LogicalTime::record(0, 0));
            if objects[slot].at.is_somewhere() && self.fences.has_timers() {
                let (at, view) = (objects[slot].at, self.store.attrs.for_filters(slot));
                self.fences.push_halves(objects, (when, slot, objects.own_clock(slot)), at, [Some(view); 2]);
            }
        }
    }

    fn restore(&mut self, objects: &[ObjectState], now: Time, counters: &mut Counters) {
        self.store.objects.set_clock(now);
        for (index, ObjectState { id, at, t, clock, age, speed, attrs, set_times }) in (0..).zip(objects) {
            if shard_of(id.key(), self.shards) != self.shard {
                continue;
            }
            let objects = &mut self.store.objects;
            let slot = objects.insert(objects.hash(id), id.clone());
            objects[slot].at = *at;
            objects.set_times(slot, *t, *clock, objects.running_time(now).minus(*age));
            objects.set_speed(slot, *speed);
            if !at.is_somewhere() {
                self.tombstones.add(slot, objects);
                continue;
            }
            self.store.note_change(slot);
            self.store.note_presence(slot, true);
            self.event_attrs.note_change(id, attrs.entries(), attrs);
            self.store.attrs.set(slot, attrs.clone(), set_times.clone());
            self.follow_age(slot, true);
            self.tell_change_of_attrs(LogicalTime::record(0, index), slot, Point::NOWHERE, Attrs::default());
            self.tell_sighting(LogicalTime::record(0, index), slot);
            counters.objects += 1;
        }
        self.tombstones.sort();
    }
}
