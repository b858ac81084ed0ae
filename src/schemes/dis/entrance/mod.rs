//! EntrancePE, keyed by object: keeps each object's last report and its own time, drops stale reports, and ages the
//! silent. It tests each move against the fences, and passes it on to those PEs that have queries centred on objects.

mod commands;
mod records;
mod routes;
mod rows;
mod silence;
mod tombstones;

use super::event_attrs::EventAttrs;
use super::fences::Fences;
use super::layout::Layout;
use super::messages::{CellOp, KnnInput};
use super::step_join::may_have_moves;
use super::store::{ObjectShard, SharedShard};
use crate::dssp::{
    AnyPe, Counters, Epoch, Firing, InputPe, LogicalTime, Message, NoParams, Outbox, PartitionKey, PeKind, QueryChange,
    Role, ShardSet, ShardSetup, StaleRow, Step, params,
};
use crate::geometry::{Kernels, Space};
use crate::model::{Attrs, CompiledQuery, Feature, Id, Reason, Span};
use crate::schemes::id_table::Slot;
use crate::schemes::query::{ExitCause, LevelChange, Notice, shards_of_new_queries};
use hashbrown::HashMap;
use routes::Routes;
use rows::OwnRow;
use silence::Silence;
use std::{mem, sync::Arc};
use tombstones::Tombstones;

pub(in crate::schemes) static ENTRANCE: PeKind = PeKind {
    name: "entrance",
    role: Role::Server,
    keys: &[PartitionKey::OBJECT],
    needs: &["records", <Arc<Layout>>::STREAM],
    accepts: &[<Arc<Epoch>>::STREAM],
    gives: &[CellOp::STREAM, KnnInput::STREAM, LevelChange::STREAM, Notice::STREAM],
    honours: &[Feature::Everywhere, Feature::Ttl, Feature::EventAttrs, Feature::Cross, Feature::SkipFasterThan],
    prepare: |table| {
        params::<NoParams>(table)?;
        Ok(Box::new(|setup| AnyPe::reading_input(EntrancePe::new(setup))))
    },
};

struct EntrancePe {
    space: Space,
    skip_faster_than: Option<f64>,
    shard: usize,
    shards: usize,
    /// Between epochs this has the objects, for readers. They are in `store` only during a firing.
    shared: SharedShard,
    store: ObjectShard,
    fences: Fences,
    event_attrs: EventAttrs,
    silence: Silence,
    tombstones: Tombstones,
    /// The objects that a `set` of the open step has changed at another time than their own, each with the logical time
    /// of the last, and as filters saw it before the first.
    late_sets: HashMap<Slot, (LogicalTime, Attrs)>,
    /// The shards of QueryPE that have had a `dwell` around a focal object. Any object may be in such an answer.
    dwell_shards: ShardSet,
    /// The objects that went in the open step and have not come back.
    gone: HashMap<Id, Reason>,
    routes: Routes,
    notices: Outbox<Notice>,
    rows: Vec<OwnRow>,
    stale_rows: Vec<StaleRow>,
}

impl InputPe for EntrancePe {
    fn fire(&mut self, epoch: &Arc<Epoch>, firing: &mut Firing) {
        let shared = self.shared.clone();
        let mut lent = shared.0.write();
        mem::swap(&mut self.store, &mut lent);
        self.store.begin_epoch();
        self.begin_epoch(epoch, firing);
        if let Some(command) = firing.timeline.command {
            self.run_command(command, epoch.steps[0].clock, firing);
        }
        let (is_command, counters) = (firing.timeline.command.is_some(), &mut *firing.counters);
        Kernels::detect().within(
            #[inline(always)]
            |_| self.take_steps(epoch, is_command, counters),
        );
        self.end_epoch(firing);
        self.store.end_epoch();
        mem::swap(&mut self.store, &mut lent);
    }
}

