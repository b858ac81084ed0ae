//! The objects of a shard that are nearest to a point.

use super::lists::ClippedShape;
use super::{ListedObject, NodeNo, ShardIndex};
use crate::geometry::{Disc, Level, Point, Shape, Space};
use crate::model::Id;
use crate::schemes::dis::cells::Layer;
use crate::schemes::dis::messages::{CandidateCircle, CircleBound};
use smallvec::SmallVec;

/// An object with its measure from some centre.
#[derive(Clone, Debug)]
pub(in crate::schemes::dis) struct Neighbour {
    pub measure: f64,
    pub id: Id,
    pub at: Point,
}

impl Neighbour {
    /// The order of a nearest list.
    #[inline]
    pub fn order(&self, other: &Neighbour) -> std::cmp::Ordering {
        self.measure.total_cmp(&other.measure).then_with(|| self.id.cmp(&other.id))
    }
}

/// What a search of the cells has come across.
#[derive(Default)]
pub(in crate::schemes::dis) struct Neighbourhood {
    pub found: Vec<Neighbour>,
    /// All leaves that reach within the search's bound, and some others.
    pub leaves: Vec<NodeNo>,
}

struct Search<'a> {
    index: &'a ShardIndex,
    space: Space,
    circle: &'a CandidateCircle,
    count: usize,
    /// All that may still be among the `count + 1` nearest lie in here. The extra one reveals a tie.
    shape: Shape,
    found: &'a mut Vec<Neighbour>,
    leaves: &'a mut Vec<NodeNo>,
}

impl ShardIndex {
    /// Fills `found` with the `count` nearest objects in a circle that has no tie, and gives the bound
    /// within which they are all that there is.
    pub fn nearest(
        &self,
        space: Space,
        layers: &[Layer],
        circle: &CandidateCircle,
        count: usize,
        Neighbourhood { found, leaves }: &mut Neighbourhood,
    ) -> CircleBound {
        let limit = circle.bound.measure;
        let side = layers.first().map_or(f64::INFINITY, |&layer| self.layout.grid(layer).cell_side());
        let mut reach = space
            .distance(Point::new(0.0, 0.0), Point::new(0.0, if space == Space::Geo { side.min(90.0) } else { side }));
        loop {
            let disc = |measure| Disc::reaching(space, circle.center, measure);
            let mut measure = space.measure_of(reach).min(limit);
            let cell_range = |&layer: &Layer| self.layout.grid(layer).cell_range(layer, &disc(measure).bounds());
            if measure < limit && layers.iter().filter_map(cell_range).all(|cell_range| self.cells.is_vast(&cell_range))
            {
                measure = limit;
            }
            found.clear();
            leaves.clear();
            let shape = Shape::Disc(disc(measure));
            let mut roots = SmallVec::new();
            self.roots_in(layers, &shape.bounds(), |root| roots.push((0.0, root)));
            let mut search = Search { index: self, space, circle, count, shape, found, leaves };
            search.visit(roots);
            if let Some(bound) = search.finish() {
                return bound;
            } else if measure == limit {
                return circle.bound.clone();
            }
            reach *= 4.0;
        }
    }
}

impl Search<'_> {
    /// Visits nodes nearest first, so that the shape soon shrinks and rules the others out.
    fn visit(&mut self, mut nodes: SmallVec<[(f64, NodeNo); 4]>) {
        let forest = &self.index.forest;
        for (gap, node) in &mut nodes {
            let (dx, dy) = forest.nodes[*node as usize].bounds.least_offsets(self.circle.center);
            *gap = dx * dx + dy * dy;
        }
        nodes.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
        for (_, number) in nodes {
            let node = &forest.nodes[number as usize];
            match ClippedShape::Within(&self.shape).at(&node.bounds) {
                ClippedShape::Nothing => {}
                _ if !forest.is_leaf(number) => self.visit(forest.children(number).map(|child| (0.0, child)).collect()),
                region => {
                    self.leaves.push(number);
                    let (CandidateCircle { center, query, except, .. }, before) = (self.circle, self.found.len());
                    let mut keep = |ListedObject { id, at, attrs }: ListedObject, _: [Level; 2]| {
                        if id != except && query.filter().matches(attrs) {
                            self.found.push(Neighbour { measure: self.space.measure(*center, at), id: id.clone(), at });
                        }
                    };
                    node.objects.compare(forest.policy.kernels, ClippedShape::Nothing, region, &mut keep);
                    if self.found.len() > self.count && (before <= self.count || self.found.len() > self.count * 3 / 2)
                    {
                        self.tighten();
                    }
                }
            }
        }
    }

    fn tighten(&mut self) {
        let furthest = self.found.select_nth_unstable_by(self.count, Neighbour::order).1.measure;
        self.found.truncate(self.count + 1);
        self.shape = Shape::Disc(Disc::reaching(self.space, self.circle.center, furthest));
    }

    /// The bound of the nearest `count`, if more were found.
    fn finish(self) -> Option<CircleBound> {
        self.found.get(self.count)?;
        let (nearest, next, _) = self.found.select_nth_unstable_by(self.count, Neighbour::order);
        let last = nearest.iter().max_by(|a, b| a.order(b))?;
        let bound = if last.measure == next.measure {
            CircleBound { measure: last.measure, last: Some(last.id.clone()) }
        } else {
            CircleBound { measure: next.measure.next_down(), last: None }
        };
        self.found.truncate(self.count);
        Some(bound)
    }
}
