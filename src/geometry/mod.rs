//! Spaces, shapes and the vector kernels that test them.
//!
//! [`Shape::level`] is the one definition of "inside". Every shortcut here (bounds, covers, prefilters,
//! rasters) may only decide what that function would, because cells emit signed changes that must add up.

mod area;
mod clearance;
mod containment;
mod corridor;
mod disc;
mod edge_grid;
mod edge_tree;
mod hull;
mod hull_tree;
mod kernels;
mod motion;
mod passage;
mod polygon;
mod prefetch;
mod primitives;
mod segment;
mod shape;
mod space;
mod split;
#[cfg(test)]
mod tests;
mod tiles;

pub(crate) use area::{Area, Piece};
pub(crate) use containment::{Cover, Level};
pub(crate) use corridor::Corridor;
pub(crate) use disc::Disc;
pub(crate) use edge_grid::EdgeGrid;
pub(crate) use kernels::{BoxLanes, Ellipses, Kernels, LANES, PointColumns, PointLanes, Prefilter, PrefilterMasks};
pub(crate) use motion::Motion;
pub(crate) use passage::{Crossing, Passage};
pub(crate) use polygon::Polygon;
pub(crate) use prefetch::{prefetch, prefetch_address, prefetch_all};
pub(crate) use primitives::{Point, Rect, envelope};
pub(crate) use segment::edge_meets_rect;
pub(crate) use shape::Shape;
pub use space::Space;
