//! CellPE, keyed by cell: applies moves and changes of query in order, and emits signed changes.

use super::cells::CELL_BITS;
use super::focal_queries::focal_filter;
use super::growth::GrowthGuard;
use super::index::{
    EntryNo, IndexPolicy, IndexedQuery, KNN_CIRCLE, ListedObject, LocalIndex, MovingCircle, NodeNo, NodePair,
    ProbeScope, ShardIndex,
};
use super::knn::KnnSearch;
use super::layout::{Layers, Layout};
use super::messages::{AnswerAddress, CellOp, KnnCandidate, KnnRequest, OpKind};
use super::schedule::{OpSchedule, ProbeReach, ScheduledOp, in_order};
use crate::dssp::{
    AnyPe, Firing, LogicalTime, Message, Outbox, PartitionKey, Pe, PeKind, QueryChange, QueryNo, Role, ShardSetup,
    params,
};
use crate::geometry::{Disc, Kernels, Level, Point, Polygon, Rect, Shape, Space, prefetch};
use crate::model::{CompiledQuery, Feature, Form, Id};
use crate::schemes::query::{LevelChange, answer_hash};
use hashbrown::HashMap;
use serde::Deserialize;
use smallvec::SmallVec;
use std::{mem, num::NonZeroU16, sync::Arc};

/// Moves are taken in groups, so that the cache misses of a group overlap.
const GROUP: usize = 32;
/// How many changes of query ahead are prefetched.
const AHEAD: usize = 6;
/// Moves are tested against polygons once this many tests wait.
const POSTPONED: usize = 256;

pub(in crate::schemes) static CELL: PeKind = PeKind {
    name: "cell",
    role: Role::Server,
    keys: &[PartitionKey::named("cell"), PartitionKey::OBJECT],
    needs: &[<Arc<Layout>>::STREAM, CellOp::STREAM],
    accepts: &[KnnRequest::STREAM],
    gives: &[LevelChange::STREAM, KnnCandidate::STREAM],
    honours: &[Feature::Fence, Feature::Follow, Feature::Each, Feature::Where, Feature::Margin, Feature::Corridor],
    is_active: |_| true,
    prepare: |table| {
        let params: Params = params(table)?;
        Ok(Box::new(move |setup| AnyPe::new(CellPe::new(params, setup))))
    },
};

#[derive(Clone, Copy, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Params {
    index: LocalIndex,
    leaf_objects: NonZeroU16,
    leaf_level: LeafLevel,
    /// Whether a query that moves looks only at what differs, or is searched for afresh.
    incremental: bool,
    vector_kernels: bool,
}

impl Default for Params {
    fn default() -> Params {
        let (index, leaf_objects) = (LocalIndex::Quadtree, const { NonZeroU16::new(64).unwrap() });
        Params { index, leaf_objects, leaf_level: LeafLevel(2), incremental: true, vector_kernels: true }
    }
}

#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "u32")]
struct LeafLevel(u32);

impl TryFrom<u32> for LeafLevel {
    type Error = String;

    fn try_from(level: u32) -> Result<LeafLevel, String> {
        let most = CELL_BITS / 2;
        (1..=most).contains(&level).then_some(LeafLevel(level)).ok_or(format!("expected 1 to {most}, not {level}"))
    }
}

/// What the probes of an `each` query look at.
struct Join {
    members: Layers,
    focals: Layers,
    /// Its radius and its margin together.
    reach: f64,
}

impl Join {
    #[inline]
    fn layers(&self, op: &CellOp) -> &Layers {
        if op.kind == OpKind::ProbeAsMember { &self.focals } else { &self.members }
    }

    #[inline]
    fn reach(&self, space: Space, op: &CellOp) -> ProbeReach<'_> {
        if op.leaves && op.enters && space.is_within_box(op.from, op.to, self.reach) {
            let both = space.box_within(&Rect::at(op.from).union(&Rect::at(op.to)), self.reach);
            return (self.layers(op), [both, Rect::EMPTY]);
        }
        let around = |counts: bool, at| if counts { space.box_within(&Rect::at(at), self.reach) } else { Rect::EMPTY };
        (self.layers(op), [around(op.leaves, op.from), around(op.enters, op.to)])
    }
}

