//! Shapes as GIS programs keep them: in well-known text and binary, and in any coordinate reference system.

mod crs;
mod datums;
mod edges;
mod projjson;
mod well_known;

pub(crate) use crs::{Converter, Crs};
pub(crate) use well_known::{Located, is_shape_text, keyword, read_shape_text, read_wkb};
