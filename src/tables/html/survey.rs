//! What a page shows of a table's rows, gathered in one pass and within bounds.

use crate::tables::collector::Grouper;
use crate::tables::days::NO_DAY;
use crate::tables::outcome::Error;
use crate::tables::request::{Grouping, Kind};
use crate::tables::result::{Table, Total, sum_up};
use crate::tables::row::{NOBODY, Places, Row};

/// So many of the groups with the greatest totals are kept, and so many rows are marked on the map.
const MOST_GROUPS: usize = 5_000;
const MOST_MARKS: usize = 2_000;

/// The totals of one grouping, the greatest first.
pub(super) struct Ranking {
    /// Which of the rows' keys it goes by.
    pub keys: [bool; 3],
    pub first: Vec<Total>,
    pub count: u64,
}

impl Ranking {
    /// The index in `first` of a row's group, if that is among the first few.
    pub fn place_of(&self, row: &Row, table: &Table, few: usize) -> Option<usize> {
        let keys = table.zones.keys_in_totals(table.request.kind, row.keys);
        self.first.iter().take(few).position(|total| (0..3).all(|key| !self.keys[key] || total.keys[key] == keys[key]))
    }

    /// A group's name, as text.
    pub fn name(&self, total: &Total, table: &Table) -> String {
        let mut names = Vec::new();
        for (index, key) in table.request.kind.keys().into_iter().enumerate().filter(|(index, _)| self.keys[*index]) {
            let ids = if key.is_some_and(|key| key.is_zone) { &table.zones.ids } else { &table.objects };
            names.push(ids.get(total.keys[index] as usize).map_or("(no zone)", |id| id.as_str()));
        }
        names.join(if table.request.kind == Kind::Trips { " → " } else { " and " })
    }
}

pub(super) struct Survey {
    /// By zone, by origin and destination, or by pair. In a table that has none of those it is by object.
    pub groups: Ranking,
    /// By object, unless `groups` is.
    pub objects: Option<Ranking>,
    pub all: Option<Total>,
    /// The longest stops, or the closest encounters, the most notable first.
    pub marks: Vec<(Row, Places)>,
    /// Where an object entered each zone for the first time.
    pub entries: Vec<Option<Places>>,
}

fn keep_most_notable(marks: &mut Vec<(Row, Places)>, kind: Kind) {
    if kind.is_encounters() {
        marks.sort_by(|(a, _), (b, _)| a.metres.total_cmp(&b.metres));
    } else {
        marks.sort_by_key(|(row, _)| std::cmp::Reverse(row.micros()));
    }
    marks.truncate(MOST_MARKS);
}

impl Survey {
    pub fn new(table: &Table) -> Result<Survey, Error> {
        let Table { zones, store, progress, .. } = table;
        let kind = table.request.kind;
        let by = |names: &[&str]| Grouping {
            keys: kind.keys().map(|key| key.is_some_and(|key| names.contains(&key.name))),
            ..Grouping::default()
        };
        let mut groupings = vec![by(&[]), by(&["object"])];
        if kind.is_encounters() {
            groupings.push(by(&["object", "other"]));
        } else if table.has_zones {
            groupings.push(by(&["query", "from", "to"]));
        }
        let mut groupers = Vec::from_iter(groupings.iter().map(|grouping| Grouper::new(kind, grouping, zones, store)));
        let (mut marks, mut entries) = (Vec::new(), vec![None; zones.ids.len()]);
        table.rows.for_each(|row, mut tail| {
            groupers.iter_mut().for_each(|grouper| grouper.add_whole(row, NO_DAY, &[]));
            let places = Places::take(&mut tail);
            if let Some(zone) = kind.key("query").map(|key| row.keys[key]).filter(|&zone| zone != NOBODY) {
                entries[zones.last_versions[zone as usize] as usize].get_or_insert(places);
            }
            if kind == Kind::Stops || kind.is_encounters() {
                marks.push((*row, places));
                if marks.len() == 4 * MOST_MARKS {
                    keep_most_notable(&mut marks, kind);
                }
            }
            progress.check()
        })?;
        keep_most_notable(&mut marks, kind);

        let mut rankings = Vec::new();
        for (grouper, grouping) in groupers.into_iter().zip(&groupings) {
            let totals = sum_up(&grouper.parts.finish()?, table.objects.len(), zones.ids.len(), store, progress)?;
            let first = totals.merge()?.next_page(MOST_GROUPS * size_of::<Total>())?.unwrap_or_default().rows;
            rankings.push(Ranking { keys: grouping.keys, first, count: totals.rows });
        }
        let all = rankings.remove(0).first.pop();
        let groups = rankings.pop().expect("there is a ranking by object");
        Ok(Survey { groups, objects: rankings.pop(), all, marks, entries })
    }
}
