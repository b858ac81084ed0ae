//! The queries that are centred on objects, and what each must be told when an object changes.

mod centred;
mod each;

pub(super) use each::focal_filter;

use super::cells::Layer;
use super::layers::SetMask;
use super::messages::KnnCenter;
use super::router::{ObjectChange, Router};
use super::step_join::joinable_reach;
use super::store::Objects;
use crate::dssp::{LogicalTime, QueryChange, QueryNo, shard_of};
use crate::geometry::Point;
use crate::model::{Attrs, CompiledQuery, Focus, Form, Id};
use crate::schemes::query::answer_hash;
use centred::{EndedAnswers, FocalQuery};
use each::EachQuery;
use hashbrown::HashMap;
use smallvec::SmallVec;
use std::sync::Arc;

pub(super) struct FocalQueries {
    shard: usize,
    shards: usize,
    /// The `follow` queries whose focal object belongs to this shard, by that object.
    follows: HashMap<Id, SmallVec<[FocalQuery; 1]>>,
    /// The nearest queries with a fixed centre that this shard speaks for.
    fixed: HashMap<QueryNo, Arc<CompiledQuery>>,
    each: HashMap<QueryNo, Arc<EachQuery>>,
    /// The `each` queries that look at layer 0, so that every move concerns them.
    each_of_all_objects: Vec<Arc<EachQuery>>,
    /// The `each` queries for which another layer's objects may be focals or members.
    each_by_layer: HashMap<Layer, Vec<Arc<EachQuery>>>,
    /// The `each` queries that need not hear of their focal objects' moves, but only of when those come and go.
    each_tracking_focal_presence: Vec<Arc<EachQuery>>,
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
            fixed: Default::default(),
            each: Default::default(),
            each_of_all_objects: Vec::new(),
            each_by_layer: Default::default(),
            each_tracking_focal_presence: Vec::new(),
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
        if router.filtered_sets() == SetMask::NONE && !self.may_change_focal_presence(change) {
            for each in &self.each_of_all_objects {
                each.handle_change(router, &mut self.ended, change);
            }
        } else if !self.each.is_empty() {
            self.handle_change_in_sets(router, &{ *change });
        }
    }

    /// Whether a change may end the answers that an object has, or revive those that have ended in this step.
    #[inline(always)]
    fn may_change_focal_presence(&self, change: &ObjectChange) -> bool {
        let [was, is] = change.presence();
        let may_matter = if was { !is || change.old_attrs.is_some() } else { !self.ended.is_empty() };
        !self.each_tracking_focal_presence.is_empty() && may_matter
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
        if self.may_change_focal_presence(change) {
            concerned.extend(&self.each_tracking_focal_presence);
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
                self.each_tracking_focal_presence.retain(|other| other.focal_query.no != no);
                self.joinable.retain(|&(other, _)| other != no);
                for layer in each.layers() {
                    let listed = self.each_by_layer.entry(layer).or_default();
                    listed.retain(|other| other.focal_query.no != no);
                    if listed.is_empty() {
                        self.each_by_layer.remove(&layer);
                    }
                }
                each.visit_objects(router, &mut self.ended, objects, when, true);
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
                self.add_each(router, no, query).visit_objects(router, &mut self.ended, objects, when, false)
            }
        }
    }

    /// Under a new layout, works out the layers again and sends the filed circles and the nearest centres anew.
    pub fn reload(&mut self, router: &mut Router, objects: &Objects) {
        let when = LogicalTime::RELOAD_QUERIES;
        for (no, query) in std::mem::take(&mut self.fixed) {
            self.move_fixed_center(router, when, no, &query, Some(&query));
        }
        for (focal, focal_queries) in &mut self.follows {
            for focal_query in focal_queries {
                focal_query.members = router.layout.cell_layers(focal_query.query.filter());
                if let Some(object) = objects.get(focal) {
                    focal_query.follow(
                        router,
                        &mut self.ended,
                        &ObjectChange::appearance(when, focal, object.at, Attrs::NONE),
                    );
                }
            }
        }
        self.each_of_all_objects.clear();
        self.each_by_layer.clear();
        self.each_tracking_focal_presence.clear();
        for (no, each) in std::mem::take(&mut self.each) {
            self.add_each(router, no, &each.focal_query.query);
        }
        if !self.each.values().any(|each| each.is_kept_elsewhere()) {
            return;
        }
        // Such a query is listed under layers of one set, so each object meets it at most once.
        for (object, attrs) in objects.iter() {
            let appearance = ObjectChange::appearance(when, &object.id, object.at, attrs);
            router.find_layers(&appearance);
            let layers = router.layers[1].clone();
            let in_layers = layers.iter().flat_map(|layer| self.each_by_layer.get(&layer).into_iter().flatten());
            for each in self.each_of_all_objects.iter().chain(in_layers).filter(|each| each.is_kept_elsewhere()) {
                each.send_again(router, &mut self.ended, &appearance);
            }
        }
    }

    fn add_each(&mut self, router: &Router, no: QueryNo, query: &Arc<CompiledQuery>) -> Arc<EachQuery> {
        let each = Arc::new(EachQuery::new(router, no, query));
        if each.tracks_focal_presence() {
            self.each_tracking_focal_presence.push(each.clone());
        }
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
        &mut self,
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
            match begun {
                Some(query) => self.fixed.insert(no, query.clone()),
                None => self.fixed.remove(&no),
            };
        }
    }
}
