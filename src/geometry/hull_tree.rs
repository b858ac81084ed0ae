//! A bounding volume hierarchy of [`Hull`]s, over the edges of a polygon or the pieces of an area.

use super::Point;
use super::hull::{Hull, Stroke};
use super::split::{Entry, hull_of, split};
use fastrand::Rng;
use smallvec::SmallVec;
use std::ops::Range;

#[derive(Debug)]
struct Node {
    hull: Hull,
    /// Where the strokes below it are in `ids`.
    ids: Range<u32>,
    /// The first node that is not below it.
    next: u32,
}

#[derive(Debug)]
pub(super) struct HullTree {
    /// Each node comes before its children, so the root is the first.
    nodes: Vec<Node>,
    ids: Vec<u32>,
}

impl HullTree {
    /// There must be at least one stroke. A leaf holds up to `leaf_size` of them, which must be 6 or more.
    pub fn new(strokes: impl Iterator<Item = (u32, Stroke)>, leaf_size: usize) -> HullTree {
        let mut entries: Vec<Entry> = strokes.map(|(id, stroke)| Entry { stroke, id, key: 0.0 }).collect();
        let mut tree = HullTree { nodes: vec![], ids: Vec::with_capacity(entries.len()) };
        // The seed is fixed so that every worker builds the same tree.
        tree.add(&mut entries, leaf_size, &mut Rng::with_seed(0));
        tree.nodes.shrink_to_fit();
        tree
    }

    fn add(&mut self, entries: &mut [Entry], leaf_size: usize, rng: &mut Rng) {
        let (node, start) = (self.nodes.len(), self.ids.len() as u32);
        self.nodes.push(Node { hull: hull_of(entries), ids: start..start + entries.len() as u32, next: 0 });
        if entries.len() <= leaf_size {
            self.ids.extend(entries.iter().map(|entry| entry.id));
        } else {
            let first = split(entries, rng);
            self.add(&mut entries[..first], leaf_size, rng);
            self.add(&mut entries[first..], leaf_size, rng);
        }
        self.nodes[node].next = self.nodes.len() as u32;
    }

    pub fn node_count(&self) -> usize {
        self.nodes.len()
    }

    #[inline]
    pub fn hull(&self, node: usize) -> &Hull {
        &self.nodes[node].hull
    }

    #[inline]
    pub fn children(&self, node: usize) -> Option<[usize; 2]> {
        (self.nodes[node].next as usize > node + 1).then(|| [node + 1, self.nodes[node + 1].next as usize])
    }

    #[inline]
    pub fn ids_below(&self, node: usize) -> &[u32] {
        let ids = &self.nodes[node].ids;
        &self.ids[ids.start as usize..ids.end as usize]
    }

    /// The strokes of every leaf whose hull passes a test, as do all hulls above it.
    #[inline]
    pub fn search(&self, may_meet: impl Fn(&Hull) -> bool) -> impl Iterator<Item = u32> {
        let mut next = 0;
        let leaves = std::iter::from_fn(move || {
            while let Some(node) = self.nodes.get(next) {
                let index = next;
                if !may_meet(&node.hull) {
                    next = node.next as usize;
                    continue;
                }
                next += 1;
                if node.next as usize == next {
                    return Some(self.ids_below(index));
                }
            }
            None
        });
        leaves.flatten().copied()
    }

    /// The least distance from `p` to any stroke, or `limit` if that is less. `nearer` lowers the least distance so
    /// far to that of a stroke. It must not measure with smaller units of x and y than `units`.
    pub fn nearest(&self, p: Point, units: Point, limit: f64, nearer: impl Fn(f64, u32) -> f64) -> f64 {
        let bounded = |node: usize| (node, self.hull(node).least_distance(p, units));
        let (mut least, mut pending) = (limit, SmallVec::<[(usize, f64); 32]>::new());
        pending.push(bounded(0));
        while let Some((node, bound)) = pending.pop() {
            if bound >= least {
                continue;
            }
            if let Some(children) = self.children(node) {
                // The nearer child is searched first, because what it holds often rules out the other.
                let [one, other] = children.map(bounded);
                pending.extend(if one.1 < other.1 { [other, one] } else { [one, other] });
            } else {
                least = self.ids_below(node).iter().copied().fold(least, &nearer);
            }
        }
        least
    }
}
