//! The PE of a station, and what a scheme has to decide for it.

use super::{DeviceNo, Fences, Station};
use crate::dssp::{
    AnyPe, Firing, LoopRound, Message, PartitionKey, Pe, PeKind, QueryChange, Role, ShardSetup, StateCommand,
};
use crate::model::{Downlink, Feature, Uplink, UplinkCause};
use crate::schemes::device_streams::RoutedUplink;
use crate::schemes::query::{LevelChange, Notice, Ranking};

/// A scheme's own decisions. In a step's first round the calls come in this order.
pub(in crate::schemes) trait Strategy: Send {
    /// The fences have changed, and no device has been looked at yet.
    fn handle_query_changes(&mut self, _station: &mut Station, _changes: &[QueryChange]) {}

    /// A device has reported, and the station has its new position.
    fn handle_uplink(&mut self, station: &mut Station, device: DeviceNo, uplink: &Uplink);

    /// A device has left, or can no longer be reached.
    fn handle_loss(&mut self, _station: &mut Station, _device: DeviceNo) {}

    /// Deals with the devices that were not just heard. `changed` has the old and new places of the changed fences.
    fn update_silent_devices(&mut self, station: &mut Station, changes: &[QueryChange], changed: &Fences);

    /// Ends every round of a step that is whole.
    fn end_round(&mut self, _station: &mut Station) {}
}

/// The parts of a [`PeKind`] that all stations have in common.
pub(in crate::schemes) const STATION: PeKind = PeKind {
    name: "",
    role: Role::Server,
    keys: &[PartitionKey::SINGLE, PartitionKey::OBJECT],
    needs: &[RoutedUplink::STREAM],
    accepts: &[],
    gives: &[Downlink::STREAM, LevelChange::STREAM, Notice::STREAM, Ranking::STREAM],
    honours: &[Feature::Fence],
    prepare: |_| Err(Vec::new()),
};

struct StationPe<S> {
    station: Station,
    strategy: S,
}

pub(in crate::schemes) fn station_pe(setup: &ShardSetup, strategy: impl Strategy + 'static) -> AnyPe {
    AnyPe::new(StationPe { station: Station::new(setup), strategy })
}

impl<S: Strategy> Pe for StationPe<S> {
    fn fire(&mut self, firing: &mut Firing) {
        let StationPe { station, strategy } = self;
        let timeline = firing.timeline;
        let LoopRound { number, step, iteration, is_last } = firing.round;
        if iteration == 0 {
            station.results.end_step();
        }
        if is_last {
            station.results.send(firing);
            return;
        }
        station.begin_round(step, number, timeline.steps[step].clock);
        let changes = if iteration == 0 { timeline.changes_of(step) } else { &[] };
        if !changes.is_empty() {
            station.change_queries(changes);
            strategy.handle_query_changes(station, changes);
        }
        for RoutedUplink { uplink, lag, .. } in firing.take().into_iter().flatten() {
            let Some(device) = station.handle_uplink(&uplink, lag) else { continue };
            if uplink.at.is_none() || uplink.cause == UplinkCause::Plain {
                strategy.handle_loss(station, device);
                station.handle_loss(device);
            } else {
                strategy.handle_uplink(station, device, &uplink);
            }
        }
        if !changes.is_empty() {
            let changed = Fences::of_changes(station.space, changes);
            station.update_unreachable_devices(&changed);
            strategy.update_silent_devices(station, changes, &changed);
        }
        if iteration == 0
            && let Some(StateCommand::Adopt(members)) = timeline.command
        {
            station.adopt(members);
        }
        if step < timeline.closed {
            station.retry_overdue();
            strategy.end_round(station);
        }
        station.messenger.send_all(firing);
    }
}
