//! Each device's safe circle, and when it must be polled.

use crate::geometry::{Point, Rect, envelope};
use crate::model::{Order, Span, Time};
use crate::schemes::station::{Desk, DeviceNo, PerDevice};
use rstar::RTree;
use rstar::primitives::{GeomWithData, Rectangle};
use std::{cmp::Reverse, collections::BinaryHeap};

type Entry = GeomWithData<Rectangle<[f64; 2]>, DeviceNo>;

#[derive(Clone, Copy)]
pub(super) struct Limits {
    pub speed: f64,
    pub acceleration: Option<f64>,
    pub longest_interval: Span,
}

impl Limits {
    /// How far a device gets in some seconds, if it set out no faster than `speed`.
    fn reach(&self, speed: f64, seconds: f64) -> f64 {
        let Some(acceleration) = self.acceleration else { return self.speed * seconds };
        let gaining = ((self.speed - speed) / acceleration).min(seconds);
        speed * gaining + acceleration * gaining * gaining / 2.0 + self.speed * (seconds - gaining)
    }

    /// The inverse of [`reach`](Self::reach).
    fn seconds_for(&self, speed: f64, distance: f64) -> f64 {
        let Some(acceleration) = self.acceleration else { return distance / self.speed };
        let gaining = (self.speed - speed) / acceleration;
        match distance - self.reach(speed, gaining) {
            rest if rest >= 0.0 => gaining + rest / self.speed,
            _ => ((speed * speed + 2.0 * acceleration * distance).sqrt() - speed) / acceleration,
        }
    }
}

pub(super) struct Watched {
    fix: (Time, Point),
    /// An upper bound on its speed at the fix.
    speed: f64,
    radius: f64,
    /// Around its circle, or all that it may have reached if it is overdue.
    bounds: Rect,
    due: Time,
    /// It had no newer fix when it was polled, and will send the next by itself. Until then it has not moved.
    owes_a_fix: bool,
}

pub(super) struct Watchlist {
    limits: Limits,
    watched: PerDevice<Watched>,
    /// An entry is void unless its time is the device's `due`.
    queue: BinaryHeap<Reverse<(Time, DeviceNo)>>,
    /// Kept only while there are nearest queries.
    index: Option<RTree<Entry>>,
}

fn entry(device: DeviceNo, bounds: &Rect) -> Entry {
    Entry::new(Rectangle::from_aabb(envelope(bounds)), device)
}

impl Watchlist {
    pub fn new(limits: Limits) -> Watchlist {
        Watchlist { limits, watched: PerDevice::default(), queue: BinaryHeap::new(), index: None }
    }

    pub fn greatest_radius(&self) -> f64 {
        self.limits.speed * self.limits.longest_interval.micros() as f64 / 1e6
    }

    pub fn circle(&self, device: DeviceNo) -> Option<(Rect, f64)> {
        self.watched.get(device).map(|watched| (watched.bounds, watched.radius))
    }

    /// How far a device may be from its last fix.
    pub fn doubt(&self, desk: &Desk, device: DeviceNo) -> f64 {
        let moving =
            self.watched.get(device).filter(|watched| !watched.owes_a_fix && !desk.devices[device].is_unreachable());
        moving.map_or(0.0, |watched| {
            self.limits.reach(watched.speed, desk.now.seconds_since(watched.fix.0).max(0.0)) * (1.0 + 1e-9)
        })
    }

    pub fn set_indexed(&mut self, desk: &Desk, is_wanted: bool) {
        let entries =
            || (0..desk.devices.len()).filter_map(|device| Some(entry(device, &self.watched.get(device)?.bounds)));
        self.index = is_wanted.then(|| self.index.take().unwrap_or_else(|| RTree::bulk_load(entries().collect())));
    }

    /// The devices that may be in a box, and whether those are all that there are.
    pub fn near(&self, rect: &Rect) -> (Vec<DeviceNo>, bool) {
        let Some(index) = &self.index else { return (Vec::new(), true) };
        let found: Vec<DeviceNo> =
            index.locate_in_envelope_intersecting(envelope(rect)).map(|entry| entry.data).collect();
        let is_all = found.len() == index.size();
        (found, is_all)
    }

