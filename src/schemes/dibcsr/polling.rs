//! Each device's safe circle, and when it must be polled.

use crate::geometry::{Point, Rect, envelope};
use crate::model::{Id, Instruction, Span, Time};
use crate::schemes::station::{DeviceNo, PerDevice, Station};
use hashbrown::HashMap;
use rstar::RTree;
use rstar::primitives::{GeomWithData, Rectangle};
use std::{cmp::Reverse, collections::BinaryHeap, sync::Arc};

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

pub(super) struct SafeCircle {
    fix: (Time, Point),
    limits: Limits,
    /// An upper bound on its speed at the fix.
    speed: f64,
    radius: f64,
    /// A box around its circle, or around all that it may have reached if it is overdue.
    bounds: Rect,
    due: Time,
    /// It had no newer fix when it was polled, and will send the next by itself. Until then it has not moved.
    owes_a_fix: bool,
    /// It has been told to send every fix, and so always owes the next.
    sends_all: bool,
}

pub(super) struct PollSchedule {
    limits: Limits,
    top_speeds: Arc<HashMap<Id, f64>>,
    circles: PerDevice<SafeCircle>,
    /// An entry is void unless its time is the device's `due`.
    queue: BinaryHeap<Reverse<(Time, DeviceNo)>>,
    /// Kept only while there are nearest queries.
    index: Option<RTree<Entry>>,
}

fn entry(device: DeviceNo, bounds: &Rect) -> Entry {
    Entry::new(Rectangle::from_aabb(envelope(bounds)), device)
}

impl PollSchedule {
    pub fn new(limits: Limits, top_speeds: Arc<HashMap<Id, f64>>) -> PollSchedule {
        PollSchedule { limits, top_speeds, circles: PerDevice::default(), queue: BinaryHeap::new(), index: None }
    }

    pub fn greatest_radius(&self) -> f64 {
        self.limits.speed * self.limits.longest_interval.micros() as f64 / 1e6
    }

    pub fn circle(&self, device: DeviceNo) -> Option<(Rect, f64)> {
        self.circles.get(device).map(|safe| (safe.bounds, safe.radius))
    }

    /// How far a device may be from its last fix.
    pub fn uncertainty(&self, station: &Station, device: DeviceNo) -> f64 {
        let moving =
            self.circles.get(device).filter(|safe| !safe.owes_a_fix && !station.devices[device].is_unreachable());
        moving.map_or(0.0, |safe| {
            safe.limits.reach(safe.speed, station.now.seconds_since(safe.fix.0).max(0.0)) * (1.0 + 1e-9)
        })
    }

    pub fn set_indexed(&mut self, station: &Station, is_wanted: bool) {
        let entries =
            || (0..station.devices.len()).filter_map(|device| Some(entry(device, &self.circles.get(device)?.bounds)));
        if !is_wanted {
            self.index = None;
        } else if self.index.is_none() {
            self.index = Some(RTree::bulk_load(entries().collect()));
        }
    }

    /// The devices that may be in a box, and whether those are all that there are.
    pub fn near(&self, rect: &Rect) -> (Vec<DeviceNo>, bool) {
        let Some(index) = &self.index else { return (Vec::new(), true) };
        let found: Vec<DeviceNo> =
            index.locate_in_envelope_intersecting(envelope(rect)).map(|entry| entry.data).collect();
        let is_all = found.len() == index.size();
        (found, is_all)
    }

