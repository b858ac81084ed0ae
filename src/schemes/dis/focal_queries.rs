//! The queries that are centred on objects, and what each must be told when an object changes.

use super::cells::Layer;
use super::layers::{Layers, SetMask};
use super::messages::{KnnCenter, OpKind};
use super::objects::Objects;
use super::router::{CircleSize, ObjectChange, Router};
use super::step_join::joinable_reach;
use crate::dssp::{LogicalTime, QueryChange, QueryNo, shard_of};
use crate::geometry::Point;
use crate::model::{Attrs, CompiledQuery, Filter, Focus, Form, Id};
use crate::schemes::query::answer_hash;
use hashbrown::HashMap;
use smallvec::SmallVec;
use std::sync::Arc;

struct FocalQuery {
    no: QueryNo,
    query: Arc<CompiledQuery>,
    /// Radius and margin; `None` for a nearest query.
    circle: Option<(f64, f64)>,
    /// Where the objects that match its `where` lie.
    members: Layers,
}

struct EachQuery {
    focal_query: FocalQuery,
    /// Where its focal objects lie.
    focals: Layers,
    /// Whether it is a circle for which every object is a focal, and may be a member.
    is_joinable: bool,
}

/// Range answers that have lost their focal object in the open step, with their hashes.
pub(super) type EndedAnswers = HashMap<(QueryNo, Id), u32>;

pub(super) struct FocalQueries {
    shard: usize,
    shards: usize,
    /// The `follow` queries whose focal object belongs to this shard, by that object.
    follows: HashMap<Id, SmallVec<[FocalQuery; 1]>>,
    each: HashMap<QueryNo, Arc<EachQuery>>,
    /// The `each` queries that look at layer 0, so that every move concerns them.
    each_of_all_objects: Vec<Arc<EachQuery>>,
    /// The `each` queries for which another layer's objects may be focals or members.
    each_by_layer: HashMap<Layer, Vec<Arc<EachQuery>>>,
    /// The queries that a step join can serve, with their reaches, in order of number.
    pub joinable: Vec<(QueryNo, f64)>,
    pub ended: EndedAnswers,
}

