//! The server's location information table: for each cell, how far it is from the nearest boundary.

use super::coding::MAX_VALUE;
use super::device_table::{Cell, bounds_of, cell_of};
use crate::geometry::{Cover, Rect, Shape, Space};
use crate::schemes::station::Fences;

/// It spans the queries. Beyond them the distances follow from those at its edge.
pub(super) struct DistanceGrid {
    pub origin: [f64; 2],
    pub cell_size: [f64; 2],
    /// A cell's side, as a distance.
    pub cell_length: f64,
    counts: [i32; 2],
    /// Chessboard distances, row by row; 0 in a border cell.
    distances: Vec<u8>,
}

impl DistanceGrid {
    /// At most `side` cells each way, none shorter than `least_length`.
    pub fn new(space: Space, fences: &Fences, side: u16, least_length: f64) -> DistanceGrid {
        let world = space.world().clipped(&Rect::new(-1e152, -1e152, 1e152, 1e152));
        let extent = fences.shapes().fold(Rect::EMPTY, |all, shape| all.union(&shape.bounds())).clipped(&world);
        let Rect { min, max } = if extent.is_empty() { Rect::new(0.0, 0.0, 0.0, 0.0) } else { extent };
        let squeeze = if space == Space::Geo { min.y.midpoint(max.y).to_radians().cos().max(0.05) } else { 1.0 };
        let finest = (least_length / space.unit()).max(1e-9 * (min.x.abs() + min.y.abs()).max(1e-100));
        let height = (((max.x - min.x) * squeeze).max(max.y - min.y) / f64::from(side)).max(finest);
        let cell_size = [height / squeeze, height];
        let origin = [min.x - 1.5 * cell_size[0], min.y - 1.5 * cell_size[1]];
        let counts = cell_of(origin, cell_size, max).map(|last| last + 2);
        let distances = vec![MAX_VALUE; (counts[0] * counts[1]) as usize];
        let mut grid = DistanceGrid { origin, cell_size, cell_length: height * space.unit(), counts, distances };
        for shape in fences.shapes() {
            let Rect { min, max } = shape.bounds();
            let corners = [(min, -1), (max, 1)]
                .map(|(corner, pad)| grid.clamp(cell_of(origin, cell_size, corner).map(|index| index + pad)));
            grid.mark_borders(shape, corners);
        }
        grid.spread();
        grid
    }

    fn clamp(&self, cell: Cell) -> Cell {
        [0, 1].map(|axis| cell[axis].clamp(0, self.counts[axis] - 1))
    }

    fn index(&self, [x, y]: Cell) -> usize {
        (y * self.counts[0] + x) as usize
    }

    fn mark_borders(&mut self, shape: &Shape, [first, last]: [Cell; 2]) {
        if shape.cover_closely(&bounds_of(self.origin, self.cell_size, [first, last])) != Cover::Partial {
            return;
        }
        if first == last {
            let index = self.index(first);
            self.distances[index] = 0;
            return;
        }
        let (axis, mut low_last, mut high_first) = (usize::from(last[1] - first[1] > last[0] - first[0]), last, first);
        low_last[axis] = first[axis] + (last[axis] - first[axis]) / 2;
        high_first[axis] = low_last[axis] + 1;
        self.mark_borders(shape, [first, low_last]);
        self.mark_borders(shape, [high_first, last]);
    }

    /// The two passes of a distance transform. The second is the first, on the table turned half round.
    fn spread(&mut self) {
        let width = self.counts[0] as usize;
        for _ in 0..2 {
            let mut above: &[u8] = &[];
            for row in self.distances.chunks_mut(width) {
                let mut left = MAX_VALUE;
                for (x, distance) in row.iter_mut().enumerate() {
                    let nearest = above.iter().take(x + 2).skip(x.saturating_sub(1)).fold(left, |a, &b| a.min(b));
                    *distance = (*distance).min(nearest + 1);
                    left = *distance;
                }
                above = row;
            }
            self.distances.reverse();
        }
    }

    /// Outside the table, a lower bound.
    #[inline]
    pub fn distance(&self, cell: Cell) -> u8 {
        let inner = self.clamp(cell);
        let beyond = cell[0].abs_diff(inner[0]).max(cell[1].abs_diff(inner[1]));
        self.distances[self.index(inner)].max(beyond.min(MAX_VALUE.into()) as u8)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::geometry::{Disc, Point};

    #[test]
    fn distances_are_those_of_a_search() {
        let (mut rng, mut fences) = (fastrand::Rng::with_seed(4), Fences::new(Space::Plane));
        for no in 0..6 {
            let center = Point::new(rng.f64() * 100.0, rng.f64() * 60.0);
            fences.set(no, Some(Shape::Disc(Disc::new(Space::Plane, center, rng.f64() * 15.0, 0.0))));
        }
        let grid = DistanceGrid::new(Space::Plane, &fences, 40, 0.0);
        let cells: Vec<Cell> = (0..grid.counts[0]).flat_map(|x| (0..grid.counts[1]).map(move |y| [x, y])).collect();
        let is_border = |cell: &&Cell| {
            fences
                .shapes()
                .any(|shape| shape.cover(&bounds_of(grid.origin, grid.cell_size, [**cell; 2])) == Cover::Partial)
        };
        let borders: Vec<&Cell> = cells.iter().filter(is_border).collect();
        for cell in &cells {
            let nearest =
                borders.iter().map(|border| border[0].abs_diff(cell[0]).max(border[1].abs_diff(cell[1]))).min();
            assert_eq!(Some(u32::from(grid.distance(*cell))), nearest);
        }
    }
}
