//! An R-tree of the queries' bounding boxes.

use crate::dssp::{QueryChange, QueryNo};
use crate::geometry::{Point, Rect, Shape, Space, envelope};
use hashbrown::HashMap;
use rstar::RTree;
use rstar::primitives::{GeomWithData, Rectangle};

type Entry = GeomWithData<Rectangle<[f64; 2]>, QueryNo>;

pub(in crate::schemes) struct Fences {
    space: Space,
    tree: RTree<Entry>,
    shapes: HashMap<QueryNo, Shape>,
}

impl Fences {
    pub fn new(space: Space) -> Fences {
        Fences { space, tree: RTree::new(), shapes: HashMap::new() }
    }

    /// The fences that are new or replaced, each found both where it is and where it was.
    pub fn of_changes(space: Space, changes: &[QueryChange]) -> Fences {
        let (mut changed, mut entries) = (Fences::new(space), Vec::new());
        for change @ QueryChange { no, old, .. } in changes {
            let Some(shape) = change.new_fence() else { continue };
            let (now, before) =
                (shape.bounds(), old.as_ref().and_then(|old| old.fence()).map_or(Rect::EMPTY, Shape::bounds));
            let boxes = if now.intersects(&before) { [now.union(&before), Rect::EMPTY] } else { [now, before] };
            entries.extend(boxes.iter().filter(|rect| !rect.is_empty()).map(|rect| changed.entry(*no, rect)));
            changed.shapes.insert(*no, shape.clone());
        }
        Fences { tree: RTree::bulk_load(entries), ..changed }
    }

    fn entry(&self, no: QueryNo, bounds: &Rect) -> Entry {
        Entry::new(Rectangle::from_aabb(envelope(&bounds.clipped(&self.space.world()))), no)
    }

    pub fn apply(&mut self, change: &QueryChange) {
        self.set(change.no, change.new_fence().cloned());
    }

    pub fn set(&mut self, no: QueryNo, shape: Option<Shape>) {
        if let Some(old) = self.shapes.remove(&no) {
            self.tree.remove(&self.entry(no, &old.bounds()));
        }
        if let Some(shape) = shape {
            self.tree.insert(self.entry(no, &shape.bounds()));
            self.shapes.insert(no, shape);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.shapes.is_empty()
    }

    pub fn get(&self, no: QueryNo) -> Option<&Shape> {
        self.shapes.get(&no)
    }

    pub fn shapes(&self) -> impl Iterator<Item = &Shape> {
        self.shapes.values()
    }

    pub fn near(&self, rect: &Rect) -> impl Iterator<Item = (QueryNo, &Shape)> + use<'_> {
        self.tree.locate_in_envelope_intersecting(envelope(rect)).map(|entry| (entry.data, &self.shapes[&entry.data]))
    }

    pub fn holding(&self, at: Point) -> impl Iterator<Item = QueryNo> {
        self.near(&Rect::at(at)).filter(move |(_, shape)| shape.holds(at)).map(|(no, _)| no)
    }

    /// The fences, nearest box first, each with its offset from `at` in plain coordinates.
    pub fn outwards(&self, at: Point) -> impl Iterator<Item = (f64, QueryNo, &Shape)> {
        let entries = self.tree.nearest_neighbor_iter_with_distance_2(envelope(&Rect::at(at)).lower());
        entries.map(|(entry, square)| (square.sqrt(), entry.data, &self.shapes[&entry.data]))
    }

    /// How far `at` is from every boundary but those that are skipped, up to `limit`.
    pub fn clearance(&self, at: Point, limit: f64, skips: impl Fn(QueryNo) -> bool) -> f64 {
        let mut clearance = limit.min(self.space.distance_to_antimeridian(at));
        for (offset, no, shape) in self.outwards(at) {
            if self.space.least_distance_of_offset(at, offset) >= clearance {
                break;
            }
            if !skips(no) {
                clearance = shape.clearance(self.space, at, clearance);
            }
        }
        clearance
    }
}
