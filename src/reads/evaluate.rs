//! Answers a query from a copy of the objects, apart from the engine, and stops as soon as the answer is too large.

use super::order::sort_answer;
use crate::dssp::ObjectState;
use crate::geometry::{Disc, Point, Rect, Shape, Space, envelope};
use crate::model::{CompiledQuery, Focus, Form};
use rstar::{RTree, primitives::GeomWithData};
use std::borrow::Cow;
use std::sync::atomic::{AtomicBool, Ordering};

/// An object's place in the copy.
type ObjectNo = u32;

#[derive(Debug, PartialEq)]
pub(crate) enum Stopped {
    TooLarge,
    Abandoned,
}

/// The answer of a search.
pub(crate) struct Found<'a> {
    /// The centre of a query with one answer, if it has a centre or its focal object is known.
    pub center: Option<Point>,
    /// The members in their final order. In an `each` query, each comes with its focal object.
    pub pairs: Vec<(Option<&'a ObjectState>, &'a ObjectState)>,
}

/// Fails if the answer has more than `limit` members.
pub(crate) fn search_copy<'a>(
    space: Space,
    objects: &'a [ObjectState],
    query: &CompiledQuery,
    limit: usize,
    is_abandoned: &AtomicBool,
) -> Result<Found<'a>, Stopped> {
    let is_wanted = |object: &ObjectState| object.matches(query.filter());
    let mut found = if let Some(shape) = query.fence() {
        // One look at each object costs less than an index of them.
        let members = objects.iter().filter(|object| shape.holds(object.at) && is_wanted(object));
        Found { center: query.center(space), pairs: members.map(|member| (None, member)).collect() }
    } else {
        let index = ObjectIndex::new(space, objects.into(), is_wanted);
        if limit < usize::MAX {
            index.size(query, limit, is_abandoned)?;
        }
        let object = |no: ObjectNo| &objects[no as usize];
        let pairs = index.answer(query, is_abandoned)?.into_iter();
        let pairs = pairs.map(|(focal, member)| (focal.map(object), object(member))).collect();
        Found { center: index.sole_center(query), pairs }
    };
    if found.pairs.len() > limit {
        return Err(Stopped::TooLarge);
    }
    sort_answer(query, &mut found.pairs, |(focal, member)| (focal.map(|focal| &focal.id), &member.id));
    Ok(found)
}

pub(crate) struct ObjectIndex<'a> {
    space: Space,
    objects: Cow<'a, [ObjectState]>,
    tree: RTree<GeomWithData<[f64; 2], ObjectNo>>,
}

/// The centre of one answer, and the focal object if there is one.
type Center = (Point, Option<ObjectNo>);

fn tree_point(at: Point) -> [f64; 2] {
    envelope(&Rect::at(at)).lower()
}

