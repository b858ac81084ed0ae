//! Tables of whole tracks: visits, stops, trips and encounters.
//!
//! A [`Job`] takes records in any order and shares them out by object. It then sorts each track and walks it once, and
//! a *fold* turns the track into rows. What relates objects to each other is put in order of time afterwards. Whatever
//! grows with the input lies in pages, which go to a temporary file beyond a budget.
//!
//! Each module below imports only from those after it.

mod html;
mod job;
mod result;

mod folds;

mod collector;
mod reports;
mod sketch;
mod track;
mod zones;

mod days;
mod disk;
mod outcome;
mod progress;
mod request;
mod row;
mod values;

pub(crate) use job::Job;
pub(crate) use outcome::{Error, Finding, Summary};
pub(crate) use progress::{Progress, Stage};
pub(crate) use request::{Kind, MaxGap, Request, Resources, TrackRules, USUAL_STOP_RADIUS};
pub(crate) use result::Table;
