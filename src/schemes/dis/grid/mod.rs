//! GridPE: chooses the layout from the data, and tells it to the other PEs at the start of every epoch.
//!
//! A new layout costs about one report from every object and one change of every query. So whatever a new layout adds
//! is dropped again only after many times that much work, and no input can make the layout flap.
//!
//! Besides the sizes of cells and tiles, it decides these things from a sample of the input:
//!
//! - Who hears of moves. CellPE and NearestPE get none until a query needs them. Fences go to the cells while many of
//!   them move in each step, since every shard of EntrancePE would have to follow each. The cells know no own times, so
//!   that ends with the first late report, and while a fence has timers.
//! - Layers. A filter earns them when many fences imply it, or one query whose reach has no bound. `lt 15` and `lt 20`
//!   share the layer of the wider one. Up to 31 kinds of filter get layers. If one side of an `each` query is rare, its
//!   circles are filed like moving fences. Otherwise each move *probes* around itself.
//! - Whether an `each` circle with no filter is joined, and how the shards of NearestPE share objects and lists.

mod demand;
mod join_credit;
mod params;
mod sample;
mod scale;
mod survey;

use super::layers::{LayerSet, SetMask};
use super::layout::{FILING_RATIO, Layout, Plan};
use super::step_join::joinable_reach;
use crate::dssp::{AnyPe, Counters, Epoch, Firing, InputPe, Message, Outbox, PartitionKey, PeKind, Role, ShardSetup};
use crate::model::Span;
use crate::schemes::counters::SWITCHES;
use demand::{Needs, PURPOSES, Purpose};
use join_credit::JoinCredit;
use params::Params;
use scale::is_outgrown;
use std::sync::Arc;
use survey::Survey;

/// What has become needless is dropped after this many records for each object and query.
const QUIET_ROUNDS: u64 = 8;
/// Filing this many objects anew takes long, and for a new cell size much memory.
const LARGE_FLEET: u64 = 1 << 21;
/// Every shard of EntrancePE must follow a fence that moves, and only the cells near it. That is worth sending this many
/// reports to the cells.
const REPORTS_PER_FENCE_MOVE: u64 = 32;
/// Every shard of NearestPE has all objects while those are at most this many times as many as its lists hold.
const OBJECTS_PER_NEIGHBOUR: u64 = 8;
/// The sample's estimate of a set's share may be wrong by up to about this factor.
const RARITY_SLACK: f64 = 3.0;
/// With more objects and queries than this, no choice is made at random, since a new layout in each epoch would take
/// time by the square of the input.
const MOST_AT_RANDOM: u64 = 1000;

pub(in crate::schemes) static GRID: PeKind = PeKind {
    name: "grid",
    role: Role::Server,
    keys: &[PartitionKey::SINGLE],
    needs: &["records"],
    accepts: &[<Arc<Epoch>>::STREAM],
    gives: &[<Arc<Layout>>::STREAM],
    honours: &[],
    prepare: |table| {
        let params: Params = crate::dssp::params(table)?;
        Ok(Box::new(move |setup| AnyPe::reading_input(GridPe::new(params, setup))))
    },
};

/// What the queries need to be filled: the sets in the cells and in the replicas.
type Filled = [SetMask; 2];

struct GridPe {
    params: Params,
    ttl: Option<Span>,
    hosts: u64,
    /// With this, it makes at random each choice that no answer may depend on.
    dice: Option<fastrand::Rng>,
    layout: Arc<Layout>,
    survey: Survey,
    join_credit: JoinCredit,
    /// Whether the steps that begin in this epoch are joined, and whether the open one has been so far.
    joins_steps: bool,
    is_step_logged: bool,
    /// Whether `each` circles without filters need probes in this epoch.
    probes_joinable: bool,
    /// What fences that move would have saved lately in the cells, in reports, and whether they belong there by that.
    fence_credit: i64,
    fences_in_cells: bool,
    has_focals: bool,
    epochs: u64,
    /// Time is counted in records.
    records: u64,
    last_layout: u64,
    /// When layer 0 was last needed in the cells and in the replicas, while there were objects.
    last_needed: [Option<u64>; 2],
    /// The layout is looked at again then, or once objects or queries have doubled.
    next_review: u64,
    reviewed_sizes: [u64; 2],
    /// What the queries need of the present layout. It is `None` once they have changed.
    needs: Option<Needs>,
    layouts: Outbox<Arc<Layout>>,
}

