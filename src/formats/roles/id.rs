//! Which field tells the objects apart. One may number the reports instead, or name a group, or say nothing.

use super::findings::Finding;
use super::leaps::{Steps, Track};
use super::survey::{Refusal, Survey};
use crate::formats::fields::{TypedCell, find_field, has_word, is_sure_id, may_name_object, nested_id_owner, rank};
use crate::formats::options::FieldRole;
use crate::geometry::Space;
use crate::model::Time;
use crate::text::{excerpt, listed};
use hashbrown::HashMap;

/// Fewer reports than this show little by themselves.
const ENOUGH_REPORTS: usize = 10;
/// With fewer different times than this, the reports may be one snapshot of many objects.
const SEVERAL_TIMES: usize = 3;
/// The rank of a name that is only like that of an id. It follows all known names.
const WEAK: usize = 100;
/// At most this many fields are tried by their values alone.
const MAX_TRIED: usize = 64;

impl Survey<'_> {
    /// Whether the fields are called `id` and `t`, which says as much as `--columns` would.
    pub fn has_own_names(&self, id: usize) -> bool {
        self.name(id) == "id" && self.table.index_of("t").is_some()
    }

    /// The fields that are named like an id and have a value in most rows, each after its rank. The best comes first.
    pub fn id_candidates(&self) -> Vec<(usize, usize)> {
        let has = |name: &str| self.table.index_of(name).is_some();
        let is_id_first = if self.table.hints.is_record {
            has("lon") && has("lat") || has("x") && has("y")
        } else {
            has("t") && has("lon")
        };
        let mut candidates = Vec::new();
        for field in self.free_fields() {
            let name = self.name(field);
            let is_partition = self.table.hints.from_path.iter().any(|key| key == name)
                && !has_word(name, "date dt year month day hour part*");
            let rank = match rank(FieldRole::Id, self.space, name) {
                _ if name == "id" && is_id_first => 0,
                // Beside `tst`, a `tid` is the two letters that OwnTracks shows on its map, which many phones share.
                _ if name == "tid" && find_field(&self.table.names, "tst").is_some() => continue,
                Some(20..) if nested_id_owner(name).is_some() && !self.lies_beside_position(name) => WEAK,
                Some(rank) => rank + 1,
                None if may_name_object(name) && self.has_repeats(field) || is_partition => WEAK,
                None => continue,
            };
            let (present, filled) = self.count_values(field);
            // One bad first row of a stream must not spoil the others, so an id of the right name needs no value then.
            if 2 * filled > present
                || present <= 1 && rank < WEAK && self.rows.iter().all(|row| row.cell(field).is_blank())
            {
                candidates.push((10 * filled < 9 * present, rank, field));
            }
        }
        candidates.sort_unstable();
        let mut candidates: Vec<_> = candidates.into_iter().map(|(_, rank, field)| (rank, field)).collect();
        candidates.extend(self.table.inherited(FieldRole::Id).map(|field| (WEAK + 1, field)));
        candidates
    }

    /// How many rows have a field, and how many of them a value in it.
    fn count_values(&self, field: usize) -> (usize, usize) {
        let present = self.rows.iter().filter(|row| *row.cell(field) != TypedCell::Absent).count();
        // In a record of rangewatch's own form, even `NA` is meant as an id.
        let is_filled = |cell: &TypedCell| {
            if self.has_own_names(field) && present <= 1 { !cell.is_blank() } else { !cell.is_missing() }
        };
        (present, self.rows.iter().filter(|row| is_filled(row.cell(field))).count())
    }

    fn lies_beside_position(&self, name: &str) -> bool {
        let parent = name.rsplit_once('.').map_or(name, |(parent, _)| parent);
        self.roles.iter().any(|(_, field)| self.name(field).starts_with(parent))
    }

    pub fn has_repeats(&self, field: usize) -> bool {
        3 * self.repeats(Some(field)).len() >= self.rows.len().max(1)
    }

    /// What the steps of the objects would be like, if a field were the id. With none, all rows are of one object.
    fn steps_by(&self, field: Option<usize>, times: &[Time]) -> Steps {
        let mut order: Vec<usize> = (0..self.places.len()).filter(|&row| times[row] != Time::NONE).collect();
        order.sort_by_key(|&row| times[row]);
        let (mut tracks, mut steps) = (HashMap::<_, Track>::new(), Steps::default());
        for row in order.into_iter().filter(|_| self.rows.len() > 1) {
            let track = tracks.entry(field.map(|field| self.rows[row].cell(field).text())).or_default();
            track.add(times[row], self.places[row], self.space == Space::Geo);
        }
        tracks.values().for_each(|track| steps.add(track.steps));
        steps
    }

    pub fn find_id(&mut self, mut candidates: Vec<(usize, usize)>, times: &[Time]) -> Result<(), Refusal> {
        candidates.retain(|&(_, field)| self.roles.role_of(field).is_none());
        let rounded = candidates.iter().map(|&(_, field)| field).find(|&field| self.is_rounded(field));
        candidates.retain(|&(_, field)| !self.is_rounded(field));
        let Some(&(rank, first)) = candidates.first() else {
            let found =
                self.id_by_values(times).map_err(|refusal| rounded.map_or(refusal, |field| self.rounded(field)))?;
            self.roles.set(FieldRole::Id, found);
            return Ok(());
        };
        let others: Vec<usize> = candidates[1..].iter().map(|&(_, field)| field).collect();
        let id = if 50 * self.repeats(Some(first)).len() <= self.rows.len() {
            self.replace_unrepeated(first, &others, times)?
        } else {
            self.replace_leaping(first, &others, times)?
        };
        if let Some(&(_, rival)) =
            candidates.get(1).filter(|&&(next, rival)| id == first && next == rank && !self.agree(first, rival))
        {
            // The one that parts the rows into true tracks, where the other does not, is no doubt.
            let [own, other] = [first, rival].map(|field| self.steps_by(Some(field), times));
            if other.leaps + other.clashes <= 10 * (own.leaps + own.clashes) + 2
                && self.has_repeats(rival) == self.has_repeats(first)
            {
                return Err(self.tie(FieldRole::Id, first, rival));
            }
        }
        self.roles.set(FieldRole::Id, id);
        Ok(())
    }

    /// Whether two fields have the same values, or part several objects in the same way.
    fn agree(&self, one: usize, other: usize) -> bool {
        let repeats = self.repeats(Some(one));
        self.rows.iter().all(|row| row.cell(one).text() == row.cell(other).text())
            || !repeats.is_empty() && repeats.len() + 1 < self.rows.len() && repeats == self.repeats(Some(other))
    }

    /// An id that is in several places at once gives way to a field that is not.
    fn replace_leaping(&mut self, id: usize, others: &[usize], times: &[Time]) -> Result<usize, Refusal> {
        let steps = self.steps_by(Some(id), times);
        let clashes = steps.all >= ENOUGH_REPORTS && 2 * steps.clashes > steps.all;
        if steps.leaps < 6 && !clashes {
            return Ok(id);
        }
        let is_better = |&field: &usize| {
            let own = self.steps_by(Some(field), times);
            self.has_repeats(field) && 10 * (own.leaps + own.clashes) <= steps.leaps + steps.clashes
        };
        if let Some(better) = others.iter().copied().find(is_better) {
            self.findings.push(Finding::IdOfGroup(self.name(id).into(), self.name(better).into()));
            return Ok(better);
        }
        if steps.leaps_to_and_fro() && !self.has_own_names(id) {
            let better = self.free_fields().into_iter().take(MAX_TRIED).filter(is_better).map(|field| self.name(field));
            let better =
                Some(listed(better)).filter(|it| !it.is_empty()).map_or(String::new(), |it| format!(", such as {it}"));
            return Err(Refusal::Doubt(format!(
                "under one {} the reports leap to and fro, faster than anything travels, so it is the same for several \
                 objects; name the id's field with --columns id=NAME{better}",
                excerpt(self.name(id))
            )));
        }
        self.findings.extend((clashes && self.name(id) != "id").then(|| Finding::IdMayBeOfGroup(self.name(id).into())));
        Ok(id)
    }

    /// An id that never repeats may be that of each report. The first reports of a large fleet do not repeat either.
    fn replace_unrepeated(&mut self, id: usize, others: &[usize], times: &[Time]) -> Result<usize, Refusal> {
        let mut distinct_times = times.to_vec();
        distinct_times.sort_unstable();
        distinct_times.dedup();
        if distinct_times.len() < SEVERAL_TIMES {
            return Ok(id);
        }
        let (name, count) = (self.name(id), self.rows.len());
        let is_key =
            self.is_serial(id) || self.values(id).all(|cell| cell.text().len() >= 20 && !cell.text().contains(' '));
        let is_track = |&field: &usize| {
            let steps = self.steps_by(Some(field), times);
            let by_name = is_sure_id(self.name(field))
                && count >= 10 * ENOUGH_REPORTS
                && !is_sure_id(name)
                && self.values(id).all(|it| it.number().is_some() || it.text().len() >= 20);
            let by_values = self.has_repeats(field) && self.forms_tracks(Some(field), times);
            // Reports that lie hours apart form no track, but a counter is still no id beside one that repeats.
            let by_counter = count >= 10 * ENOUGH_REPORTS
                && !self.has_own_names(id)
                && !is_sure_id(name)
                && rank(FieldRole::Id, self.space, self.name(field)).is_some()
                && self.has_repeats(field)
                && 10 * steps.too_fast <= steps.all;
            (by_name || by_values || by_counter) && 10 * (steps.clashes + steps.leaps) <= steps.all
        };
        let track = others.iter().copied().find(is_track);
        if let Some(track) = track.filter(|&it| is_key && (count >= ENOUGH_REPORTS || is_sure_id(self.name(it)))) {
            self.findings.push(Finding::IdOfEachReport(name.into(), self.name(track).into()));
            return Ok(track);
        }
        if track.is_some() || count >= ENOUGH_REPORTS && self.forms_tracks(None, times) {
            if !self.has_own_names(id) && !is_sure_id(name) {
                let example = track.map_or(String::new(), |field| format!(", such as {}", excerpt(self.name(field))));
                return Err(Refusal::Doubt(format!(
                    "the id {} does not repeat, though the reports form a track; if they are all of one object, name \
                     it with --id, or else name the id's field with --columns id=NAME{example}",
                    excerpt(name)
                )));
            }
            self.findings.push(Finding::IdMayBeOfReport(name.into()));
        }
        Ok(id)
    }

    /// Whether the rows of each value look like the steps of a moving object: all one way in time, and short beside the
    /// distances between rows that lie far apart in the input.
    fn forms_tracks(&self, field: Option<usize>, times: &[Time]) -> bool {
        let pairs = self.repeats(field);
        let [forwards, backwards] =
            [Time::lt, Time::gt].map(|is| pairs.iter().filter(|(a, b)| is(&times[*a], &times[*b])).count());
        let median = |pairs: &[(usize, usize)]| {
            let places = pairs.iter().filter_map(|&(a, b)| self.places.get(a).zip(self.places.get(b)));
            let mut distances: Vec<f64> = places.map(|(a, b)| (a[0] - b[0]).hypot(a[1] - b[1])).collect();
            distances.sort_unstable_by(f64::total_cmp);
            distances.get(distances.len() / 2).copied().unwrap_or(0.0)
        };
        // Several gaps are tried, since objects that report in turn would meet themselves at some one gap.
        let half = self.rows.len() / 2;
        let far_pairs = || (0..half).map(|row| (row, row + half - row % 3)).collect::<Vec<_>>();
        10 * forwards.min(backwards) <= pairs.len()
            && (self.rows.len() < ENOUGH_REPORTS || 3.0 * median(&pairs) <= median(&far_pairs()))
    }

    /// Whether the values count up or down, as row numbers and the keys of a database do.
    fn is_serial(&self, field: usize) -> bool {
        let number =
            |cell: &TypedCell| cell.text().trim_start_matches(|c: char| !c.is_ascii_digit()).parse::<u64>().ok();
        let Some(numbers) = self.values(field).map(number).collect::<Option<Vec<u64>>>() else { return false };
        let rises = numbers.windows(2).filter(|pair| pair[0] < pair[1]).count();
        10 * rises.min(numbers.len() - 1 - rises) <= numbers.len()
    }

    /// A field of any name is the id if the rows are no track without it, and are tracks with it.
    fn id_by_values(&self, times: &[Time]) -> Result<usize, Refusal> {
        let all = self.steps_by(None, times);
        let is_several = all.all >= ENOUGH_REPORTS / 2 && 10 * all.too_fast >= 3 * all.all;
        let is_label = |cell: &TypedCell| cell.number().is_none_or(|number| number.fract() == 0.0);
        let mut fields = self.free_fields();
        fields.truncate(MAX_TRIED);
        fields.retain(|&field| {
            let is_filled = 10 * self.values(field).filter(|cell| is_label(cell)).count() >= 9 * self.rows.len();
            is_several && is_filled && self.has_repeats(field) && !self.is_rounded(field) && {
                let steps = self.steps_by(Some(field), times);
                20 * (steps.too_fast + steps.clashes) <= steps.all
            }
        });
        // Of those that agree, text makes the better name.
        fields.sort_by_key(|&field| self.mostly(field, |cell| cell.number().is_some()));
        match fields[..] {
            [one, ref others @ ..] => match others.iter().find(|&&other| !self.agree(one, other)) {
                Some(&other) => Err(self.tie(FieldRole::Id, one, other)),
                None => Ok(one),
            },
            [] => {
                let layout = self.table.hints.layout.map_or(String::new(), |layout| format!(" of {layout}"));
                let or_id = if is_several {
                    ""
                } else {
                    ", or if each file has one object, name it with --id NAME or --id {file}"
                };
                let names = listed(self.table.names.iter().filter(|name| !name.is_empty()));
                Err(Refusal::Missing(format!(
                    "no field holds the id among {names}{layout}; say which with --columns id=NAME{or_id}"
                )))
            }
        }
    }
}
