//! Pairs the events of a run into stays.

use super::objects::ObjectLog;
use super::stay::{End, Stay};
use crate::dssp::{Output, TooFastRow};
use crate::model::{Block, CompiledQuery, Control, EventBatch, EventKind, EventRow, Id, Span, Time};
use hashbrown::HashMap;
use std::{collections::BTreeMap, ops::Range, sync::Arc};

pub(crate) struct VisitsRecorder {
    stays: Vec<Stay>,
    /// The place of each open stay, by its query, its focal object and its object.
    open: HashMap<(Id, Id, Id), usize>,
    objects: ObjectLog,
    /// The last shape of each fence. They are kept only for a page.
    fences: Option<BTreeMap<Id, Arc<CompiledQuery>>>,
    crossings: u64,
    lists: u64,
}

/// All that a run has shown.
pub(crate) struct Visits {
    /// In order of entry, and then of their ids.
    pub(super) stays: Vec<Stay>,
    pub(super) objects: ObjectLog,
    pub(super) fences: BTreeMap<Id, Arc<CompiledQuery>>,
    /// How many stays were left out for being short.
    pub(super) short_stays: usize,
    crossings: u64,
    lists: u64,
}

impl VisitsRecorder {
    /// Tracks and shapes are kept only if it `is_for_page`.
    pub fn new(is_for_page: bool) -> VisitsRecorder {
        VisitsRecorder {
            stays: Vec::new(),
            open: HashMap::new(),
            objects: ObjectLog::new(is_for_page),
            fences: is_for_page.then(BTreeMap::new),
            crossings: 0,
            lists: 0,
        }
    }

    /// Takes the rows of an epoch, and what the engine has made of them.
    pub fn add_epoch(&mut self, block: &Block, rows: Range<usize>, output: &mut Output) {
        let mut dropped: Vec<usize> =
            output.take().into_iter().map(|TooFastRow(row)| rows.start + row as usize).collect();
        dropped.sort_unstable();
        for index in rows {
            let row = &block.rows()[index];
            if row.at.is_somewhere() {
                if dropped.binary_search(&index).is_err() {
                    self.objects.add_report(&row.id, block.times()[index], row.at);
                }
            } else if let Some(fences) = &mut self.fences
                && let Some(Control::Query(query)) = block.control(index)
                && query.fence().is_some()
            {
                fences.insert(query.id.clone(), query.clone());
            }
        }
        for (batch, rows) in output.runs() {
            for row in &batch.rows()[rows] {
                self.add_event(batch, row);
            }
        }
    }

    fn add_event(&mut self, batch: &EventBatch, row: &EventRow) {
        let key = || (row.query.clone(), row.focal.clone(), row.object.clone());
        match row.kind {
            EventKind::Enter => {
                self.open.insert(key(), self.stays.len());
                let (query, focal, object) = key();
                let extras = batch.extras(row);
                let meta = extras.and_then(|extras| extras.meta.clone());
                let attrs = extras.and_then(|extras| extras.attrs.clone());
                let (entered, until, end) = (row.t, Time::NONE, End::Open);
                self.stays.push(Stay { query, focal, object, entered, until, end, at: row.at, meta, attrs });
            }
            EventKind::Exit => {
                let index = self.open.remove(&key()).expect("every exit has had its enter");
                self.stays[index].until = row.t;
                self.stays[index].end = End::Exit(row.reason);
            }
            EventKind::Cross => self.crossings += 1,
            EventKind::Nearest => self.lists += 1,
            EventKind::Dwell => {}
        }
    }

    /// Leaves out the stays that are shorter than `min_stay`, open ones too.
    pub fn finish(self, min_stay: Option<Span>) -> Visits {
        let VisitsRecorder { mut stays, open, objects, fences, crossings, lists } = self;
        for index in open.into_values() {
            stays[index].until = objects.last_report(&stays[index].object);
        }
        let all = stays.len();
        if let Some(least) = min_stay {
            stays.retain(|stay| stay.micros().is_none_or(|micros| micros >= least.micros()));
        }
        stays.sort_by(|a, b| {
            (a.entered, &a.query, &a.focal, &a.object).cmp(&(b.entered, &b.query, &b.focal, &b.object))
        });
        Visits { short_stays: all - stays.len(), stays, objects, fences: fences.unwrap_or_default(), crossings, lists }
    }
}

impl Visits {
    /// The line that sums them up.
    pub fn summary(&self) -> String {
        let open = self.stays.iter().filter(|stay| stay.end == End::Open).count();
        let mut summary = format!("{} stays, {open} of them open", self.stays.len());
        if self.short_stays > 0 {
            summary += &format!("; {} more were shorter than --min-stay", self.short_stays);
        }
        summary
    }

    /// What the table does not show, or may be taken wrongly for.
    pub fn notes(&self, has_ttl: bool) -> Vec<String> {
        let mut notes = Vec::new();
        let undated = self.stays.iter().filter(|stay| stay.micros().is_none()).count();
        if undated > 0 {
            notes.push(format!(
                "{undated} stays began before any record had a time, and have no length; --columns t=NAME names the \
                 field that has it"
            ));
        }
        if self.crossings > 0 {
            notes.push(format!("{} crossings are no stays; `rangewatch run` lists them", self.crossings));
        }
        if self.lists > 0 {
            notes.push("a query with \"k\" has no stays; `rangewatch run` gives its lists".into());
        }
        if !has_ttl {
            notes.extend(self.about_silences());
        }
        notes
    }

    fn about_silences(&self) -> Option<String> {
        let threshold = self.objects.silence_threshold();
        let dated = self.stays.iter().filter(|stay| stay.micros().is_some());
        let gaps = dated.map(|stay| (self.objects.longest_gap_within(&stay.object, [stay.entered, stay.until]), stay));
        let silences = gaps.filter(|(gap, _)| *gap >= threshold);
        let (longest, stay) = silences.clone().max_by_key(|(gap, _)| *gap)?;
        Some(format!(
            "{} stays span a silence of their object, and count it as time inside; the longest is {:#}, of {:?} in {:?}. \
             --ttl {}m ends a stay after that long without a report",
            silences.count(),
            jiff::SignedDuration::from_secs(longest / 1_000_000),
            stay.object,
            stay.query,
            threshold / 60_000_000
        ))
    }
}