impl InputPe for GridPe {
    fn fire(&mut self, epoch: &Arc<Epoch>, firing: &mut Firing) {
        self.observe(epoch);
        let sizes = [self.survey.objects.population(), self.survey.queries];
        let has_doubled = sizes.iter().zip(self.reviewed_sizes).any(|(&now, then)| now > 2 * then);
        let needs = self.current_needs(epoch);
        let is_broken = self.is_broken(&needs) || self.dice().is_some_and(|dice| dice.u8(..4) == 0);
        // Layers that only save time wait until the work so far has paid for a good part of them.
        let is_paid_for = 4 * (self.records - self.last_layout) >= self.survey.size();
        if is_broken || has_doubled || self.records >= self.next_review || needs.lacks_layers && is_paid_for {
            self.review(epoch, is_broken, firing.counters);
        }
        // The queries that end in this epoch are served until then.
        for old in
            epoch.changes.iter().filter(|change| !change.is_plain_move()).filter_map(|change| change.old.as_ref())
        {
            if self.survey.demand.count(old, -1) {
                self.needs = None;
            }
        }
        if self.layout.joins_steps != self.joins_steps {
            Arc::make_mut(&mut self.layout).joins_steps = self.joins_steps;
            firing.counters.add(SWITCHES, if self.joins_steps { "joins on" } else { "joins off" }, 1);
        }
        self.layouts.broadcast(self.layout.clone());
        firing.send(&mut self.layouts);
    }
}

impl GridPe {
    fn new(params: Params, setup: &ShardSetup) -> GridPe {
        let settings = setup.settings;
        GridPe {
            params,
            ttl: settings.ttl,
            hosts: setup.hosts as u64,
            dice: settings.random_plans.map(fastrand::Rng::with_seed),
            layout: Arc::new(Layout::initial(setup.keys, setup.hosts)),
            survey: Survey::new(settings.space, if settings.is_input_split { setup.hosts } else { 1 }),
            join_credit: JoinCredit::new(settings.ttl.is_some()),
            joins_steps: false,
            is_step_logged: false,
            probes_joinable: false,
            fence_credit: 0,
            fences_in_cells: false,
            has_focals: false,
            epochs: 0,
            records: 0,
            last_layout: 0,
            last_needed: [None; 2],
            next_review: 0,
            reviewed_sizes: [0; 2],
            needs: None,
            layouts: setup.outbox(),
        }
    }

    fn dice(&mut self) -> Option<&mut fastrand::Rng> {
        self.dice.as_mut().filter(|_| self.survey.size() <= MOST_AT_RANDOM)
    }

    /// `wanted`, unless the dice say otherwise.
    fn choose(&mut self, wanted: bool) -> bool {
        self.dice().map_or(wanted, fastrand::Rng::bool)
    }

    fn observe(&mut self, epoch: &Epoch) {
        self.epochs += 1;
        self.records += epoch.rows().len() as u64;
        self.survey.objects.observe(epoch, self.epochs);
        let (mut joinable, mut moved_fences) = (self.survey.joinable_circles, 0);
        let mut changes_joinable = false;
        // The cells do not know the objects' own times.
        let mut needs_own_times = epoch.clocks.has_lag || self.survey.fences_with_timers > 0;
        self.has_focals = self.survey.with_focals > 0;
        for change in &epoch.changes {
            let (old, new) = (change.old.as_deref(), change.new.as_deref());
            // The sample has such a fence where it was first. That is near enough, unless all have moved far.
            if change.is_plain_move() {
                moved_fences += 1;
                continue;
            }
            moved_fences += u64::from(old.zip(new).is_some_and(|(old, new)| old.fence().and(new.fence()).is_some()));
            changes_joinable |= old.into_iter().chain(new).any(|query| joinable_reach(query).is_some());
            self.survey.follow_change(old, new);
            joinable = joinable.max(self.survey.joinable_circles);
            needs_own_times |= self.survey.fences_with_timers > 0;
            self.has_focals |= self.survey.with_focals > 0;
            if new.is_some_and(|new| self.survey.demand.count(new, 1)) {
                self.needs = None;
            }
        }

        let joins = self.join_credit.follow_epoch(epoch, self.survey.objects.population(), joinable);
        self.joins_steps = self.choose(joins) && !self.params.cells_only;
        // A step that has begun without a log of its moves cannot be joined.
        let is_joined_throughout = self.joins_steps && (self.is_step_logged || epoch.carried == 0);
        self.is_step_logged = is_joined_throughout || self.joins_steps && epoch.closed > 0;
        // A query finds its first pairs by probes, and its last.
        self.probes_joinable = !is_joined_throughout || changes_joinable;

        let size = self.survey.size();
        let earned = self.fence_credit + (moved_fences * REPORTS_PER_FENCE_MOVE) as i64 - epoch.rows().len() as i64;
        // Reports run up a debt. Without it, a burst of moves in each round would count, and the round's reports would not.
        let most_debt = if self.survey.queries > self.survey.with_focals { size / 2 } else { 0 };
        self.fence_credit = earned.clamp(-(most_debt as i64), (QUIET_ROUNDS * size) as i64);
        let is_churning = self.fence_credit > if self.layout.plan.fences_in_cells { 0 } else { size as i64 / 8 };
        self.fences_in_cells = (self.params.cells_only || self.choose(is_churning)) && !needs_own_times;
    }

