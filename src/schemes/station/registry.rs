//! The devices that a station knows, each under a small number.

use crate::dssp::QueryNo;
use crate::geometry::Point;
use crate::model::{Id, Span, Time, Uplink};
use hashbrown::HashMap;
use smallvec::SmallVec;
use std::{mem, ops};

pub(in crate::schemes) type DeviceNo = usize;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Contact {
    /// It will speak when its scheme says so.
    Good,
    /// A request is open, which was sent this many times before and is sent again at the deadline.
    Awaited { deadline: Time, retries: u32 },
    /// It is taken to be where it was last heard of.
    Lost,
}

pub(in crate::schemes) struct KnownDevice {
    /// Empty if the number is free.
    pub id: Id,
    /// Its last fix, and the time of that.
    pub at: Point,
    pub t: Time,
    /// How far its own time is behind the clock.
    pub(super) lag: Span,
    pub(super) contact: Contact,
    /// The round in which it was last heard.
    pub(super) heard: u64,
    /// The queries that it is in, sorted.
    pub(super) inside: SmallVec<[QueryNo; 4]>,
}

impl KnownDevice {
    pub fn inside(&self) -> &[QueryNo] {
        &self.inside
    }

    /// Whether it has been asked something, and its answer is not late yet.
    pub fn is_awaited(&self) -> bool {
        matches!(self.contact, Contact::Awaited { retries: 0, .. })
    }

    /// Whether nothing better can be learnt of it than its last report.
    pub fn is_unreachable(&self) -> bool {
        self.contact != Contact::Good && !self.is_awaited()
    }
}

#[derive(Default)]
pub(in crate::schemes) struct DeviceRegistry {
    devices: Vec<KnownDevice>,
    numbers: HashMap<Id, DeviceNo>,
    free: Vec<DeviceNo>,
}

impl DeviceRegistry {
    /// A number above that of every device.
    pub fn len(&self) -> usize {
        self.devices.len()
    }

    pub(super) fn number(&self, id: &Id) -> Option<DeviceNo> {
        self.numbers.get(id).copied()
    }

    /// The number of an uplink's sender, which is added if it is new. `None` for the goodbye of an unknown device.
    pub(super) fn number_or_insert(&mut self, uplink: &Uplink) -> Option<DeviceNo> {
        if let Some(device) = self.number(&uplink.device) {
            return Some(device);
        }
        let known = KnownDevice {
            id: uplink.device.clone(),
            at: uplink.at?.into(),
            t: uplink.t,
            lag: Span::ZERO,
            contact: Contact::Good,
            heard: 0,
            inside: SmallVec::new(),
        };
        let device = self.free.pop().unwrap_or(self.devices.len());
        match self.devices.get_mut(device) {
            Some(free) => *free = known,
            None => self.devices.push(known),
        }
        self.numbers.insert(uplink.device.clone(), device);
        Some(device)
    }

    /// Frees a device's number, and gives its id.
    pub(super) fn remove(&mut self, device: DeviceNo) -> Id {
        let id = mem::take(&mut self.devices[device].id);
        self.numbers.remove(&id);
        self.free.push(device);
        id
    }
}

impl ops::Index<DeviceNo> for DeviceRegistry {
    type Output = KnownDevice;

    #[inline]
    fn index(&self, device: DeviceNo) -> &KnownDevice {
        &self.devices[device]
    }
}

impl ops::IndexMut<DeviceNo> for DeviceRegistry {
    #[inline]
    fn index_mut(&mut self, device: DeviceNo) -> &mut KnownDevice {
        &mut self.devices[device]
    }
}

/// What a strategy keeps for each device.
pub(in crate::schemes) struct PerDevice<T>(Vec<Option<T>>);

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
