//! PLU, the partition-based lazy updates of Hsueh, Zimmermann, Wang and Ku.
//!
//! A device holds a small table of how far each cell around it is from a boundary. It speaks when it moves in or
//! near a border cell, or off the table. The table ages, since queries may move.
//!
//! # Departures from the paper
//!
//! - The server's table is built at most once a step, by a two-pass distance transform. That gives the same table at
//!   far less cost.
//! - A changed query probes every device that could be on its other side, since one may have moved unreported and then
//!   stopped.
//! - Every change of a query is treated as an insertion, since queries here may jump.
//! - A device also checks whether it could have jumped a border between two fixes, which can be far apart.
//! - Tables age only for a minute after a query has moved, since fixed fences cannot come closer.

mod coding;
mod device_table;

mod distance_grid;

pub(super) use device_table::DeviceTable;

use super::station::{DeviceNo, Fences, PerDevice, STATION, Station, Strategy, station_pe};
use crate::dssp::{PeKind, QueryChange, Role, params};
use crate::geometry::{Cover, Rect, Shape};
use crate::model::{Feature, Instruction, Table, Time, Uplink, UplinkCause};
use device_table::{Cell, bounds_of};
use distance_grid::DistanceGrid;
use serde::Deserialize;
use std::{num::NonZeroU16, sync::Arc};

/// Tables age for this many seconds after a query has last moved. Fixed queries need no such caution.
const AGING_SECONDS: f64 = 60.0;
/// A cell is no shorter than what a device covers in this many seconds, or it would leave its table at once.
const LEAST_CELL_SECONDS: f64 = 2.0;

pub(super) static PLU: PeKind = PeKind {
    name: "plu",
    role: Role::ServerOfBoundedSpeed,
    honours: &[Feature::Fence, Feature::MaxSpeed],
    prepare: |table| {
        let params: Params = params(table)?;
        if params.level > 63 || params.table_side.get() > 4096 {
            return Err(vec!["\"level\" can be at most 63, and \"table_side\" at most 4096".into()]);
        }
        Ok(Box::new(move |setup| {
            station_pe(setup, Plu { params, grid: None, version: 0, last_move: None, held: PerDevice::default() })
        }))
    },
    ..STATION
};

#[derive(Clone, Copy, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Params {
    table_side: NonZeroU16,
    level: u8,
    history: u32,
}

impl Default for Params {
    fn default() -> Params {
        Params { table_side: const { NonZeroU16::new(250).unwrap() }, level: 5, history: 128 }
    }
}

/// The table that a device holds. The server tables that these refer to are the history.
struct SentTable {
    /// The table as it was sent, less its code.
    table: Table,
    grid: Arc<DistanceGrid>,
    version: u64,
}

impl SentTable {
    /// Whether a device that reported from there at that time must report any move.
    fn must_report_moves(&self, (t, at): (Time, crate::geometry::Point)) -> bool {
        let cell = self.table.cell(at);
        !self.table.holds(cell) || !self.table.is_safe(self.grid.distance(cell), t.seconds_since(self.table.t))
    }

    fn bounds(&self, cells: [Cell; 2]) -> Rect {
        bounds_of(self.table.origin, self.table.cell_size, cells)
    }

    /// How a shape covers all the cells that a silent device can have moved to, now or later.
    ///
    /// It checks only when it moves, so it can be in any cell that it could reach before that aged to zero.
    fn cover(&self, station: &Station, device: DeviceNo, shape: &Shape) -> Cover {
        let (known, table, window) =
            (&station.devices[device], &self.table, [self.table.corner, self.table.last_cell()]);
        let is_possible = |&cell: &Cell| {
            let distance = self.grid.distance(cell);
            table.is_safe(distance, 0.0) && {
                let way = station.space.distance_of(station.space.least_measure(known.at, &self.bounds([cell; 2])));
                table.is_safe(distance, known.t.seconds_since(table.t) + way / station.max_speed * (1.0 - 1e-6) - 1e-6)
            }
        };
        let covers = |[first, last]: [Cell; 2]| {
            let cells = (first[1].max(window[0][1])..=last[1].min(window[1][1]))
                .flat_map(move |y| (first[0].max(window[0][0])..=last[0].min(window[1][0])).map(move |x| [x, y]));
            cells.filter(is_possible).map(|cell| shape.cover_closely(&self.bounds([cell; 2])))
        };
        let Rect { min, max } = shape.bounds();
        let (cells, wanted) = if shape.holds(known.at) {
            (window, Cover::Full)
        } else {
            ([table.cell(min), table.cell(max)], Cover::None)
        };
        if covers(cells).all(|cover| cover == wanted) { wanted } else { Cover::Partial }
    }
}

