//! Takes the rows that folds make, and cuts them into the parts that totals add up.

use super::days::{Days, NO_DAY};
use super::disk::{Sorter, Store};
use super::outcome::Error;
use super::request::{Grouping, Kind, Request};
use super::row::{End, NOBODY, Part, Places, Row, Start, UNDATED, elapsed};
use super::values::{Labels, take_value};
use super::zones::Zones;
use crate::model::Id;
use std::{collections::BTreeMap, sync::Arc};

/// The microseconds and metres of a row, for each day and set of labels.
type Amounts = BTreeMap<(i32, Labels), (i64, f64)>;

/// A row that has yet to end.
pub(super) struct OpenRow {
    pub began: i64,
    pub until: i64,
    pub metres: f64,
    pub fixes: u32,
    pub places: Places,
    start: Start,
    /// As of its beginning.
    labels: Labels,
    /// It stays empty unless rows are split.
    amounts: Amounts,
}

impl OpenRow {
    #[inline]
    pub fn new(began: i64, start: Start, places: Places, labels: &Labels) -> OpenRow {
        let (labels, amounts) = (labels.clone(), Amounts::new());
        OpenRow { began, until: began, metres: 0.0, fixes: 0, places, start, labels, amounts }
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct RowCounts {
    pub rows: u64,
    pub short: u64,
    pub undated: u64,
    pub open: u64,
    pub lost: u64,
}

impl RowCounts {
    pub fn add(&mut self, other: &RowCounts) {
        self.rows += other.rows;
        self.short += other.short;
        self.undated += other.undated;
        self.open += other.open;
        self.lost += other.lost;
    }
}

/// Makes the parts of rows for one grouping.
pub(super) struct Grouper<'a> {
    kind: Kind,
    grouping: &'a Grouping,
    zones: &'a Zones,
    object_key: usize,
    zone_key: Option<usize>,
    pub parts: Sorter<Part>,
}

impl<'a> Grouper<'a> {
    pub fn new(kind: Kind, grouping: &'a Grouping, zones: &'a Zones, store: &Arc<Store>) -> Grouper<'a> {
        let object_key = kind.key("object").expect("every row has an object");
        Grouper { kind, grouping, zones, object_key, zone_key: kind.key("query"), parts: Sorter::new(store) }
    }

    /// Adds a row as one part.
    pub fn add_whole(&mut self, row: &Row, day: i32, labels: &[u8]) {
        self.add(row, day, labels, (row.micros().unwrap_or(-1), row.metres));
    }

    fn add(&mut self, row: &Row, day: i32, labels: &[u8], (micros, metres): (i64, f64)) {
        let keys = self.zones.keys_in_totals(self.kind, row.keys);
        let mut push = |keys: [u32; 3], labels: &[u8]| {
            let (object, zone) = (keys[self.object_key], self.zone_key.map_or(NOBODY, |key| keys[key]));
            let keys = [0, 1, 2].map(|key| if self.grouping.keys[key] { keys[key] } else { NOBODY });
            let is_whole = row.is_whole().into();
            self.parts.push(Part { micros, metres, day, keys, object, zone, tail: 0, is_whole }, labels);
        };
        if !self.kind.is_encounters() {
            return push(keys, labels);
        }
        // Which of two objects has the lesser id must not decide the group.
        let mut others = labels;
        for _ in &self.grouping.columns {
            take_value(&mut others);
        }
        let swapped = [others, &labels[..labels.len() - others.len()]].concat();
        match self.grouping.keys {
            [true, true, _] => push(keys, labels),
            [false, false, _] => push(keys, labels.min(&swapped)),
            _ => {
                push(keys, labels);
                push([keys[1], keys[0], NOBODY], &swapped);
            }
        }
    }
}

/// Each thread has one.
pub(super) struct Collector<'a> {
    min_micros: i64,
    keeps_places: bool,
    kind: Kind,
    /// The ranks of the only objects whose rows are kept, in order.
    wanted: Option<Vec<u32>>,
    /// Whether a row may belong to several groups, so that each of its legs must be [added](Self::extend) by itself.
    pub splits_rows: bool,
    /// There are none unless totals go by day.
    days: Option<Days>,
    /// The rows are not kept if only their totals are wanted.
    pub rows: Option<Sorter<Row>>,
    pub grouper: Option<Grouper<'a>>,
    pub counts: RowCounts,
    tail: Vec<u8>,
}

impl Request {
    /// Whether the tail of each row begins with its [`Places`].
    pub(super) fn keeps_places(&self) -> bool {
        !self.kind.is_visits() || self.is_for_geojson || self.is_for_page
    }
}

