//! EntrancePE, keyed by object: keeps each object's last report, drops stale ones, and expires the silent.

use super::anchors::Anchors;
use super::calm::Calm;
use super::layout::Layout;
use super::lifetimes::Lifetimes;
use super::messages::{Aim, Op, OpKind};
use super::objects::{Object, Objects};
use super::router::{Motion, Router};
use crate::dssp::{
    Counters, Epoch, Key, Kind, Message, NoParams, Outlet, Pe, QueryChange, Role, Setup, Turn, When, params, shard_of,
};
use crate::dssp::{ObjectState, StateCommand};
use crate::geometry::{Kernels, Point, prefetch};
use crate::model::{Attrs, Feature, Id, Reason, Row, Span, Time};
use crate::schemes::{names::Slot, query::Notice};
use hashbrown::HashMap;
use std::{collections::VecDeque, mem, ops::Range, sync::Arc};

/// How long a removal keeps older reports out.
const REMEMBERED: Span = Span::from_micros(3_600_000_000);
/// How many rows ahead a report's object is prefetched. Its bucket comes at twice this, and its marks at half.
const AHEAD: usize = 16;

pub(in crate::schemes) static ENTRANCE: Kind = Kind {
    name: "entrance",
    role: Role::Server,
    keys: &[Key::Object],
    needs: &["records", <Arc<Layout>>::STREAM],
    accepts: &[<Arc<Epoch>>::STREAM],
    gives: &[Op::STREAM, Aim::STREAM, Notice::STREAM],
    honours: &[Feature::Ttl],
    wakes: |_| true,
    prepare: |table| {
        params::<NoParams>(table)?;
        Ok(Box::new(|setup| Box::new(EntrancePe::new(setup))))
    },
};

struct EntrancePe {
    shard: usize,
    shards: usize,
    objects: Objects,
    /// The slots whose objects the cells have yet to get under this layout.
    unfiled: Range<Slot>,
    lifetimes: Option<Lifetimes>,
    /// The removed objects that are remembered, and until when.
    tombs: HashMap<Slot, Time>,
    /// The same in order of time. An entry is void if its object has come back.
    tomb_queue: VecDeque<(Time, Slot)>,
    /// The objects that went in the open step and have not come back.
    gone: HashMap<Id, Reason>,
    anchors: Anchors,
    calm: Calm,
    router: Router,
    notices: Outlet<Notice>,
    rows: Vec<Own>,
}

/// One of this shard's rows of the epoch.
#[derive(Clone, Copy)]
struct Own {
    row: u32,
    /// In `objects`.
    hash: u32,
    likely: Slot,
}

impl Own {
    const PADDING: Own = Own { row: u32::MAX, hash: 0, likely: 0 };
}

impl Pe for EntrancePe {
    fn fire(&mut self, turn: &mut Turn) {
        let heard = turn.take_joined::<Arc<Epoch>>().pop();
        let epoch = heard.as_deref().unwrap_or(turn.epoch);
        if let Some(layout) = turn.take_joined::<Arc<Layout>>().pop()
            && mem::replace(&mut self.router.layout, layout).version != self.router.layout.version
        {
            // The cells drop everything for a new layout.
            self.anchors.reload(&mut self.router, &self.objects);
            self.unfiled = 0..if self.router.layout.lists_objects { self.objects.end() } else { 0 };
        }
        self.file_objects(epoch.quota.unwrap_or(usize::MAX));
        if let Some(command) = &turn.epoch.command {
            self.run_command(command, epoch.steps[0].clock, turn);
        }
        self.calm.begin(&self.router.layout, &epoch.changes, self.objects.len());
        let (is_command, counters) = (turn.epoch.command.is_some(), &mut *turn.counters);
        Kernels::detect().within(
            #[inline(always)]
            |_| self.take_steps(epoch, is_command, counters),
        );
        turn.send(&mut self.router.ops);
        turn.send(&mut self.router.aims);
        turn.send(&mut self.notices);
    }
}

