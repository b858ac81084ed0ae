//! The loop that people write themselves: one thread, an R-tree of the fences, and each object's last answer.
//!
//! It gets the engine's own ids, shapes and exact tests, so the comparison is of the design alone.

use crate::geometry::{Shape, envelope};
use crate::model::{Block, Id};
use hashbrown::HashMap;
use rstar::RTree;
use rstar::primitives::{GeomWithData, Rectangle};
use std::sync::Arc;

/// The number of events, for fences that come before the reports and stay.
pub(crate) fn count_events(blocks: &[Arc<Block>]) -> u64 {
    let queries = blocks.iter().flat_map(|block| block.queries());
    let shapes: Vec<&Shape> = queries.filter_map(|query| query.fence()).collect();
    let entry =
        |(shape, number): (&&Shape, u32)| GeomWithData::new(Rectangle::from_aabb(envelope(&shape.bounds())), number);
    let tree = RTree::bulk_load(shapes.iter().zip(0..).map(entry).collect());
    let (mut answers, mut inside, mut events) = (HashMap::<&Id, Vec<u32>>::new(), Vec::new(), 0);
    for row in blocks.iter().flat_map(|block| block.rows()).filter(|row| row.at.is_somewhere()) {
        inside.clear();
        let near = tree.locate_in_envelope_intersecting(envelope(&crate::geometry::Rect::at(row.at)));
        inside.extend(near.map(|entry| entry.data).filter(|&number| shapes[number as usize].holds(row.at)));
        let before = answers.entry(&row.id).or_default();
        if *before != inside {
            events += inside.len() + before.len() - 2 * inside.iter().filter(|number| before.contains(number)).count();
            before.clone_from(&inside);
        }
    }
    events as u64
}
