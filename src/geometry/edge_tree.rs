//! Ray casting through a tree of edges, without reading those that the ray crosses far from its start.
//!
//! If a node lies wholly to the right of a point, the ray crosses those of its edges that have just one end above
//! the point. Their number is odd if the number of ends at or below the point is, which is that node's rank of the
//! point. One binary search finds the rank in the root, and a wavelet tree hands it down in constant time.

use super::Point;
use super::hull::Stroke;
use super::hull_tree::HullTree;
use super::segment::cast_ray;

const LEAF_EDGES: usize = 16;

/// For 32 of a node's ends, in the order of y, whether each belongs to its first child.
#[derive(Clone, Copy, Debug)]
struct Word {
    bits: u32,
    /// The bits that are set in the node's earlier words.
    before: u32,
}

/// An edge is known by its first vertex. The vertices stay with the polygon.
#[derive(Debug)]
pub(super) struct EdgeTree {
    hulls: HullTree,
    /// The y of both ends of every edge, in order.
    ys: Vec<f64>,
    words: Vec<Word>,
    /// Where each node's words begin.
    word_starts: Vec<u32>,
}

#[inline]
pub(super) fn edge_at(vertices: &[Point], first: u32) -> [Point; 2] {
    [vertices[first as usize], vertices[first as usize + 1]]
}

impl EdgeTree {
    pub fn new(vertices: &[Point], edges: &[u32]) -> EdgeTree {
        let strokes = edges.iter().map(|&edge| (edge, Stroke::of_edge(edge_at(vertices, edge))));
        let hulls = HullTree::new(strokes, LEAF_EDGES);
        let mut tree = EdgeTree { word_starts: vec![0; hulls.node_count()], hulls, ys: vec![], words: vec![] };
        tree.ys = tree.sort_ends(vertices, 0);
        tree.words.shrink_to_fit();
        tree
    }

    /// A merge sort of the y of the ends below a node, which notes in `words` the child that each came from.
    fn sort_ends(&mut self, vertices: &[Point], node: usize) -> Vec<f64> {
        let edges = self.hulls.ids_below(node);
        let mut ys = Vec::with_capacity(2 * edges.len());
        let Some(children) = self.hulls.children(node) else {
            ys.extend(edges.iter().flat_map(|&edge| edge_at(vertices, edge)).map(|end| end.y));
            ys.sort_unstable_by(f64::total_cmp);
            return ys;
        };
        let [first, second] = children.map(|child| self.sort_ends(vertices, child));
        self.word_starts[node] = self.words.len() as u32;
        let (count, mut taken) = (first.len() + second.len(), 0);
        for start in (0..=count).step_by(32) {
            let mut word = Word { bits: 0, before: taken as u32 };
            for rank in start..count.min(start + 32) {
                let (one, other) = (first.get(taken), second.get(rank - taken));
                let is_first = one.is_some_and(|one| other.is_none_or(|other| one <= other));
                ys.extend(if is_first { one } else { other });
                word.bits |= u32::from(is_first) << (rank - start);
                taken += usize::from(is_first);
            }
            self.words.push(word);
        }
        ys
    }

    pub fn hulls(&self) -> &HullTree {
        &self.hulls
    }

    /// What [`cast_ray`] gives for all the edges.
    pub fn cast_ray(&self, vertices: &[Point], p: Point) -> Option<bool> {
        self.cast_ray_below(vertices, p, 0, self.ys.partition_point(|&y| y <= p.y) as u32)
    }

    fn cast_ray_below(&self, vertices: &[Point], p: Point, node: usize, rank: u32) -> Option<bool> {
        if let Some(is_right) = self.hulls.hull(node).is_right_of(p) {
            return Some(is_right && rank % 2 == 1);
        }
        let Some([first, second]) = self.hulls.children(node) else {
            return cast_ray(self.hulls.ids_below(node).iter().map(|&edge| edge_at(vertices, edge)), p);
        };
        let word = self.words[(self.word_starts[node] + rank / 32) as usize];
        let in_first = word.before + (word.bits & ((1 << (rank % 32)) - 1)).count_ones();
        let is_odd = self.cast_ray_below(vertices, p, first, in_first)?;
        Some(is_odd ^ self.cast_ray_below(vertices, p, second, rank - in_first)?)
    }
}