#[inline(always)]
fn tell(router: &mut Router, anchors: &mut Anchors, motion: &Motion) {
    router.file(OpKind::Move, motion);
    if !anchors.is_empty() {
        anchors.on_motion(router, &{ *motion });
    }
}

impl EntrancePe {
    fn new(setup @ &Setup { settings, shard, shards, keys, .. }: &Setup) -> EntrancePe {
        let layout = Arc::new(Layout::initial(keys, shards));
        EntrancePe {
            shard,
            shards,
            objects: Objects::default(),
            unfiled: 0..0,
            lifetimes: settings.ttl.map(Lifetimes::new),
            tombs: HashMap::new(),
            tomb_queue: VecDeque::new(),
            gone: HashMap::new(),
            anchors: Anchors::new(shard, shards),
            calm: Calm::default(),
            router: Router { space: settings.space, layout, ops: setup.outlet(), aims: setup.outlet() },
            notices: setup.outlet(),
            rows: Vec::new(),
        }
    }

    #[inline(always)]
    fn take_steps(&mut self, epoch: &Epoch, is_command: bool, counters: &mut Counters) {
        let mut rows = self.own_rows(epoch);
        let (mut step, mut next, mut changes) = (0, 0, &epoch.changes[..]);
        while let Some(times) = epoch.steps.get(step) {
            self.forget_tombs(times.clock);
            let first = epoch.rows_of(step).start;
            let start = epoch.when(step, first);
            while let Some([own, .., far]) =
                rows[next..].first_chunk::<{ 2 * AHEAD }>().filter(|rows| rows[0].row < times.end)
            {
                let (own, near) = (*own, rows[next + AHEAD]);
                self.objects.prefetch_bucket(far.hash);
                rows[next + AHEAD].likely = self.objects.prefetch_object(near.hash);
                if let Some(row) = epoch.block.rows().get(near.row as usize) {
                    prefetch(&row.id);
                    prefetch(&row.at.y);
                    prefetch(&epoch.block.times()[near.row as usize]);
                }
                if self.calm.is_in_use()
                    && let Own { row, likely, .. } = rows[next + AHEAD / 2]
                    && let Some((row, object)) = epoch.block.rows().get(row as usize).zip(self.objects.in_slot(likely))
                {
                    self.calm.look_ahead(next + AHEAD / 2, object.at, row.at);
                }
                self.apply(epoch, start.later(own.row as usize - first), times.clock, own, next, counters);
                next += 1;
            }
            let next_change = changes.first().map_or(usize::MAX, |change| change.step);
            let has_news = next_change == step || !self.gone.is_empty() || !self.anchors.ended.is_empty();
            if step < epoch.closed && (has_news || self.expires_by(times.clock)) {
                // An errand's events are not told, so nothing may expire in one.
                let clock = if is_command { Time::NONE } else { times.clock };
                self.close(step, clock, QueryChange::take_step(&mut changes, step), counters);
            }
            // In a feed each record is a step, and most are another shard's.
            let busy = epoch.step_of(rows[next].row, step).min(next_change).max(step + 1);
            step = if self.expires_by(epoch.steps[busy - 1].clock) { step + 1 } else { busy };
        }
        self.rows = rows;
    }

    #[inline(always)]
    fn expires_by(&self, clock: Time) -> bool {
        self.lifetimes.as_ref().is_some_and(|lifetimes| lifetimes.has_expired(clock))
    }