impl EntrancePe {
    fn new(setup @ &ShardSetup { settings, shard, shards, .. }: &ShardSetup) -> EntrancePe {
        let routes = Routes::new(setup);
        EntrancePe {
            space: settings.space,
            skip_faster_than: settings.skip_faster_than,
            shard,
            shards,
            shared: SharedShard(Arc::new(ObjectShard::new(settings.space).into())),
            store: ObjectShard::default(),
            fences: Fences::new(setup, routes.router.layout.clone()),
            event_attrs: EventAttrs::default(),
            silence: Silence::new(settings.ttl),
            tombstones: Tombstones::new(shards),
            late_sets: HashMap::new(),
            dwell_shards: ShardSet::default(),
            gone: HashMap::new(),
            routes,
            notices: setup.outbox(),
            rows: Vec::new(),
            stale_rows: Vec::new(),
        }
    }

    fn begin_epoch(&mut self, epoch: &Epoch, firing: &mut Firing) {
        let layout = firing.take_joined::<Arc<Layout>>().pop().expect("each epoch begins with its layout");
        if layout.plan.fences_in_cells && !self.routes.router.layout.plan.fences_in_cells {
            self.store.release_tree();
        }
        self.fences.begin_epoch(&layout, firing);
        let has_new_filters = self.store.attrs.follow_queries(&epoch.changes, firing.counters)
            | self.silence.follow_queries(&epoch.changes);
        if has_new_filters && self.store.attrs.has_views() {
            for slot in 0..self.store.objects.end() {
                if self.store.objects[slot].at.is_somewhere() {
                    self.follow_age(slot, true);
                }
            }
        }
        self.routes.follow_layout(layout, has_new_filters, &mut self.store);
        self.routes.begin_epoch(epoch.carried == 0, &self.store.objects, firing.counters);
        self.event_attrs.begin_epoch(&epoch.changes, &self.store);
    }

    fn end_epoch(&mut self, firing: &mut Firing) {
        // The sightings of the fences go first, since those that come with reports alone are never older.
        self.fences.end_epoch(&self.store.objects, firing);
        self.routes.router.nearest.flush();
        firing.send(&mut self.routes.router.ops);
        firing.send(&mut self.routes.move_log.members);
        firing.send(&mut self.routes.router.nearest.inputs);
        firing.send(&mut self.notices);
        firing.emit(mem::take(&mut self.store.attrs.refused));
        firing.emit(mem::take(&mut self.stale_rows));
    }

    /// Applies this shard's rows step by step, and skips the steps that have nothing for it.
    #[inline(always)]
    fn take_steps(&mut self, epoch: &Epoch, is_command: bool, counters: &mut Counters) {
        let mut rows = self.own_rows(epoch);
        let mut next = 0;
        let mut changes = &epoch.changes[..];
        let (timeline, mut step) = (epoch.timeline(), 0);
        while let Some(&Step { clock, .. }) = epoch.steps.get(step) {
            // The events of a command are not published, so no timer may fire in one.
            if self.next_timer() < clock
                && let Some(last) = timeline.clock_before(step).filter(|_| !is_command)
            {
                self.pass_time(step, [last, clock], counters);
            }
            self.tombstones.forget_old(clock, &mut self.store.objects);
            next = self.apply_rows_of_step(epoch, step, &mut rows, next, counters);
            let next_change = changes.first().map_or(usize::MAX, |change| change.step);
            let has_work = || {
                next_change == step || self.has_notices() || self.next_timer() <= clock || self.routes.has_step_joins()
            };
            if step < epoch.closed && has_work() {
                if !is_command {
                    self.fire_timers(LogicalTime::timers(step), clock, counters);
                }
                self.close_step(epoch, step, QueryChange::take_step(&mut changes, step));
            }
            step = self.next_step_with_work(epoch, step, rows[next].row, next_change);
        }
        self.rows = rows;
        // A step that is skipped has ended too.
        if epoch.closed > 0 {
            self.routes.begin_step();
            self.store.objects.set_clock(epoch.steps[epoch.closed - 1].clock);
        }
        // Of a step that goes on, only the timers before its clock have fired.
        if let Some(open) = epoch.steps.get(epoch.closed)
            && let Some(last) = timeline.clock_before(epoch.closed)
        {
            self.store.objects.set_clock(last.max(open.clock.minus(Span::MICROSECOND)));
        }
    }