impl FocalQueries {
    pub fn new(shard: usize, shards: usize) -> FocalQueries {
        FocalQueries {
            shard,
            shards,
            follows: Default::default(),
            each: Default::default(),
            each_of_all_objects: Vec::new(),
            each_by_layer: Default::default(),
            joinable: Vec::new(),
            ended: Default::default(),
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.follows.is_empty() && self.each.is_empty()
    }

    /// The router must have found the object's layers.
    #[inline(always)]
    pub fn handle_change(&mut self, router: &mut Router, change: &ObjectChange) {
        if !self.follows.is_empty() {
            self.move_followers(router, &{ *change });
        }
        if router.filtered_sets() == SetMask::NONE {
            for each in &self.each_of_all_objects {
                each.handle_change(router, &mut self.ended, change);
            }
        } else if !self.each.is_empty() {
            self.handle_change_in_sets(router, &{ *change });
        }
    }

    fn move_followers(&mut self, router: &mut Router, change: &ObjectChange) {
        for focal_query in self.follows.get(change.id).into_iter().flatten() {
            focal_query.follow(router, &mut self.ended, change);
        }
    }

    fn handle_change_in_sets(&mut self, router: &mut Router, change: &ObjectChange) {
        let in_layer = |layer: Layer| self.each_by_layer.get(&layer).into_iter().flatten();
        let [before, after] = &router.layers;
        let mut concerned: SmallVec<[&Arc<EachQuery>; 8]> = self.each_of_all_objects.iter().collect();
        for layers in &router.layers[usize::from(before == after)..] {
            for layer in layers.iter() {
                concerned.extend(in_layer(layer));
            }
        }
        concerned.sort_unstable_by_key(|each| each.focal_query.no);
        concerned.dedup_by_key(|each| each.focal_query.no);
        for each in concerned {
            each.handle_change(router, &mut self.ended, change);
        }
    }

    /// Takes the old query from its focal objects.
    pub fn detach(&mut self, router: &mut Router, objects: &Objects, change: &QueryChange) {
        let Some(query) = &change.old else { return };
        let (when, no) = (LogicalTime::detach(change.step), change.no);
        match query.focus() {
            Focus::Fixed => self.move_fixed_center(router, when, no, query, None),
            Focus::Object(focal) => {
                let Some(focal_queries) = self.follows.get_mut(focal) else { return };
                let index = focal_queries.iter().position(|focal_query| focal_query.no == no);
                let focal_query = focal_queries.swap_remove(index.expect("a focal's shard knows all that follow it"));
                if focal_queries.is_empty() {
                    self.follows.remove(focal);
                }
                if let Some(object) = objects.get(focal) {
                    focal_query.follow(
                        router,
                        &mut self.ended,
                        &ObjectChange::disappearance(when, focal, object.at, Attrs::NONE),
                    );
                }
                // Whether the answer goes on is for the new query to say.
                self.ended.remove(&(no, Id::default()));
            }
            Focus::Each(_) => {
                let each = self.each.remove(&no).expect("every shard knows every `each` query");
                self.each_of_all_objects.retain(|other| other.focal_query.no != no);
                self.joinable.retain(|&(other, _)| other != no);
                for layer in each.layers() {
                    let listed = self.each_by_layer.entry(layer).or_default();
                    listed.retain(|other| other.focal_query.no != no);
                    if listed.is_empty() {
                        self.each_by_layer.remove(&layer);
                    }
                }
                each.visit_focals(router, &mut self.ended, objects, when, true);
            }
        }
    }

    /// Brings the new query to its focal objects.
    pub fn attach(&mut self, router: &mut Router, objects: &Objects, change: &QueryChange) {
        let Some(query) = &change.new else { return };
        let (when, no) = (LogicalTime::attach(change.step), change.no);
        match query.focus() {
            Focus::Fixed => self.move_fixed_center(router, when, no, query, Some(query)),
            Focus::Object(focal) if shard_of(focal.key(), self.shards) == self.shard => {
                let focal_query = FocalQuery::new(router, no, query);
                match objects.get(focal) {
                    Some(object) => {
                        focal_query.follow(
                            router,
                            &mut self.ended,
                            &ObjectChange::appearance(when, focal, object.at, Attrs::NONE),
                        );
                    }
                    None => focal_query.track_ended(&mut self.ended, &Id::default(), [true, false]),
                }
                self.follows.entry(focal.clone()).or_default().push(focal_query);
            }
            Focus::Object(_) => {}
            Focus::Each(_) => {
                if let Some(reach) = joinable_reach(query) {
                    self.joinable.insert(self.joinable.partition_point(|&(other, _)| other < no), (no, reach));
                }
                self.add_each(router, no, query).visit_focals(router, &mut self.ended, objects, when, false)
            }
        }
    }

    /// Under a new layout, works out the layers again and puts the `follow` circles back.
    pub fn reload(&mut self, router: &mut Router, objects: &Objects) {
        for (focal, focal_queries) in &mut self.follows {
            for focal_query in focal_queries {
                focal_query.members = router.layout.cell_layers(focal_query.query.filter());
                if let Some((object, reach)) = objects.get(focal).zip(focal_query.reach(&focal_query.members)) {
                    let change = ObjectChange::appearance(LogicalTime::RELOAD_QUERIES, focal, object.at, Attrs::NONE);
                    router.send_circle_op(OpKind::Place, focal_query.no, &change, change.presence(), reach);
                }
            }
        }
        self.each_of_all_objects.clear();
        self.each_by_layer.clear();
        for (no, each) in std::mem::take(&mut self.each) {
            self.add_each(router, no, &each.focal_query.query);
        }
    }

    fn add_each(&mut self, router: &Router, no: QueryNo, query: &Arc<CompiledQuery>) -> Arc<EachQuery> {
        // Only a circle's members look for their focal objects in the cells.
        let (layout, filter) = (&router.layout, focal_filter(query));
        let focals = if query.is_nearest() { layout.any_layers(filter) } else { layout.cell_layers(filter) };
        let is_joinable = joinable_reach(query).is_some();
        let each = Arc::new(EachQuery { focal_query: FocalQuery::new(router, no, query), focals, is_joinable });
        for layer in each.layers() {
            let listed =
                if layer == 0 { &mut self.each_of_all_objects } else { self.each_by_layer.entry(layer).or_default() };
            listed.push(each.clone());
        }
        self.each.insert(no, each.clone());
        each
    }

    /// Starts or ends a nearest query with a fixed centre.
    fn move_fixed_center(
        &self,
        router: &mut Router,
        when: LogicalTime,
        no: QueryNo,
        of: &CompiledQuery,
        begun: Option<&Arc<CompiledQuery>>,
    ) {
        let hash = answer_hash(of.hash, &Id::default());
        if matches!(of.form, Form::Nearest { .. }) && shard_of(hash, self.shards) == self.shard {
            let at = begun.and_then(|query| query.center(router.space)).unwrap_or(Point::NOWHERE);
            let center = KnnCenter { when, no, hash, focal: Id::default(), at, query: begun.cloned() };
            router.nearest.send_center(center);
        }
    }
}

/// The filter that picks the focal objects of an `each` query.
#[inline]
pub(super) fn focal_filter(query: &CompiledQuery) -> &Filter {
    query.options().each.as_ref().expect("only an `each` query has focals")
}

impl FocalQuery {
    fn new(router: &Router, no: QueryNo, query: &Arc<CompiledQuery>) -> FocalQuery {
        let circle = if let Form::Circle { radius, margin } = query.form { Some((radius, margin)) } else { None };
        FocalQuery { no, query: query.clone(), circle, members: router.layout.cell_layers(query.filter()) }
    }

