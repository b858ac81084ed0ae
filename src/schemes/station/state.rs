//! What a strategy works with: a station's queries and devices, and which device is in which query.

use super::fences::Fences;
use super::messenger::Messenger;
use super::registry::{Contact, DeviceNo, DeviceRegistry};
use super::results::Results;
use crate::dssp::{LogicalTime, QueryChange, QueryNo, ShardSetup};
use crate::geometry::{Point, Rect, Space};
use crate::model::{CompiledQuery, Id, Instruction, Span, Time, Uplink};
use hashbrown::HashMap;
use smallvec::SmallVec;
use std::sync::Arc;

pub(in crate::schemes) struct Station {
    pub space: Space,
    pub max_speed: f64,
    pub now: Time,
    pub fences: Fences,
    pub queries: HashMap<QueryNo, Arc<CompiledQuery>>,
    pub devices: DeviceRegistry,
    pub(super) messenger: Messenger,
    pub(super) results: Results,
    is_only_shard: bool,
    /// Counts the rounds of all epochs.
    round: u64,
    has_overdue_replies: bool,
}

impl Station {
    pub(super) fn new(setup: &ShardSetup) -> Station {
        let settings = setup.settings;
        Station {
            space: settings.space,
            max_speed: settings.max_speed.unwrap_or(f64::INFINITY),
            now: Time::NONE,
            fences: Fences::new(settings.space),
            queries: HashMap::new(),
            devices: DeviceRegistry::default(),
            messenger: Messenger::new(setup),
            results: Results::new(setup),
            is_only_shard: setup.shards == 1,
            round: 0,
            has_overdue_replies: false,
        }
    }

    /// False only if no shard has heard of any device.
    pub fn may_know_devices(&self) -> bool {
        !self.is_only_shard || self.devices.len() > 0
    }

    /// Whether a device was not heard in this round, and can be spoken to.
    pub fn is_silent(&self, device: DeviceNo) -> bool {
        let known = &self.devices[device];
        known.heard != self.round && known.contact == Contact::Good
    }

    /// Whether a device has failed to answer in time in this round.
    pub fn has_overdue_replies(&self) -> bool {
        self.has_overdue_replies
    }

    pub fn send(&mut self, device: DeviceNo, instruction: Instruction) {
        self.messenger.send(&self.devices[device].id, instruction);
    }

    /// Sends something that a device must answer, unless a request is open already.
    pub fn request(&mut self, device: DeviceNo, instruction: Instruction) {
        self.messenger.request(device, &mut self.devices[device], instruction, self.now);
    }

    pub fn broadcast(&mut self, instruction: Instruction) {
        self.messenger.broadcast(instruction);
    }

    pub fn set_inside(&mut self, device: DeviceNo, no: QueryNo, is_inside: bool) {
        let known = &mut self.devices[device];
        match (known.inside.binary_search(&no), is_inside) {
            (Err(place), true) => known.inside.insert(place, no),
            (Ok(place), false) => drop(known.inside.remove(place)),
            _ => return,
        }
        self.results.push_change(no, &self.queries[&no], known, is_inside);
    }

    /// Puts a device in these queries, and in no others.
    pub fn set_all_inside(&mut self, device: DeviceNo, inside: &[QueryNo]) {
        let before: SmallVec<[QueryNo; 4]> = self.devices[device].inside.clone();
        for no in before {
            if !inside.contains(&no) {
                self.set_inside(device, no, false);
            }
        }
        for &no in inside {
            self.set_inside(device, no, true);
        }
    }

    /// Puts a device in the fences that hold its last reported position, and in no others.
    pub fn evaluate(&mut self, device: DeviceNo) {
        let inside: SmallVec<[QueryNo; 4]> = self.fences.holding(self.devices[device].at).collect();
        self.set_all_inside(device, &inside);
    }

    /// Sets the list of a nearest query. Only the last list of a step becomes an event.
    pub fn set_list(&mut self, no: QueryNo, query: &CompiledQuery, list: Vec<Id>) {
        self.results.set_list(no, query, list);
    }

