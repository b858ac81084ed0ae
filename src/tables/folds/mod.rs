//! What each table makes of a track.

mod encounters;
mod legs;
mod replay;
mod samples;
mod stops;
mod visits;

pub(super) use encounters::find_encounters;
pub(super) use legs::LegFold;
pub(super) use replay::replay;
pub(super) use samples::SampleFold;
pub(super) use stops::{StopFold, TripFold};
pub(super) use visits::VisitFold;