struct CellPe {
    space: Space,
    shard: usize,
    policy: IndexPolicy,
    incremental: bool,
    index: ShardIndex,
    /// The circles of the `follow` queries that touch this shard.
    followers: HashMap<QueryNo, EntryNo>,
    joins: HashMap<QueryNo, Join>,
    knn_search: KnnSearch,
    changes: Outbox<LevelChange>,
    growth: GrowthGuard,
    /// Whether any op of this epoch has something to free.
    ops_own_memory: bool,
    /// The passes over the index that changes of fences have taken in this epoch.
    fence_searches: u64,
}

impl Pe for CellPe {
    fn fire(&mut self, firing: &mut Firing) {
        if let Some(layout) =
            firing.take_joined::<Arc<Layout>>().pop().filter(|new| new.version != self.index.layout.version)
        {
            self.start_afresh(layout);
        }
        if firing.round.number == 0 {
            self.growth.begin_epoch(firing.timeline);
            self.apply_epoch(firing);
            self.growth.end_epoch(firing);
            if self.fence_searches > 0 {
                firing.counters.add("fence searches", "", mem::take(&mut self.fence_searches));
            }
        }
        for request in firing.take::<KnnRequest>().into_iter().flatten() {
            self.knn_search.serve(&mut self.index, request);
        }
        if firing.round.is_last {
            self.knn_search.end_epoch();
            self.index.sweep();
        }
        firing.send(&mut self.changes);
        firing.send(&mut self.knn_search.candidate_updates);
    }
}

impl CellPe {
    fn new(params: Params, setup @ &ShardSetup { settings, shard, shards, keys, .. }: &ShardSetup) -> CellPe {
        let Params { index, leaf_objects, leaf_level: LeafLevel(leaf_level), incremental, vector_kernels } = params;
        let kernels = if vector_kernels { Kernels::detect() } else { Kernels::Portable };
        let policy = IndexPolicy { index, leaf_objects: leaf_objects.get().into(), leaf_level, kernels };
        let (space, index) = (settings.space, ShardIndex::new(Arc::new(Layout::initial(keys, shards)), policy));
        CellPe {
            space,
            shard,
            followers: HashMap::new(),
            joins: HashMap::new(),
            policy,
            incremental,
            index,
            knn_search: KnnSearch::new(space, setup.outbox()),
            changes: setup.outbox(),
            growth: GrowthGuard::default(),
            ops_own_memory: false,
            fence_searches: 0,
        }
    }

    /// Applies the epoch's ops and changes of query, in order of logical time.
    fn apply_epoch(&mut self, firing: &mut Firing) {
        let batches = firing.take::<CellOp>();
        let mut rest: Vec<&[CellOp]> = batches.iter().map(Vec::as_slice).collect();
        let (all_changes, mut done) = (firing.timeline.changes, 0);
        for changes in all_changes.chunk_by(|a, b| a.step == b.step) {
            let when = LogicalTime::queries(changes[0].step);
            if rest.iter().any(|ops| ops.first().is_some_and(|op| op.when < when)) {
                let before = rest.iter_mut().filter_map(|ops| ops.split_off(..count_before(ops, when)));
                self.apply(&before.collect::<SmallVec<[_; 4]>>());
            }
            for change in changes {
                let later = &all_changes[done..];
                done += 1;
                if let Some(far) = later.get(AHEAD) {
                    self.prefetch_change(far);
                }
                if let Some(near) = later.get(2) {
                    self.prefetch_nodes(near);
                }
                self.change_query(when, change);
            }
        }
        self.apply(&rest);
        if !firing.round.is_last && !self.index.layout.has_replicas() {
            let later = batches.iter().map(|ops| &ops[ops.partition_point(|op| op.when.step() == 0)..]);
            self.knn_search.remember(&in_order(&later.collect::<Vec<_>>()));
        }
        if !mem::take(&mut self.ops_own_memory) {
            // Dropping them would fetch them all from memory once more, to find nothing to free.
            for op in batches.into_iter().flatten() {
                mem::forget(op);
            }
        }
    }

