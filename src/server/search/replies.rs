//! What reads give, in the form that sockets and HTTP share.

use crate::dssp::ObjectState;
use crate::geometry::{Point, Space};
use crate::model::{CompiledQuery, Id};
use crate::reads::{QueryAnswers, sort_pairs};
use serde::{Serialize, Serializer, ser::SerializeMap};
use std::collections::BTreeMap;

/// Sorting and writing this many members takes a few milliseconds.
pub(crate) const LARGE_ANSWER: usize = 20_000;

/// Runs something that takes time by the size of an answer. If that is large, this thread's other tasks move away.
pub(crate) fn for_answer_of<T>(size: usize, work: impl FnOnce() -> T) -> T {
    if size > LARGE_ANSWER { tokio::task::block_in_place(work) } else { work() }
}

/// An object's last report and its attributes.
pub(crate) struct ObjectDetails {
    pub space: Space,
    pub object: ObjectState,
    pub distance: Option<f64>,
    /// For a look-up: the `seq`, and the queries that the object is in as of that.
    pub standing: Option<(u64, Vec<Id>)>,
}

impl ObjectDetails {
    pub fn new(space: Space, object: ObjectState, center: Option<Point>) -> ObjectDetails {
        let distance = center.map(|center| space.distance(center, object.at));
        ObjectDetails { space, object, distance, standing: None }
    }
}

impl Serialize for ObjectDetails {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let (ObjectState { id, at, attrs, .. }, t) = (&self.object, self.object.last_report());
        let optional = [t.is_some(), self.distance.is_some(), self.standing.is_some(), self.standing.is_some()];
        let mut map = serializer.serialize_map(Some(4 + optional.iter().filter(|is_there| **is_there).count()))?;
        let [x, y] = self.space.axes();
        map.serialize_entry("id", id)?;
        map.serialize_entry(x, &at.x)?;
        map.serialize_entry(y, &at.y)?;
        if let Some(t) = t {
            map.serialize_entry("t", &t)?;
        }
        map.serialize_entry("attrs", &attrs.as_map())?;
        if let Some(distance) = self.distance {
            map.serialize_entry("distance", &distance)?;
        }
        if let Some((seq, queries)) = &self.standing {
            map.serialize_entry("queries", queries)?;
            map.serialize_entry("seq", seq)?;
        }
        map.end()
    }
}

/// A copy of a query's answers, so that nothing has to stay locked while they are sorted: each focal with each of its
/// members.
pub(super) fn pairs_of(answers: Option<QueryAnswers>) -> Vec<(Id, Id)> {
    let pairs = answers.into_iter().flat_map(QueryAnswers::iter);
    pairs.map(|(focal, object)| (focal.clone(), object.clone())).collect()
}

/// The answer of a search or of a standing query.
#[derive(Serialize)]
pub(crate) struct QueryResult {
    pub seq: u64,
    /// For an `each` query, those that are in any of its answers.
    pub objects: Vec<Id>,
    /// For an `each` query, by focal object.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub answers: Option<BTreeMap<Id, Vec<Id>>>,
    /// One for each of `objects`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub details: Option<Vec<ObjectDetails>>,
}

impl QueryResult {
    /// The pairs of a nearest list must come in its order.
    pub(super) fn of_pairs(seq: u64, query: &CompiledQuery, mut pairs: Vec<(Id, Id)>) -> QueryResult {
        sort_pairs(query, &mut pairs);
        let mut objects: Vec<Id> = pairs.iter().map(|(_, object)| object.clone()).collect();
        if query.options().each.is_none() {
            return QueryResult { seq, objects, answers: None, details: None };
        }
        objects.sort_unstable();
        objects.dedup();
        let mut by_focal = BTreeMap::<Id, Vec<Id>>::new();
        for (focal, object) in pairs {
            by_focal.entry(focal).or_default().push(object);
        }
        QueryResult { seq, objects, answers: Some(by_focal), details: None }
    }

    /// Adds the details of its objects, which are found among `known`. False if one of them is not there.
    pub(super) fn add_details(&mut self, space: Space, center: Option<Point>, known: &[ObjectState]) -> bool {
        let by_id: hashbrown::HashMap<&Id, &ObjectState> = known.iter().map(|object| (&object.id, object)).collect();
        let found = self.objects.iter().filter_map(|id| by_id.get(id));
        let details: Vec<_> = found.map(|&object| ObjectDetails::new(space, object.clone(), center)).collect();
        self.details.insert(details).len() == self.objects.len()
    }

    /// About how many ids it takes to write it.
    pub fn size(&self) -> usize {
        let listed: usize = self.answers.iter().flat_map(BTreeMap::values).map(Vec::len).sum();
        listed + self.objects.len() * if self.details.is_some() { 8 } else { 1 }
    }
}

#[derive(Serialize)]
pub(crate) struct ObjectPage {
    pub seq: u64,
    pub details: Vec<ObjectDetails>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub next: Option<Id>,
}
