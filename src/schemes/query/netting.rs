//! Adds up a step's signed changes, and makes exits and enters of the sums.

use super::inbox::{Pages, SortKey};
use super::messages::{Delta, LevelChange};
use super::stays::Outcome;
use super::{AHEAD, EVENT_PIECE, Moment, Pass, Phase, QueryPe, split_front};
use crate::dssp::LogicalTime;
use crate::geometry::{Point, prefetch};
use crate::model::{EventKind, EventRow, Id, Reason};
use std::mem;

impl QueryPe {
    /// Adds up the changes of a moment for each object in each answer, and makes its exits and enters.
    pub(super) fn net_changes(&mut self, moment: Moment, keys: &mut [SortKey], changes: &Pages) {
        let change = |key: &SortKey| changes.get(*key);
        let (mut unfetched, mut rest) = (keys.len(), keys);
        while let Some(&first) = rest.first() {
            if self.others.events.rows().len().max(self.enters.events.rows().len()) >= EVENT_PIECE {
                self.send_full_pieces(moment);
            }
            let alike = split_front(&mut rest, |key| key.is_like(first));
            if rest.len() <= unfetched {
                self.prefetch_changes(rest, changes);
                unfetched = rest.len().saturating_sub(AHEAD);
            }
            if let [only] = alike {
                let only = change(only);
                self.apply_net_change(only, only.delta(), only.at, moment);
                continue;
            }
            let pair = |key: &SortKey| (&self.queries[change(key).no].id, &change(key).focal, &change(key).object);
            alike.sort_unstable_by(|a, b| pair(a).cmp(&pair(b)).then(change(a).when.cmp(&change(b).when)));
            let same_pair =
                |a: &LevelChange, b: &LevelChange| a.no == b.no && a.focal == b.focal && a.object == b.object;
            for of_pair in alike.chunk_by(|a, b| same_pair(change(a), change(b))) {
                // Halves of one record cancel first, so that the position never depends on where cells end.
                let (mut total, mut at) = (Delta::default(), Point::NOWHERE);
                for of_record in of_pair.chunk_by(|a, b| change(a).when == change(b).when) {
                    let before = total;
                    for key in of_record {
                        total += change(key).delta();
                    }
                    if total != before {
                        at = change(&of_record[0]).at;
                    }
                }
                let last = change(&of_pair[of_pair.len() - 1]);
                if self.queries.is_retimed(last.no) {
                    self.apply_net_change(last, total, if at.is_somewhere() { at } else { last.at }, moment);
                } else if total != Delta::default() {
                    self.apply_net_change(last, total, at, moment);
                }
            }
        }
        self.others.end_section(moment.rank(Phase::Exits));
        self.enters.end_section(moment.rank(Phase::Enters));
    }

    #[cold]
    fn send_full_pieces(&mut self, moment: Moment) {
        for (piece, phase) in [(&mut self.others, Phase::Exits), (&mut self.enters, Phase::Enters)] {
            if piece.events.rows().len() >= EVENT_PIECE {
                piece.end_section(moment.rank(phase));
                self.events.push(self.shard, mem::take(piece));
                piece.events.reserve(EVENT_PIECE);
            }
        }
    }

    /// Prefetches the queries of the next group of changes, and the changes of the group after that. Their stays take
    /// one stage more.
    #[inline(always)]
    fn prefetch_changes(&self, keys: &[SortKey], changes: &Pages) {
        let mut groups = keys.chunks(AHEAD).skip(1);
        let (near, mut far) = (groups.next().unwrap_or_default(), groups.next().unwrap_or_default());
        if !self.stays.is_empty() {
            for (group, is_near) in [(far, false), (near, true)] {
                group.iter().for_each(|&key| self.stays.prefetch(changes.get(key), is_near));
            }
            far = groups.next().unwrap_or_default();
        }
        for &key in far {
            prefetch(&changes.get(key).focal);
            prefetch(&changes.get(key).levels);
        }
        for &key in near {
            self.queries[changes.get(key).no].prefetch_id();
        }
    }

    /// Acts on the net change of one object in one answer. `last` is the last of its changes.
    #[inline]
    fn apply_net_change(&mut self, last: &LevelChange, net: Delta, at: Point, moment: Moment) {
        let LevelChange { when, no, ref focal, ref object, lag, .. } = *last;
        let adds_up = [net.inner, net.outer, net.kept].iter().all(|sum| sum.abs() <= 1);
        debug_assert!(adds_up || self.may_be_abandoned, "{object}: {net:?}");
        let query = &self.queries[no];
        let now = if moment.pass == Pass::CatchUp { moment.time } else { moment.time.minus(lag) };
        let needs_no_stay = !query.keeps_stays() && self.stays.has_none(no);
        let outcome = if needs_no_stay && net.inner > 0 {
            Some(Outcome::plain(EventKind::Enter, now))
        } else if needs_no_stay && net.inner < 0 && net.outer < 0 {
            Some(Outcome::plain(EventKind::Exit, now))
        } else {
            self.stays.follow_change(last, net, query, now, self.queries.is_retimed(no))
        };
        let Some(Outcome { kind, t, times, is_closed }) = outcome else { return };
        let event = || EventRow::new(t, kind, query.id.clone(), focal.clone(), object.clone(), at);
        if kind == EventKind::Enter {
            self.enters.events.push_in_place(event);
            return self.attrs.add_to_last(&mut self.enters.events, query);
        }
        let noticed = |no, id: &Id| self.reasons.get(&(no, id.clone())).copied();
        let mut exit = event();
        if is_closed || self.queries.is_per_focal(no) != Some(!focal.is_empty()) {
            exit.reason = Some(Reason::Ended);
        } else if when == LogicalTime::catch_up_expiry(moment.step) {
            exit.reason = Some(Reason::Expired);
        } else if !self.reasons.is_empty() {
            exit.reason = noticed(Some(no), focal).or_else(|| noticed(None, object));
        }
        self.others.events.push_with(exit, times, &[]);
        self.attrs.add_to_last(&mut self.others.events, query);
        if !self.passages.is_empty() {
            self.passages.remove(&(no, object.clone()));
        }
    }
}
