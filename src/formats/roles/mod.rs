//! Finds what the fields of reports mean, once for each input.
//!
//! The values say what a field can be, and its name ranks it among the others that can. Candidates that agree are no
//! doubt. The result must look like tracks: if it does not, the next reading is tried, or the input is refused.

mod findings;
mod id;
mod leaps;
mod place;
mod reading;
mod sample;
mod survey;
mod time;
mod time_candidates;
mod time_fields;
mod time_notation;

pub(crate) use findings::{ChosenFields, Finding};
pub(crate) use leaps::Tracks;
pub(super) use reading::Reading;
pub(super) use sample::{DateSearch, Sample};
pub(super) use survey::Refusal;
