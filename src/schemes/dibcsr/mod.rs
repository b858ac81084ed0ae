//! DIBCSR, the dynamic intervals and circular safe regions of Wang and Zhang.
//!
//! A device computes nothing. The server keeps a circle around its last fix in which no answer can change, and
//! polls it when it could have reached the edge.

mod ranks;
mod watchlist;

use super::Seconds;
use super::station::{Desk, DeviceNo, Fences, STATION, Strategy, station};
use crate::dssp::{Key, Kind, QueryChange, Role, params};
use crate::model::{Cause, Feature, Order, Span, Uplink};
use ranks::Ranks;
use serde::Deserialize;
use watchlist::{Limits, Watchlist};

pub(super) static DIBCSR: Kind = Kind {
    name: "dibcsr",
    role: Role::ServerOfBoundedSpeed,
    keys: &[Key::Single],
    honours: &[Feature::Fence, Feature::Nearest],
    prepare: |table| {
        let Params { max_acceleration, longest_interval } = params(table)?;
        if max_acceleration.is_some_and(|bound| bound.is_nan() || bound <= 0.0) {
            return Err(vec!["parameter \"max_acceleration\": expected a positive number".into()]);
        }
        let longest_interval = longest_interval.map_or(Span::from_seconds(300.0), |Seconds(span)| span);
        Ok(Box::new(move |setup| {
            let limits = Limits {
                speed: setup.settings.max_speed.unwrap_or(f64::MAX),
                acceleration: max_acceleration,
                longest_interval,
            };
            station(setup, Dibcsr { watchlist: Watchlist::new(limits), ranks: Ranks::new(setup.settings.space) })
        }))
    },
    ..STATION
};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Params {
    max_acceleration: Option<f64>,
    longest_interval: Option<Seconds>,
}

struct Dibcsr {
    watchlist: Watchlist,
    ranks: Ranks,
}

impl Strategy for Dibcsr {
    fn prepare(&mut self, desk: &mut Desk, changes: &[QueryChange]) {
        changes.iter().for_each(|change| self.ranks.change(desk, change));
        self.watchlist.set_indexed(desk, !self.ranks.is_empty());
    }

    fn hear(&mut self, desk: &mut Desk, device: DeviceNo, uplink: &Uplink) {
        let is_new = matches!(uplink.cause, Cause::Hello(_));
        if is_new {
            desk.tell(device, Order::Quiet);
        }
        desk.evaluate(device);
        let radius = desk.fences.clearance(uplink.position(), self.watchlist.greatest_radius(), |_| false);
        let radius = self.ranks.hear(desk, device, radius);
        self.watchlist.hear(desk, device, radius, is_new);
    }

    fn forget(&mut self, desk: &mut Desk, device: DeviceNo) {
        if desk.devices[device].at.is_somewhere() {
            self.ranks.hear(desk, device, 0.0);
            self.watchlist.hear(desk, device, 0.0, true);
        } else {
            self.ranks.remove(device);
            self.watchlist.remove(device);
        }
    }

    /// Shrinks the circles that a new boundary cuts. Where the device may be across it already, that makes it due.
    fn review(&mut self, desk: &mut Desk, _: &[QueryChange], changed: &Fences) {
        for device in 0..if changed.is_empty() { 0 } else { desk.devices.len() } {
            let Some((bounds, mut radius)) = self.watchlist.circle(device).filter(|_| desk.is_silent(device)) else {
                continue;
            };
            let (at, doubt) = (desk.devices[device].at, self.watchlist.doubt(desk, device));
            for (no, shape) in changed.near(&bounds) {
                radius = shape.clearance(desk.space, at, radius);
                if doubt == 0.0 || doubt < radius {
                    desk.set_inside(device, no, shape.holds(at));
                }
            }
            self.watchlist.shrink(desk, device, radius);
        }
    }

    fn settle(&mut self, desk: &mut Desk) {
        self.watchlist.poll_the_due(desk);
        self.ranks.settle(desk, &mut self.watchlist);
    }
}
