//! The simple schemes that several papers compare themselves with.

mod periodic;
mod safe_region;

pub(super) use periodic::PERIODIC;
pub(super) use safe_region::SAFE_REGION;
