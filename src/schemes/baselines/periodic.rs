//! The baseline of devices that report on a timer, in front of the ordinary engine.

use crate::dssp::{
    AnyPe, Counters, DeviceLink, Epoch, Firing, InputPe, Message, Outbox, PartitionKey, PeKind, Role, Seconds,
    ShardSetup, Step, params,
};
use crate::model::{Block, Downlink, Id, Instruction, Row, Span, Time, Uplink, UplinkCause, Value};
use crate::schemes::counters::TrafficMeter;
use crate::schemes::devices::SimulatedLink;
use hashbrown::HashMap;
use serde::Deserialize;
use std::{mem, sync::Arc};

pub(in crate::schemes) static PERIODIC: PeKind = PeKind {
    name: "periodic",
    role: Role::Devices,
    keys: &[PartitionKey::SINGLE],
    needs: &["records"],
    accepts: &[],
    gives: &[<Arc<Epoch>>::STREAM],
    honours: &[],
    prepare: |table| {
        let interval = params::<Params>(table)?.interval.map_or(Span::from_seconds(10.0), |Seconds(span)| span);
        Ok(Box::new(move |setup| simulator_or_gateway(setup, interval)))
    },
};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Params {
    interval: Option<Seconds>,
}

fn simulator_or_gateway(setup: &ShardSetup, interval: Span) -> AnyPe {
    let (meter, reports) = (TrafficMeter::uplink(), setup.outbox());
    match setup.settings.link {
        DeviceLink::Sockets { .. } => AnyPe::reading_input(PeriodicGateway { interval, meter, reports }),
        DeviceLink::Simulated { delay, loss } => AnyPe::reading_input(PeriodicSimulator {
            interval,
            devices: HashMap::new(),
            link: SimulatedLink::new(delay, loss, 1),
            carried: 0,
            meter,
            reports,
        }),
    }
}

/// Real devices keep their own timers, and only need to be told the interval.
struct PeriodicGateway {
    interval: Span,
    meter: TrafficMeter,
    reports: Outbox<Arc<Epoch>>,
}

impl InputPe for PeriodicGateway {
    fn fire(&mut self, input: &Arc<Epoch>, firing: &mut Firing) {
        let mut welcomes = Vec::new();
        for uplink in input.rows().filter_map(|row| input.block.uplink(row)) {
            self.meter.count(uplink.kind(), 1, uplink.wire_size());
            if uplink.is_hello() {
                welcomes.push(Downlink {
                    device: Some(uplink.device.clone()),
                    instruction: Instruction::Every(self.interval.micros()),
                });
            }
        }
        firing.emit(welcomes);
        self.meter.flush(firing.counters);
        self.reports.broadcast(input.clone());
        firing.send(&mut self.reports);
    }
}

type AttrChanges = Vec<(Id, Option<Value>)>;

#[derive(Default)]
struct PeriodicDevice {
    last_report: Option<Time>,
    /// The changes of attribute that its next report will carry.
    unsent: AttrChanges,
}

struct PeriodicSimulator {
    interval: Span,
    devices: HashMap<Id, PeriodicDevice>,
    link: SimulatedLink<(Uplink, AttrChanges)>,
    /// How many reports of the open step the server has heard.
    carried: u64,
    meter: TrafficMeter,
    reports: Outbox<Arc<Epoch>>,
}

impl InputPe for PeriodicSimulator {
    fn fire(&mut self, trace: &Arc<Epoch>, firing: &mut Firing) {
        let heard = self.as_heard(trace, firing.counters);
        self.meter.flush(firing.counters);
        self.reports.broadcast(Arc::new(heard));
        firing.send(&mut self.reports);
    }
}

/// A report counts as of the step in which it arrives.
fn push_report(block: &mut Block, step: &Step, (uplink, attrs): (Uplink, AttrChanges)) {
    block.push_position(uplink.device.clone(), uplink.t.known().map_or(Time::NONE, |_| step.t), uplink.position());
    for (name, value) in attrs {
        block.push_attr(name, value);
    }
}

impl PeriodicSimulator {
    /// The epoch with only the reports that reach the server.
    fn as_heard(&mut self, trace: &Epoch, counters: &mut Counters) -> Epoch {
        let mut block = Block::default();
        let mut steps = Vec::new();
        for (index, step) in trace.steps.iter().enumerate() {
            while let Some(report) = self.link.arrival(step.clock) {
                push_report(&mut block, step, report);
            }
            for row in trace.rows_of(index) {
                let Some((uplink, attrs)) = self.report_if_due(&trace.block, row, step.clock) else {
                    // The engine counts the others when it hears them.
                    counters.positions += u64::from(trace.block.rows()[row].at.is_somewhere());
                    continue;
                };
                self.meter.count(uplink.kind(), 1, uplink.wire_size());
                if let Some(report) = self.link.send(step.clock, (uplink, attrs)) {
                    push_report(&mut block, step, report);
                }
            }
            steps.push(Step { end: block.len() as u32, ..*step });
        }
        let carried = self.carried;
        self.carried = match trace.closed.checked_sub(1) {
            Some(last_closed) => block.len() as u64 - u64::from(steps[last_closed].end),
            None => carried + block.len() as u64,
        };
        Epoch {
            block: Arc::new(block),
            start: 0,
            steps,
            carried,
            changes: trace.changes.clone(),
            command: None,
            ..*trace
        }
    }

    /// A device reports with its first fix once the interval has passed, and at once when it leaves.
    fn report_if_due(&mut self, block: &Block, row: usize, clock: Time) -> Option<(Uplink, AttrChanges)> {
        let Row { id, at } = &block.rows()[row];
        let uplink = |at, cause| Uplink { device: id.clone(), t: block.times()[row], at, cause };
        let is_set = block.rows()[row].is_set();
        if !at.is_somewhere() && !is_set {
            self.devices.remove(id)?;
            return Some((uplink(None, UplinkCause::Bye), Vec::new()));
        }
        let device = if is_set { self.devices.get_mut(id)? } else { self.devices.entry(id.clone()).or_default() };
        let attrs = block.attrs(row);
        device.unsent.retain(|(name, _)| attrs.iter().all(|(changed, _)| changed != name));
        device.unsent.extend_from_slice(attrs);
        if is_set {
            return None;
        }
        if device.last_report.is_some_and(|last| last != Time::NONE && clock < last.plus(self.interval)) {
            return None;
        }
        device.last_report = Some(clock);
        Some((uplink(Some([at.x, at.y]), UplinkCause::Timer), mem::take(&mut device.unsent)))
    }
}
