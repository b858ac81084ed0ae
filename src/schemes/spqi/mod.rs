//! SPQI, the space partitioning query index of Jung, Kim and Chung, and the BP-tree that it improves on.
//!
//! A device holds a resident domain with the queries whose boundaries run through it. It speaks when it crosses
//! one of them, or leaves the domain.

mod resident;
mod tree;

pub(super) use resident::ResidentDomain;

use super::station::{DeviceNo, Fences, PerDevice, STATION, Station, Strategy, station_pe};
use crate::dssp::{PeKind, QueryChange, params};
use crate::geometry::Rect;
use crate::model::{Domain, FenceUpdates, Instruction, Outline, Uplink, UplinkCause};
use serde::Deserialize;
use std::{num::NonZeroU16, sync::Arc};
use tree::{Counting, PartitionTree};

pub(super) static SPQI: PeKind = PeKind {
    name: "spqi",
    prepare: |table| {
        let Params { split_threshold, counts } = params(table)?;
        Ok(Box::new(move |setup| {
            let tree = PartitionTree::new(setup.settings.space, split_threshold.get().into(), counts);
            station_pe(setup, Spqi { tree, capabilities: PerDevice::default(), may_have_domains: false })
        }))
    },
    ..STATION
};

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Params {
    split_threshold: NonZeroU16,
    counts: Counting,
}

impl Default for Params {
    fn default() -> Params {
        Params { split_threshold: const { NonZeroU16::new(50).unwrap() }, counts: Counting::Queries }
    }
}

struct Spqi {
    tree: PartitionTree,
    capabilities: PerDevice<u16>,
    /// Whether any device may hold a domain from before the changes at hand.
    may_have_domains: bool,
}

impl Strategy for Spqi {
    fn handle_query_changes(&mut self, station: &mut Station, changes: &[QueryChange]) {
        self.may_have_domains = station.may_know_devices();
        for change in changes {
            self.tree.set(change.no, station.fences.get(change.no).cloned());
        }
    }

    fn handle_uplink(&mut self, station: &mut Station, device: DeviceNo, uplink: &Uplink) {
        let (at, capability) = (uplink.position(), self.capabilities.slot(device));
        if let UplinkCause::Hello(own) = uplink.cause {
            *capability = Some(own);
        }
        self.tree.grow_to(&Rect::at(at));
        let inside = self.tree.holding(at);
        station.set_all_inside(device, &inside);
        if uplink.cause != UplinkCause::Crossed {
            // A device that cannot hold even a leaf gets a domain of one point, and the server tests each move.
            let (rect, fences) = self.tree.domain(at, capability.unwrap_or(0).into()).unwrap_or((Rect::at(at), &[]));
            let fences =
                fences.iter().filter_map(|no| Some((*no, Outline::of(station.space, &station.queries[no])?))).collect();
            let rect = [rect.min.x, rect.min.y, rect.max.x, rect.max.y];
            station.send(device, Instruction::Domain(Box::new(Domain { rect, fences, inside })));
        }
    }

    /// The server cannot tell where in its domain a device is, so all must hear of the changes.
    fn update_silent_devices(&mut self, station: &mut Station, changes: &[QueryChange], _: &Fences) {
        let outline =
            |change: &QueryChange| (change.no, change.new.as_ref().and_then(|query| Outline::of(station.space, query)));
        if self.may_have_domains {
            station.broadcast(Instruction::News(Arc::new(FenceUpdates(changes.iter().map(outline).collect()))));
        }
    }
}