impl<'a> ObjectIndex<'a> {
    /// Indexes the objects for which `is_wanted` holds. Only those can be members, but any can be a focal object.
    pub fn new(
        space: Space,
        objects: Cow<'a, [ObjectState]>,
        is_wanted: impl Fn(&ObjectState) -> bool,
    ) -> ObjectIndex<'a> {
        let wanted = objects.iter().zip(0..).filter(|(object, _)| is_wanted(object));
        let entries = wanted.map(|(object, no)| GeomWithData::new(tree_point(object.at), no)).collect();
        ObjectIndex { space, objects, tree: RTree::bulk_load(entries) }
    }

    pub fn len(&self) -> usize {
        self.objects.len()
    }

    /// The members of one range answer. If it has a focal object, any object stands in for that.
    pub fn typical_size(&self, query: &CompiledQuery) -> usize {
        let any = self.objects.get(query.hash as usize % self.len().max(1));
        self.members(query, (any.map_or(Point::NOWHERE, |object| object.at), None), f64::INFINITY).count()
    }

    /// The number of members. It fails if that is more than `limit`.
    pub fn size(&self, query: &CompiledQuery, limit: usize, is_abandoned: &AtomicBool) -> Result<usize, Stopped> {
        let mut room = limit;
        for center in self.centers(query) {
            if is_abandoned.load(Ordering::Relaxed) {
                return Err(Stopped::Abandoned);
            }
            let most = if let Form::Nearest { k, .. } = query.form { k } else { usize::MAX };
            let count = self.members(query, center, f64::INFINITY).take(most.min(room.saturating_add(1))).count();
            room = room.checked_sub(count).ok_or(Stopped::TooLarge)?;
        }
        Ok(limit - room)
    }

    /// Gives each focal object of an `each` query with each of its members; a nearest list comes in its order.
    fn answer(
        &self,
        query: &CompiledQuery,
        is_abandoned: &AtomicBool,
    ) -> Result<Vec<(Option<ObjectNo>, ObjectNo)>, Stopped> {
        let mut pairs = Vec::new();
        for center @ (_, focal) in self.centers(query) {
            if is_abandoned.load(Ordering::Relaxed) {
                return Err(Stopped::Abandoned);
            }
            let focal = focal.filter(|_| query.options().each.is_some());
            match query.form {
                Form::Nearest { k, .. } => {
                    pairs.extend(self.nearest(query, center, k).into_iter().map(|member| (focal, member)))
                }
                _ => pairs.extend(self.members(query, center, f64::INFINITY).map(|member| (focal, member))),
            }
        }
        Ok(pairs)
    }

    fn sole_center(&self, query: &CompiledQuery) -> Option<Point> {
        match query.focus() {
            Focus::Fixed => query.center(self.space),
            Focus::Object(id) => self.objects.iter().find(|object| object.id == *id).map(|object| object.at),
            Focus::Each(_) => None,
        }
    }

    fn centers(&self, query: &CompiledQuery) -> Vec<Center> {
        let is_focal = |object: &ObjectState| match query.focus() {
            Focus::Object(id) => object.id == *id,
            Focus::Each(filter) => object.matches(filter),
            Focus::Fixed => false,
        };
        if query.focus() == Focus::Fixed {
            return vec![(query.center(self.space).unwrap_or(Point::NOWHERE), None)];
        }
        self.objects
            .iter()
            .zip(0..)
            .filter(|(object, _)| is_focal(object))
            .map(|(object, no)| (object.at, Some(no)))
            .collect()
    }

    fn counts(&self, query: &CompiledQuery, focal: Option<ObjectNo>, no: ObjectNo) -> bool {
        Some(no) != focal && self.objects[no as usize].matches(query.filter())
    }

    /// The objects of a range answer. For a nearest one, those within its radius and within the measure `reach`.
    fn members(&self, query: &CompiledQuery, (center, focal): Center, reach: f64) -> impl Iterator<Item = ObjectNo> {
        let shape = match &query.form {
            Form::Fence(shape) => shape.clone(),
            Form::Circle { radius, .. } => Shape::Disc(Disc::new(self.space, center, *radius, 0.0)),
            Form::Nearest { radius, .. } => {
                Shape::Disc(Disc::reaching(self.space, center, self.space.measure_of(*radius).min(reach)))
            }
        };
        let candidates = self.tree.locate_in_envelope(envelope(&shape.bounds())).map(|entry| entry.data);
        candidates.filter(move |&no| shape.holds(self.objects[no as usize].at) && self.counts(query, focal, no))
    }

    fn nearest(&self, query: &CompiledQuery, center @ (at, focal): Center, k: usize) -> Vec<ObjectNo> {
        let measure = |no: ObjectNo| self.space.measure(at, self.objects[no as usize].at);
        // The tree goes by plain coordinates, which is not the order on the globe. But any k objects bound the list.
        let close = self.tree.nearest_neighbor_iter(tree_point(at)).map(|entry| entry.data);
        let bounds: Vec<f64> = close.filter(|&no| self.counts(query, focal, no)).take(k).map(measure).collect();
        let reach = if bounds.len() < k { f64::INFINITY } else { bounds.into_iter().fold(0.0, f64::max) };
        let mut found: Vec<(f64, ObjectNo)> = self.members(query, center, reach).map(|no| (measure(no), no)).collect();
        let id = |no: ObjectNo| &self.objects[no as usize].id;
        let order = |a: &(f64, ObjectNo), b: &(f64, ObjectNo)| a.0.total_cmp(&b.0).then_with(|| id(a.1).cmp(id(b.1)));
        if found.len() > k {
            found.select_nth_unstable_by(k, order);
            found.truncate(k);
        }
        found.sort_unstable_by(order);
        found.into_iter().map(|(_, no)| no).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Attrs, Query, Time};

    /// Every pair is tested, and every list is sorted whole.
    fn brute_force(space: Space, objects: &[ObjectState], query: &CompiledQuery) -> Vec<(Option<ObjectNo>, ObjectNo)> {
        let definition = query.definition();
        let mut pairs = Vec::new();
        for (at, focal) in ObjectIndex::new(space, objects.into(), |_| false).centers(query) {
            let mut members: Vec<(f64, &ObjectState, ObjectNo)> = Vec::new();
            for (object, no) in
                objects.iter().zip(0..).filter(|(object, no)| Some(*no) != focal && object.matches(query.filter()))
            {
                let measure = space.measure(at, object.at);
                let is_near = || measure <= space.measure_of(definition.radius.unwrap_or(f64::INFINITY));
                if query.fence().map_or_else(is_near, |shape| shape.holds(object.at)) {
                    members.push((measure, object, no));
                }
            }
            members.sort_by(|a, b| a.0.total_cmp(&b.0).then(a.1.id.cmp(&b.1.id)));
            members.truncate(definition.k.map_or(usize::MAX, |k| k as usize));
            pairs.extend(members.into_iter().map(|(.., no)| (focal.filter(|_| definition.each.is_some()), no)));
        }
        pairs
    }

    #[test]
    fn agrees_with_brute_force_and_knows_the_size_exactly() {
        let going_on = AtomicBool::new(false);
        let mut members = 0;
        for seed in 0..120 {
            let rng = &mut fastrand::Rng::with_seed(seed);
            // On the globe they lie around the antimeridian, close to the pole.
            let (space, [x, y], unit) =
                if seed % 2 == 0 { (Space::Plane, [0.0, 0.0], 1.0) } else { (Space::Geo, [180.0, 84.0], 50_000.0) };
            let object = |no: u32| {
                let at = space.position(x + f64::from(rng.i32(-6..=6)), y + f64::from(rng.i32(-6..=6))).unwrap();
                let attrs = Attrs::from_changes(&[("free".into(), Some(rng.bool().into()))]);
                ObjectState { attrs, ..ObjectState::reported(no.to_string().into(), at, Time::NONE) }
            };
            let objects: Vec<ObjectState> = (0..60).map(object).collect();
            let filter = |rng: &mut fastrand::Rng| if rng.bool() { "{}" } else { r#"{"free":true}"# }.parse().unwrap();
            let around = [Query::around([x, y]), Query::follow("7"), Query::each(filter(rng))][rng.usize(..3)].clone();
            let (radius, k) = (f64::from(rng.u8(..6)) * unit, rng.u32(1..70));
            let forms = [
                around.clone().radius(radius),
                around.clone().nearest(k),
                around.radius(radius).nearest(k),
                Query::rect([x - 3.0, y], [x + 2.0, y + 4.0]),
            ];
            let query =
                CompiledQuery::new("q".into(), forms[rng.usize(..4)].clone().matching(filter(rng)), space).unwrap();

            let index = ObjectIndex::new(space, objects[..].into(), |_| true);
            let (mut found, mut wanted) =
                (index.answer(&query, &going_on).unwrap(), brute_force(space, &objects, &query));
            if query.options().k.is_none() {
                found.sort_unstable();
                wanted.sort_unstable();
            }
            assert_eq!(found, wanted, "seed {seed}");
            assert_eq!(index.size(&query, wanted.len(), &going_on), Ok(wanted.len()));
            if !wanted.is_empty() {
                assert_eq!(index.size(&query, wanted.len() - 1, &going_on), Err(Stopped::TooLarge));
                assert_eq!(index.answer(&query, &AtomicBool::new(true)), Err(Stopped::Abandoned));
            }
            members += wanted.len();
        }
        assert!(members > 5_000, "{members}");
    }
}
