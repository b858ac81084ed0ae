//! Gives back the nodes that objects have left.

use super::{BUCKET, Forest, LEAF, NO_PARENT, Node, NodeNo, SHORT_PL};
use crate::geometry::Rect;
use crate::schemes::dis::index::queries::QueryTable;
use std::ops::Range;

impl Forest {
    /// Merges what has thinned out below a node.
    fn prune(&mut self, node: NodeNo, queries: &QueryTable) {
        let (number, quad) = (node as usize, self.quad(node));
        if self.links[number] == BUCKET {
            let mut leaves = self.buckets.remove(&node).unwrap_or_default();
            leaves.retain(|&leaf| !self.prune_away(leaf, queries));
            if leaves.is_empty() {
                self.links[number] = LEAF;
            } else {
                self.buckets.insert(node, leaves);
            }
        } else if !quad.is_empty() {
            for child in quad.clone() {
                self.prune(child, queries);
            }
            let count: usize = quad.clone().map(|child| self.nodes[child as usize].objects.len()).sum();
            let listed =
                |child: NodeNo| self.nodes[child as usize].partial.len() + self.nodes[child as usize].full.len();
            let cheap = count <= self.policy.leaf_objects / 2 && quad.clone().map(listed).sum::<usize>() <= SHORT_PL;
            if (cheap || count == 0) && quad.clone().all(|child| self.is_leaf(child)) {
                self.merge(node, quad, queries);
            }
        }
        let Node { objects, partial, .. } = &mut self.nodes[number];
        objects.trim();
        partial.trim();
    }

    fn merge(&mut self, node: NodeNo, quad: Range<NodeNo>, queries: &QueryTable) {
        self.free_quads.push(quad.start);
        let mut listed = Vec::new();
        for child in quad {
            let Node { mut objects, partial, full, .. } = self.clear(child);
            listed.extend(partial.iter().chain(full));
            while let Some((id, at, attrs)) = objects.pop() {
                self.nodes[node as usize].objects.push(id, at, attrs);
            }
        }
        self.links[node as usize] = LEAF;
        listed.sort_unstable();
        listed.dedup();
        for no in listed {
            self.nodes[node as usize].partial.push(no, &queries.get(no).shape.bounds());
        }
    }

    fn clear(&mut self, node: NodeNo) -> Node {
        std::mem::replace(&mut self.nodes[node as usize], Node::new(Rect::EMPTY, NO_PARENT))
    }

    /// Prunes a root or a VR-tree leaf, and frees it if it is empty. True if so.
    pub fn prune_away(&mut self, node: NodeNo, queries: &QueryTable) -> bool {
        self.prune(node, queries);
        let is_empty = self.is_leaf(node) && self.nodes[node as usize].objects.len() == 0;
        if is_empty {
            self.clear(node);
            self.free.push(node);
        }
        is_empty
    }
}
