//! The baseline of devices that report on a timer, in front of the ordinary engine.

use super::link::Air;
use crate::dssp::{Counters, DeviceLink, Epoch, Key, Kind, Message, Outlet, Pe, Role, Setup, Step, Turn, params};
use crate::geometry::Point;
use crate::model::{Block, Cause, Downlink, Id, Order, Span, Time, Uplink, Value};
use crate::schemes::Seconds;
use hashbrown::HashMap;
use serde::Deserialize;
use std::{mem, sync::Arc};

pub(in crate::schemes) static PERIODIC: Kind = Kind {
    name: "periodic",
    role: Role::Devices,
    keys: &[Key::Single],
    needs: &["records"],
    accepts: &[],
    gives: &[<Arc<Epoch>>::STREAM],
    honours: &[],
    wakes: |_| true,
    prepare: |table| {
        #[derive(Deserialize)]
        #[serde(deny_unknown_fields)]
        struct Params {
            interval: Option<Seconds>,
        }
        let interval = params::<Params>(table)?.interval.map_or(Span::from_seconds(10.0), |Seconds(span)| span);
        Ok(Box::new(move |setup| Box::new(PeriodicPe::new(setup, interval))))
    },
};

type AttrChanges = Vec<(Id, Option<Value>)>;

struct PeriodicPe {
    interval: Span,
    is_remote: bool,
    /// When each device last reported, and the changes of attribute that it has yet to tell.
    devices: HashMap<Id, (Option<Time>, AttrChanges)>,
    air: Air<(Uplink, AttrChanges)>,
    /// The records that the open step has had.
    carried: u64,
    reports: Outlet<Arc<Epoch>>,
}

impl Pe for PeriodicPe {
    fn fire(&mut self, turn: &mut Turn) {
        let epoch = turn.epoch;
        if self.is_remote {
            self.welcome(epoch, turn.downlinks);
        } else {
            let heard = Arc::new(self.thin(epoch, turn.counters));
            self.reports.broadcast(heard);
        }
        self.air.flush_counts(turn.counters);
        turn.send(&mut self.reports);
    }
}

impl PeriodicPe {
    fn new(setup: &Setup, interval: Span) -> PeriodicPe {
        let (link, devices) = (setup.settings.link, HashMap::new());
        let (is_remote, air) = (matches!(link, DeviceLink::Sockets { .. }), Air::new(link, true, 0));
        PeriodicPe { interval, is_remote, devices, air, carried: 0, reports: setup.outlet() }
    }

    /// Real devices keep their own timers, and only need to be told the interval.
    fn welcome(&mut self, epoch: &Epoch, downlinks: &mut Vec<Downlink>) {
        for uplink in epoch.rows().filter_map(|row| epoch.block.uplink(row)) {
            self.air.count(uplink.kind(), 1, uplink.wire_size());
            if matches!(uplink.cause, Cause::Hello(_)) {
                downlinks.push(Downlink {
                    device: Some(uplink.device.clone()),
                    order: Order::Every(self.interval.micros()),
                });
            }
        }
    }

    /// The epoch with only the reports that reach the server.
    fn thin(&mut self, epoch: &Epoch, counters: &mut Counters) -> Epoch {
        let (mut block, mut steps) = (Block::default(), Vec::new());
        let hear = |block: &mut Block, (uplink, attrs): (Uplink, AttrChanges)| {
            block.push_position(uplink.device.clone(), uplink.t, uplink.position());
            attrs.into_iter().for_each(|(name, value)| block.push_attr(name, value));
        };
        for (index, step) in epoch.steps.iter().enumerate() {
            while let Some(report) = self.air.arrival(step.clock) {
                hear(&mut block, report);
            }
            for row in epoch.rows_of(index) {
                let (report, t) = (&epoch.block.rows()[row], epoch.block.times()[row]);
                if let Some(sent) = self.consider(&report.id, t, step.clock, report.at, epoch.block.attrs(row)) {
                    self.air.count(sent.0.kind(), 1, sent.0.wire_size());
                    self.air.send(step.clock, sent).into_iter().for_each(|report| hear(&mut block, report));
                } else {
                    // The engine counts the others when it hears them.
                    counters.positions += u64::from(report.at.is_somewhere());
                }
            }
            steps.push(Step { end: block.len() as u32, ..*step });
        }
        let carried = self.carried;
        let before_open = epoch.closed.checked_sub(1).map(|last| u64::from(steps[last].end));
        self.carried = before_open.map_or(carried + block.len() as u64, |closed| block.len() as u64 - closed);
        Epoch {
            block: Arc::new(block),
            start: 0,
            steps,
            carried,
            changes: epoch.changes.clone(),
            command: None,
            ..*epoch
        }
    }

    /// A device reports with its first fix once the interval has passed, and at once when it leaves.
    fn consider(
        &mut self,
        id: &Id,
        t: Time,
        clock: Time,
        at: Point,
        attrs: &[(Id, Option<Value>)],
    ) -> Option<(Uplink, AttrChanges)> {
        let message = |at, cause| Uplink { device: id.clone(), t, at, cause };
        if !at.is_somewhere() {
            return self.devices.remove(id).map(|_| (message(None, Cause::Bye), Vec::new()));
        }
        let (reported, untold) = self.devices.entry(id.clone()).or_default();
        untold.retain(|(name, _)| attrs.iter().all(|(changed, _)| changed != name));
        untold.extend_from_slice(attrs);
        let is_due = reported.is_none_or(|reported| reported == Time::NONE || clock >= reported.plus(self.interval));
        is_due.then(|| {
            *reported = Some(clock);
            (message(Some([at.x, at.y]), Cause::Timer), mem::take(untold))
        })
    }
}
