//! GridPE: chooses the layout from the data, and tells it to the other PEs at the start of every epoch.
//!
//! A new layout costs about one report from every object and one change of every query. So whatever a new layout adds
//! is dropped again only after many times that much work, and no input can make the layout flap.

mod census;
mod demand;
mod join_credit;
mod params;
mod sample;
mod scale;

use super::layers::{LayerSet, SetMask};
use super::layout::{Layout, Plan};
use crate::dssp::{
    AnyPe, Counters, DeviceLink, Epoch, Firing, InputPe, Message, Outbox, PartitionKey, PeKind, QueryChange, Role,
    ShardSetup,
};
use crate::model::Span;
use crate::schemes::counters::SWITCHES;
use census::{Census, reports_per_object};
use join_credit::JoinCredit;
use params::Params;
use scale::is_outgrown;
use std::sync::Arc;

/// Filing this many objects anew takes long, and for a new cell size much memory.
const LARGE_CROWD: u64 = 1 << 21;
/// With this many reports for each object in one epoch, the cells could serve nearest queries only by long replays.
const MANY_REPEATS: usize = 4;
/// For such an input, all replicas together may hold this many times `replicate_up_to`.
const REPEATS_ALLOWANCE: u64 = 64;

/// Replicas take a step of many reports in one sweep, at little cost for each. So where steps have reports of at least
/// this share of the objects, a replica may hold `FRAMES_ALLOWANCE` times `replicate_up_to`.
const FRAME_SHARE: u64 = 16;
const FRAMES_ALLOWANCE: u64 = 4;
/// The sample's estimate of a set's share may be wrong by up to about this factor.
const RARITY_SLACK: f64 = 3.0;

pub(in crate::schemes) static GRID: PeKind = PeKind {
    name: "grid",
    role: Role::Server,
    keys: &[PartitionKey::SINGLE],
    needs: &["records"],
    accepts: &[<Arc<Epoch>>::STREAM],
    gives: &[<Arc<Layout>>::STREAM],
    honours: &[],
    is_active: |_| true,
    prepare: |table| {
        let params: Params = crate::dssp::params(table)?;
        Ok(Box::new(move |setup| AnyPe::reading_input(GridPe::new(params, setup))))
    },
};

/// When things last happened, each as the count of records at the time.
#[derive(Default)]
struct History {
    new_layout: u64,
    /// A query needed the cells' lists.
    search: Option<u64>,
    /// A query needed layer 0 in the cells, or in the replicas.
    layer_0: [Option<u64>; 2],
    /// An epoch had no nearest query, after one that had.
    no_nearest: Option<u64>,
    many_repeats: Option<u64>,
    /// A step had reports of a large share of the objects.
    frame: Option<u64>,
}

struct GridPe {
    params: Params,
    ttl: Option<Span>,
    is_input_split: bool,
    /// With more objects than this the cells keep all, however little the queries need.
    lazy_up_to: u64,
    hosts: u64,
    layout: Arc<Layout>,
    census: Census,
    join_credit: JoinCredit,
    epochs: u64,
    records: u64,
    history: History,
    /// The layout is looked at again at this count of records, or once objects or queries have doubled.
    next_review: u64,
    reviewed_sizes: [u64; 2],
    /// How many nearest answers there were at that review.
    nearest_answers: u64,
    /// Whether the demand has changed since it was last held against the layout.
    has_new_demand: bool,
    /// Whether filters have come since the last review that may be worth layers.
    lacks_layers: bool,
    /// What the queries need of the layout: layer 0 in the cells, and in the replicas.
    needs_layer_0: [bool; 2],
    has_had_objects: bool,
    has_had_nearest: bool,
    layouts: Outbox<Arc<Layout>>,
}

impl InputPe for GridPe {
    fn fire(&mut self, epoch: &Arc<Epoch>, firing: &mut Firing) {
        self.observe(epoch);
        let sizes = [self.census.objects.population(), self.census.queries];
        let has_doubled = sizes.iter().zip(self.reviewed_sizes).any(|(&now, then)| now > 2 * then);
        let is_broken = self.is_broken(epoch);
        // Layers that only save time wait until the work so far has paid for a good part of them.
        let is_paid_for = 4 * (self.records - self.history.new_layout) >= self.census.size();
        let wants_replicas = self.history.many_repeats == Some(self.records) && !self.layout.has_replicas();
        let limit = self.replica_limit();
        let outgrows_replicas = self.layout.has_replicas() && self.reviewed_sizes[0] <= limit && sizes[0] > limit;
        let is_due = self.records >= self.next_review || has_doubled || wants_replicas || outgrows_replicas;
        if is_broken || is_due || self.lacks_layers && is_paid_for {
            self.review(epoch, is_broken, firing.counters);
        }
        if epoch.has_nearest && !self.layout.has_replicas() {
            self.history.search = Some(self.records);
        }
        // The queries that end in this epoch are served until then.
        for old in
            epoch.changes.iter().filter(|change| !change.is_plain_move()).filter_map(|change| change.old.as_ref())
        {
            self.has_new_demand |= self.census.demand.count(old, -1);
        }
        if self.layout.joins_steps != self.join_credit.is_on {
            Arc::make_mut(&mut self.layout).joins_steps = self.join_credit.is_on;
            if self.epochs > 1 {
                firing.counters.add(SWITCHES, if self.layout.joins_steps { "joins on" } else { "joins off" }, 1);
            }
        }
        self.layouts.broadcast(self.layout.clone());
        firing.send(&mut self.layouts);
    }
}