    /// Padded with rows that no step reaches, to look ahead into.
    #[inline(always)]
    fn own_rows(&mut self, epoch: &Epoch) -> Vec<Own> {
        let (mut rows, mut count) = (mem::take(&mut self.rows), 0);
        rows.resize(rows.len().max(epoch.rows().len() + 2 * AHEAD), Own::PADDING);
        // Without a branch, which would be mispredicted for every other row.
        for (row, &key) in epoch.rows().zip(&epoch.block.keys()[epoch.rows()]) {
            rows[count].row = row as u32;
            count += usize::from(shard_of(key, self.shards) == self.shard);
        }
        for own in &mut rows[..count] {
            own.hash = self.objects.hash(&epoch.block.rows()[own.row as usize].id);
        }
        rows[count..count + 2 * AHEAD].fill(Own::PADDING);
        rows
    }

    #[inline(always)]
    fn apply(
        &mut self,
        epoch: &Epoch,
        when: When,
        clock: Time,
        Own { row, hash, likely }: Own,
        turn: usize,
        counters: &mut Counters,
    ) {
        let row = row as usize;
        let (&Row { ref id, at: to }, t) = (&epoch.block.rows()[row], epoch.block.times()[row]);
        let found =
            if to.is_somewhere() { self.objects.find_likely(likely, hash, id) } else { self.objects.find(hash, id) };
        let slot = match found {
            Some(slot) => slot,
            None if to.is_somewhere() => self.objects.insert(hash, id.clone()),
            // The removal of something unknown, or a record that is not about an object.
            None => return,
        };
        let object = &mut self.objects[slot];
        if t != Time::NONE && t < object.t {
            counters.stale += 1;
            return;
        }
        let from = object.at;
        if !to.is_somewhere() {
            if from.is_somewhere() {
                object.t = object.t.max(t);
                self.take_out(slot, when, Reason::Removed, counters);
                self.remember_removal(slot, clock);
            }
            return;
        }
        (object.at, object.t) = (to, object.t.max(t));
        counters.positions += 1;
        if !from.is_somewhere() {
            counters.objects += 1;
            if !self.tombs.is_empty() && self.tombs.remove(&slot).is_some() {
                self.gone.remove(id);
            }
        }
        if let Some(lifetimes) = &mut self.lifetimes {
            lifetimes.renew(slot, clock);
        }
        let changes = epoch.block.attrs(row);
        if !changes.is_empty()
            && let Some(attrs) = self.objects.attrs(slot).changed_by(changes)
        {
            let old_attrs = self.objects.replace_attrs(slot, attrs);
            let motion = Motion { when, id, from, to, attrs: self.objects.attrs(slot), old_attrs: Some(&old_attrs) };
            tell(&mut self.router, &mut self.anchors, &motion);
        } else if from != to && !self.calm.spares(turn, from, to) {
            let motion = Motion { when, id, from, to, attrs: self.objects.attrs(slot), old_attrs: None };
            tell(&mut self.router, &mut self.anchors, &motion);
        }
    }

    /// Takes an object out of space, and leaves its slot.
    fn take_out(&mut self, slot: Slot, when: When, reason: Reason, counters: &mut Counters) {
        let attrs = self.objects.replace_attrs(slot, Attrs::default());
        let object = &mut self.objects[slot];
        let motion = Motion::sudden(when, &object.id, mem::replace(&mut object.at, Point::NOWHERE), &attrs, true);
        self.router.file(OpKind::Move, &motion);
        self.anchors.on_motion(&mut self.router, &motion);
        self.gone.insert(object.id.clone(), reason);
        counters.objects -= 1;
    }

    #[inline(always)]
    fn forget_tombs(&mut self, clock: Time) {
        while let Some((until, slot)) = self.tomb_queue.pop_front_if(|(until, _)| *until <= clock) {
            if self.tombs.get(&slot) == Some(&until) {
                self.tombs.remove(&slot);
                self.objects.remove(slot);
            }
        }
    }

