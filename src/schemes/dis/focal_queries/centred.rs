//! A query whose answers are centred on objects, and what it sends when one of those moves.

use crate::dssp::QueryNo;
use crate::geometry::Point;
use crate::model::{CompiledQuery, Form, Id};
use crate::schemes::dis::cells::Layer;
use crate::schemes::dis::layers::Layers;
use crate::schemes::dis::messages::{KnnCenter, OpKind};
use crate::schemes::dis::router::{CircleSize, ObjectChange, Router};
use crate::schemes::query::answer_hash;
use hashbrown::HashMap;
use std::sync::Arc;

/// Range answers that have lost their focal object in the open step, with their hashes.
pub(in crate::schemes::dis) type EndedAnswers = HashMap<(QueryNo, Id), u32>;

pub(super) struct FocalQuery {
    pub no: QueryNo,
    pub query: Arc<CompiledQuery>,
    /// Radius and margin; `None` for a nearest query.
    pub circle: Option<(f64, f64)>,
    /// Where the objects that match its `where` lie.
    pub members: Layers,
}

impl FocalQuery {
    pub fn new(router: &Router, no: QueryNo, query: &Arc<CompiledQuery>) -> FocalQuery {
        let circle = if let Form::Circle { radius, margin } = query.form { Some((radius, margin)) } else { None };
        FocalQuery { no, query: query.clone(), circle, members: router.layout.cell_layers(query.filter()) }
    }

    #[inline]
    pub fn reach<'a>(&self, layers: &'a [Layer]) -> Option<CircleSize<'a>> {
        self.circle.map(|(radius, margin)| CircleSize { radius, margin, layers })
    }

    pub fn follow(&self, router: &mut Router, ended: &mut EndedAnswers, change: &ObjectChange) {
        if change.from != change.to {
            self.move_center(router, ended, change, change.presence(), OpKind::Place, &Id::default());
        }
    }

    /// Moves the centre of the object's own answer. `counts` says whether it has that answer before, and after.
    #[inline]
    pub fn move_center(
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
    pub fn track_ended(&self, ended: &mut EndedAnswers, focal: &Id, [was_live, is_live]: [bool; 2]) {
        if was_live && !is_live {
            ended.insert((self.no, focal.clone()), answer_hash(self.query.hash, focal));
        } else if is_live && !was_live && !ended.is_empty() {
            ended.remove(&(self.no, focal.clone()));
        }
    }
}