    /// Whether something has not happened for so long that to prepare for it again would cost little by comparison.
    fn is_long_ago(&self, then: Option<u64>) -> bool {
        let size = self.survey.size();
        self.dice.is_some() && size <= MOST_AT_RANDOM
            || then.is_none_or(|then| self.records - then > QUIET_ROUNDS * size)
    }

    fn current_needs(&mut self, epoch: &Epoch) -> Needs {
        let plan = &self.layout.plan;
        let for_fences = if plan.fences_in_cells { plan.in_cells } else { SetMask::ALL };
        let allowed = [for_fences, plan.in_cells, plan.in_cells, plan.in_replicas, SetMask::ALL];
        // Where only fences have filters, nothing needs filling, and many classes need not be gone through each time.
        let may_wait = self.survey.demand.classes() > 64 + epoch.rows().len()
            && !plan.fences_in_cells
            && !self.survey.demand.has_other_than_fences();
        if self.needs.is_none() && may_wait {
            return Needs::default();
        }
        *self.needs.get_or_insert_with(|| self.survey.demand.needs(&plan.sets, allowed))
    }

    fn filled_for(&self, needs: &Needs) -> Filled {
        let if_so = |is_so: bool, purpose: Purpose| if is_so { needs[purpose] } else { SetMask::NONE };
        let optional =
            if_so(self.fences_in_cells, Purpose::Fence).with(if_so(self.probes_joinable, Purpose::JoinableCircle));
        [needs[Purpose::Circle].with(optional), needs[Purpose::Nearest]]
    }

    /// Whether the layout lacks something without which the answers of this epoch would be wrong.
    fn is_broken(&mut self, needs: &Needs) -> bool {
        let plan = &self.layout.plan;
        let mut is_broken = plan.fences_in_cells != self.fences_in_cells || self.has_focals && !plan.has_focals;
        for (place, (needed, filled)) in
            self.filled_for(needs).into_iter().zip([plan.in_cells, plan.in_replicas]).enumerate()
        {
            if needed.has(0) {
                is_broken |= !filled.has(0);
                self.last_needed[place] =
                    Some(self.records).filter(|_| filled.has(0) && self.survey.objects.population() > 0);
            }
        }
        is_broken
    }

    /// The plan that suits the objects and the queries, and keeps what they may well need again.
    fn best_plan(&mut self) -> Plan {
        let (scale, mut sets) = self.survey.best_layers(&self.params);
        let used = self
            .survey
            .demand
            .needs(&sets, [SetMask::ALL; PURPOSES])
            .sets
            .into_iter()
            .fold(SetMask::NONE, SetMask::with);
        let mut numbers = 1..;
        sets.retain(|_| numbers.next().is_some_and(|number| used.has(number)));
        let mut filled = self.filled_for(&self.survey.demand.needs(&sets, [SetMask::ALL; PURPOSES]));
        for (sets, last_needed) in filled.iter_mut().zip(self.last_needed) {
            if !self.is_long_ago(last_needed) {
                sets.add(0);
            }
        }
        let [in_cells, in_replicas] = filled;

        let replicated = (1..).zip(&sets).filter(|(number, _)| in_replicas.has(*number));
        let mut objects: u64 = replicated.map(|(_, set)| self.survey.population_of(set)).sum();
        objects += if in_replicas.has(0) { self.survey.objects.population() } else { 0 };
        // The sample's estimate wavers, and must not make the layout do so.
        let most = OBJECTS_PER_NEIGHBOUR * self.survey.listed_neighbours()
            / (1 + u64::from(self.layout.plan.partitions_nearest));
        Plan {
            scale: scale.or(self.layout.plan.scale),
            sets,
            in_cells,
            in_replicas,
            has_focals: self.has_focals || self.layout.plan.has_focals && !self.is_long_ago(Some(self.last_layout)),
            fences_in_cells: self.fences_in_cells,
            partitions_nearest: self.choose(self.hosts > 1 && objects > most),
            filing_ratio: (!self.params.cells_only).then(|| if self.choose(true) { FILING_RATIO } else { 1.0 }),
        }
    }

