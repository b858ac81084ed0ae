//! Collects the shapes of a fence file of any kind, and makes queries of them.

use crate::geometry::Space;
use crate::model::{Block, Id, Query, RecordRules, Rings, Time};
use hashbrown::HashMap;

/// All shapes that share an id. They become one query.
struct Fence {
    id: Id,
    /// Where the first of them stands in the file, for messages.
    origin: String,
    shapes: Vec<Query>,
}

pub(super) struct FenceSet<'a> {
    /// The property or column that `--query-id` names.
    pub id_property: Option<&'a str>,
    pub space: Space,
    /// How many features or rows have been added.
    features: usize,
    fences: Vec<Fence>,
    index_by_id: HashMap<Id, usize>,
    /// The numbers of the features that had no usable shape.
    skipped: Vec<usize>,
    errors: Vec<String>,
}

impl<'a> FenceSet<'a> {
    pub fn new(id_property: Option<&'a str>, space: Space) -> FenceSet<'a> {
        let (fences, index_by_id, skipped, errors) = Default::default();
        FenceSet { id_property, space, features: 0, fences, index_by_id, skipped, errors }
    }

    /// The number from 1 of the feature that is added next. It is the id of one that has no other.
    pub fn next_number(&self) -> usize {
        self.features + 1
    }

    /// Adds a feature or a row: its id and shapes, or what is wrong with it.
    pub fn add(&mut self, origin: String, feature: Result<(Id, Vec<Query>), String>) {
        self.features += 1;
        match feature {
            Err(cause) => self.errors.push(format!("{origin}: {cause}")),
            Ok((_, shapes)) if shapes.is_empty() => self.skipped.push(self.features),
            Ok((id, shapes)) => match self.index_by_id.get(&id) {
                Some(&index) => self.fences[index].shapes.extend(shapes),
                None => {
                    self.index_by_id.insert(id.clone(), self.fences.len());
                    self.fences.push(Fence { id, origin, shapes });
                }
            },
        }
    }

    /// Appends the queries to a block, and gives the warnings and the errors.
    pub fn finish(mut self, rules: &RecordRules, block: &mut Block) -> (Vec<String>, Vec<String>) {
        let mut warnings = Vec::new();
        if let Some(first) = self.skipped.first() {
            let (count, total) = (self.skipped.len(), self.features);
            warnings.push(format!(
                "skipped {count} of {total} features, which are neither areas nor points with a radius; \
                 the first is feature {first}"
            ));
        }
        for Fence { id, origin, shapes } in self.fences {
            match rules.query(id, union_of(shapes)) {
                Ok(query) => {
                    if let Some(warning) = query.warning(self.space) {
                        warnings.push(warning);
                    }
                    block.push_query(query, Time::NONE);
                }
                Err(cause) => self.errors.push(format!("{origin}: {cause}")),
            }
        }
        (warnings, self.errors)
    }
}

fn union_of(mut shapes: Vec<Query>) -> Query {
    if shapes.iter().all(|shape| shape.geometry.is_some()) {
        let polygons = shapes.into_iter().flat_map(|shape| shape.geometry).flatten().collect();
        Query { geometry: Some(polygons), ..Query::default() }
    } else if shapes.len() == 1 {
        shapes.remove(0)
    } else {
        Query::union(shapes)
    }
}

/// A query of some polygons. `None` if they are all empty.
pub(super) fn polygon_query(polygons: Vec<Rings>) -> Option<Query> {
    polygons.iter().any(|rings| !rings.is_empty()).then(|| Query { geometry: Some(polygons), ..Query::default() })
}
