//! CellPE, keyed by cell: applies moves and changes of query in order, and emits signed changes.

use super::focal_queries::focal_filter;
use super::growth::GrowthGuard;
use super::index::{EntryNo, IndexPolicy, IndexedQuery, KNN_CIRCLE, ListedObject, LocalIndex, NodePair, ShardIndex};
use super::knn::KnnSearch;
use super::layout::{CELL_BITS, Layout};
use super::messages::{AnswerAddress, CellOp, KnnCandidate, KnnRequest, OpKind};
use super::schedule::{OpSchedule, ScheduledOp, in_order};
use crate::dssp::{
    AnyPe, Firing, LogicalTime, Message, Outbox, PartitionKey, Pe, PeKind, QueryChange, QueryNo, Role, ShardSetup,
    params,
};
use crate::geometry::{Disc, Kernels, Level, Point, Polygon, Rect, Shape, Space, prefetch};
use crate::model::{CompiledQuery, Feature, Focus, Form, Id};
use crate::schemes::query::{LevelChange, answer_hash};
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
    honours: &[Feature::Fence, Feature::Follow, Feature::Each, Feature::Where, Feature::Margin],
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

struct CellPe {
    space: Space,
    policy: IndexPolicy,
    incremental: bool,
    index: ShardIndex,
    knn_search: KnnSearch,
    changes: Outbox<LevelChange>,
    growth: GrowthGuard,
    /// Whether any op of this epoch has something to free.
    ops_own_memory: bool,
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
    fn new(params: Params, setup @ &ShardSetup { settings, shards, keys, .. }: &ShardSetup) -> CellPe {
        let Params { index, leaf_objects, leaf_level: LeafLevel(leaf_level), incremental, vector_kernels } = params;
        let kernels = if vector_kernels { Kernels::detect() } else { Kernels::Portable };
        let policy = IndexPolicy { index, leaf_objects: leaf_objects.get().into(), leaf_level, kernels };
        let (space, index) = (settings.space, ShardIndex::new(Arc::new(Layout::initial(keys, shards)), policy));
        CellPe {
            space,
            policy,
            incremental,
            index,
            knn_search: KnnSearch::new(space, setup.outbox()),
            changes: setup.outbox(),
            growth: GrowthGuard::default(),
            ops_own_memory: false,
        }
    }