    /// Whether a plan is so much better than the present one as to be worth the change.
    fn is_worth(&self, plan: &Plan) -> bool {
        let old = &self.layout.plan;
        let slack =
            if self.survey.objects.population() >= LARGE_FLEET && old.in_cells != SetMask::NONE { 4 } else { 1 };
        // Step joins are shared out by the tiles of layer 0.
        let uses_scale = plan.in_cells.has(0) || self.survey.joinable_circles > 0;
        let mut is_better = uses_scale && is_outgrown(old.scale, plan.scale, slack)
            || plan.has_replicas() && plan.partitions_nearest != old.partitions_nearest;
        for (number, set) in (1..).zip(&plan.sets) {
            let is_same = |(_, held): &(usize, &LayerSet)| held.files_like(set);
            is_better |= (1..).zip(&old.sets).find(is_same).is_none_or(|(held_number, held)| {
                let lacks = |new: SetMask, old: SetMask| new.has(number) && !old.has(held_number);
                plan.in_cells.has(number)
                    && (is_outgrown(held.scale, set.scale, slack + 1) || has_changed_rarity(held, set))
                    || lacks(plan.in_cells, old.in_cells)
                    || lacks(plan.in_replicas, old.in_replicas)
            });
        }
        let is_leaner = plan.sets.len() < old.sets.len()
            || old.in_cells.has(0) != plan.in_cells.has(0)
            || old.in_replicas.has(0) != plan.in_replicas.has(0)
            || old.has_focals != plan.has_focals;
        is_better || is_leaner && (self.last_needed == [None; 2] || self.is_long_ago(Some(self.last_layout)))
    }

    fn review(&mut self, epoch: &Epoch, is_broken: bool, counters: &mut Counters) {
        self.survey.objects.drop_expired(epoch.steps[0].clock, self.ttl);
        self.survey.widen_thin_samples();
        self.reviewed_sizes = [self.survey.objects.population(), self.survey.queries];
        self.next_review = self.records + (4 * self.reviewed_sizes[0]).max(self.records.min(1 << 19));
        let plan = self.best_plan();
        if is_broken || self.is_worth(&plan) {
            count_switches(&self.layout.plan, &plan, counters);
            self.last_layout = self.records;
            self.needs = None;
            self.layout = Arc::new(self.layout.next(plan));
        } else if let Some(needs) = &mut self.needs {
            needs.lacks_layers = false;
        }
    }
}

/// Whether a set has clearly become rare enough to have `each` circles filed around its objects, or too common.
fn has_changed_rarity(then: &LayerSet, now: &LayerSet) -> bool {
    let [then, now] = [then, now].map(|set| set.share * FILING_RATIO);
    if then <= 1.0 { now > RARITY_SLACK } else { now < 1.0 / RARITY_SLACK }
}

fn count_switches(old: &Plan, new: &Plan, counters: &mut Counters) {
    type IsOn = fn(&Plan) -> bool;
    let modes: [(IsOn, _); 8] = [
        (|plan| plan.fences_in_cells, ["fences at the entrance", "fences in the cells"]),
        (|plan| plan.in_cells.has(0), ["layer 0 off", "layer 0 on"]),
        (|plan| !plan.sets.is_empty(), ["filtered layers off", "filtered layers on"]),
        (|plan| plan.sets.iter().any(|set| set.bands.is_some()), ["bands off", "bands on"]),
        (|plan| plan.has_replicas(), ["replicas off", "replicas on"]),
        (|plan| plan.in_replicas.has_filtered_sets(), ["filtered replicas off", "filtered replicas on"]),
        (|plan| plan.has_replicas() && plan.partitions_nearest, ["whole lists", "lists in parts"]),
        (|plan| plan.scale.is_some_and(|scale| scale.tile < scale.cell), ["fine tiles off", "fine tiles on"]),
    ];
    for (is_on, labels) in modes {
        if is_on(old) != is_on(new) {
            counters.add(SWITCHES, labels[usize::from(is_on(new))], 1);
        }
    }
}
