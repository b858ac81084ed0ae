//! Chooses the time of a fix among the candidates: by their names, and by whether they move on and agree.

use super::findings::Finding;
use super::survey::{Refusal, Survey};
use super::time_candidates::{Candidate, Class};
use super::time_notation::{Content, zone_in_name};
use crate::formats::fields::TimeStyle;
use crate::formats::options::FieldRole;
use crate::model::Time;

const MINUTE: i64 = 60_000_000;

impl Survey<'_> {
    /// Gives the style of the time, and each row's time as far as it can be read. `id` is the likeliest id so far.
    pub fn find_time(&mut self, id: Option<usize>, is_utc: bool) -> Result<(TimeStyle, Vec<Time>), Refusal> {
        let mut candidates = self.time_candidates(id, is_utc);
        let pairs = self.repeats(id);
        let moves: Vec<_> = pairs.iter().filter(|(a, b)| self.places.get(*a) != self.places.get(*b)).collect();
        let stalls = |it: &Candidate| moves.iter().filter(|(a, b)| it.times[*a] == it.times[*b]).count();
        let moves_on = |it: &Candidate| !moves.is_empty() && 10 * stalls(it) <= 3 * moves.len();
        let stands_still = |it: &Candidate| !moves.is_empty() && stalls(it) == moves.len();
        let backward_steps = |it: &Candidate| pairs.iter().filter(|(a, b)| it.times[*b] < it.times[*a]).count();
        // A date under an unknown name may be a fact about the object. In JSON that is the likelier of the two.
        candidates.retain(|it| match it.class {
            Class::Unnamed => moves_on(it) || !self.table.hints.is_record && !stands_still(it),
            Class::Other => it.is_named || moves_on(it),
            _ => true,
        });
        for candidate in candidates.iter_mut().filter(|it| it.class == Class::Unnamed && moves_on(it)) {
            candidate.class = Class::Fix;
        }
        candidates.sort_by_key(|candidate| (candidate.class, candidate.rank));

        let Some(first) = candidates.first() else { return Ok(self.no_time()) };
        let is_better = |other: &Candidate| match first.class {
            Class::Own => first.is_relative && !other.is_relative && backward_steps(other) < backward_steps(first),
            // A time that is coarse is still nearer to the truth than that of an upload.
            _ => {
                !moves_on(first)
                    && moves_on(other)
                    && (other.class == Class::Fix || stands_still(first) && !other.is_relative)
            }
        };
        let best = candidates.iter().position(|other| other.refusal.is_none() && is_better(other)).unwrap_or(0);
        if let Some(refusal) = candidates[best].refusal.take() {
            return Err(refusal);
        }
        let chosen = self.choose_among_twins(&mut candidates, best)?;
        let mut chosen = candidates.swap_remove(chosen);
        if !chosen.has_zone
            && !self.fixed.contains(&FieldRole::Zone)
            && let Some(field) = self.zone_field()?
        {
            chosen.roles.set(FieldRole::Zone, field);
        }
        self.note_passed_over(Some(chosen.field));
        self.findings.append(&mut chosen.findings);
        for (role, field) in chosen.roles.iter() {
            self.roles.set(role, field);
        }
        Ok((chosen.style, chosen.times))
    }

    fn likeliest_name(&self) -> Option<usize> {
        self.named_for(FieldRole::Time)
            .first()
            .filter(|_| !self.fixed.contains(&FieldRole::Time))
            .map(|&(_, field)| field)
    }

    /// With nothing better, a field that is named like the time is taken, so that each row says what is wrong with it.
    fn no_time(&mut self) -> (TimeStyle, Vec<Time>) {
        let mut style = TimeStyle::new(self.options);
        match self.likeliest_name() {
            Some(field) if self.is_second_of_minute(field) => self.note_passed_over(None),
            Some(field) => {
                self.roles.set(FieldRole::Time, field);
                style.zone = zone_in_name(self.name(field)).or(style.zone);
            }
            None => {}
        }
        (style, vec![Time::NONE; self.rows.len()])
    }

    /// Says why the field with the likeliest name is not the time, unless it merely holds another time.
    fn note_passed_over(&mut self, chosen: Option<usize>) {
        let Some(field) = self.likeliest_name().filter(|&field| Some(field) != chosen) else { return };
        let holds = match self.content_of(field) {
            Content::SmallNumbers if self.is_second_of_minute(field) => "AIS's second of the minute",
            Content::SmallNumbers => "small numbers",
            Content::Other => "no times",
            _ => return,
        };
        self.findings.push(Finding::NotTheTime { field: self.name(field).into(), holds });
    }

    /// Candidates that show the same moments, be it in another zone, are no doubt. Of those, the one whose zone is
    /// surest is taken, and then the finest. It is an error if one as likely as the best shows other moments.
    fn choose_among_twins(&self, candidates: &mut [Candidate], best: usize) -> Result<usize, Refusal> {
        let first = &candidates[best];
        let mut twins = vec![(best, false)];
        for (index, other) in candidates.iter().enumerate().filter(|(index, it)| *index != best && it.refusal.is_none())
        {
            let is_as_likely = (other.class, other.rank) == (first.class, first.rank);
            let says_zone = [first, other].iter().any(|it| it.has_zone || it.is_local);
            match first.differs_by_zone(other) {
                Some(differs)
                    if (says_zone || !differs) && (is_as_likely || [first.class, other.class] == [Class::Fix; 2]) =>
                {
                    twins.push((index, differs))
                }
                _ if is_as_likely => return Err(self.tie(FieldRole::Time, first.field, other.field)),
                _ => {}
            }
        }
        let demerit = |&(index, _): &(usize, bool)| {
            let it = &candidates[index];
            let is_coarse = it.times.iter().all(|t| t.known().is_none_or(|t| t.micros() % MINUTE == 0));
            (!it.has_zone, it.is_local, is_coarse, it.roles.iter().count())
        };
        let (chosen, differs) = twins.iter().copied().min_by_key(demerit).expect("the best is among them");
        // What differs from the local time beside it is UTC, whatever `--timezone` says.
        if !candidates[chosen].has_zone
            && twins.iter().any(|&(index, own)| own != differs && candidates[index].is_local)
        {
            (candidates[chosen].style.zone, candidates[chosen].has_zone) = (None, true);
        }
        Ok(chosen)
    }
}

impl Candidate {
    /// `None` unless both show the same moments, to the minute if one has no seconds, and perhaps in different zones.
    fn differs_by_zone(&self, other: &Candidate) -> Option<bool> {
        let (mut differs, mut agreeing, mut all) = (false, 0, 0);
        for (one, other) in self.times.iter().zip(&other.times).filter_map(|(a, b)| a.known().zip(b.known())) {
            let difference = one.micros().saturating_sub(other.micros()).saturating_abs();
            let tolerance =
                if one.micros() % MINUTE == 0 || other.micros() % MINUTE == 0 { MINUTE } else { MINUTE / 60 };
            // All zones are a whole number of quarter hours apart.
            let rest = difference % (15 * MINUTE);
            let agrees = rest.min(15 * MINUTE - rest) < tolerance && difference <= 14 * 60 * MINUTE;
            differs |= agrees && difference > MINUTE;
            (agreeing, all) = (agreeing + usize::from(agrees), all + 1);
        }
        (all > 0 && 10 * agreeing >= 9 * all).then_some(differs)
    }
}