impl<'a> Collector<'a> {
    pub fn new(
        request: &Request,
        grouping: Option<&'a Grouping>,
        zones: &'a Zones,
        objects: &[Id],
        store: &Arc<Store>,
    ) -> Collector<'a> {
        let mut wanted: Vec<u32> =
            request.objects.iter().filter_map(|id| Some(objects.binary_search(id).ok()? as u32)).collect();
        wanted.sort_unstable();
        let leaves_out_short = request.kind.is_visits() || request.kind.is_encounters();
        Collector {
            min_micros: request.min_stay.filter(|_| leaves_out_short).map_or(0, |span| span.micros()),
            keeps_places: request.keeps_places(),
            kind: request.kind,
            wanted: (!request.objects.is_empty()).then_some(wanted),
            splits_rows: grouping.is_some_and(|grouping| grouping.has_day || !grouping.columns.is_empty()),
            days: grouping.filter(|grouping| grouping.has_day).map(|_| Days::new(&request.timezone)),
            rows: (grouping.is_none() || request.is_for_page).then(|| Sorter::new(store)),
            grouper: grouping.map(|grouping| Grouper::new(request.kind, grouping, zones, store)),
            counts: RowCounts::default(),
            tail: Vec::new(),
        }
    }

    /// Makes a row last until a later time. Meanwhile its object had these labels, and covered `metres` at an even pace.
    #[inline(always)]
    pub fn extend(&mut self, row: &mut OpenRow, until: i64, metres: f64, labels: &Labels) {
        if self.splits_rows && row.began != UNDATED && (until > row.until || metres > 0.0) {
            self.split(row, until, metres, labels);
        }
        row.until = until;
        row.metres += metres;
    }

    fn day_of(&mut self, t: i64) -> (i32, i64) {
        self.days.as_mut().map_or((NO_DAY, i64::MAX), |days| days.at(t))
    }

    #[inline(never)]
    fn split(&mut self, row: &mut OpenRow, until: i64, metres: f64, labels: &Labels) {
        let (mut from, whole) = (row.until, elapsed(row.until, until));
        loop {
            let (day, midnight) = self.day_of(from);
            let micros = elapsed(from, until.min(midnight));
            let amount = row.amounts.entry((day, labels.clone())).or_default();
            amount.0 += micros;
            amount.1 += if micros == whole { metres } else { metres * micros as f64 / whole as f64 };
            if midnight >= until {
                return;
            }
            from = midnight;
        }
    }

    #[inline]
    pub fn add(&mut self, open: OpenRow, keys: [u32; 3], end: End) {
        if let Some(wanted) = &self.wanted {
            let mut named =
                self.kind.keys().into_iter().zip(keys).filter(|(key, _)| key.is_some_and(|key| !key.is_zone));
            if !named.any(|(_, object)| wanted.binary_search(&object).is_ok()) {
                return;
            }
        }
        let OpenRow { began, until: ended, metres, fixes, start, .. } = open;
        let row = Row { began, ended, metres, keys, fixes, tail: 0, start: start as u16, end: end as u16 };
        if row.micros().is_some_and(|micros| micros < self.min_micros) {
            self.counts.short += 1;
            return;
        }
        self.counts.rows += 1;
        self.counts.undated += u64::from(began == UNDATED);
        self.counts.open += u64::from(end == End::Open);
        self.counts.lost += u64::from(end == End::Lost);
        if let Some(rows) = &mut self.rows {
            self.tail.clear();
            if self.keeps_places {
                self.tail.extend(bytemuck::bytes_of(&open.places));
            }
            self.tail.extend(open.labels.bytes());
            rows.push(row, &self.tail);
        }
        if self.grouper.is_some() {
            self.add_parts(&row, &open);
        }
    }

    #[inline(never)]
    fn add_parts(&mut self, row: &Row, open: &OpenRow) {
        let (first_day, _) = self.day_of(row.began);
        let Some(grouper) = &mut self.grouper else { return };
        if open.amounts.is_empty() {
            grouper.add_whole(row, first_day, open.labels.bytes());
        }
        for ((day, labels), &amount) in &open.amounts {
            grouper.add(row, *day, labels.bytes(), amount);
        }
    }

    pub fn check(&mut self) -> Result<(), Error> {
        self.rows.as_mut().map_or(Ok(()), Sorter::check)?;
        self.grouper.as_mut().map_or(Ok(()), |grouper| grouper.parts.check())
    }

    /// Sorts the rows that wait, which is best done on the thread that has made them.
    pub fn close(&mut self) {
        self.rows.iter_mut().for_each(Sorter::close_run);
        self.grouper.iter_mut().for_each(|grouper| grouper.parts.close_run());
    }
}
