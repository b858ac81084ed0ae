//! Tries the choice of fields against the values of an input's first reports.
//!
//! What fails is replaced by the next candidate where the values leave no doubt, and is named in a note either way.

mod findings;
mod hemispheres;
mod ids;
mod reports;
mod times;
mod trial;

pub(super) use findings::{Choices, Findings};
pub(super) use reports::Sample;
pub(super) use times::may_be_date_digits;
pub(super) use trial::try_choices;
