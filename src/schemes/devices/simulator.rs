//! The PE that plays the devices of a trace, keyed by object.
//!
//! It gives each object a [`Device`] of its own, and is the only PE of its pipeline that sees the trace. The scheme's
//! server sees only what the devices send.

use super::fleet::{Fleet, Member};
use super::{Capabilities, Device, SimulatedLink};
use crate::dssp::{Epoch, Firing, InputPe, ShardSetup};
use crate::geometry::prefetch_all;
use crate::model::{Downlink, Instruction, OwnClock, Span, Time, Uplink};
use crate::schemes::device_streams::RoutedUplink;
use crate::schemes::id_map::{GROUP, IdMap, in_groups};
use crate::schemes::mcq::{AnswerDiffer, Client};
use std::{mem, sync::Arc};

#[derive(Default)]
struct Simulated {
    /// It is made once its object's first step is whole.
    device: Option<Device>,
    /// Whether the open step has a record of its object.
    has_record: bool,
}

impl Simulated {
    #[inline]
    fn client(&self) -> Option<&Client> {
        self.device.as_ref()?.client()
    }

    #[inline]
    fn prefetch_client(&self) {
        if let Some(client) = self.client() {
            prefetch_all(client);
        }
    }

    /// The second stage of prefetching, which reads the client.
    #[inline]
    fn prefetch_answers(&self) {
        if let Some(client) = self.client() {
            client.held().prefetch();
            for answer in client.answers() {
                prefetch_all(&answer.members[..]);
            }
        }
    }
}

pub(super) struct SimulatorPe {
    fleet: Fleet<Simulated>,
    capabilities: Capabilities,
    /// The places of the members that the open step has records of.
    with_records: Vec<usize>,
    up: SimulatedLink<RoutedUplink>,
    down: SimulatedLink<Downlink>,
}

impl InputPe for SimulatorPe {
    fn fire(&mut self, trace: &Arc<Epoch>, firing: &mut Firing) {
        for downlinks in self.fleet.take_downlinks(firing) {
            in_groups(self, downlinks, SimulatorPe::prefetch_receivers, SimulatorPe::transmit);
        }
        if let Some(step) = firing.step_at_rest() {
            self.collect_answers();
            self.fleet.close_step(step);
        }
        if let Some(step) = firing.step_beginning() {
            self.open_step(trace, step, firing);
            // The devices act on a step only once it is whole.
            if step < trace.closed {
                self.give_fixes();
                self.give_time();
                self.deliver_delayed();
            }
        }
        self.fleet.end_round(firing);
    }
}

impl SimulatorPe {
    pub fn new(
        setup: &ShardSetup,
        capabilities: Capabilities,
        differ: Option<AnswerDiffer>,
        delay: Span,
        loss: f64,
    ) -> SimulatorPe {
        let seed = 2 * setup.shard as u64;
        SimulatorPe {
            fleet: Fleet::new(setup, differ),
            capabilities,
            with_records: Vec::new(),
            up: SimulatedLink::new(delay, loss, seed + 1),
            down: SimulatedLink::new(delay, loss, seed),
        }
    }

    fn open_step(&mut self, trace: &Epoch, step: usize, firing: &mut Firing) {
        self.fleet.open_step(step, firing);
        let block = &trace.block;
        let rows = self.fleet.own_rows(trace, step);
        let prefetch = |simulator: &SimulatorPe, group: &[usize]| simulator.fleet.prefetch_rows(block.rows(), group);
        in_groups(self, rows, prefetch, |SimulatorPe { fleet, with_records, .. }, row| {
            let report = &block.rows()[row];
            let (dated, now) = (block.times()[row], fleet.now);
            let clock = |last: OwnClock| last.after_report(dated, now);
            if let Some(place) =
                fleet.locate(&report.id, dated.known().unwrap_or(now), report.at, clock, firing.counters)
                && !mem::replace(&mut fleet.members[place].simulated.has_record, true)
            {
                with_records.push(place);
            }
        });
    }

    /// Gives each device its object's last fix of the step, or has it say goodbye.
    fn give_fixes(&mut self) {
        let places = mem::take(&mut self.with_records);
        let mut gone = Vec::new();
        in_groups(self, places, SimulatorPe::prefetch_members, |simulator, place| {
            let space = simulator.fleet.space;
            let Member { id, at, t, simulated, .. } = &mut simulator.fleet.members[place];
            simulated.has_record = false;
            let uplink = if at.is_somewhere() {
                simulated.device.get_or_insert_with(|| simulator.capabilities.device(id, space)).fix(*t, [at.x, at.y])
            } else {
                gone.push(place);
                simulated.device.take().map(Device::leave)
            };
            if let Some(uplink) = uplink {
                simulator.send_uplink(place, uplink);
            }
        });
        // A removal moves the last member, so the highest places go first.
        gone.sort_unstable();
        for &place in gone.iter().rev() {
            self.fleet.remove(place);
        }
    }

