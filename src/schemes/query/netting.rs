//! Adds up a step's signed changes, and makes exits and enters of the sums.

use super::inbox::{Pages, SortKey};
use super::messages::{Delta, LevelChange};
use super::{AHEAD, EVENT_PIECE, Phase, QueryPe, split_front};
use crate::geometry::{Point, prefetch};
use crate::model::{EventKind, EventRow, Id, Reason, Time};
use std::mem;

impl QueryPe {
    /// Adds up a step's changes for each object in each answer, and makes its exits and enters.
    pub(super) fn net_changes(&mut self, step: usize, keys: &mut [SortKey], changes: &Pages, t: Time, clock: Time) {
        let change = |key: &SortKey| changes.get(*key);
        let (mut unfetched, mut rest) = (keys.len(), keys);
        while let Some(&first) = rest.first() {
            if self.others.events.rows().len().max(self.enters.events.rows().len()) >= EVENT_PIECE {
                self.send_full_pieces(step);
            }
            let alike = split_front(&mut rest, |key| key.is_like(first));
            if rest.len() <= unfetched {
                self.prefetch_changes(rest, changes);
                unfetched = rest.len().saturating_sub(AHEAD);
            }
            if let [only] = alike {
                let only = change(only);
                self.apply_net_change(only, only.delta(), only.at, t, clock);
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
                if total != Delta::default() {
                    self.apply_net_change(change(&of_pair[0]), total, at, t, clock);
                }
            }
        }
        self.others.end_section(step, Phase::Exits as u8);
        self.enters.end_section(step, Phase::Enters as u8);
    }

    #[cold]
    fn send_full_pieces(&mut self, step: usize) {
        for (piece, phase) in [(&mut self.others, Phase::Exits), (&mut self.enters, Phase::Enters)] {
            if piece.events.rows().len() >= EVENT_PIECE {
                piece.end_section(step, phase as u8);
                self.events.push(self.shard, mem::take(piece));
                piece.events.reserve(EVENT_PIECE);
            }
        }
    }

    /// Prefetches the queries of the next group of changes, and the changes of the group after that.
    #[inline(always)]
    fn prefetch_changes(&self, keys: &[SortKey], changes: &Pages) {
        let mut groups = keys.chunks(AHEAD).skip(1);
        let (near, far) = (groups.next().unwrap_or_default(), groups.next().unwrap_or_default());
        for &key in far {
            prefetch(&changes.get(key).focal);
            prefetch(&changes.get(key).levels);
        }
        for &key in near {
            self.queries[changes.get(key).no].prefetch_id();
        }
    }

    /// Acts on the net change of one object in one answer.
    #[inline]
    fn apply_net_change(
        &mut self,
        LevelChange { no, focal, object, .. }: &LevelChange,
        net: Delta,
        at: Point,
        t: Time,
        clock: Time,
    ) {
        let adds_up = [net.inner, net.outer, net.timed].iter().all(|sum| sum.abs() <= 1);
        debug_assert!(adds_up || self.may_be_abandoned, "{object}: {net:?}");
        let (no, query) = (*no, &self.queries[*no]);
        let (pair, has_no_stays) = (|| (focal.clone(), object.clone()), self.stays.has_none(no));
        let event = |kind| EventRow::new(t, kind, query.id.clone(), focal.clone(), object.clone(), at);
        let lingered = !has_no_stays && (net.inner > 0 || net.outer < 0) && self.stays.stop_lingering(no, &pair());
        if net.outer < 0 && (net.inner < 0 || lingered) {
            let noticed = |no, id: &Id| self.reasons.get(&(no, id.clone())).copied();
            let mut exit = event(EventKind::Exit);
            if self.queries.is_per_focal(no) != Some(!focal.is_empty()) {
                exit.reason = Some(Reason::Ended);
            } else if !self.reasons.is_empty() {
                exit.reason = noticed(Some(no), focal).or_else(|| noticed(None, object));
            }
            match if has_no_stays { None } else { self.stays.end_stay(no, pair()) } {
                Some(since) => self.others.events.push_since(exit, since),
                None => self.others.events.push(exit),
            }
            self.attrs.add_to_last(&mut self.others.events, query);
            if !self.passages.is_empty() {
                self.passages.remove(&(no, object.clone()));
            }
        } else if net.inner < 0 {
            self.stays.linger(no, pair());
        } else if net.inner > 0 && !lingered {
            self.enters.events.push_in_place(|| event(EventKind::Enter));
            self.attrs.add_to_last(&mut self.enters.events, query);
        }
        if net.timed > 0 && !self.queries.ended.contains(&no) {
            if query.options().is_timed() {
                self.stays.note_entry(no, pair(), clock);
            }
            if let Some(dwell) = query.dwell() {
                self.stays.start_timer(no, pair(), clock, dwell);
            }
        }
    }
}