    /// Applies the epoch's ops and changes of query, in order of logical time.
    fn apply_epoch(&mut self, firing: &mut Firing) {
        let batches = firing.take::<CellOp>();
        let mut rest: Vec<&[CellOp]> = batches.iter().map(Vec::as_slice).collect();
        for changes in firing.timeline.changes.chunk_by(|a, b| a.step == b.step) {
            let when = LogicalTime::queries(changes[0].step);
            let before = rest.iter_mut().filter_map(|ops| ops.split_off(..ops.partition_point(|op| op.when < when)));
            self.apply(&before.collect::<SmallVec<[_; 4]>>());
            for (index, change) in changes.iter().enumerate() {
                if let Some(far) = changes.get(index + AHEAD) {
                    self.prefetch_change(far);
                }
                if let Some(near) = changes.get(index + 2) {
                    self.prefetch_nodes(near);
                }
                self.change_query(when, change);
            }
        }
        self.apply(&rest);
        if !firing.round.is_last {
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
        let queries = self.index.queries.take_queries();
        self.index = ShardIndex::new(layout, self.policy);
        self.knn_search = KnnSearch::new(self.space, self.knn_search.candidate_updates.clone());
        for (no, query) in queries {
            self.register(LogicalTime::RELOAD_QUERIES, no, &query);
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
        let OpSchedule { mut tasks, since } = OpSchedule::new(&mut self.index, batches);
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
            let has_circles = group.iter().any(|task| task.op.has_circle());
            for (hint, task) in hints.iter_mut().zip(group) {
                *hint = self.index.locate(task.op, task.roots());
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
                    self.probe(kernels, op);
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
            |(op, no)| (queries[no].shape.polygon().expect("only polygons are postponed"), [op.from, op.to]),
            |(op, no), inside| {
                if queries[no].counts(&op.id, &op.attrs) {
                    emit(&mut self.changes, op.when, no, &queries[no], &op.id, op.to, inside.map(Level::of));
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
            if no & KNN_CIRCLE != 0 {
                self.knn_search.note_move(no, entry, op, levels);
            } else if levels[0] != levels[1] {
                emit(&mut self.changes, op.when, no, entry, &op.id, op.at(), levels);
            }
        });
    }

    fn place(&mut self, op: &CellOp) {
        let (_, [_, circle]) = circles(self.space, &self.index.queries[op.target], op);
        self.reshape(op.when, op.target, circle.unwrap_or(Shape::NOTHING));
    }

    /// The self-join of `each`: the neighbours that an object gains and loses.
    #[inline(always)]
    fn probe(&mut self, kernels: Kernels, op: &CellOp) {
        if self.growth.is_abandoned(op.target) {
            return;
        }
        let entry = &self.index.queries[op.target];
        let ((query, [old, new]), timed, kind) = (circles(self.space, entry, op), entry.timed, op.kind);
        let mut gained = 0;
        let mut emit = |focal: &Id, object: &Id, at, levels: [Level; 2]| {
            gained += i64::from(levels[1] == Level::In) - i64::from(levels[0] == Level::In);
            let (hash, focal, object) = (answer_hash(query.hash, focal), focal.clone(), object.clone());
            self.changes
                .route(hash, LevelChange { when: op.when, no: op.target, hash, focal, object, at, levels, timed });
        };
        let focals = (kind == OpKind::ProbeAsMember).then(|| self.index.layout.layers_of_filter(focal_filter(query)));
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
        let layers = focals.as_ref().unwrap_or(&entry.layers);
        let (together, apart) = ([[old.as_ref(), new.as_ref()]], [[old.as_ref(), None], [None, new.as_ref()]]);
        for &shapes in if self.incremental { &together[..] } else { &apart } {
            self.index.probe(kernels, layers, shapes, &mut visit);
        }
        self.growth.count(op.target, &query.id, gained);
    }

    fn reshape(&mut self, when: LogicalTime, no: QueryNo, shape: Shape) {
        let mut visit = |entry: &IndexedQuery, ListedObject { id, at, attrs }: ListedObject, levels| {
            if entry.counts(id, attrs) {
                emit(&mut self.changes, when, no, entry, id, at, levels);
            }
        };
        if !self.incremental {
            self.index.reshape(no, Shape::NOTHING, &mut visit);
        }
        self.index.reshape(no, shape, visit);
    }

    #[inline]
    fn prefetch_change(&self, QueryChange { no, old, new, .. }: &QueryChange) {
        for query in old.iter().chain(new) {
            prefetch(&query.form);
            prefetch(&query.dwell);
            prefetch(query.filter());
        }
        if old.is_some() {
            self.index.queries.prefetch(*no);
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
            && let (Some(_), Some(shape)) = (old.fence(), new.fence())
            && old.filter() == new.filter()
            && old.times_stays() == new.times_stays()
        {
            self.index.queries.entry(*no).query = Some(new.clone());
            return self.reshape(when, *no, shape.clone());
        }
        self.reshape(when, *no, Shape::NOTHING);
        *self.index.queries.entry(*no) = IndexedQuery::default();
        if let Some(query) = new {
            self.register(when, *no, query);
        }
    }

    fn register(&mut self, when: LogicalTime, no: QueryNo, query: &Arc<CompiledQuery>) {
        *self.index.queries.entry(no) = IndexedQuery {
            except: if let Focus::Object(focal) = query.focus() { focal.clone() } else { Id::default() },
            address: AnswerAddress { hash: answer_hash(query.hash, &Id::default()), slot: 0 },
            filtered: !query.filter().is_empty(),
            timed: query.times_stays(),
            query: Some(query.clone()),
            layers: self.index.layout.layers_of_filter(query.filter()),
            ..IndexedQuery::default()
        };
        if let Some(shape) = query.fence() {
            self.reshape(when, no, shape.clone());
        }
    }
}

/// The query of an op, and its circles around the object before and after, where they count.
#[inline(always)]
fn circles<'a>(space: Space, entry: &'a IndexedQuery, op: &CellOp) -> (&'a CompiledQuery, [Option<Shape>; 2]) {
    let Some(query @ &CompiledQuery { form: Form::Circle { radius, margin }, .. }) = entry.query.as_deref() else {
        unreachable!("only the circle of an active query is placed or probed");
    };
    let circle = |center| Shape::Disc(Disc::new(space, center, radius, margin));
    (query, [op.leaves.then(|| circle(op.from)), op.enters.then(|| circle(op.to))])
}

#[inline]
fn emit(
    changes: &mut Outbox<LevelChange>,
    when: LogicalTime,
    no: QueryNo,
    entry: &IndexedQuery,
    object: &Id,
    at: Point,
    levels: [Level; 2],
) {
    let (hash, focal, object) = (entry.address.hash, Id::default(), object.clone());
    changes.route(hash, LevelChange { when, no, hash, focal, object, at, levels, timed: entry.timed });
}