struct Plu {
    params: Params,
    /// Built when it is first needed after the queries have changed, so once a step at most.
    grid: Option<Arc<DistanceGrid>>,
    version: u64,
    last_move: Option<Time>,
    held: PerDevice<SentTable>,
}

impl Plu {
    /// A table around a device's last report, as of now.
    fn extract(&mut self, station: &Station, device: DeviceNo) -> SentTable {
        let build = || {
            Arc::new(DistanceGrid::new(
                station.space,
                &station.fences,
                self.params.table_side.get(),
                station.max_speed * LEAST_CELL_SECONDS,
            ))
        };
        let (grid, level) = (self.grid.get_or_insert_with(build).clone(), self.params.level);
        let must_age = self.last_move.is_some_and(|moved| station.now.seconds_since(moved) < AGING_SECONDS);
        let DistanceGrid { origin, cell_size, cell_length, .. } = *grid;
        let table = Table {
            origin,
            cell_size,
            corner: device_table::cell_of(origin, cell_size, station.devices[device].at)
                .map(|index| index - i32::from(level)),
            side: 2 * level + 1,
            t: station.now,
            aging: if must_age { station.max_speed / cell_length } else { 0.0 },
            wants_reply: false,
            code: Default::default(),
        };
        SentTable { table, grid, version: self.version }
    }

    fn send(&mut self, station: &mut Station, device: DeviceNo, held: SentTable, wants_reply: bool) {
        let (first, last) = (held.table.corner, held.table.last_cell());
        let cells = (first[1]..=last[1]).flat_map(|y| (first[0]..=last[0]).map(move |x| [x, y]));
        let distances: Vec<u8> = cells.map(|cell| held.grid.distance(cell)).collect();
        let code = coding::encode(&distances, held.table.side).into();
        let instruction = Instruction::Table(Box::new(Table { code, wants_reply, ..held.table }));
        if wants_reply {
            station.request(device, instruction)
        } else {
            station.send(device, instruction)
        }
        *self.held.slot(device) = Some(held);
    }
}

impl Strategy for Plu {
    fn handle_query_changes(&mut self, station: &mut Station, changes: &[QueryChange]) {
        self.grid = None;
        self.version += 1;
        if changes.iter().any(|change| change.old.is_some() && change.new.is_some()) {
            self.last_move = Some(station.now);
        }
    }

    fn handle_uplink(&mut self, station: &mut Station, device: DeviceNo, uplink: &Uplink) {
        station.evaluate(device);
        let (fresh, fix) = (self.extract(station, device), (uplink.t, uplink.position()));
        // A new table is no use to a device that must report its every move under that one too.
        let serves = |held: &SentTable| {
            if held.must_report_moves(fix) { fresh.must_report_moves(fix) } else { held.version == self.version }
        };
        if !(matches!(uplink.cause, UplinkCause::Crossed | UplinkCause::Reply)
            && self.held.get(device).is_some_and(serves))
        {
            self.send(station, device, fresh, false);
        }
    }

    fn handle_loss(&mut self, _: &mut Station, device: DeviceNo) {
        *self.held.slot(device) = None;
    }

    /// The paper's QurIns, DectObj and flushing. A query that moves is treated as one that jumps there, whatever its speed.
    fn update_silent_devices(&mut self, station: &mut Station, _: &[QueryChange], changed: &Fences) {
        for device in 0..station.devices.len() {
            let Some(held) = self.held.get(device).filter(|_| station.is_silent(device)) else { continue };
            let (at, mut wants_reply) = (station.devices[device].at, false);
            let mut is_outdated = self.version - held.version > self.params.history.into();
            let must_report_moves = held.must_report_moves((station.devices[device].t, at));
            let reach =
                if must_report_moves { Rect::at(at) } else { held.bounds([held.table.corner, held.table.last_cell()]) };
            for (no, shape) in changed.near(&reach) {
                if must_report_moves || held.cover(station, device, shape) != Cover::Partial {
                    station.set_inside(device, no, shape.holds(at));
                } else {
                    // With the new table it can confirm the server's view by itself, unless that view is to change.
                    is_outdated = true;
                    wants_reply |= shape.holds(at) != station.devices[device].inside().contains(&no);
                }
            }
            if is_outdated {
                let fresh = self.extract(station, device);
                self.send(station, device, fresh, wants_reply);
            }
        }
    }
}