impl GridPe {
    fn new(params: Params, setup: &ShardSetup) -> GridPe {
        let settings = setup.settings;
        // A server's clients would notice the pause in which a large crowd is filed.
        let pause_limit = if matches!(settings.link, DeviceLink::Sockets { .. }) { LARGE_CROWD } else { u64::MAX };
        GridPe {
            params,
            ttl: settings.ttl,
            is_input_split: settings.is_input_split,
            lazy_up_to: if params.lazy_lists { pause_limit } else { 0 },
            hosts: setup.hosts as u64,
            layout: Arc::new(Layout::initial(setup.keys, setup.hosts)),
            census: Census::new(settings.space, if settings.is_input_split { setup.hosts } else { 1 }),
            join_credit: JoinCredit::new(&params, settings.ttl.is_some()),
            epochs: 0,
            records: 0,
            history: History::default(),
            next_review: 0,
            reviewed_sizes: [0; 2],
            nearest_answers: 0,
            has_new_demand: false,
            lacks_layers: false,
            needs_layer_0: [false; 2],
            has_had_objects: false,
            has_had_nearest: false,
            layouts: setup.outbox(),
        }
    }

    fn observe(&mut self, epoch: &Epoch) {
        self.epochs += 1;
        self.records += epoch.rows().len() as u64;
        self.census.objects.observe(epoch, self.epochs);
        let mut has_circles = self.census.moving_circles > self.census.joinable_circles;
        let mut joinable_circles = self.census.joinable_circles;
        for change @ QueryChange { old, new, .. } in &epoch.changes {
            // The sample has such a fence where it was first. That is near enough, unless all have moved far.
            if change.is_plain_move() {
                continue;
            }
            self.census.follow_change(old.as_deref(), new.as_deref());
            has_circles |= self.census.moving_circles > self.census.joinable_circles;
            joinable_circles = joinable_circles.max(self.census.joinable_circles);
            if let Some(new) = new {
                self.has_new_demand |= self.census.demand.count(new, 1);
            }
        }
        let objects = self.census.objects.population();
        if !self.join_credit.follow_epoch(&self.params, epoch, objects, joinable_circles) {
            has_circles |= joinable_circles > 0;
        }

        // Another process may have objects that this one has never seen, but their rows are here.
        let first_object = epoch.block.first_object_row(epoch.rows()).unwrap_or(epoch.rows().end);
        let restores_objects = epoch.restored().is_some_and(|state| self.is_input_split || !state.objects.is_empty());
        let had_objects = self.has_had_objects || restores_objects;
        let is_range = |change: &&QueryChange| change.old.iter().chain(&change.new).any(|query| !query.is_nearest());
        let searches = |change: &QueryChange| had_objects || epoch.steps[change.step].end as usize > first_object;
        self.has_had_objects = had_objects || first_object < epoch.rows().end;
        if has_circles || epoch.backfill_quota.is_some() || epoch.changes.iter().rfind(is_range).is_some_and(searches) {
            self.history.search = Some(self.records);
        }

        if epoch.has_nearest {
            self.has_had_nearest = true;
            let is_long = epoch.rows().len() as u64 > self.params.replicate_up_to / 32;
            if is_long && self.params.replicate_up_to > 0 && reports_per_object(epoch) >= MANY_REPEATS {
                self.history.many_repeats = Some(self.records);
            }
            let rows_per_step = (epoch.carried + epoch.rows().len() as u64) / epoch.steps.len() as u64;
            if rows_per_step * FRAME_SHARE > self.census.objects.population().max(self.params.replicate_up_to) {
                self.history.frame = Some(self.records);
            }
        } else if self.has_had_nearest {
            self.history.no_nearest = Some(self.records);
        }
    }

    /// Whether something has not happened for so long that to prepare for it again would cost little by comparison.
    fn is_long_ago(&self, then: Option<u64>) -> bool {
        then.is_none_or(|then| self.records - then > self.params.quiet_rounds * self.census.size())
    }

