//! The PE between real devices and a scheme's server, keyed by object.
//!
//! Its input is what the devices have sent. Downlinks leave the pipeline, for the sockets to deliver.

use super::fleet::{Fleet, Member};
use crate::dssp::{Counters, Epoch, Firing, InputPe, ShardSetup, StaleRow, StateCommand};
use crate::geometry::Point;
use crate::model::{Id, OwnClock, Time, Uplink, UplinkCause};
use crate::schemes::device_streams::RoutedUplink;
use crate::schemes::id_map::in_groups;
use crate::schemes::mcq::AnswerDiffer;
use std::sync::Arc;

pub(super) struct GatewayPe {
    fleet: Fleet<()>,
}

impl InputPe for GatewayPe {
    fn fire(&mut self, input: &Arc<Epoch>, firing: &mut Firing) {
        for mut downlinks in self.fleet.take_downlinks(firing) {
            for downlink in &downlinks {
                self.fleet.note_downlink(downlink);
            }
            // Every shard gets a broadcast and counts it for its own devices, but the sockets need it only once.
            downlinks.retain(|downlink| downlink.device.is_some() || self.fleet.shard == 0);
            firing.emit(downlinks);
        }
        if let Some(step) = firing.step_at_rest() {
            self.fleet.close_step(step);
        }
        if let Some(step) = firing.step_beginning() {
            self.open_step(input, step, firing);
        }
        self.fleet.end_round(firing);
    }
}

impl GatewayPe {
    pub fn new(setup: &ShardSetup, differ: Option<AnswerDiffer>) -> GatewayPe {
        let mut fleet = Fleet::new(setup, differ);
        if fleet.differ.is_some() {
            // A device in a mobile region dates a report by its clock and not by its fix, so it may seem too fast.
            fleet.max_speed = None;
        }
        GatewayPe { fleet }
    }

    fn open_step(&mut self, input: &Epoch, step: usize, firing: &mut Firing) {
        self.fleet.open_step(step, firing);
        if let Some(command) = firing.timeline.command {
            self.run_command(command, firing.counters);
        }
        let block = &input.block;
        let rows = self.fleet.own_rows(input, step);
        let prefetch = |gateway: &GatewayPe, group: &[usize]| gateway.fleet.prefetch_rows(block.rows(), group);
        let mut stale_rows = Vec::new();
        in_groups(self, rows, prefetch, |gateway, row| {
            let uplink = block.uplink(row).cloned().unwrap_or_else(|| {
                let report = &block.rows()[row];
                plain_report(&report.id, block.times()[row].known().unwrap_or(gateway.fleet.now), report.at)
            });
            let stale_before = firing.counters.stale;
            let now = gateway.fleet.now;
            gateway.relay(uplink, |last| last.after_report(block.times()[row], now), firing.counters);
            if firing.counters.stale > stale_before {
                stale_rows.push(StaleRow((row - input.start) as u32));
            }
        });
        firing.emit(stale_rows);
    }

    fn run_command(&mut self, command: &StateCommand, counters: &mut Counters) {
        match command {
            StateCommand::Restore(state) => {
                for object in &state.objects {
                    if self.fleet.owns(&object.id) {
                        self.relay(plain_report(&object.id, object.t, object.at), |_| object.clock, counters);
                    }
                }
            }
            StateCommand::Adopt(members) => {
                if let Some(differ) = &mut self.fleet.differ {
                    differ.adopt(members, self.fleet.members.iter_mut().map(Member::answers));
                }
            }
            StateCommand::Save
            | StateCommand::Find(_)
            | StateCommand::Sample { .. }
            | StateCommand::ShiftClock(_)
            | StateCommand::Forget(_)
            | StateCommand::Share => {}
        }
    }

    /// Passes on what a device has said.
    fn relay(&mut self, uplink: Uplink, clock: impl Fn(OwnClock) -> OwnClock, counters: &mut Counters) {
        let fleet = &mut self.fleet;
        let is_from_device = uplink.cause != UplinkCause::Plain;
        let mut t = uplink.t;
        if is_from_device && let Some(place) = fleet.members.place(&uplink.device) {
            // A device's connection keeps its order, so what comes on it is never stale.
            t = t.max(fleet.members[place].t);
        }
        let Some(place) = fleet.locate(&uplink.device, t, uplink.position(), clock, counters) else { return };
        let Member { id, known_answers, server, clock, .. } = &mut fleet.members[place];
        if let (UplinkCause::Answer(no, members), Some(differ)) = (&uplink.cause, &mut fleet.differ) {
            differ.take_answer(id, known_answers, *no, members.clone());
        }
        if is_from_device {
            fleet.uplink_meter.count(uplink.kind(), 1, uplink.wire_size());
        }
        let (server, lag, has_left) = (*server, clock.lag, uplink.at.is_none());
        fleet.send_to_server(RoutedUplink { server, uplink, lag });
        if has_left {
            fleet.remove(place);
        }
    }
}

/// An ordinary position or removal, in the form of an uplink.
fn plain_report(id: &Id, t: Time, at: Point) -> Uplink {
    Uplink { device: id.clone(), t, at: at.is_somewhere().then_some([at.x, at.y]), cause: UplinkCause::Plain }
}