    /// A client may leave its mobile region by standing still, so each is told the time in every step.
    fn give_time(&mut self) {
        if self.fleet.differ.is_none() {
            return;
        }
        for place in 0..self.fleet.members.len() {
            if let Some(ahead) = self.fleet.members.get(place + GROUP) {
                ahead.simulated.prefetch_client();
            }
            self.run_device(place, |device, now| device.tick(now));
        }
    }

    fn deliver_delayed(&mut self) {
        while let Some(downlink) = self.down.arrival(self.fleet.now) {
            self.deliver(downlink);
        }
        while let Some(mut routed) = self.up.arrival(self.fleet.now) {
            // It may have been handed over while the message was under way.
            if let Some(member) = self.fleet.members.find_mut(&routed.uplink.device) {
                routed.server = member.server;
            }
            self.fleet.send_to_server(routed);
        }
    }

    /// Gives a device some input, and sends what it says to that.
    #[inline]
    fn run_device(&mut self, place: usize, input: impl FnOnce(&mut Device, Time) -> Option<Uplink>) {
        let member = &mut self.fleet.members[place];
        if let Some(device) = &mut member.simulated.device
            && let Some(uplink) = input(device, self.fleet.now)
        {
            self.send_uplink(place, uplink);
        }
    }

    fn send_uplink(&mut self, place: usize, uplink: Uplink) {
        let Member { server, clock: OwnClock { lag, .. }, .. } = self.fleet.members[place];
        self.fleet.uplink_meter.count(uplink.kind(), 1, uplink.wire_size());
        if let Some(routed) = self.up.send(self.fleet.now, RoutedUplink { server, uplink, lag }) {
            self.fleet.send_to_server(routed);
        }
    }

    fn transmit(&mut self, downlink: Downlink) {
        self.fleet.note_downlink(&downlink);
        if downlink.device.is_some() {
            if let Some(downlink) = self.down.send(self.fleet.now, downlink) {
                self.deliver(downlink);
            }
            return;
        }
        // Each device gets its own copy of a broadcast, which may be lost by itself.
        for place in 0..self.fleet.members.len() {
            let copy = Downlink {
                device: Some(self.fleet.members[place].id.clone()),
                instruction: downlink.instruction.clone(),
            };
            if let Some(copy) = self.down.send(self.fleet.now, copy) {
                self.run_device(place, |device, _| device.receive(copy));
            }
        }
    }

    fn deliver(&mut self, downlink: Downlink) {
        if let Some(place) = downlink.device.as_ref().and_then(|id| self.fleet.members.place(id)) {
            self.run_device(place, |device, _| device.receive(downlink));
        }
    }

    /// Where clients keep their own answers, the events of a step are the changes of those.
    fn collect_answers(&mut self) {
        let Fleet { members, differ: Some(differ), .. } = &mut self.fleet else { return };
        for place in 0..members.len() {
            if let Some(far) = members.get(place + GROUP) {
                far.simulated.prefetch_client();
            }
            if let Some(near) = members.get(place + 2) {
                near.simulated.prefetch_answers();
            }
            let Member { id, known_answers, simulated, .. } = &mut members[place];
            let Some(device) = &mut simulated.device else { continue };
            device.settle();
            if let Some(client) = device.client() {
                differ.take_answers(id, known_answers, client);
            }
        }
    }

    fn prefetch_members(&self, places: &[usize]) {
        for &place in places {
            prefetch_all(&self.fleet.members[place]);
        }
        for &place in places {
            self.fleet.members[place].simulated.prefetch_client();
        }
    }

    fn prefetch_receivers(&self, group: &[Downlink]) {
        let receivers = group.iter().filter_map(|downlink| Some((&self.fleet.members, downlink.device()?)));
        let members = IdMap::prefetch(receivers);
        let mut replaces_candidates = false;
        for downlink in group {
            if let Instruction::Candidates(candidates) = &downlink.instruction {
                candidates.prefetch();
                replaces_candidates = true;
            }
        }
        for member in &members {
            member.simulated.prefetch_client();
        }
        if replaces_candidates {
            for client in members.iter().filter_map(|member| member.simulated.client()) {
                client.held().prefetch();
            }
        }
    }
}
