//! A device with its table. The server applies the same rules, to know where a silent device can be.

use super::coding;
use crate::geometry::{Point, Rect};
use crate::model::{Table, Time, UplinkCause};

pub(super) type Cell = [i32; 2];

/// The cell of a position in a grid. Far ones share the outermost, which no table reaches.
pub(super) fn cell_of(origin: [f64; 2], size: [f64; 2], p: Point) -> Cell {
    [(p.x - origin[0]) / size[0], (p.y - origin[1]) / size[1]].map(|index| index.floor().clamp(-1e9, 1e9) as i32)
}

/// A box around every position in some cells, whatever the rounding.
pub(super) fn bounds_of(origin: [f64; 2], size: [f64; 2], [first, last]: [Cell; 2]) -> Rect {
    let edge = |axis: usize, index: i32| origin[axis] + f64::from(index) * size[axis];
    let pad = |axis: usize| 1e-6 * size[axis] + 1e-15 * origin[axis].abs();
    Rect::new(edge(0, first[0]), edge(1, first[1]), edge(0, last[0] + 1), edge(1, last[1] + 1)).grown(pad(0), pad(1))
}

impl Table {
    pub(super) fn cell(&self, p: Point) -> Cell {
        cell_of(self.origin, self.cell_size, p)
    }

    pub(super) fn last_cell(&self) -> Cell {
        self.corner.map(|first| first.saturating_add(i32::from(self.side) - 1))
    }

    pub(super) fn holds(&self, cell: Cell) -> bool {
        (0..2).all(|axis| {
            cell[axis].abs() < 1_000_000_000 && (self.corner[axis]..=self.last_cell()[axis]).contains(&cell[axis])
        })
    }

    /// Whether a cell this far from the nearest border cell is outside the zero zones, `age` seconds on.
    pub(super) fn is_safe(&self, distance: u8, age: f64) -> bool {
        f64::from(distance) - 1.0 > self.aging * age.max(0.0)
    }
}

#[derive(Debug)]
pub(in crate::schemes) struct DeviceTable {
    table: Table,
    distances: Vec<u8>,
    /// The last cell at which it is known to be on the same side of every boundary as at its report. `None` if
    /// it reported from a border or zero zone, so that any move calls for another report.
    checked: Option<Cell>,
}

impl DeviceTable {
    /// `None` if the table is damaged.
    pub fn new(table: Table, reported: (Time, Point)) -> Option<DeviceTable> {
        let mut device_table =
            DeviceTable { distances: coding::decode(&table.code, table.side)?, table, checked: None };
        device_table.note_report(reported);
        Some(device_table)
    }

    fn distance(&self, cell: Cell) -> Option<u8> {
        let offset = |axis: usize| (cell[axis] - self.table.corner[axis]) as usize;
        self.table.holds(cell).then(|| self.distances[offset(1) * usize::from(self.table.side) + offset(0)])
    }

    fn safe_cell(&self, t: Time, at: Point) -> Option<Cell> {
        let is_safe = |distance| self.table.is_safe(distance, t.seconds_since(self.table.t));
        Some(self.table.cell(at)).filter(|&cell| self.distance(cell).is_some_and(is_safe))
    }

    /// The server has been told of this fix.
    pub fn note_report(&mut self, (t, at): (Time, Point)) {
        self.checked = self.safe_cell(t, at);
    }

    /// Whether a fix at a new position must be reported, and why.
    pub fn check(&mut self, t: Time, at: Point) -> Option<UplinkCause> {
        if !self.table.holds(self.table.cell(at)) {
            return Some(UplinkCause::Left);
        }
        // Between two fixes it may have jumped a border, unless both lie in one square that is free of them.
        let are_joined = |&(from, to): &(Cell, Cell)| {
            let gap = from[0].abs_diff(to[0]).max(from[1].abs_diff(to[1]));
            self.distance(from).max(self.distance(to)).is_some_and(|distance| gap < distance.into())
        };
        self.checked = self.checked.zip(self.safe_cell(t, at)).filter(are_joined).map(|(_, to)| to);
        self.checked.is_none().then_some(UplinkCause::Crossed)
    }
}
