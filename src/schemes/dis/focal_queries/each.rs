//! An `each` query at the entrance: which objects concern it, and what it sends when one of them changes.

use super::centred::{EndedAnswers, FocalQuery};
use crate::dssp::{LogicalTime, QueryNo};
use crate::model::{CompiledQuery, Filter};
use crate::schemes::dis::layers::Layers;
use crate::schemes::dis::messages::OpKind;
use crate::schemes::dis::router::{ObjectChange, Router};
use crate::schemes::dis::step_join::joinable_reach;
use crate::schemes::dis::store::Objects;
use std::sync::Arc;

/// How the pairs of an `each` query are found. It holds for as long as the layout does.
#[derive(Clone, Copy, PartialEq)]
enum Method {
    /// NearestPE is told where its focal objects are.
    Nearest,
    /// Every object is a focal and may be a member, so that a step join can stand in for the probes.
    Joinable,
    /// Focals probe for members, and members for focals.
    Probes,
    /// One side is rare, and its circles are filed in the cells. The other side's moves meet them there.
    FiledAroundFocals,
    FiledAroundMembers,
}

pub(super) struct EachQuery {
    pub focal_query: FocalQuery,
    /// Where its focal objects lie.
    focals: Layers,
    method: Method,
}

/// The filter that picks the focal objects of an `each` query.
#[inline]
pub(in crate::schemes::dis) fn focal_filter(query: &CompiledQuery) -> &Filter {
    query.options().each.as_ref().expect("only an `each` query has focals")
}

impl EachQuery {
    pub fn new(router: &Router, no: QueryNo, query: &Arc<CompiledQuery>) -> EachQuery {
        let (focal_query, layout, filter) = (FocalQuery::new(router, no, query), &router.layout, focal_filter(query));
        if query.is_nearest() {
            // Nothing looks for its focal objects in the cells, so their layers need not be filled.
            return EachQuery { focal_query, focals: layout.any_layers(filter), method: Method::Nearest };
        }
        let focals = layout.cell_layers(filter);
        let method = if joinable_reach(query).is_some() {
            Method::Joinable
        } else if layout.are_far_fewer(&focals, &focal_query.members) {
            Method::FiledAroundFocals
        } else if layout.are_far_fewer(&focal_query.members, &focals) {
            Method::FiledAroundMembers
        } else {
            Method::Probes
        };
        EachQuery { focal_query, focals, method }
    }

    fn has_filed_circles(&self) -> bool {
        matches!(self.method, Method::FiledAroundFocals | Method::FiledAroundMembers)
    }

    /// The layers whose objects it must hear of whenever they change.
    pub fn layers(&self) -> Layers {
        let members = &self.focal_query.members;
        match self.method {
            Method::Nearest | Method::FiledAroundFocals => self.focals.clone(),
            Method::FiledAroundMembers => members.clone(),
            Method::Joinable | Method::Probes => {
                self.focals.iter().chain(members.iter().filter(|layer| !self.focals.contains(layer))).copied().collect()
            }
        }
    }

    /// Whether it must also hear of any object that may begin or cease to be a focal.
    pub fn tracks_focal_presence(&self) -> bool {
        self.method == Method::FiledAroundMembers
    }

    #[inline(always)]
    pub fn handle_change(&self, router: &mut Router, ended: &mut EndedAnswers, change: &ObjectChange) {
        let is_joinable = self.method == Method::Joinable;
        if is_joinable && router.joins_step {
            self.focal_query.track_ended(ended, change.id, change.presence());
        } else if is_joinable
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
        let query = &self.focal_query.query;
        let (as_focal, as_member) = (counts(change, focal_filter(query)), counts(change, query.filter()));
        let matters = |[was, is]: [bool; 2]| was != is || was && change.from != change.to;
        let at_once = as_focal == as_member && self.focals == self.focal_query.members && !self.has_filed_circles();
        if matters(as_focal) && at_once {
            self.focal_query.move_center(router, ended, change, as_focal, OpKind::ProbeAsBoth, change.id);
        } else if matters(as_focal) {
            self.move_focal(router, ended, change, as_focal);
        }
        if matters(as_member) && !at_once {
            self.move_member(router, change, as_member);
        }
    }

    /// `counts` says whether the object is a focal before, and after.
    fn move_focal(&self, router: &mut Router, ended: &mut EndedAnswers, change: &ObjectChange, counts: [bool; 2]) {
        let kind = match self.method {
            Method::FiledAroundMembers => return self.focal_query.track_ended(ended, change.id, counts),
            Method::FiledAroundFocals => OpKind::PlaceAsFocal,
            Method::Nearest | Method::Joinable | Method::Probes => OpKind::ProbeAsFocal,
        };
        self.focal_query.move_center(router, ended, change, counts, kind, change.id);
    }

    /// `counts` says whether the object matches `where` before, and after.
    fn move_member(&self, router: &mut Router, change: &ObjectChange, counts: [bool; 2]) {
        let kind = match self.method {
            Method::Nearest | Method::FiledAroundFocals => return,
            Method::FiledAroundMembers => OpKind::PlaceAsMember,
            Method::Joinable | Method::Probes => OpKind::ProbeAsMember,
        };
        if let Some(reach) = self.focal_query.reach(&self.focals) {
            router.send_circle_op(kind, self.focal_query.no, change, counts, reach);
        }
    }

    /// Whether the cells or NearestPE keep something for its objects, which they drop for a new layout.
    pub fn is_kept_elsewhere(&self) -> bool {
        self.has_filed_circles() || self.method == Method::Nearest
    }

    pub fn send_again(&self, router: &mut Router, ended: &mut EndedAnswers, appearance: &ObjectChange) {
        let query = &self.focal_query.query;
        if self.method != Method::FiledAroundMembers && focal_filter(query).matches(appearance.attrs) {
            self.move_focal(router, ended, appearance, appearance.presence());
        } else if self.method == Method::FiledAroundMembers && query.filter().matches(appearance.attrs) {
            self.move_member(router, appearance, appearance.presence());
        }
    }

    /// Begins, or if `leaves` is set ends, this shard's part in all its answers.
    pub fn visit_objects(
        &self,
        router: &mut Router,
        ended: &mut EndedAnswers,
        objects: &Objects,
        when: LogicalTime,
        leaves: bool,
    ) {
        let query = &self.focal_query.query;
        for (object, attrs) in objects.iter() {
            let change = if leaves {
                ObjectChange::disappearance(when, &object.id, object.at, attrs)
            } else {
                ObjectChange::appearance(when, &object.id, object.at, attrs)
            };
            if focal_filter(query).matches(attrs) {
                self.move_focal(router, ended, &change, change.presence());
            }
            if self.method == Method::FiledAroundMembers && query.filter().matches(attrs) {
                self.move_member(router, &change, change.presence());
            }
        }
    }
}

/// Whether an object is somewhere and matches a filter, before its change and after.
#[inline]
fn counts(change: &ObjectChange, filter: &Filter) -> [bool; 2] {
    let ([was, is], matches) = (change.presence(), filter.matches(change.attrs));
    [was && change.old_attrs.map_or(matches, |old_attrs| filter.matches(old_attrs)), is && matches]
}
