//! DIBCSR, the dynamic intervals and circular safe regions of Wang and Zhang.
//!
//! A device computes nothing. The server keeps a circle around its last fix in which no answer can change, and
//! polls it when it could have reached the edge. One whose fixes are so far apart that each would be polled for is
//! told to send them unasked.
//!
//! # Departures from the paper
//!
//! - The circle is the least over all queries, and members are removed. The printed algorithm stops at the first query
//!   that holds the object.
//! - For an ordered list, the gaps between distances to the query are halved. Halving the distance between neighbours
//!   does not keep their order.
//! - The interval counts from the fix, and is at most `longest_interval`. If a poll finds an old fix, the device owes
//!   the next. Fixes come at their own times, and a device on a boundary would be polled without end.
//! - A device whose polls would spare fewer than two fixes each is told to send every fix, until that changes. A poll
//!   and its reply are two messages.
//! - The acceleration bound is off unless `max_acceleration` is set, since real GPS traces break any useful bound.
//! - Polls are counted, since they use the radio too.

mod nearest;
mod polling;

use super::station::{DeviceNo, Fences, STATION, Station, Strategy, station_pe};
use crate::dssp::Seconds;
use crate::dssp::{PartitionKey, PeKind, QueryChange, Role, params};
use crate::model::{Feature, Instruction, Span, Uplink};
use nearest::NearestQueries;
use polling::{Limits, PollSchedule};
use serde::Deserialize;

pub(super) static DIBCSR: PeKind = PeKind {
    name: "dibcsr",
    role: Role::ServerOfBoundedSpeed,
    keys: &[PartitionKey::SINGLE],
    honours: &[Feature::Fence, Feature::Nearest, Feature::MaxSpeed],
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
            station_pe(
                setup,
                Dibcsr {
                    schedule: PollSchedule::new(limits, setup.settings.top_speeds.clone()),
                    nearest: NearestQueries::new(setup.settings.space),
                },
            )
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
    schedule: PollSchedule,
    nearest: NearestQueries,
}

impl Strategy for Dibcsr {
    fn handle_query_changes(&mut self, station: &mut Station, changes: &[QueryChange]) {
        for change in changes {
            self.nearest.change(station, change);
        }
        self.schedule.set_indexed(station, !self.nearest.is_empty());
    }

    fn handle_uplink(&mut self, station: &mut Station, device: DeviceNo, uplink: &Uplink) {
        let is_new = uplink.is_hello();
        if is_new {
            station.send(device, Instruction::Quiet);
        }
        station.evaluate(device);
        let radius = station.fences.clearance(uplink.position(), self.schedule.greatest_radius(), |_| false);
        let radius = self.nearest.handle_fix(station, device, radius);
        self.schedule.handle_fix(station, device, radius, is_new);
    }

    fn handle_loss(&mut self, station: &mut Station, device: DeviceNo) {
        if station.devices[device].at.is_somewhere() {
            self.nearest.handle_fix(station, device, 0.0);
            self.schedule.handle_fix(station, device, 0.0, true);
        } else {
            self.nearest.remove(device);
            self.schedule.remove(device);
        }
    }

    /// Shrinks the circles that a new boundary cuts. A device that may be across it already becomes due for a poll.
    fn update_silent_devices(&mut self, station: &mut Station, _: &[QueryChange], changed: &Fences) {
        if changed.is_empty() {
            return;
        }
        for device in 0..station.devices.len() {
            let Some((bounds, mut radius)) = self.schedule.circle(device).filter(|_| station.is_silent(device)) else {
                continue;
            };
            let (at, uncertainty) = (station.devices[device].at, self.schedule.uncertainty(station, device));
            for (no, shape) in changed.near(&bounds) {
                radius = shape.clearance(station.space, at, radius);
                if uncertainty == 0.0 || uncertainty < radius {
                    station.set_inside(device, no, shape.holds(at));
                }
            }
            self.schedule.shrink(station, device, radius);
        }
    }

    fn end_round(&mut self, station: &mut Station) {
        self.schedule.poll_due_devices(station);
        self.nearest.recompute_invalid(station, &mut self.schedule);
    }
}
