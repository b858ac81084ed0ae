//! `/v1/track`, where phone apps report in their own words.

mod apps;
mod route;

pub(super) use route::track;
