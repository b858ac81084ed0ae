//! What the servers of the device schemes share: a PE that hears devices, keeps their members, and asks again
//! when one does not answer. A scheme adds only its [`Strategy`].
//!
//! A device's membership changes only when it is heard or is certain. So the events are right even where
//! the replies of one step are spread over several, as on real links.

mod desk;
mod fences;

pub(super) use desk::{Desk, DeviceNo, patience};
pub(super) use fences::Fences;

use super::query::{Change, Notice, Ranking};
use super::radio::Heard;
use crate::dssp::{Key, Kind, Message, Pe, QueryChange, Role, Setup, StateCommand, Turn};
use crate::model::{Cause, Downlink, Feature, Uplink};

/// A scheme's own decisions. In a step's first round the calls come in this order.
pub(super) trait Strategy: Send {
    /// The fences have changed, and no device has been looked at yet.
    fn prepare(&mut self, _desk: &mut Desk, _changes: &[QueryChange]) {}

    /// A device has reported, and the desk has its new position.
    fn hear(&mut self, desk: &mut Desk, device: DeviceNo, uplink: &Uplink);

    /// A device has left, or can no longer be reached.
    fn forget(&mut self, _desk: &mut Desk, _device: DeviceNo) {}

    /// Deals with the devices that were not just heard. `changed` has the old and new places of the changed fences.
    fn review(&mut self, desk: &mut Desk, changes: &[QueryChange], changed: &Fences);

    /// Ends every round.
    fn settle(&mut self, _desk: &mut Desk) {}
}

/// The parts of a [`Kind`] that all stations have in common.
pub(super) const STATION: Kind = Kind {
    name: "",
    role: Role::Server,
    keys: &[Key::Single, Key::Object],
    needs: &[Heard::STREAM],
    accepts: &[],
    gives: &[Downlink::STREAM, Change::STREAM, Notice::STREAM, Ranking::STREAM],
    honours: &[Feature::Fence],
    wakes: |_| true,
    prepare: |_| Err(Vec::new()),
};

struct StationPe<S> {
    desk: Desk,
    strategy: S,
}

pub(super) fn station(setup: &Setup, strategy: impl Strategy + 'static) -> Box<dyn Pe> {
    Box::new(StationPe { desk: Desk::new(setup), strategy })
}

impl<S: Strategy> Pe for StationPe<S> {
    fn fire(&mut self, turn: &mut Turn) {
        let (StationPe { desk, strategy }, epoch) = (self, turn.epoch);
        if turn.beat == 0 {
            desk.end_step();
        }
        if turn.is_last {
            return desk.send_results(turn);
        }
        desk.begin_round(turn.step, turn.round, epoch.steps[turn.step].clock);
        let changes = if turn.beat == 0 { epoch.changes_of(turn.step) } else { &[] };
        if !changes.is_empty() {
            desk.change_queries(changes);
            strategy.prepare(desk, changes);
        }
        for Heard { uplink, .. } in turn.take().into_iter().flatten() {
            let Some(device) = desk.hear(&uplink) else { continue };
            if uplink.at.is_none() || uplink.cause == Cause::Plain {
                strategy.forget(desk, device);
                desk.lose(device);
            } else {
                strategy.hear(desk, device, &uplink);
            }
        }
        if !changes.is_empty() {
            let changed = Fences::of_changes(desk.space, changes);
            desk.review_unreachable(&changed);
            strategy.review(desk, changes, &changed);
        }
        if let Some(StateCommand::Adopt(members)) = epoch.command.as_ref().filter(|_| turn.beat == 0) {
            desk.adopt(members);
        }
        if turn.step < epoch.closed {
            desk.chase();
            strategy.settle(desk);
        }
        desk.send_downlinks(turn);
    }
}

/// What a strategy keeps for each device.
pub(super) struct PerDevice<T>(Vec<Option<T>>);

impl<T> Default for PerDevice<T> {
    fn default() -> Self {
        PerDevice(Vec::new())
    }
}

impl<T> PerDevice<T> {
    pub fn get(&self, device: DeviceNo) -> Option<&T> {
        self.0.get(device)?.as_ref()
    }

    pub fn slot(&mut self, device: DeviceNo) -> &mut Option<T> {
        self.0.resize_with(self.0.len().max(device + 1), || None);
        &mut self.0[device]
    }
}