    /// Takes a new layout, and keeps only the queries. EntrancePE sends the objects again, and NearestPE its circles.
    fn start_afresh(&mut self, layout: Arc<Layout>) {
        let queries = self.index.queries.take_ranges();
        self.followers.clear();
        self.joins.clear();
        self.index = ShardIndex::new(layout, self.policy);
        self.knn_search = KnnSearch::new(self.space, self.knn_search.candidate_updates.clone());
        for (no, query) in queries {
            self.register(LogicalTime::RELOAD_QUERIES, no, query);
        }
    }

    /// Applies ops that no change of query comes between.
    fn apply(&mut self, batches: &[&[CellOp]]) {
        self.policy.kernels.within(
            #[inline(always)]
            |kernels| self.apply_with(kernels, batches),
        );
    }

    #[inline(always)]
    fn apply_with(&mut self, kernels: Kernels, batches: &[&[CellOp]]) {
        let reach = |op: &CellOp| self.joins[&op.target].reach(self.space, op);
        let OpSchedule { mut tasks, since } =
            OpSchedule::new(&mut self.index, batches, (!self.joins.is_empty()).then_some(reach));
        let (mut hints, mut rest) = ([NodePair::default(); GROUP], &mut tasks[..]);
        let mut postponed = Vec::new();
        while let Some(group) = rest.split_off_mut(..rest.len().min(GROUP)).filter(|group| !group.is_empty()) {
            for task in rest.iter().take(GROUP) {
                task.prefetch();
            }
            if since.is_none() {
                for task in group.iter_mut() {
                    task.look_up(&mut self.index);
                }
            }
            let group = &*group;
            let has_circles = since.is_none() && group.iter().any(|task| task.op.has_circle());
            for (hint, task) in hints.iter_mut().zip(group) {
                *hint = if task.op.is_move() { self.index.locate(task.op, task.roots()) } else { NodePair::default() };
            }
            for &hint in &hints[..group.len()] {
                self.index.prefetch_lists(hint, has_circles);
            }
            for (&hint, task @ ScheduledOp { op, .. }) in hints.iter().zip(group) {
                self.ops_own_memory |= op.owns_memory();
                match op.kind {
                    OpKind::Move | OpKind::MoveAndProbe => {
                        self.apply_move(
                            kernels,
                            op,
                            [task.roots()[0].is_some(), task.roots()[1].is_some()],
                            hint,
                            &mut postponed,
                        );
                        self.knn_search.after_move(&mut self.index, since.unwrap_or(op.when));
                    }
                    OpKind::Load => self.index.load(op, hint),
                    OpKind::Place => self.place(op),
                    OpKind::ProbeAsFocal | OpKind::ProbeAsMember | OpKind::ProbeAsBoth => {}
                }
                if op.is_probe() {
                    self.probe(kernels, op, task.roots()[0]);
                }
            }
            if postponed.len() >= POSTPONED || rest.is_empty() {
                self.test_polygons(&mut postponed);
            }
        }
    }

    /// Tests moves against polygons, many at a time, so that their cache misses overlap. They can wait for that, since
    /// no polygon changes between ops, and QueryPE takes its changes in any order.
    #[inline(always)]
    fn test_polygons(&mut self, postponed: &mut Vec<(&CellOp, EntryNo)>) {
        let queries = &self.index.queries;
        Polygon::crossings(
            postponed,
            #[inline(always)]
            |(op, no)| (queries.get(no).shape.polygon().expect("only polygons are postponed"), [op.from, op.to]),
            |(op, no), inside| {
                let entry = queries.get(no);
                if entry.counts(&op.id, &op.attrs) {
                    emit(&mut self.changes, op.when, no, entry.query, &op.id, op.to, inside.map(Level::of));
                }
            },
        );
        postponed.clear();
    }

