//! The queries that are centred on objects, and what each must be told when an object changes.

use super::layout::{Layer, Layers};
use super::messages::{Aim, OpKind};
use super::objects::Objects;
use super::router::{Motion, Reach, Router};
use crate::dssp::{QueryChange, QueryNo, When, shard_of};
use crate::geometry::Point;
use crate::model::{Attrs, CompiledQuery, Filter, Focus, Form, Id};
use crate::schemes::query::answer_hash;
use hashbrown::HashMap;
use smallvec::SmallVec;
use std::sync::Arc;

struct Anchor {
    no: QueryNo,
    query: Arc<CompiledQuery>,
    /// Radius and margin; `None` for a nearest query.
    circle: Option<(f64, f64)>,
    /// Where the objects that match its `where` lie.
    members: Layers,
}

struct EachAnchor {
    anchor: Anchor,
    /// Where its focal objects lie.
    focals: Layers,
}

/// Range answers that have lost their focal object in the open step, with their hashes.
pub(super) type Ended = HashMap<(QueryNo, Id), u32>;

pub(super) struct Anchors {
    shard: usize,
    shards: usize,
    /// By focal object, for those that belong to this shard.
    follows: HashMap<Id, SmallVec<[Anchor; 1]>>,
    each: HashMap<QueryNo, Arc<EachAnchor>>,
    /// The `each` queries for which a layer's objects may be focals or members.
    each_by_layer: HashMap<Layer, Vec<Arc<EachAnchor>>>,
    pub ended: Ended,
}

impl Anchors {
    pub fn new(shard: usize, shards: usize) -> Anchors {
        let (follows, each, each_by_layer, ended) = Default::default();
        Anchors { shard, shards, follows, each, each_by_layer, ended }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.follows.is_empty() && self.each.is_empty()
    }

    pub fn on_motion(&mut self, router: &mut Router, motion: &Motion) {
        for anchor in self.follows.get(motion.id).into_iter().flatten() {
            anchor.follow(router, &mut self.ended, motion);
        }
        if self.each.is_empty() {
            return;
        }
        let in_layer = |layer: Layer| self.each_by_layer.get(&layer).into_iter().flatten();
        if router.layout.sets.is_empty() {
            return in_layer(0).for_each(|each| each.on_motion(router, &mut self.ended, motion));
        }
        let layers =
            [motion.attrs].into_iter().chain(motion.old_attrs).flat_map(|attrs| router.layout.layers_of_object(attrs));
        let mut concerned: SmallVec<[&Arc<EachAnchor>; 8]> = layers.flatten().chain([0]).flat_map(in_layer).collect();
        concerned.sort_unstable_by_key(|each| each.anchor.no);
        concerned.dedup_by_key(|each| each.anchor.no);
        concerned.into_iter().for_each(|each| each.on_motion(router, &mut self.ended, motion));
    }

    /// Takes the old query from its focal objects.
    pub fn leave(&mut self, router: &mut Router, objects: &Objects, change: &QueryChange) {
        let Some(query) = &change.old else { return };
        let (when, no) = (When::leaving(change.step), change.no);
        match query.focus() {
            Focus::Fixed => self.aim_fixed(router, when, no, query, None),
            Focus::Object(focal) => {
                let Some(anchors) = self.follows.get_mut(focal) else { return };
                let index = anchors.iter().position(|anchor| anchor.no == no);
                let anchor = anchors.swap_remove(index.expect("a focal's shard knows all that follow it"));
                if anchors.is_empty() {
                    self.follows.remove(focal);
                }
                if let Some(object) = objects.get(focal) {
                    anchor.follow(router, &mut self.ended, &Motion::sudden(when, focal, object.at, Attrs::NONE, true));
                }
                // Whether the answer goes on is for the new query to say.
                self.ended.remove(&(no, Id::default()));
            }
            Focus::Each(_) => {
                let each = self.each.remove(&no).expect("every shard knows every `each` query");
                for layer in each.layers() {
                    let listed = self.each_by_layer.entry(layer).or_default();
                    listed.retain(|other| other.anchor.no != no);
                    if listed.is_empty() {
                        self.each_by_layer.remove(&layer);
                    }
                }
                each.visit_focals(router, &mut self.ended, objects, when, true);
            }
        }
    }

    /// Brings the new query to its focal objects.
    pub fn arrive(&mut self, router: &mut Router, objects: &Objects, change: &QueryChange) {
        let Some(query) = &change.new else { return };
        let (when, no) = (When::arriving(change.step), change.no);
        match query.focus() {
            Focus::Fixed => self.aim_fixed(router, when, no, query, Some(query)),
            Focus::Object(focal) if shard_of(focal.key(), self.shards) == self.shard => {
                let anchor = Anchor::new(router, no, query);
                match objects.get(focal) {
                    Some(object) => {
                        anchor.follow(
                            router,
                            &mut self.ended,
                            &Motion::sudden(when, focal, object.at, Attrs::NONE, false),
                        );
                    }
                    None => anchor.note(&mut self.ended, &Id::default(), [true, false]),
                }
                self.follows.entry(focal.clone()).or_default().push(anchor);
            }
            Focus::Object(_) => {}
            Focus::Each(_) => {
                self.add_each(router, no, query).visit_focals(router, &mut self.ended, objects, when, false)
            }
        }
    }

