//! CellPE, keyed by cell: applies moves and changes of query in order, and emits signed changes.

use super::anchors::focal_filter;
use super::index::{CIRCLE, Hint, Index, LocalIndex, Policy, Resident, Watch, WatchNo};
use super::layout::{CELL_BITS, Layout};
use super::messages::{Address, Op, OpKind, Request, Sighting};
use super::schedule::{Schedule, Task, in_order};
use super::survey::Survey;
use crate::dssp::{Key, Kind, Message, Outlet, Pe, QueryChange, QueryNo, Role, Setup, Turn, When, params};
use crate::geometry::{Disc, Kernels, Level, Point, Polygon, Rect, Shape, Space, prefetch};
use crate::model::{CompiledQuery, Feature, Focus, Form, Id};
use crate::schemes::query::{Change, answer_hash};
use serde::Deserialize;
use smallvec::SmallVec;
use std::{mem, num::NonZeroU16, sync::Arc};

/// Moves are taken in groups, so that the cache misses of a group overlap.
const GROUP: usize = 32;
/// How many changes of query ahead are prefetched.
const AHEAD: usize = 6;
/// Moves are tested against polygons this many at a time.
const POSTPONED: usize = 256;

pub(in crate::schemes) static CELL: Kind = Kind {
    name: "cell",
    role: Role::Server,
    keys: &[Key::Cell, Key::Object],
    needs: &[<Arc<Layout>>::STREAM, Op::STREAM],
    accepts: &[Request::STREAM],
    gives: &[Change::STREAM, Sighting::STREAM],
    honours: &[Feature::Fence, Feature::Follow, Feature::Each, Feature::Where, Feature::Margin],
    wakes: |_| true,
    prepare: |table| {
        let params: Params = params(table)?;
        Ok(Box::new(move |setup| Box::new(CellPe::new(params, setup))))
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
    policy: Policy,
    incremental: bool,
    index: Index,
    survey: Survey,
    changes: Outlet<Change>,
    /// Whether any op of this epoch has something to free.
    ops_own_memory: bool,
}

impl Pe for CellPe {
    fn fire(&mut self, turn: &mut Turn) {
        if let Some(layout) =
            turn.take_joined::<Arc<Layout>>().pop().filter(|new| new.version != self.index.layout.version)
        {
            self.start_afresh(layout);
        }
        if turn.round == 0 {
            let batches = turn.take::<Op>();
            let mut rest: Vec<&[Op]> = batches.iter().map(Vec::as_slice).collect();
            for changes in turn.epoch.changes.chunk_by(|a, b| a.step == b.step) {
                let when = When::queries(changes[0].step);
                let before =
                    rest.iter_mut().filter_map(|ops| ops.split_off(..ops.partition_point(|op| op.when < when)));
                self.apply(&before.collect::<SmallVec<[_; 4]>>());
                for (index, change) in changes.iter().enumerate() {
                    changes.get(index + AHEAD).inspect(|change| self.prefetch_change(change));
                    changes.get(index + 2).inspect(|change| self.prefetch_nodes(change));
                    self.change_query(when, change);
                }
            }
            self.apply(&rest);
            if !turn.is_last {
                let later = batches.iter().map(|ops| &ops[ops.partition_point(|op| op.when.step() == 0)..]);
                self.survey.remember(&in_order(&later.collect::<Vec<_>>()));
            }
            if !mem::take(&mut self.ops_own_memory) {
                // Dropping them would fetch them all from memory once more, to find nothing to free.
                batches.into_iter().for_each(|ops| ops.into_iter().for_each(mem::forget));
            }
        }
        turn.take::<Request>().into_iter().flatten().for_each(|request| self.survey.serve(&mut self.index, request));
        if turn.is_last {
            self.survey.end_epoch();
            self.index.sweep();
        }
        turn.send(&mut self.changes);
        turn.send(&mut self.survey.sightings);
    }
}

impl CellPe {
    fn new(params: Params, setup @ &Setup { settings, shards, keys, .. }: &Setup) -> CellPe {
        let Params { index, leaf_objects, leaf_level: LeafLevel(leaf_level), incremental, vector_kernels } = params;
        let kernels = if vector_kernels { Kernels::detect() } else { Kernels::Portable };
        let policy = Policy { index, leaf_objects: leaf_objects.get().into(), leaf_level, kernels };
        let (space, index) = (settings.space, Index::new(Arc::new(Layout::initial(keys, shards)), policy));
        CellPe {
            space,
            policy,
            incremental,
            index,
            survey: Survey::new(space, setup.outlet()),
            changes: setup.outlet(),
            ops_own_memory: false,
        }
    }

    /// Keeps only the queries. EntrancePE sends the objects again, and NearestPE its circles.
    fn start_afresh(&mut self, layout: Arc<Layout>) {
        let queries = self.index.watches.take_queries();
        (self.index, self.survey) =
            (Index::new(layout, self.policy), Survey::new(self.space, self.survey.sightings.clone()));
        queries.for_each(|(no, query)| self.register(When::RELOAD_QUERIES, no, &query));
    }

    /// Applies ops that no change of query comes between.
    fn apply(&mut self, batches: &[&[Op]]) {
        self.policy.kernels.within(
            #[inline(always)]
            |kernels| self.apply_with(kernels, batches),
        );
    }

    #[inline(always)]
    fn apply_with(&mut self, kernels: Kernels, batches: &[&[Op]]) {
        let Schedule { mut tasks, since } = Schedule::new(&mut self.index, batches);
        let (mut hints, mut rest) = ([Hint::default(); GROUP], &mut tasks[..]);
        let mut postponed = Vec::new();
        while let Some(group) = rest.split_off_mut(..rest.len().min(GROUP)).filter(|group| !group.is_empty()) {
            rest.iter().take(GROUP).for_each(Task::prefetch);
            if since.is_none() {
                group.iter_mut().for_each(|task| task.look_up(&mut self.index));
            }
            let (group, has_probes) = (&*group, group.iter().any(|task| task.op.is_probe()));
            for (hint, task) in hints.iter_mut().zip(group) {
                *hint = self.index.locate(task.op, task.roots());
            }
            for &hint in &hints[..group.len()] {
                self.index.prefetch_lists(hint, has_probes);
            }
            for (&hint, task @ Task { op, .. }) in hints.iter().zip(group) {
                self.ops_own_memory |= op.owns_memory();
                match op.kind {
                    OpKind::Move | OpKind::MoveAndProbe => {
                        self.shift(
                            kernels,
                            op,
                            [task.roots()[0].is_some(), task.roots()[1].is_some()],
                            hint,
                            &mut postponed,
                        );
                        self.survey.after_move(&mut self.index, since.unwrap_or(op.when));
                    }
                    OpKind::Load => self.index.load(op, hint),
                    OpKind::Place => self.place(op),
                    OpKind::ProbeAsFocal | OpKind::ProbeAsMember | OpKind::ProbeAsBoth => {}
                }
                if op.is_probe() && op.kind != OpKind::Place {
                    self.probe(kernels, op);
                }
            }
            if postponed.len() >= POSTPONED || rest.is_empty() {
                self.test_polygons(&mut postponed);
            }
        }
    }

    /// No polygon changes among ops, and QueryPE takes changes in any order, so these tests can wait for each other.
    #[inline(always)]
    fn test_polygons(&mut self, postponed: &mut Vec<(&Op, WatchNo)>) {
        let watches = &self.index.watches;
        Polygon::crossings(
            postponed,
            #[inline(always)]
            |(op, no)| (watches[no].shape.polygon().expect("only polygons are postponed"), [op.from, op.to]),
            |(op, no), inside| {
                if watches[no].counts(&op.id, &op.attrs) {
                    emit(&mut self.changes, op.when, no, &watches[no], &op.id, op.to, inside.map(Level::of));
                }
            },
        );
        postponed.clear();
    }

    #[inline(always)]
    fn shift<'a>(
        &mut self,
        kernels: Kernels,
        op: &'a Op,
        halves: [bool; 2],
        hint: Hint,
        postponed: &mut Vec<(&'a Op, WatchNo)>,
    ) {
        let postpone = |no| postponed.push((op, no));
        self.index.shift(kernels, op, halves, hint, postpone, |no, watch, [before, after]| {
            let counted =
                |level, attrs| if level != Level::Out && watch.counts(&op.id, attrs) { level } else { Level::Out };
            let levels = [counted(before, op.attrs_before()), counted(after, &op.attrs)];
            if no & CIRCLE != 0 {
                self.survey.sight(no, watch, op, levels);
            } else if levels[0] != levels[1] {
                emit(&mut self.changes, op.when, no, watch, &op.id, op.at(), levels);
            }
        });
    }

    fn place(&mut self, op: &Op) {
        let (_, [_, circle]) = circles(self.space, &self.index.watches[op.target], op);
        self.reshape(op.when, op.target, circle.unwrap_or(Shape::NOTHING));
    }

    /// The self-join of `each`: the neighbours that an object gains and loses.
    #[inline(always)]
    fn probe(&mut self, kernels: Kernels, op: &Op) {
        let watch = &self.index.watches[op.target];
        let ((query, [old, new]), timed, kind) = (circles(self.space, watch, op), watch.timed, op.kind);
        let mut emit = |focal: &Id, object: &Id, at, levels| {
            let (hash, focal, object) = (answer_hash(query.hash, focal), focal.clone(), object.clone());
            self.changes.route(hash, Change { when: op.when, no: op.target, hash, focal, object, at, levels, timed });
        };
        let focals = (kind == OpKind::ProbeAsMember).then(|| self.index.layout.layers_of_filter(focal_filter(query)));
        let mut visit = |other: Resident, levels| {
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
        let layers = focals.as_ref().unwrap_or(&watch.layers);
        let (together, apart) = ([[old.as_ref(), new.as_ref()]], [[old.as_ref(), None], [None, new.as_ref()]]);
        for &shapes in if self.incremental { &together[..] } else { &apart } {
            self.index.probe(kernels, layers, shapes, &mut visit);
        }
    }

    fn reshape(&mut self, when: When, no: QueryNo, shape: Shape) {
        let mut visit = |watch: &Watch, Resident { id, at, attrs }: Resident, levels| {
            if watch.counts(id, attrs) {
                emit(&mut self.changes, when, no, watch, id, at, levels);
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
            self.index.watches.prefetch(*no);
        }
    }

    /// For a change that has been prefetched.
    #[inline]
    fn prefetch_nodes(&self, change: &QueryChange) {
        if let Some(shape) = change.new_fence() {
            let Rect { min, max } = shape.bounds();
            [min, max].into_iter().for_each(|corner| self.index.prefetch_path(corner));
        }
    }

    fn change_query(&mut self, when: When, QueryChange { no, old, new, .. }: &QueryChange) {
        if let (Some(old), Some(new)) = (old, new)
            && let (Some(_), Some(shape)) = (old.fence(), new.fence())
            && old.filter() == new.filter()
            && old.dwell.is_some() == new.dwell.is_some()
        {
            self.index.watches.entry(*no).query = Some(new.clone());
            return self.reshape(when, *no, shape.clone());
        }
        self.reshape(when, *no, Shape::NOTHING);
        *self.index.watches.entry(*no) = Watch::default();
        new.iter().for_each(|query| self.register(when, *no, query));
    }

    fn register(&mut self, when: When, no: QueryNo, query: &Arc<CompiledQuery>) {
        *self.index.watches.entry(no) = Watch {
            except: if let Focus::Object(focal) = query.focus() { focal.clone() } else { Id::default() },
            address: Address { hash: answer_hash(query.hash, &Id::default()), slot: 0 },
            filtered: !query.filter().is_empty(),
            timed: query.dwell.is_some(),
            query: Some(query.clone()),
            layers: self.index.layout.layers_of_filter(query.filter()),
            ..Watch::default()
        };
        if let Some(shape) = query.fence() {
            self.reshape(when, no, shape.clone());
        }
    }
}

/// The query of an op, and its circles around the object before and after, where they count.
#[inline(always)]
fn circles<'a>(space: Space, watch: &'a Watch, op: &Op) -> (&'a CompiledQuery, [Option<Shape>; 2]) {
    let Some(query @ &CompiledQuery { form: Form::Circle { radius, margin }, .. }) = watch.query.as_deref() else {
        unreachable!("only the circle of an active query is placed or probed");
    };
    let circle = |center| Shape::Disc(Disc::new(space, center, radius, margin));
    (query, [op.leaves.then(|| circle(op.from)), op.enters.then(|| circle(op.to))])
}

#[inline]
fn emit(
    changes: &mut Outlet<Change>,
    when: When,
    no: QueryNo,
    watch: &Watch,
    object: &Id,
    at: Point,
    levels: [Level; 2],
) {
    let (hash, focal, object) = (watch.address.hash, Id::default(), object.clone());
    changes.route(hash, Change { when, no, hash, focal, object, at, levels, timed: watch.timed });
}
