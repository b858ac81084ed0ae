//! Whether the field that is named like the id tells objects apart, or only reports.

use super::findings::Findings;
use super::reports::Reports;
use crate::formats::fields::{is_sure_id, may_name_object, rank};
use crate::formats::options::FieldRole;
use crate::geometry::Space;
use crate::model::Time;
use crate::text::excerpt;

/// Fewer reports than this show nothing by themselves, and never overrule a name.
const ENOUGH_REPORTS: usize = 10;
/// With fewer different times than this, the reports may be one snapshot of many objects.
const SEVERAL_TIMES: usize = 3;

pub(super) fn check_id(reports: Reports, times: &[Time], findings: &mut Findings) {
    let Some(id) = reports.first.mapping.field(FieldRole::Id) else { return };
    let repeats = reports.repeats(id);
    // An export may have a few of its rows twice.
    if 50 * repeats.len() <= reports.len() {
        check_unrepeated(reports, id, times, findings);
    } else if reports.len() >= ENOUGH_REPORTS
        && 2 * clashes(reports, times, &repeats) > reports.len()
        && reports.name(id) != "id"
    {
        findings.notes.push(format!(
            "the id {} has several places at one time, so it may name a group and not an object; --columns id=NAME \
             names another field",
            excerpt(reports.name(id))
        ));
    }
}

fn check_unrepeated(reports: Reports, id: usize, times: &[Time], findings: &mut Findings) {
    let mut distinct_times = times.to_vec();
    distinct_times.sort_unstable();
    distinct_times.dedup();
    let is_timeless = distinct_times == [Time::NONE];
    if reports.len() < SEVERAL_TIMES || distinct_times.len() < SEVERAL_TIMES && !is_timeless {
        return;
    }
    let (name, count) = (reports.name(id), reports.len());
    let fact = format!("the id {} does not repeat in the first {count} reports", excerpt(name));
    let better = better_fields(reports, id, times);
    let listed = |fields: &[usize]| fields.iter().map(|&it| excerpt(reports.name(it))).collect::<Vec<_>>().join(" or ");
    let is_enough = count >= ENOUGH_REPORTS;

    let track = better.iter().copied().find(|&field| forms_tracks(reports, times, &reports.repeats(field)));
    if let Some(track) = track
        && is_enough
        && !is_timeless
        && rank(FieldRole::Id, Space::Geo, reports.name(track)).is_some()
        && (is_serial(reports, id) || is_random(reports, id))
    {
        let others: Vec<usize> = better.iter().copied().filter(|&field| field != track).collect();
        let example = if others.is_empty() { String::new() } else { format!(", such as {}", listed(&others)) };
        findings.choices.fields.push((FieldRole::Id, reports.name(track).into()));
        let chosen = listed(&[track]);
        findings.notes.push(format!("{fact}, so {chosen} is taken instead; --columns id=NAME names another{example}"));
        return;
    }

    // The first reports of a large fleet do not repeat either, so a name that is seldom wrong needs more against it.
    let has_own_names = name == "id" && reports.first.names.iter().any(|name| name == "t");
    let is_trusted = has_own_names || is_sure_id(name) || is_timeless;
    let next_rows: Vec<(usize, usize)> = (1..count).map(|row| (row - 1, row)).collect();
    let is_one_track = is_enough && forms_tracks(reports, times, &next_rows);
    let is_doubtful = if is_trusted {
        track.is_some() || is_one_track || has_own_names && is_enough && is_random(reports, id)
    } else {
        is_enough || !better.is_empty()
    };
    if is_doubtful {
        let remedy = if better.is_empty() {
            "if they are all of one object, name it with --id, or else name the right field with --columns id=NAME"
                .into()
        } else {
            format!("if {} names the object, say so with --columns id=NAME", listed(&better))
        };
        findings.notes.push(format!("{fact}, so each is taken for an object of its own; {remedy}"));
    }
}

/// The fields that are named like an id, repeat, and have one place at a time. The likeliest comes first.
fn better_fields(reports: Reports, id: usize, times: &[Time]) -> Vec<usize> {
    let mut better = Vec::new();
    for field in reports.fields() {
        if field == id || reports.first.mapping.role_of(field).is_some() || !may_name_object(reports.name(field)) {
            continue;
        }
        let repeats = reports.repeats(field);
        let is_filled = 10 * reports.values(field).count() >= 9 * reports.len();
        if is_filled && 3 * repeats.len() >= reports.len() && 10 * clashes(reports, times, &repeats) <= repeats.len() {
            better.push(field);
        }
    }
    better.sort_by_key(|&field| rank(FieldRole::Id, Space::Geo, reports.name(field)).unwrap_or(usize::MAX));
    better
}

/// How many pairs of reports have the same time and different places.
fn clashes(reports: Reports, times: &[Time], pairs: &[(usize, usize)]) -> usize {
    let clash = |&&(a, b): &&(usize, usize)| {
        times[a] != Time::NONE && times[a] == times[b] && reports.places[a] != reports.places[b]
    };
    pairs.iter().filter(clash).count()
}

/// Whether pairs of reports look like the steps of moving objects: all one way in time, and short beside the
/// distances between reports that lie far apart in the input.
fn forms_tracks(reports: Reports, times: &[Time], pairs: &[(usize, usize)]) -> bool {
    let forwards = pairs.iter().filter(|&&(a, b)| times[a] < times[b]).count();
    let backwards = pairs.iter().filter(|&&(a, b)| times[a] > times[b]).count();
    if 10 * forwards.min(backwards) > pairs.len() {
        return false;
    }
    if reports.len() < ENOUGH_REPORTS {
        return true;
    }
    // Several gaps are tried, since objects that report in turn would meet themselves at some one gap.
    let half = reports.len() / 2;
    let far_pairs: Vec<(usize, usize)> = (0..half).map(|row| (row, row + half - row % 3)).collect();
    3.0 * median_distance(reports, pairs) <= median_distance(reports, &far_pairs)
}

fn median_distance(reports: Reports, pairs: &[(usize, usize)]) -> f64 {
    let distance = |&(a, b): &(usize, usize)| {
        let ([ax, ay], [bx, by]) = (reports.places[a], reports.places[b]);
        (ax - bx).hypot(ay - by)
    };
    let mut distances: Vec<f64> = pairs.iter().map(distance).collect();
    distances.sort_unstable_by(f64::total_cmp);
    distances.get(distances.len() / 2).copied().unwrap_or(0.0)
}

/// Whether the values count up or down, as row numbers and the keys of a database do.
fn is_serial(reports: Reports, field: usize) -> bool {
    let number = |value: &str| value.trim_start_matches(|c: char| !c.is_ascii_digit()).parse::<u64>().ok();
    let Some(numbers) = reports.values(field).map(number).collect::<Option<Vec<u64>>>() else { return false };
    let rises = numbers.windows(2).filter(|pair| pair[0] < pair[1]).count();
    let falls = numbers.windows(2).filter(|pair| pair[0] > pair[1]).count();
    10 * rises.min(falls) <= numbers.len()
}

/// Whether the values are as long as UUIDs and hashes are.
fn is_random(reports: Reports, field: usize) -> bool {
    reports.values(field).all(|value| value.len() >= 20 && !value.contains(' '))
}