    pub(super) fn begin_round(&mut self, step: usize, round: u32, clock: Time) {
        self.results.when = LogicalTime::record(step, round.into());
        self.now = clock;
        self.round += 1;
        self.has_overdue_replies = false;
    }

    /// Members leave the fences that end. Where the timers change they leave and enter, which QueryPE nets.
    pub(super) fn change_queries(&mut self, changes: &[QueryChange]) {
        // The fences that their members must leave, and whether those enter again.
        let mut emptied = HashMap::new();
        for QueryChange { no, old, new, .. } in changes {
            let Some(old) = old.as_ref().filter(|query| query.fence().is_some()) else { continue };
            let new = new.as_ref().filter(|query| query.fence().is_some());
            if new.is_none_or(|new| !new.keeps_stays_like(old)) {
                emptied.insert(*no, new.is_some());
            }
        }
        let mut members = Vec::new();
        if !emptied.is_empty() {
            for device in 0..self.devices.len() {
                for no in &self.devices[device].inside {
                    if let Some(&enters_again) = emptied.get(no) {
                        members.push((device, *no, enters_again));
                    }
                }
            }
        }

        for &(device, no, _) in &members {
            self.set_inside(device, no, false);
        }
        for change in changes {
            self.fences.apply(change);
            match &change.new {
                Some(query) => self.queries.insert(change.no, query.clone()),
                None => self.queries.remove(&change.no),
            };
        }
        for (device, no, enters_again) in members {
            self.set_inside(device, no, enters_again);
        }
    }

    /// Records an uplink's fix, and gives its sender. `None` for the goodbye of a device that is not known.
    pub(super) fn handle_uplink(&mut self, uplink: &Uplink, lag: Span) -> Option<DeviceNo> {
        let device = self.devices.number_or_insert(uplink)?;
        let known = &mut self.devices[device];
        self.messenger.note_answer(device, known);
        known.lag = lag;
        if let Some(at) = uplink.at {
            known.at = at.into();
            known.t = uplink.t;
            known.heard = self.round;
        } else {
            self.set_all_inside(device, &[]);
            self.devices[device].at = Point::NOWHERE;
        }
        Some(device)
    }

    /// A device has said goodbye, or its position came as an ordinary record.
    pub(super) fn handle_loss(&mut self, device: DeviceNo) {
        self.devices[device].contact = Contact::Lost;
        if self.devices[device].at.is_somewhere() {
            self.evaluate(device);
        } else {
            self.results.push_removal(self.devices.remove(device));
        }
    }

    /// Tests the last reports of the devices that cannot be asked against the fences that have changed.
    pub(super) fn update_unreachable_devices(&mut self, changed: &Fences) {
        for device in 0..self.devices.len() {
            let at = self.devices[device].at;
            if self.devices[device].is_unreachable() && at.is_somewhere() {
                for (no, shape) in changed.near(&Rect::at(at)) {
                    self.set_inside(device, no, shape.holds(at));
                }
            }
        }
    }

    /// Asks again those whose answer is late, and meanwhile goes by their last report.
    pub(super) fn retry_overdue(&mut self) {
        while let Some(device) = self.messenger.retry_next(&mut self.devices, self.now) {
            self.evaluate(device);
            self.has_overdue_replies = true;
        }
    }

    /// Makes these the members of the fences: query, focal and object.
    pub(super) fn adopt(&mut self, members: &[(Id, Id, Id)]) {
        let numbers: HashMap<Id, QueryNo> = self.queries.iter().map(|(no, query)| (query.id.clone(), *no)).collect();
        let mut inside = vec![Vec::new(); self.devices.len()];
        for (query, _, object) in members {
            if let Some(&no) = numbers.get(query)
                && let Some(device) = self.devices.number(object)
            {
                inside[device].push(no);
            }
        }
        for (device, inside) in inside.iter().enumerate() {
            self.set_all_inside(device, inside);
        }
    }
}