    pub fn handle_fix(&mut self, station: &mut Station, device: DeviceNo, radius: f64, is_new: bool) {
        let fix = (station.devices[device].t, station.devices[device].at);
        let before = self.remove(device).filter(|_| !is_new);
        let owes_a_fix = before.as_ref().is_some_and(|before| before.fix == fix);
        // The speed at the end of a leg exceeds the leg's mean by at most half the leg's acceleration.
        let top_speed = self.top_speeds.get(&station.devices[device].id).copied().unwrap_or(self.limits.speed);
        let (limits, mut speed) = (Limits { speed: top_speed, ..self.limits }, top_speed);
        if let (Some(before), Some(acceleration)) = (&before, limits.acceleration) {
            let seconds = fix.0.seconds_since(before.fix.0);
            if owes_a_fix {
                speed = before.speed;
            } else if seconds > 0.0 {
                speed =
                    (station.space.distance(before.fix.1, fix.1) / seconds + acceleration * seconds / 2.0).min(speed);
            }
        }
        // A poll and its reply are two messages, so they pay only if they spare more than two fixes.
        let previous = before.as_ref().filter(|before| before.owes_a_fix && !owes_a_fix);
        let sends_all = previous
            .is_some_and(|previous| limits.seconds_for(speed, radius) < 2.0 * fix.0.seconds_since(previous.fix.0));
        match (before.is_some_and(|before| before.sends_all), sends_all) {
            (false, true) => station.send(device, Instruction::Every(0)),
            (true, false) if !owes_a_fix => station.send(device, Instruction::Quiet),
            _ => {}
        }
        *self.circles.slot(device) = Some(SafeCircle {
            fix,
            limits,
            speed,
            radius: f64::INFINITY,
            bounds: Rect::EMPTY,
            due: Time::NEVER,
            owes_a_fix: owes_a_fix || sends_all,
            sends_all,
        });
        self.shrink(station, device, radius.min(f64::MAX));
    }

    pub fn remove(&mut self, device: DeviceNo) -> Option<SafeCircle> {
        self.set_bounds(device, Rect::EMPTY);
        self.circles.slot(device).take()
    }

    fn set_bounds(&mut self, device: DeviceNo, bounds: Rect) {
        let Some(safe) = self.circles.slot(device) else { return };
        let old = std::mem::replace(&mut safe.bounds, bounds);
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
    pub fn shrink(&mut self, station: &Station, device: DeviceNo, radius: f64) {
        let Some(safe) = self.circles.slot(device).as_mut().filter(|safe| radius < safe.radius) else {
            return;
        };
        let interval = Span::from_seconds(safe.limits.seconds_for(safe.speed, radius) * (1.0 - 1e-8));
        let due = if safe.owes_a_fix {
            // It is polled again in the end, in case the fix that it owes was lost on the way.
            safe.due.min(station.now.plus(self.limits.longest_interval.max(Span::from_micros(1))))
        } else {
            safe.fix.0.plus(interval.max(Span::from_micros(1)))
        };
        safe.radius = radius;
        safe.due = due;
        self.queue.push(Reverse((due, device)));
        // A box that is a little too large does no harm, and saves the index a move.
        let bounds = station.space.surroundings(&Rect::at(safe.fix.1), radius);
        let is_loose = safe.bounds.max.y - safe.bounds.min.y > 4.0 * (bounds.max.y - bounds.min.y);
        if safe.bounds.is_empty() || is_loose && !station.devices[device].is_awaited() {
            self.set_bounds(device, bounds);
        }
    }

    pub fn poll(&mut self, station: &mut Station, device: DeviceNo) {
        let Some(&SafeCircle { fix: (t, at), bounds, .. }) = self.circles.get(device) else { return };
        let uncertainty = self.uncertainty(station, device);
        let mut reached = station.space.surroundings(&Rect::at(at), uncertainty);
        if uncertainty >= station.space.distance_to_antimeridian(at) {
            reached.min.x = f64::MIN;
            reached.max.x = f64::MAX;
        }
        if self.index.is_some() && !bounds.encloses(&reached) {
            self.set_bounds(device, reached);
        }
        if let Some(safe) = self.circles.slot(device) {
            // A poll replaces whatever the device was told before.
            safe.sends_all = false;
        }
        station.request(device, Instruction::Poll(t));
    }

    pub fn poll_due_devices(&mut self, station: &mut Station) {
        while let Some(&Reverse((due, device))) = self.queue.peek().filter(|first| first.0.0 <= station.now) {
            self.queue.pop();
            if self.circles.get(device).is_some_and(|safe| safe.due == due) {
                self.poll(station, device);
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
