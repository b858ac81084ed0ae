//! How a set of strokes is divided in two, so that the hulls of the parts are small.

use super::Point;
use super::hull::{Hull, Stroke, dot};
use fastrand::Rng;

/// A stroke while a tree is built.
#[derive(Clone, Copy)]
pub(super) struct Entry {
    pub stroke: Stroke,
    pub id: u32,
    /// Its place in the order that was last tried.
    pub key: f64,
}

/// An order of strokes, and where to cut it.
#[derive(Clone, Copy)]
enum Split {
    /// At the median of their middles along an axis, which suits short strokes.
    Axis(Point),
    /// By the side of one stroke's line that their middles are on, which parts long strokes that do not cross.
    Line { normal: Point, offset: f64 },
    /// At the median of their directions, which parts long strokes that do.
    Direction,
}

impl Split {
    /// Puts the first part before the second and gives its length. Each gets a quarter or more, which bounds the depth.
    fn apply(self, entries: &mut [Entry]) -> usize {
        for entry in entries.iter_mut() {
            entry.key = match self {
                Split::Axis(normal) | Split::Line { normal, .. } => dot(normal, entry.stroke.middle()),
                Split::Direction => entry.stroke.direction().y / entry.stroke.direction().x,
            };
        }
        let mut count = entries.len() / 2;
        if let Split::Line { offset, .. } = self {
            let least = entries.len().div_ceil(4);
            count = entries.iter().filter(|entry| entry.key < offset).count().clamp(least, entries.len() - least);
        }
        entries.select_nth_unstable_by(count, |a, b| a.key.total_cmp(&b.key));
        count
    }
}

pub(super) fn hull_of(entries: &[Entry]) -> Hull {
    Hull::around(entries.iter().map(|entry| &entry.stroke))
}

/// Tries several splits on a sample, applies the best, and gives the length of the first part.
pub(super) fn split(entries: &mut [Entry], rng: &mut Rng) -> usize {
    let count = (4 + entries.len().isqrt()).min(128);
    let stride = entries.len() / count;
    let mut sample: Vec<Entry> = (0..count).map(|index| entries[index * stride + rng.usize(..stride)]).collect();
    let mut splits = vec![Split::Axis(Point::new(1.0, 0.0)), Split::Axis(Point::new(0.0, 1.0)), Split::Direction];
    for _ in 0..count.ilog2() {
        let stroke = sample[rng.usize(..count)].stroke;
        splits.push(Split::Line { normal: stroke.normal(), offset: dot(stroke.normal(), stroke.middle()) });
    }
    let (mut best, mut least) = (splits[0], f64::INFINITY);
    for split in splits {
        let first = split.apply(&mut sample);
        let cost = [&sample[..first], &sample[first..]].map(|part| part.len() as f64 * hull_of(part).size());
        if cost[0] + cost[1] < least {
            (best, least) = (split, cost[0] + cost[1]);
        }
    }
    best.apply(entries)
}
