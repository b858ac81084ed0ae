//! PLU, the partition-based lazy updates of Hsueh, Zimmermann, Wang and Ku.
//!
//! A device holds a small table of how far each cell around it is from a boundary. It speaks when it moves in or
//! near a border cell, or off the table. The table ages, since queries may move.

mod coding;
mod holder;
mod safe;
mod terrain;

pub(super) use holder::Holder;
pub(super) use safe::SAFE_REGION;

use super::station::{Desk, DeviceNo, Fences, PerDevice, STATION, Strategy, station};
use crate::dssp::{Kind, QueryChange, Role, params};
use crate::geometry::{Cover, Rect, Shape};
use crate::model::{Cause, Order, Table, Time, Uplink};
use holder::{Cell, bounds_of};
use serde::Deserialize;
use std::{num::NonZeroU16, sync::Arc};
use terrain::Terrain;

/// Tables age for this many seconds after a query has last moved. Fixed queries need no such caution.
const WARY_FOR: f64 = 60.0;
/// A cell is no shorter than what a device covers in this many seconds, or it would leave its table at once.
const LEAST_CELL_SECONDS: f64 = 2.0;

pub(super) static PLU: Kind = Kind {
    name: "plu",
    role: Role::ServerOfBoundedSpeed,
    prepare: |table| {
        let params: Params = params(table)?;
        if params.level > 63 || params.table_side.get() > 4096 {
            return Err(vec!["\"level\" can be at most 63, and \"table_side\" at most 4096".into()]);
        }
        Ok(Box::new(move |setup| {
            station(setup, Plu { params, terrain: None, version: 0, last_move: None, held: PerDevice::default() })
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
struct Held {
    /// Without its code.
    table: Table,
    terrain: Arc<Terrain>,
    version: u64,
}

impl Held {
    /// Whether a device that reported from there at that time must report any move.
    fn pins(&self, (t, at): (Time, crate::geometry::Point)) -> bool {
        let cell = self.table.cell(at);
        !self.table.holds(cell) || !self.table.is_safe(self.terrain.distance(cell), t.seconds_since(self.table.t))
    }

    fn bounds(&self, cells: [Cell; 2]) -> Rect {
        bounds_of(self.table.origin, self.table.cell_size, cells)
    }

    /// How a shape covers all the cells that a silent device can have moved to, now or later.
    ///
    /// It checks only when it moves, so it can be in any cell that it could reach before that aged to zero.
    fn cover(&self, desk: &Desk, device: DeviceNo, shape: &Shape) -> Cover {
        let (known, table, window) = (&desk.devices[device], &self.table, [self.table.corner, self.table.last_cell()]);
        let is_possible = |&cell: &Cell| {
            let distance = self.terrain.distance(cell);
            table.is_safe(distance, 0.0) && {
                let way = desk.space.distance_of(desk.space.least_measure(known.at, &self.bounds([cell; 2])));
                table.is_safe(distance, known.t.seconds_since(table.t) + way / desk.max_speed * (1.0 - 1e-6) - 1e-6)
            }
        };
        let covers = |[first, last]: [Cell; 2]| {
            let cells = (first[1].max(window[0][1])..=last[1].min(window[1][1]))
                .flat_map(move |y| (first[0].max(window[0][0])..=last[0].min(window[1][0])).map(move |x| [x, y]));
            cells.filter(is_possible).map(|cell| shape.cover_closely(&self.bounds([cell; 2])))
        };
        let Rect { min, max } = shape.bounds();
        match shape.holds(known.at) {
            false if covers([table.cell(min), table.cell(max)]).all(|cover| cover == Cover::None) => Cover::None,
            true if covers(window).all(|cover| cover == Cover::Full) => Cover::Full,
            _ => Cover::Partial,
        }
    }
}

struct Plu {
    params: Params,
    /// Built when it is first needed after the queries have changed, so once a step at most.
    terrain: Option<Arc<Terrain>>,
    version: u64,
    last_move: Option<Time>,
    held: PerDevice<Held>,
}

impl Plu {
    /// A table around a device's last report, as of now.
    fn extract(&mut self, desk: &Desk, device: DeviceNo) -> Held {
        let build = || {
            Arc::new(Terrain::new(
                desk.space,
                &desk.fences,
                self.params.table_side.get(),
                desk.max_speed * LEAST_CELL_SECONDS,
            ))
        };
        let (terrain, level) = (self.terrain.get_or_insert_with(build).clone(), self.params.level);
        let is_wary = self.last_move.is_some_and(|moved| desk.now.seconds_since(moved) < WARY_FOR);
        let Terrain { origin, cell_size, cell_length, .. } = *terrain;
        let table = Table {
            origin,
            cell_size,
            corner: holder::cell_of(origin, cell_size, desk.devices[device].at).map(|index| index - i32::from(level)),
            side: 2 * level + 1,
            t: desk.now,
            aging: if is_wary { desk.max_speed / cell_length } else { 0.0 },
            wants_reply: false,
            code: Default::default(),
        };
        Held { table, terrain, version: self.version }
    }

    fn send(&mut self, desk: &mut Desk, device: DeviceNo, held: Held, wants_reply: bool) {
        let (first, last) = (held.table.corner, held.table.last_cell());
        let cells = (first[1]..=last[1]).flat_map(|y| (first[0]..=last[0]).map(move |x| [x, y]));
        let distances: Vec<u8> = cells.map(|cell| held.terrain.distance(cell)).collect();
        let code = coding::encode(&distances, held.table.side).into();
        let order = Order::Table(Box::new(Table { code, wants_reply, ..held.table }));
        if wants_reply {
            desk.ask(device, order)
        } else {
            desk.tell(device, order)
        }
        *self.held.slot(device) = Some(held);
    }
}

impl Strategy for Plu {
    fn prepare(&mut self, desk: &mut Desk, changes: &[QueryChange]) {
        (self.terrain, self.version) = (None, self.version + 1);
        if changes.iter().any(|change| change.old.is_some() && change.new.is_some()) {
            self.last_move = Some(desk.now);
        }
    }

    fn hear(&mut self, desk: &mut Desk, device: DeviceNo, uplink: &Uplink) {
        desk.evaluate(device);
        let (fresh, fix) = (self.extract(desk, device), (uplink.t, uplink.position()));
        // A new table is no use to a device that must report its every move under that one too.
        let serves = |held: &Held| if held.pins(fix) { fresh.pins(fix) } else { held.version == self.version };
        if !(matches!(uplink.cause, Cause::Crossed | Cause::Reply) && self.held.get(device).is_some_and(serves)) {
            self.send(desk, device, fresh, false);
        }
    }

    fn forget(&mut self, _: &mut Desk, device: DeviceNo) {
        *self.held.slot(device) = None;
    }

    /// QurIns, DectObj and flushing. A query that moves is treated as one that jumps there, whatever its speed.
    fn review(&mut self, desk: &mut Desk, _: &[QueryChange], changed: &Fences) {
        for device in 0..desk.devices.len() {
            let Some(held) = self.held.get(device).filter(|_| desk.is_silent(device)) else { continue };
            let (at, mut wants_reply) = (desk.devices[device].at, false);
            let mut is_outdated = self.version - held.version > self.params.history.into();
            let is_pinned = held.pins((desk.devices[device].t, at));
            let reach = if is_pinned { Rect::at(at) } else { held.bounds([held.table.corner, held.table.last_cell()]) };
            for (no, shape) in changed.near(&reach) {
                if is_pinned || held.cover(desk, device, shape) != Cover::Partial {
                    desk.set_inside(device, no, shape.holds(at));
                } else {
                    // With the new table it can confirm the server's view by itself, unless that view is to change.
                    is_outdated = true;
                    wants_reply |= shape.holds(at) != desk.devices[device].inside().contains(&no);
                }
            }
            if is_outdated {
                let fresh = self.extract(desk, device);
                self.send(desk, device, fresh, wants_reply);
            }
        }
    }
}