    /// Whether the layout lacks something without which the answers of this epoch would be wrong.
    fn is_broken(&mut self, epoch: &Epoch) -> bool {
        let (plan, has_replicas) = (&self.layout.plan, self.layout.has_replicas());
        let has_layer_0 = [plan.in_cells.has(0), plan.in_replicas.has(0)];
        // With layer 0 any filter is served, so many classes need not be gone through in every short epoch.
        let may_wait = has_layer_0 == [true, has_replicas] && self.census.demand.classes() > 64 + epoch.rows().len();
        if self.has_new_demand && !may_wait {
            let for_nearest = if has_replicas { plan.in_replicas } else { plan.in_cells };
            let needs = self.census.demand.needs(&plan.sets, Some([plan.in_cells, for_nearest]));
            let (ranges, nearest) = (needs.ranges.has(0), needs.nearest.has(0));
            self.needs_layer_0 = if has_replicas { [ranges, nearest] } else { [ranges || nearest, false] };
            self.lacks_layers = needs.lacks_layers;
            self.has_new_demand = false;
        }
        let mut lacks_layer_0 = false;
        for place in (0..2).filter(|&place| self.needs_layer_0[place]) {
            lacks_layer_0 |= !has_layer_0[place];
            if self.has_had_objects {
                self.history.layer_0[place] = Some(self.records);
            }
        }

        // A backfill goes before queries that are not known yet.
        if epoch.backfill_quota.is_some() && !plan.lists_objects {
            self.history.layer_0[0] = Some(self.records);
        }
        let needs_lists = self.history.search.is_some() || epoch.has_nearest && !has_replicas;
        let lacks_lists = !plan.lists_objects && (needs_lists || self.census.objects.population() >= self.lazy_up_to);
        // NearestPE gets no moves in an epoch without nearest queries, so its replicas would be out of date.
        lacks_layer_0 || lacks_lists || has_replicas && !epoch.has_nearest
    }

    /// The most objects that a replica should hold.
    fn replica_limit(&self) -> u64 {
        let for_frames = (REPEATS_ALLOWANCE / self.hosts).clamp(1, FRAMES_ALLOWANCE);
        let allowance = if self.is_long_ago(self.history.frame) { 1 } else { for_frames };
        // Beside so many answers replicas take little memory, and their upkeep little time.
        let for_answers = self.nearest_answers.saturating_mul(self.params.replicate_per_answer) / self.hosts;
        self.params.replicate_up_to.saturating_mul(allowance).max(for_answers)
    }

    /// Whether NearestPE should have replicas of these sets.
    fn wants_replicas(&self, epoch: &Epoch, plan: &Plan, needed: SetMask) -> bool {
        if !epoch.has_nearest || self.params.replicate_up_to == 0 {
            return false;
        }
        let sets = (1..).zip(&plan.sets).filter(|(number, _)| needed.has(*number));
        let mut objects: u64 = sets.map(|(_, set)| self.census.population_of(set)).sum();
        objects += if needed.has(0) { self.census.objects.population() } else { 0 };
        // The sample's estimate wavers, and must not make the layout do so.
        let divisor = if self.layout.has_replicas() { 1 } else { 2 };
        let for_repeats = (self.params.replicate_up_to / divisor).saturating_mul(REPEATS_ALLOWANCE);
        let repeats = !self.is_long_ago(self.history.many_repeats);
        let fits = objects <= self.replica_limit() / divisor || repeats && objects * self.hosts <= for_repeats;
        // Nearest queries that come and go would otherwise cost two layouts each time.
        let is_earned = self.history.no_nearest.is_none_or(|then| 2 * (self.records - then) >= self.census.size());
        fits && (is_earned || self.layout.has_replicas())
    }

    /// The plan that suits the objects and the queries, and keeps what they may well need again.
    fn best_plan(&self, epoch: &Epoch) -> Plan {
        let (scale, mut sets) = self.census.best_layers(&self.params);
        let used = self.census.demand.needs(&sets, None);
        let (used, mut numbers) = (used.ranges.with(used.nearest).with(used.focals), 1..);
        sets.retain(|_| numbers.next().is_some_and(|number| used.has(number)));
        let needs = self.census.demand.needs(&sets, None);
        let old = &self.layout.plan;
        let mut plan = Plan {
            scale: scale.or(old.scale),
            sets,
            in_cells: needs.ranges,
            file_each_ratio: self.params.file_each_ratio,
            ..Plan::default()
        };
        if self.wants_replicas(epoch, &plan, needs.nearest) {
            plan.in_replicas = needs.nearest;
        } else {
            plan.in_cells = plan.in_cells.with(needs.nearest);
        }
        let has_replicas = plan.in_replicas != SetMask::NONE;

        let is_lazy = self.census.objects.population() < self.lazy_up_to / if old.lists_objects { 2 } else { 1 };
        if !is_lazy || !self.is_long_ago(self.history.layer_0[0]) {
            plan.in_cells.add(0);
        }
        if has_replicas && !self.is_long_ago(self.history.layer_0[1]) {
            plan.in_replicas.add(0);
        }
        let cells_serve_nearest = epoch.has_nearest && !has_replicas;
        plan.lists_objects = !is_lazy || cells_serve_nearest || !self.is_long_ago(self.history.search);

        plan
    }