    #[inline(always)]
    fn apply_move<'a>(
        &mut self,
        kernels: Kernels,
        op: &'a CellOp,
        halves: [bool; 2],
        hint: NodePair,
        postponed: &mut Vec<(&'a CellOp, EntryNo)>,
    ) {
        let postpone = |no| postponed.push((op, no));
        self.index.apply_move(kernels, op, halves, hint, postpone, |no, entry, [before, after]| {
            let counted =
                |level, attrs| if level != Level::Out && entry.counts(&op.id, attrs) { level } else { Level::Out };
            let levels = [counted(before, op.attrs_before()), counted(after, &op.attrs)];
            match entry {
                IndexedQuery { circle: Some(circle), .. } if no & KNN_CIRCLE != 0 => {
                    self.knn_search.note_move(no, circle, op, levels);
                }
                IndexedQuery { circle, query, .. } if levels[0] != levels[1] => {
                    let no = circle.map_or(no, |circle| circle.address.slot);
                    emit(&mut self.changes, op.when, no, query, &op.id, op.at(), levels);
                }
                _ => {}
            }
        });
    }

    /// Moves the circle of a `follow` query. It is forgotten when it leaves this shard.
    fn place(&mut self, op: &CellOp) {
        let (no, query) = (op.target, self.index.queries.range(op.target).clone());
        let [_, circle] = circles(self.space, &query, op);
        let focal = query.options().follow.as_ref().expect("only a `follow` circle is placed");
        let entry = *self.followers.entry(no).or_insert_with(|| {
            let (address, layers) =
                (AnswerAddress { hash: 0, slot: no }, self.index.layout.cell_layers(query.filter()));
            self.index.queries.add_circle(MovingCircle::new(query.clone(), focal.clone(), address, layers))
        });
        let mut visit = |ListedObject { id, at, attrs }: ListedObject, levels| {
            if id != focal && query.filter().matches(attrs) {
                emit(&mut self.changes, op.when, no, &query, id, at, levels);
            }
        };
        if !self.incremental {
            self.index.move_circle(entry, Shape::NOTHING, &mut visit);
        }
        if let Some(circle) = circle {
            self.index.move_circle(entry, circle, visit);
        } else {
            self.index.remove_circle(entry, visit);
            self.followers.remove(&no);
        }
    }

    /// The self-join of `each`: the neighbours that an object gains and loses, in one cell if its `root` is given.
    #[inline(always)]
    fn probe(&mut self, kernels: Kernels, op: &CellOp, root: Option<NodeNo>) {
        if self.growth.is_abandoned(op.target) {
            return;
        }
        let query = self.index.queries.range(op.target);
        let ([old, new], timed, kind) = (circles(self.space, query, op), query.times_stays(), op.kind);
        let mut gained = 0;
        let mut emit = |focal: &Id, object: &Id, at, levels: [Level; 2]| {
            gained += i64::from(levels[1] == Level::In) - i64::from(levels[0] == Level::In);
            let (hash, focal, object) = (answer_hash(query.hash, focal), focal.clone(), object.clone());
            self.changes
                .route(hash, LevelChange { when: op.when, no: op.target, hash, focal, object, at, levels, timed });
        };

        let mut visit = |other: ListedObject, levels| {
            if *other.id == op.id {
                return;
            }
            if kind != OpKind::ProbeAsMember && query.filter().matches(other.attrs) {
                emit(&op.id, other.id, other.at, levels);
            }
            if kind != OpKind::ProbeAsFocal && focal_filter(query).matches(other.attrs) {
                emit(other.id, &op.id, op.at(), levels);
            }
        };
        let scope = root.map_or_else(|| ProbeScope::Layers(self.joins[&op.target].layers(op)), ProbeScope::Cell);
        let (together, apart) = ([[old.as_ref(), new.as_ref()]], [[old.as_ref(), None], [None, new.as_ref()]]);
        for &shapes in if self.incremental { &together[..] } else { &apart } {
            self.index.probe(kernels, scope, shapes, &mut visit);
        }
        self.growth.count(op.target, &query.id, gained);
    }

