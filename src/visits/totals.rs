//! The stays of each query or of each object, summed up.

use super::recorder::Visits;
use super::stay::{Stay, seconds};
use super::table::{add_column, meta_cell, meta_keys};
use crate::formats::{Cell, ColumnType, Table};
use crate::model::{Id, Meta};
use hashbrown::{HashMap, HashSet};
use std::cmp::Reverse;

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub(crate) enum Grouping {
    Query,
    Object,
}

/// The lengths are in microseconds. An open stay counts with its length so far.
pub(super) struct Totals<'a> {
    pub id: &'a Id,
    pub stays: usize,
    /// How many different objects a query had, or how many different queries an object was in.
    pub partners: usize,
    pub total: i64,
    /// Both are `None` if no stay has a length.
    pub median: Option<i64>,
    pub longest: Option<i64>,
    /// It is the meta that the query had in the last stay.
    meta: Option<&'a Meta>,
}

/// The greatest total comes first.
pub(super) fn totals(stays: &[Stay], grouping: Grouping) -> Vec<Totals<'_>> {
    let mut groups: HashMap<&Id, Vec<&Stay>> = HashMap::new();
    for stay in stays {
        groups.entry(if grouping == Grouping::Query { &stay.query } else { &stay.object }).or_default().push(stay);
    }
    let mut all = Vec::with_capacity(groups.len());
    for (id, stays) in groups {
        let partners: HashSet<&Id> =
            stays.iter().map(|stay| if grouping == Grouping::Query { &stay.object } else { &stay.query }).collect();
        let mut lengths: Vec<i64> = stays.iter().filter_map(|stay| stay.micros()).collect();
        lengths.sort_unstable();
        let longest = lengths.last().copied();
        all.push(Totals {
            id,
            stays: stays.len(),
            partners: partners.len(),
            total: lengths.iter().fold(0, |total, &length| total.saturating_add(length)),
            median: longest.map(|_| lengths[(lengths.len() - 1) / 2].midpoint(lengths[lengths.len() / 2])),
            longest,
            meta: stays.last().and_then(|stay| stay.meta.as_ref()),
        });
    }
    all.sort_unstable_by_key(|totals| (Reverse(totals.total), totals.id));
    all
}

pub(crate) struct TotalsTable<'a> {
    rows: Vec<Totals<'a>>,
    columns: Vec<String>,
    meta_keys: Vec<&'a str>,
}

impl<'a> TotalsTable<'a> {
    pub fn new(Visits { stays, .. }: &'a Visits, grouping: Grouping) -> TotalsTable<'a> {
        let (own, partners, meta_keys) = match grouping {
            Grouping::Query => ("query", "objects", meta_keys(stays)),
            Grouping::Object => ("object", "queries", Vec::new()),
        };
        let mut columns =
            [own, "visits", partners, "total_seconds", "median_seconds", "longest_seconds"].map(String::from).to_vec();
        for key in &meta_keys {
            add_column(&mut columns, "meta", key);
        }
        TotalsTable { rows: totals(stays, grouping), columns, meta_keys }
    }
}

impl Table for TotalsTable<'_> {
    fn columns(&self) -> &[String] {
        &self.columns
    }

    fn fixed_types(&self) -> &[ColumnType] {
        use ColumnType::{Integer, Number, Text};
        &[Text, Integer, Integer, Number, Number, Number]
    }

    fn row_count(&self) -> usize {
        self.rows.len()
    }

    fn read_row<'a>(&'a self, row: usize, cells: &mut Vec<Cell<'a>>) {
        let totals = &self.rows[row];
        cells.push(Cell::Text(totals.id.as_str()));
        cells.extend([totals.stays, totals.partners].map(|count| Cell::Count(count as u64)));
        for length in [totals.longest.map(|_| totals.total), totals.median, totals.longest] {
            cells.push(length.map_or(Cell::Empty, |micros| Cell::Number(seconds(micros))));
        }
        for key in &self.meta_keys {
            cells.push(meta_cell(totals.meta, key));
        }
    }
}
