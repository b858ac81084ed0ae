//! Runs the checks of the roles in turn.

use super::findings::Findings;
use super::hemispheres::find_hemispheres;
use super::ids::check_id;
use super::reports::Sample;
use super::times::check_time;
use crate::formats::options::{FieldRole, InputOptions};
use crate::geometry::Space;

/// What the first `count` reports of a sample show.
pub(crate) fn try_choices(sample: &Sample, count: usize, options: &InputOptions, space: Space) -> Findings {
    let mut findings = Findings::default();
    let Some(reports) = sample.first_reports(count) else { return findings };
    let times = check_time(reports, options, &mut findings);
    if !options.names_field_for(FieldRole::Id) && !reports.first.hints.settles(FieldRole::Id) {
        check_id(reports, &times, &mut findings);
    }
    if space == Space::Geo {
        find_hemispheres(reports, &mut findings);
    }
    findings
}
