//! Finds the fields of N and S, and of E and W, that give the coordinates their signs.

use super::findings::Findings;
use super::reports::Reports;
use crate::formats::fields::{Hemisphere, normalize, words};
use crate::formats::options::FieldRole;
use crate::text::excerpt;

/// A field with one of these in its name holds a direction of travel or of the weather.
const COMPASS_WORDS: [&str; 7] = ["head", "course", "bearing", "compass", "wind", "bound", "travel"];

/// A field whose values are the hemispheres of one axis.
#[derive(Clone, Copy)]
struct Candidate {
    role: FieldRole,
    field: usize,
    /// Whether its name says what it is, as `N/S` and `lat_ref` do.
    is_named: bool,
    /// Whether it would change any coordinate.
    has_effect: bool,
}

pub(super) fn find_hemispheres(reports: Reports, findings: &mut Findings) {
    let mapping = &reports.first.mapping;
    let roles = [FieldRole::EastWest, FieldRole::NorthSouth];
    let found = [0, 1].map(|axis| best_candidate(reports, axis, roles[axis]));
    // One such field alone may be a bus's direction or a flag. With its partner it cannot.
    let is_pair = (0..2).all(|axis| found[axis].is_some() || mapping.field(roles[axis]).is_some());
    for Candidate { role, field, is_named, has_effect } in found.into_iter().flatten() {
        if is_named || is_pair {
            findings.choices.fields.push((role, reports.name(field).into()));
        } else if has_effect {
            let word = if role == FieldRole::EastWest { "ew" } else { "ns" };
            findings.notes.push(format!(
                "{} is not taken for a hemisphere; if it is one, say so with --columns {word}=NAME",
                excerpt(reports.name(field))
            ));
        }
    }
}

/// `axis` is 0 for the longitude and 1 for the latitude.
fn best_candidate(reports: Reports, axis: usize, role: FieldRole) -> Option<Candidate> {
    let mapping = &reports.first.mapping;
    if mapping.field(role).is_some() {
        return None;
    }
    let coordinate = mapping.field([FieldRole::X, FieldRole::Y][axis])?;
    let free = reports.fields().filter(|&field| mapping.role_of(field).is_none());
    let candidates = free.filter_map(|field| as_candidate(reports, axis, role, field));
    candidates.min_by_key(|candidate| (!candidate.is_named, candidate.field.abs_diff(coordinate + 1)))
}

fn as_candidate(reports: Reports, axis: usize, role: FieldRole, field: usize) -> Option<Candidate> {
    let name = normalize(reports.name(field));
    if COMPASS_WORDS.iter().any(|word| name.contains(word)) {
        return None;
    }
    let (mut fitting, mut others, mut has_effect, mut has_conflict) = (0, 0, false, false);
    for (value, place) in reports.column(field).iter().zip(reports.places) {
        match Hemisphere::parse(value.as_str()) {
            Some(hemisphere) if hemisphere.axis() == axis => {
                fitting += 1;
                has_effect |= hemisphere.is_negative() && place[axis] > 0.0;
                has_conflict |= !hemisphere.is_negative() && place[axis] < 0.0;
            }
            _ => others += usize::from(!value.is_empty()),
        }
    }
    let own_words = [["ew", "we", "eastwest", "lon", "lng"], ["ns", "sn", "northsouth", "lat", "lat"]][axis];
    let is_named = name.contains("hemi")
        || own_words.iter().any(|own| name.starts_with(own))
        || words(reports.name(field)).iter().any(|word| own_words.iter().any(|own| word.starts_with(own)));
    // A field that says what it is may have a few bad values. Their records are then refused.
    let fits = if is_named { fitting > others } else { fitting > 0 && others == 0 && !has_conflict };
    fits.then_some(Candidate { role, field, is_named, has_effect })
}