    #[inline]
    fn reach<'a>(&self, layers: &'a [Layer]) -> Option<CircleSize<'a>> {
        self.circle.map(|(radius, margin)| CircleSize { radius, margin, layers })
    }

    fn follow(&self, router: &mut Router, ended: &mut EndedAnswers, change: &ObjectChange) {
        if change.from != change.to {
            self.move_center(router, ended, change, change.presence(), OpKind::Place, &Id::default());
        }
    }

    /// Moves the centre of the object's own answer. `counts` says whether it has that answer before, and after.
    #[inline]
    fn move_center(
        &self,
        router: &mut Router,
        ended: &mut EndedAnswers,
        change: &ObjectChange,
        counts: [bool; 2],
        kind: OpKind,
        focal: &Id,
    ) {
        if let Some(reach) = self.reach(&self.members) {
            router.send_circle_op(kind, self.no, change, counts, reach);
            self.track_ended(ended, focal, counts);
        } else {
            let (hash, at) = (answer_hash(self.query.hash, focal), if counts[1] { change.to } else { Point::NOWHERE });
            let query = (!counts[0]).then(|| self.query.clone());
            let center = KnnCenter { when: change.when, no: self.no, hash, focal: focal.clone(), at, query };
            router.nearest.send_center(center);
        }
    }

    #[inline]
    fn track_ended(&self, ended: &mut EndedAnswers, focal: &Id, [was_live, is_live]: [bool; 2]) {
        if was_live && !is_live {
            ended.insert((self.no, focal.clone()), answer_hash(self.query.hash, focal));
        } else if is_live && !was_live && !ended.is_empty() {
            ended.remove(&(self.no, focal.clone()));
        }
    }
}

impl EachQuery {
    fn layers(&self) -> Layers {
        let members = self
            .focal_query
            .members
            .iter()
            .filter(|layer| self.focal_query.circle.is_some() && !self.focals.contains(layer));
        self.focals.iter().chain(members).copied().collect()
    }

    #[inline(always)]
    fn handle_change(&self, router: &mut Router, ended: &mut EndedAnswers, change: &ObjectChange) {
        if self.is_joinable && router.joins_step {
            self.focal_query.track_ended(ended, change.id, change.presence());
        } else if self.is_joinable
            && change.presence() == [true; 2]
            && change.from != change.to
            && let Some(reach) = self.focal_query.reach(&[0])
        {
            // With no filter to ask, a move begins and ends no answer.
            router.send_circle_op(OpKind::ProbeAsBoth, self.focal_query.no, change, [true; 2], reach);
        } else {
            self.handle_any_change(router, ended, &{ *change });
        }
    }

    fn handle_any_change(&self, router: &mut Router, ended: &mut EndedAnswers, change: &ObjectChange) {
        let (focal_query, [was, is]) = (&self.focal_query, change.presence());
        let counts = |filter: &Filter| {
            let matches = filter.matches(change.attrs);
            [was && change.old_attrs.map_or(matches, |old_attrs| filter.matches(old_attrs)), is && matches]
        };
        let matters = |[was, is]: [bool; 2]| was != is || was && change.from != change.to;
        let (as_focal, as_member) = (counts(focal_filter(&focal_query.query)), counts(focal_query.query.filter()));
        let at_once = as_focal == as_member && self.focals == focal_query.members;
        if matters(as_focal) {
            let kind = if at_once { OpKind::ProbeAsBoth } else { OpKind::ProbeAsFocal };
            focal_query.move_center(router, ended, change, as_focal, kind, change.id);
        }
        if let Some(reach) = focal_query.reach(&self.focals).filter(|_| !at_once && matters(as_member)) {
            router.send_circle_op(OpKind::ProbeAsMember, focal_query.no, change, as_member, reach);
        }
    }

    /// Begins, or if `leaves` is set ends, the answer of every focal object of this shard.
    fn visit_focals(
        &self,
        router: &mut Router,
        ended: &mut EndedAnswers,
        objects: &Objects,
        when: LogicalTime,
        leaves: bool,
    ) {
        for (object, attrs) in objects.iter().filter(|(_, attrs)| focal_filter(&self.focal_query.query).matches(attrs))
        {
            let change = if leaves {
                ObjectChange::disappearance(when, &object.id, object.at, attrs)
            } else {
                ObjectChange::appearance(when, &object.id, object.at, attrs)
            };
            self.focal_query.move_center(router, ended, &change, change.presence(), OpKind::ProbeAsFocal, &object.id);
        }
    }
}