    /// Under a new layout, works out the layers again and puts the `follow` circles back.
    pub fn reload(&mut self, router: &mut Router, objects: &Objects) {
        for (focal, anchors) in &mut self.follows {
            for anchor in anchors {
                anchor.members = router.layout.layers_of_filter(anchor.query.filter());
                if let Some((object, reach)) = objects.get(focal).zip(anchor.reach(&anchor.members)) {
                    let motion = Motion::sudden(When::RELOAD_QUERIES, focal, object.at, Attrs::NONE, false);
                    router.around(OpKind::Place, anchor.no, &motion, motion.presence(), reach);
                }
            }
        }
        self.each_by_layer.clear();
        for (no, each) in std::mem::take(&mut self.each) {
            self.add_each(router, no, &each.anchor.query);
        }
    }

    fn add_each(&mut self, router: &Router, no: QueryNo, query: &Arc<CompiledQuery>) -> Arc<EachAnchor> {
        let focals = router.layout.layers_of_filter(focal_filter(query));
        let each = Arc::new(EachAnchor { anchor: Anchor::new(router, no, query), focals });
        each.layers().into_iter().for_each(|layer| self.each_by_layer.entry(layer).or_default().push(each.clone()));
        self.each.insert(no, each.clone());
        each
    }

    /// Starts or ends a nearest query with a fixed centre.
    fn aim_fixed(
        &self,
        router: &mut Router,
        when: When,
        no: QueryNo,
        of: &CompiledQuery,
        begun: Option<&Arc<CompiledQuery>>,
    ) {
        let hash = answer_hash(of.hash, &Id::default());
        if matches!(of.form, Form::Nearest { .. }) && shard_of(hash, self.shards) == self.shard {
            let at = begun.and_then(|query| query.center(router.space)).unwrap_or(Point::NOWHERE);
            router.aims.route(hash, Aim { when, no, hash, focal: Id::default(), at, query: begun.cloned() });
        }
    }
}

/// The filter that picks the focal objects of an `each` query.
#[inline]
pub(super) fn focal_filter(query: &CompiledQuery) -> &Filter {
    query.definition.each.as_ref().expect("only an `each` query has focals")
}

impl Anchor {
    fn new(router: &Router, no: QueryNo, query: &Arc<CompiledQuery>) -> Anchor {
        let circle = if let Form::Circle { radius, margin } = query.form { Some((radius, margin)) } else { None };
        Anchor { no, query: query.clone(), circle, members: router.layout.layers_of_filter(query.filter()) }
    }

    #[inline]
    fn reach<'a>(&self, layers: &'a [Layer]) -> Option<Reach<'a>> {
        self.circle.map(|(radius, margin)| Reach { radius, margin, layers })
    }

    fn follow(&self, router: &mut Router, ended: &mut Ended, motion: &Motion) {
        if motion.from != motion.to {
            self.move_center(router, ended, motion, motion.presence(), OpKind::Place, &Id::default());
        }
    }

    /// The object is the centre of one answer, where it `counts` before and after.
    #[inline]
    fn move_center(
        &self,
        router: &mut Router,
        ended: &mut Ended,
        motion: &Motion,
        counts: [bool; 2],
        kind: OpKind,
        focal: &Id,
    ) {
        if let Some(reach) = self.reach(&self.members) {
            router.around(kind, self.no, motion, counts, reach);
            self.note(ended, focal, counts);
        } else {
            let (hash, at) = (answer_hash(self.query.hash, focal), if counts[1] { motion.to } else { Point::NOWHERE });
            let query = (!counts[0]).then(|| self.query.clone());
            router.aims.route(hash, Aim { when: motion.when, no: self.no, hash, focal: focal.clone(), at, query });
        }
    }

    #[inline]
    fn note(&self, ended: &mut Ended, focal: &Id, [was_live, is_live]: [bool; 2]) {
        if was_live && !is_live {
            ended.insert((self.no, focal.clone()), answer_hash(self.query.hash, focal));
        } else if is_live && !was_live && !ended.is_empty() {
            ended.remove(&(self.no, focal.clone()));
        }
    }
}

impl EachAnchor {
    fn layers(&self) -> Layers {
        let members =
            self.anchor.members.iter().filter(|layer| self.anchor.circle.is_some() && !self.focals.contains(layer));
        self.focals.iter().chain(members).copied().collect()
    }

    #[inline]
    fn on_motion(&self, router: &mut Router, ended: &mut Ended, motion: &Motion) {
        let (anchor, [was, is]) = (&self.anchor, motion.presence());
        let counts =
            |filter: &Filter| [was && filter.matches(motion.attrs_before()), is && filter.matches(motion.attrs)];
        let matters = |[was, is]: [bool; 2]| was != is || was && motion.from != motion.to;
        let (as_focal, as_member) = (counts(focal_filter(&anchor.query)), counts(anchor.query.filter()));
        let at_once = as_focal == as_member && self.focals == anchor.members;
        if matters(as_focal) {
            let kind = if at_once { OpKind::ProbeAsBoth } else { OpKind::ProbeAsFocal };
            anchor.move_center(router, ended, motion, as_focal, kind, motion.id);
        }
        if let Some(reach) = anchor.reach(&self.focals).filter(|_| !at_once && matters(as_member)) {
            router.around(OpKind::ProbeAsMember, anchor.no, motion, as_member, reach);
        }
    }

    /// Begins, or with `leaves` ends, the answer of every focal object of this shard.
    fn visit_focals(&self, router: &mut Router, ended: &mut Ended, objects: &Objects, when: When, leaves: bool) {
        for (object, attrs) in objects.iter().filter(|(_, attrs)| focal_filter(&self.anchor.query).matches(attrs)) {
            let motion = Motion::sudden(when, &object.id, object.at, attrs, leaves);
            self.anchor.move_center(router, ended, &motion, motion.presence(), OpKind::ProbeAsFocal, &object.id);
        }
    }
}