    /// Whether a set has clearly become rare enough to have `each` circles filed around its objects, or too common.
    fn has_changed_rarity(&self, then: &LayerSet, now: &LayerSet) -> bool {
        let [then, now] = [then, now].map(|set| set.share * f64::from(self.params.file_each_ratio));
        let has_changed = if then <= 1.0 { now > RARITY_SLACK } else { now < 1.0 / RARITY_SLACK };
        has_changed && self.census.moving_circles > self.census.joinable_circles
    }

    /// Whether a plan is so much better than the present one as to be worth the change.
    fn is_worth(&self, plan: &Plan) -> bool {
        let old = &self.layout.plan;
        let is_large = self.census.objects.population() >= LARGE_CROWD && plan.lists_objects && old.lists_objects;
        let slack = if is_large { 4 } else { 1 };
        if plan.lists_objects != old.lists_objects || (plan.in_replicas != SetMask::NONE) != self.layout.has_replicas()
        {
            return true;
        }
        let mut is_better = plan.in_cells.has(0) && is_outgrown(old.scale, plan.scale, slack);
        for (number, set) in (1..).zip(&plan.sets) {
            let is_same = |(_, held): &(usize, &LayerSet)| held.files_like(set);
            is_better |= (1..).zip(&old.sets).find(is_same).is_none_or(|(held_number, held)| {
                let lacks = |new: SetMask, old: SetMask| new.has(number) && !old.has(held_number);
                is_outgrown(held.scale, set.scale, slack + 1)
                    || self.has_changed_rarity(held, set)
                    || lacks(plan.in_cells, old.in_cells)
                    || lacks(plan.in_replicas, old.in_replicas)
            });
        }
        let is_leaner = plan.sets.len() < old.sets.len()
            || old.in_cells.has(0) != plan.in_cells.has(0)
            || old.in_replicas.has(0) != plan.in_replicas.has(0);
        is_better || is_leaner && (!self.has_had_objects || self.is_long_ago(Some(self.history.new_layout)))
    }

    fn review(&mut self, epoch: &Epoch, is_broken: bool, counters: &mut Counters) {
        self.census.objects.drop_expired(epoch.steps[0].clock, self.ttl);
        self.census.widen_thin_samples();
        self.reviewed_sizes = [self.census.objects.population(), self.census.queries];
        self.nearest_answers = self.census.nearest_answers();
        self.next_review = self.records + (4 * self.reviewed_sizes[0]).max(self.records.min(1 << 19));
        self.lacks_layers = false;

        let plan = self.best_plan(epoch);
        if !is_broken && !self.is_worth(&plan) {
            return;
        }
        count_switches(&self.layout.plan, &plan, counters);
        if !plan.lists_objects {
            self.history.search = None;
        }
        self.history.new_layout = self.records;
        self.needs_layer_0 = [false; 2];
        self.has_new_demand = true;
        self.layout = Arc::new(self.layout.next(plan));
    }
}

fn count_switches(old: &Plan, new: &Plan, counters: &mut Counters) {
    type IsOn = fn(&Plan) -> bool;
    let modes: [(IsOn, _); 7] = [
        (|plan| plan.lists_objects, ["lists off", "lists on"]),
        (|plan| plan.in_cells.has(0), ["layer 0 off", "layer 0 on"]),
        (|plan| plan.in_cells.has_filtered_sets(), ["filtered layers off", "filtered layers on"]),
        (|plan| plan.sets.iter().any(|set| set.bands.is_some()), ["bands off", "bands on"]),
        (|plan| plan.in_replicas != SetMask::NONE, ["replicas off", "replicas on"]),
        (|plan| plan.in_replicas.has_filtered_sets(), ["filtered replicas off", "filtered replicas on"]),
        (|plan| plan.scale.is_some_and(|scale| scale.tile < scale.cell), ["fine tiles off", "fine tiles on"]),
    ];
    for (is_on, labels) in modes {
        if is_on(old) != is_on(new) {
            counters.add(SWITCHES, labels[usize::from(is_on(new))], 1);
        }
    }
}
