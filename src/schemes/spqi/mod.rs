//! SPQI, the space partitioning query index of Jung, Kim and Chung, and the BP-tree that it improves on.
//!
//! A device holds a resident domain with the queries whose boundaries run through it. It speaks when it crosses
//! one of them, or leaves the domain.

mod resident;
mod tree;

pub(super) use resident::Resident;

use super::station::{Desk, DeviceNo, Fences, PerDevice, STATION, Strategy, station};
use crate::dssp::{Kind, QueryChange, params};
use crate::geometry::Rect;
use crate::model::{Cause, Domain, News, Order, Outline, Uplink};
use serde::Deserialize;
use std::{num::NonZeroU16, sync::Arc};
use tree::{Counting, Tree};

pub(super) static SPQI: Kind = Kind {
    name: "spqi",
    prepare: |table| {
        let Params { split_threshold, counts } = params(table)?;
        Ok(Box::new(move |setup| {
            let tree = Tree::new(setup.settings.space, split_threshold.get().into(), counts);
            station(setup, Spqi { tree, capabilities: PerDevice::default(), has_audience: false })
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
    tree: Tree,
    capabilities: PerDevice<u16>,
    /// Whether any device may hold a domain from before the changes at hand.
    has_audience: bool,
}

impl Strategy for Spqi {
    fn prepare(&mut self, desk: &mut Desk, changes: &[QueryChange]) {
        self.has_audience = desk.may_know_devices();
        changes.iter().for_each(|change| self.tree.set(change.no, desk.fences.get(change.no).cloned()));
    }

    fn hear(&mut self, desk: &mut Desk, device: DeviceNo, uplink: &Uplink) {
        let (at, capability) = (uplink.position(), self.capabilities.slot(device));
        if let Cause::Hello(own) = uplink.cause {
            *capability = Some(own);
        }
        self.tree.grow_to(&Rect::at(at));
        let inside = self.tree.holding(at);
        desk.set_all_inside(device, &inside);
        if uplink.cause != Cause::Crossed {
            // A device that cannot hold even a leaf gets a domain of one point, and the server tests each move.
            let (rect, fences) = self.tree.domain(at, capability.unwrap_or(0).into()).unwrap_or((Rect::at(at), &[]));
            let fences =
                fences.iter().filter_map(|no| Some((*no, Outline::of(desk.space, &desk.queries[no])?))).collect();
            let rect = [rect.min.x, rect.min.y, rect.max.x, rect.max.y];
            desk.tell(device, Order::Domain(Box::new(Domain { rect, fences, inside })));
        }
    }

    /// The server cannot tell where in its domain a device is, so all must hear of the changes.
    fn review(&mut self, desk: &mut Desk, changes: &[QueryChange], _: &Fences) {
        let outline =
            |change: &QueryChange| (change.no, change.new.as_ref().and_then(|query| Outline::of(desk.space, query)));
        if self.has_audience {
            desk.broadcast(Order::News(Arc::new(News(changes.iter().map(outline).collect()))));
        }
    }
}