    /// Moves a fence from one shape to another. A shape that is far from all of this shard's tiles is not filed.
    fn move_fence(&mut self, when: LogicalTime, no: QueryNo, query: &CompiledQuery, shapes: [Option<&Shape>; 2]) {
        let layers = self.index.layout.cell_layers(query.filter());
        let is_near = |shape: &&Shape| self.index.layout.shards_near(&layers, &shape.bounds()).has(self.shard);
        let shapes = shapes.map(|shape| shape.filter(is_near));
        if shapes.iter().all(Option::is_none) {
            return;
        }
        let mut visit = |ListedObject { id, at, attrs }: ListedObject, levels| {
            if query.filter().matches(attrs) {
                emit(&mut self.changes, when, no, query, id, at, levels);
            }
        };
        let nothing = Shape::NOTHING;
        let [old, new] = shapes.map(|shape| shape.unwrap_or(&nothing));
        self.fence_searches += if self.incremental { 1 } else { 2 };
        if self.incremental {
            self.index.refile(no, &layers, [old, new], visit);
        } else {
            self.index.refile(no, &layers, [old, &nothing], &mut visit);
            self.index.refile(no, &layers, [&nothing, new], visit);
        }
    }

    #[inline]
    fn prefetch_change(&self, QueryChange { old, new, .. }: &QueryChange) {
        for query in old.iter().chain(new) {
            prefetch(&query.form);
            prefetch(&query.hash);
        }
    }

    /// The second stage of prefetching, which reads what [`prefetch_change`](Self::prefetch_change) has brought in.
    #[inline]
    fn prefetch_nodes(&self, change: &QueryChange) {
        if let Some(shape) = change.new_fence() {
            let Rect { min, max } = shape.bounds();
            for corner in [min, max] {
                self.index.prefetch_path(corner);
            }
        }
    }

    fn change_query(&mut self, when: LogicalTime, QueryChange { no, old, new, .. }: &QueryChange) {
        if let (Some(old), Some(new)) = (old, new)
            && let shapes @ [Some(_), Some(_)] = [old.fence(), new.fence()]
            && old.filter() == new.filter()
            && old.times_stays() == new.times_stays()
        {
            self.index.queries.set_range(*no, Some(new.clone()));
            return self.move_fence(when, *no, new, shapes);
        }
        // EntrancePE has taken the circles of an old query away already.
        if let Some(old) = old.as_ref().filter(|old| !old.is_nearest()) {
            self.move_fence(when, *no, old, [old.fence(), None]);
            self.index.queries.set_range(*no, None);
            if old.options().each.is_some() {
                self.joins.remove(no);
            }
        }
        if let Some(new) = new.as_ref().filter(|new| !new.is_nearest()) {
            self.register(when, *no, new.clone());
        }
    }

    fn register(&mut self, when: LogicalTime, no: QueryNo, query: Arc<CompiledQuery>) {
        if let (Some(focals), &Form::Circle { radius, margin }) = (&query.options().each, &query.form) {
            let [members, focals] = [query.filter(), focals].map(|filter| self.index.layout.cell_layers(filter));
            self.joins.insert(no, Join { members, focals, reach: radius + margin });
        }
        self.move_fence(when, no, &query, [None, query.fence()]);
        self.index.queries.set_range(no, Some(query));
    }
}

/// How many of some ops come before a moment. Mostly they are few, so the search sets out from the front.
fn count_before(ops: &[CellOp], when: LogicalTime) -> usize {
    let mut end = 32;
    while ops.get(end).is_some_and(|op| op.when < when) {
        end *= 2;
    }
    ops[..end.min(ops.len())].partition_point(|op| op.when < when)
}

/// A query's circles around the object of an op, before and after, where they count.
#[inline(always)]
fn circles(space: Space, query: &CompiledQuery, op: &CellOp) -> [Option<Shape>; 2] {
    let Form::Circle { radius, margin } = query.form else { unreachable!("only a circle is placed or probed") };
    let circle = |center| Shape::Disc(Disc::new(space, center, radius, margin));
    [op.leaves.then(|| circle(op.from)), op.enters.then(|| circle(op.to))]
}

#[inline]
fn emit(
    changes: &mut Outbox<LevelChange>,
    when: LogicalTime,
    no: QueryNo,
    query: &CompiledQuery,
    object: &Id,
    at: Point,
    levels: [Level; 2],
) {
    let change = LevelChange::new(when, no, query, object, at, levels);
    changes.route(change.hash, change);
}
