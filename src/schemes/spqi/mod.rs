//! SPQI, the space partitioning query index of Jung, Kim and Chung, and the BP-tree that it improves on.
//!
//! A device holds a resident domain with the queries whose boundaries run through it. It speaks when it crosses
//! one of them, or leaves the domain.
//!
//! As in the paper, a device may say how many queries it can hold, and is then sent their whole shapes. Or it says
//! how many bytes it can store. It then gets a *catalogue* of the fences' boxes, and fetches simplified outlines as it
//! comes near them.
//!
//! # Departures from the paper
//!
//! - Devices that store outlines are added, since real borders have thousands of vertices. An outline is simplified to
//!   `tolerance`, so near an edge the device reports and the server decides. `room = 0` gives the paper's devices.
//! - A change of a query goes only to those of these devices whose domains it cuts. The paper broadcasts it.
//! - The depth is capped, since splitting never ends where many borders meet. A device whose leaf is too full for it
//!   gets a domain of one point, and the server decides for it.
//! - Covering lists are checked when a domain is entered, too, or a device would miss the queries that cover it.
//! - Every node counts only the boundaries that run through it, and any subtree can merge. The paper counts leaves and
//!   inner nodes differently.
//! - The root covers the globe, or grows on the plane, since there is no fixed workspace.
//! - A merge is not broadcast, since the domains that devices hold stay valid.
//! - `bp-tree` sends whole shapes and the leaves that cut them, since circles and polygons do not cut into rectangles.
//!   Real devices get no leaves.

mod catalogued;
mod catalogues;
mod resident;
mod sketch;
mod store;
mod tree;

pub(super) use catalogued::CataloguedDomain;
pub(super) use resident::ResidentDomain;
pub(super) use store::Store;

use super::station::{DeviceNo, Fences, PerDevice, STATION, Station, Strategy, station_pe};
use crate::dssp::{DeviceLink, PeKind, QueryChange, params};
use crate::geometry::Rect;
use crate::model::{Domain, ExactShape, FenceUpdates, Instruction, Uplink, UplinkCause};
use catalogues::{Catalogues, StoringDevice};
use serde::Deserialize;
use std::{num::NonZeroU16, sync::Arc};
use tree::{Counting, PartitionTree};

pub(super) static SPQI: PeKind = PeKind {
    name: "spqi",
    prepare: |table| {
        let Params { split_threshold, counts, tolerance } = params(table)?;
        if !(tolerance > 0.0 && tolerance.is_finite()) {
            return Err(vec!["parameter \"tolerance\": expected a positive number".into()]);
        }
        Ok(Box::new(move |setup| {
            let is_simulated = matches!(setup.settings.link, DeviceLink::Simulated { .. });
            let spqi = Spqi {
                tree: PartitionTree::new(setup.settings.space, split_threshold.get().into(), counts),
                sends_leaves: counts == Counting::Pieces && is_simulated,
                catalogues: Catalogues::new(tolerance),
                devices: PerDevice::default(),
                can_broadcast: setup.shards == 1,
                may_have_domains: false,
            };
            station_pe(setup, spqi)
        }))
    },
    ..STATION
};

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Params {
    split_threshold: NonZeroU16,
    counts: Counting,
    /// How far a simplified outline may lie from the true one, in units of distance.
    tolerance: f64,
}

impl Default for Params {
    fn default() -> Params {
        Params { split_threshold: const { NonZeroU16::new(50).unwrap() }, counts: Counting::Queries, tolerance: 1.0 }
    }
}

/// What a device has said of itself in its hello.
enum Capacity {
    Queries(u16),
    Bytes(StoringDevice),
}

struct Spqi {
    tree: PartitionTree,
    sends_leaves: bool,
    catalogues: Catalogues,
    devices: PerDevice<Capacity>,
    /// A broadcast would also reach the devices that store outlines, on this shard or on another.
    can_broadcast: bool,
    /// Whether any device may hold a domain from before the changes at hand.
    may_have_domains: bool,
}

impl Spqi {
    fn send_domain(&self, station: &mut Station, device: DeviceNo, capability: u16, inside: Vec<u32>) {
        let at = station.devices[device].at;
        // A device that cannot hold even a leaf gets a domain of one point, and the server tests each move.
        let (rect, fences) = self.tree.domain(at, capability.into()).unwrap_or((Rect::at(at), &[]));
        let fences =
            fences.iter().filter_map(|no| Some((*no, ExactShape::of(station.space, &station.queries[no])?))).collect();
        let corners = |rect: Rect| [rect.min.x, rect.min.y, rect.max.x, rect.max.y];
        let leaves = if self.sends_leaves { self.tree.leaves_of(at, &rect) } else { Vec::new() };
        let domain = Domain { rect: corners(rect), fences, inside, leaves: leaves.into_iter().map(corners).collect() };
        station.send(device, Instruction::Domain(Box::new(domain)));
    }
}

impl Strategy for Spqi {
    fn handle_query_changes(&mut self, station: &mut Station, changes: &[QueryChange]) {
        self.may_have_domains = station.may_know_devices();
        for change in changes {
            self.tree.set(change.no, station.fences.get(change.no).cloned());
            self.catalogues.forget(change.no);
        }
    }

    fn handle_uplink(&mut self, station: &mut Station, device: DeviceNo, uplink: &Uplink) {
        let (at, capacity) = (uplink.position(), self.devices.slot(device));
        match &uplink.cause {
            UplinkCause::Hello(capability) => *capacity = Some(Capacity::Queries(*capability)),
            UplinkCause::HelloWithRoom(holdings) => {
                *capacity = Some(Capacity::Bytes(StoringDevice::new(holdings)));
                self.can_broadcast = false;
            }
            _ => {}
        }
        self.tree.grow_to(&Rect::at(at));
        let inside = self.tree.holding(at);
        station.set_all_inside(device, &inside);
        match capacity.get_or_insert(Capacity::Queries(0)) {
            Capacity::Bytes(known) => {
                let wanted = match &uplink.cause {
                    UplinkCause::Check(wanted) if !self.catalogues.is_outdated(known) => Some(&wanted[..]),
                    _ => None,
                };
                self.catalogues.answer(station, &self.tree, (device, known), wanted);
            }
            &mut Capacity::Queries(capability) if uplink.cause != UplinkCause::Crossed => {
                self.send_domain(station, device, capability, inside);
            }
            Capacity::Queries(_) => {}
        }
    }

    /// One whose position has come as an ordinary record may still hold its domain, and must go on hearing of changes.
    fn handle_loss(&mut self, station: &mut Station, device: DeviceNo) {
        if !station.devices[device].at.is_somewhere() {
            *self.devices.slot(device) = None;
        }
    }

    /// The server does not keep the domain of a device that holds whole shapes, so all those hear of every change.
    fn update_silent_devices(&mut self, station: &mut Station, changes: &[QueryChange], changed: &Fences) {
        if !self.may_have_domains {
            return;
        }
        let update = |change: &QueryChange| {
            (change.no, change.new.as_ref().and_then(|query| ExactShape::of(station.space, query)))
        };
        let news = Instruction::News(Arc::new(FenceUpdates(changes.iter().map(update).collect())));
        if self.can_broadcast {
            return station.broadcast(news);
        }
        for device in 0..station.devices.len() {
            match self.devices.slot(device) {
                Some(Capacity::Bytes(known)) => self.catalogues.update(station, (device, known), changed),
                Some(Capacity::Queries(_)) => station.send(device, news.clone()),
                None => {}
            }
        }
    }
}