    #[inline]
    fn close(&mut self, step: usize, clock: Time, changes: &[QueryChange], counters: &mut Counters) {
        while let Some(slot) = self.lifetimes.as_mut().and_then(|lifetimes| lifetimes.pop_expired(clock)) {
            if self.objects[slot].at.is_somewhere() {
                self.take_out(slot, When::expiry(step), Reason::Expired, counters);
                self.objects.remove(slot);
                counters.expired += 1;
            }
        }
        changes.iter().for_each(|change| self.anchors.leave(&mut self.router, &self.objects, change));
        changes.iter().for_each(|change| self.anchors.arrive(&mut self.router, &self.objects, change));
        // Taken whole, because draining would cost the capacity of the largest step ever after.
        if !self.gone.is_empty() {
            for (id, reason) in mem::take(&mut self.gone) {
                self.notices.broadcast(Notice { step, no: None, id, reason });
            }
        }
        if !self.anchors.ended.is_empty() {
            for ((no, id), hash) in mem::take(&mut self.anchors.ended) {
                self.notices.route(hash, Notice { step, no: Some(no), id, reason: Reason::Ended });
            }
        }
    }

    fn run_command(&mut self, command: &StateCommand, clock: Time, turn: &mut Turn) {
        let state = |slot: Slot| {
            let Object { id, at, t } = &self.objects[slot];
            let seen = match self.tombs.get(&slot) {
                Some(until) => until.minus(REMEMBERED),
                None => self.lifetimes.as_ref().map_or(clock, |lifetimes| lifetimes.seen(slot)),
            };
            ObjectState { id: id.clone(), at: *at, t: *t, seen, attrs: self.objects.attrs(slot).clone() }
        };
        let found = &mut turn.state.objects;
        match command {
            StateCommand::Save => found.extend(self.objects.slots().map(state)),
            StateCommand::Find(ids) => {
                let slots = ids.iter().filter_map(|id| self.objects.find(self.objects.hash(id), id));
                found.extend(slots.filter(|&slot| self.objects[slot].at.is_somewhere()).map(state));
            }
            StateCommand::Sample { within, most } => {
                let inside: Vec<Slot> =
                    self.objects.slots().filter(|&slot| within.contains(self.objects[slot].at)).collect();
                let keeps =
                    |slot: &&Slot| StateCommand::keeps(*most, inside.len(), self.shards, &self.objects[**slot].id);
                found.extend(inside.iter().filter(keeps).copied().map(state));
            }
            StateCommand::Restore(state) => self.restore(&state.objects, turn.counters),
            StateCommand::Adopt(_) => {}
        }
    }

    fn restore(&mut self, objects: &[ObjectState], counters: &mut Counters) {
        for ObjectState { id, at, t, seen, attrs } in objects {
            if shard_of(id.key(), self.shards) != self.shard {
                continue;
            }
            let slot = self.objects.insert(self.objects.hash(id), id.clone());
            (self.objects[slot].at, self.objects[slot].t) = (*at, *t);
            if at.is_somewhere() {
                self.objects.replace_attrs(slot, attrs.clone());
                self.lifetimes.iter_mut().for_each(|lifetimes| lifetimes.renew(slot, *seen));
                self.router.file(OpKind::Load, &Motion::sudden(When::RELOAD_OBJECTS, id, *at, attrs, false));
                counters.objects += 1;
            } else {
                self.remember_removal(slot, *seen);
            }
        }
        self.tomb_queue.make_contiguous().sort_unstable();
    }

    fn remember_removal(&mut self, slot: Slot, clock: Time) {
        self.tombs.insert(slot, clock.plus(REMEMBERED));
        self.tomb_queue.push_back((clock.plus(REMEMBERED), slot));
    }

    /// Sends up to `most` of the objects that the cells lack. All must be there before the next move.
    fn file_objects(&mut self, most: usize) {
        for slot in self.unfiled.by_ref().take(most).filter(|&slot| self.objects[slot].at.is_somewhere()) {
            let (Object { id, at, .. }, attrs) = (&self.objects[slot], self.objects.attrs(slot));
            self.router.file(OpKind::Load, &Motion::sudden(When::RELOAD_OBJECTS, id, *at, attrs, false));
        }
    }
}