    /// Applies the rows from `rows[next]` on that belong to a step, and gives the index after them.
    #[inline(always)]
    fn apply_rows_of_step(
        &mut self,
        epoch: &Epoch,
        step: usize,
        rows: &mut [OwnRow],
        mut next: usize,
        counters: &mut Counters,
    ) -> usize {
        let Step { clock, end, .. } = epoch.steps[step];
        let first_row = epoch.rows_of(step).start;
        let first_time = epoch.time_of_first_row(step);
        while let Some(window) = rows[next..].first_chunk_mut()
            && window[0].row < end
        {
            let own = window[0];
            self.prefetch_ahead(window, next);
            self.apply(epoch, first_time.later(own.row as usize - first_row), clock, own, counters);
            next += 1;
        }
        next
    }

    /// In a feed each record is a step, and most steps are another shard's.
    #[inline(always)]
    fn next_step_with_work(&self, epoch: &Epoch, step: usize, next_row: u32, next_change: usize) -> usize {
        let busy = epoch.step_of(next_row, step).min(next_change).max(step + 1);
        let due = self.next_timer();
        if self.routes.has_step_joins() {
            step + 1
        } else if due <= epoch.steps[busy - 1].clock {
            step + 1 + epoch.steps[step + 1..busy].partition_point(|later| later.clock < due)
        } else {
            busy
        }
    }

    /// Whether anything has happened in the open step that QueryPE must hear of at its end.
    #[inline(always)]
    fn has_notices(&self) -> bool {
        !self.gone.is_empty()
            || !self.late_sets.is_empty()
            || !self.routes.focal_queries.ended.is_empty()
            || self.event_attrs.has_notices()
            || self.fences.has_open_crossings()
    }

    /// Ends a step: has it joined, moves queries between focal objects, and tells QueryPE what has gone.
    #[inline]
    fn close_step(&mut self, epoch: &Epoch, step: usize, changes: &[QueryChange]) {
        let when = LogicalTime::queries(step);
        if self.routes.logs_moves() && may_have_moves(epoch, step, self.silence.has_ttl()) {
            self.routes.send_members(step, &self.store.objects);
        }
        self.routes.change_queries(changes, &self.store.objects);
        self.routes.begin_step();
        if !changes.is_empty() {
            self.fences.change_queries(when, changes, &mut self.store);
            self.follow_dwell_queries(when, changes);
        }
        if self.fences.has_open_crossings() {
            self.fences.tell_crossings(when, changes, &self.store, &mut self.notices);
        }
        if !self.late_sets.is_empty() {
            self.late_sets = HashMap::new();
        }
        self.send_notices(when);
    }

    fn follow_dwell_queries(&mut self, when: LogicalTime, changes: &[QueryChange]) {
        let has_dwell = |query: &CompiledQuery| query.timing().dwell.is_some() && query.fence().is_none();
        let known = self.dwell_shards;
        self.dwell_shards = shards_of_new_queries(changes, self.notices.width(), has_dwell).without(known);
        if self.dwell_shards != ShardSet::default() {
            for slot in 0..self.store.objects.end() {
                if self.store.objects[slot].at.is_somewhere() {
                    self.tell_sighting(when, slot);
                }
            }
        }
        self.dwell_shards = self.dwell_shards.with(known);
    }

    /// Tells QueryPE what the events of a step, or of a moment before it, must say.
    #[inline]
    fn send_notices(&mut self, when: LogicalTime) {
        self.event_attrs.send(when, &mut self.notices);
        // The maps are replaced, since draining one takes time by its capacity, which the largest step has set.
        if !self.gone.is_empty() {
            for (id, reason) in mem::take(&mut self.gone) {
                self.notices.broadcast(Notice::Exit(ExitCause { when, no: None, id, reason }));
            }
        }
        if !self.routes.focal_queries.ended.is_empty() {
            for ((no, id), hash) in mem::take(&mut self.routes.focal_queries.ended) {
                self.notices.route(hash, Notice::Exit(ExitCause { when, no: Some(no), id, reason: Reason::Ended }));
            }
        }
    }
}