    pub fn hear(&mut self, desk: &Desk, device: DeviceNo, radius: f64, is_new: bool) {
        let (fix, before) =
            ((desk.devices[device].t, desk.devices[device].at), self.remove(device).filter(|_| !is_new));
        let owes_a_fix = before.as_ref().is_some_and(|before| before.fix == fix);
        // The speed at the end of a leg exceeds the leg's mean by at most half the leg's acceleration.
        let speed = match before
            .zip(self.limits.acceleration)
            .map(|(before, bound)| (fix.0.seconds_since(before.fix.0), before, bound))
        {
            Some((_, before, _)) if owes_a_fix => before.speed,
            Some((seconds, before, bound)) if seconds > 0.0 => {
                (desk.space.distance(before.fix.1, fix.1) / seconds + bound * seconds / 2.0).min(self.limits.speed)
            }
            _ => self.limits.speed,
        };
        *self.watched.slot(device) =
            Some(Watched { fix, speed, radius: f64::INFINITY, bounds: Rect::EMPTY, due: Time::NEVER, owes_a_fix });
        self.shrink(desk, device, radius.min(f64::MAX));
    }

    pub fn remove(&mut self, device: DeviceNo) -> Option<Watched> {
        self.set_bounds(device, Rect::EMPTY);
        self.watched.slot(device).take()
    }

    fn set_bounds(&mut self, device: DeviceNo, bounds: Rect) {
        let Some(watched) = self.watched.slot(device) else { return };
        let old = std::mem::replace(&mut watched.bounds, bounds);
        if let Some(index) = &mut self.index {
            if !old.is_empty() {
                index.remove(&entry(device, &old));
            }
            if !bounds.is_empty() {
                index.insert(entry(device, &bounds));
            }
        }
    }

    /// The interval counts from the fix, not from the poll. It is never zero, so one fix is asked for only once.
    pub fn shrink(&mut self, desk: &Desk, device: DeviceNo, radius: f64) {
        let Some(watched) = self.watched.slot(device).as_mut().filter(|watched| radius < watched.radius) else {
            return;
        };
        let interval = Span::from_seconds(self.limits.seconds_for(watched.speed, radius) * (1.0 - 1e-8));
        let due = match watched.owes_a_fix {
            // In case the fix that it owes was lost on the way.
            true => watched.due.min(desk.now.plus(self.limits.longest_interval.max(Span::from_micros(1)))),
            false => watched.fix.0.plus(interval.max(Span::from_micros(1))),
        };
        (watched.radius, watched.due) = (radius, due);
        self.queue.push(Reverse((due, device)));
        // A box that is a little too large does no harm, and saves the index a move.
        let bounds = desk.space.surroundings(&Rect::at(watched.fix.1), radius);
        let is_loose = watched.bounds.max.y - watched.bounds.min.y > 4.0 * (bounds.max.y - bounds.min.y);
        if watched.bounds.is_empty() || is_loose && !desk.devices[device].is_awaited() {
            self.set_bounds(device, bounds);
        }
    }

    pub fn poll(&mut self, desk: &mut Desk, device: DeviceNo) {
        let Some(&Watched { fix: (t, at), bounds, .. }) = self.watched.get(device) else { return };
        let doubt = self.doubt(desk, device);
        let mut reached = desk.space.surroundings(&Rect::at(at), doubt);
        if doubt >= desk.space.distance_to_seam(at) {
            (reached.min.x, reached.max.x) = (f64::MIN, f64::MAX);
        }
        if self.index.is_some() && !bounds.encloses(&reached) {
            self.set_bounds(device, reached);
        }
        desk.ask(device, Order::Poll(t));
    }

    pub fn poll_the_due(&mut self, desk: &mut Desk) {
        while let Some(&Reverse((due, device))) = self.queue.peek().filter(|first| first.0.0 <= desk.now) {
            self.queue.pop();
            if self.watched.get(device).is_some_and(|watched| watched.due == due) {
                self.poll(desk, device);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_acceleration_bound_lengthens_the_interval_of_a_slow_device() {
        let limits = Limits { speed: 20.0, acceleration: Some(2.0), longest_interval: Span::from_seconds(300.0) };
        assert_eq!([9.0, 100.0, 300.0].map(|distance| limits.seconds_for(0.0, distance)), [3.0, 10.0, 20.0]);
        assert_eq!([3.0, 10.0, 20.0].map(|seconds| limits.reach(0.0, seconds)), [9.0, 100.0, 300.0]);
        assert_eq!(limits.seconds_for(20.0, 300.0), 15.0);
    }
}
