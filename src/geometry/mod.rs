//! Spaces, shapes and the vector kernels that test them.
//!
//! [`Shape::level`] is the one definition of "inside". Every shortcut here (bounds, covers, sieves,
//! rasters) may only decide what that function would, because cells emit signed changes that must add up.

mod area;
mod clearance;
mod disc;
mod kernels;
mod plane;
mod polygon;
mod rim;
mod shape;
mod space;
#[cfg(test)]
mod tests;
mod tiles;

pub(crate) use area::{Area, Piece, envelope};
pub(crate) use disc::Disc;
pub(crate) use kernels::{BoxLanes, Kernels, LANES, PointLanes, Sieve, Sifted, prefetch, prefetch_all};
pub(crate) use plane::{Point, Rect};
pub(crate) use polygon::Polygon;
pub(crate) use shape::{Cover, Level, Shape};
pub use space::Space;
