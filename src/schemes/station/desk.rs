//! What a station knows of its devices and queries, and its ways to speak.

use super::Fences;
use crate::dssp::{DeviceLink, Outlet, QueryChange, QueryNo, Setup, Turn, When};
use crate::geometry::{Level, Point, Rect, Space};
use crate::model::{CompiledQuery, Downlink, Id, Order, Reason, Span, Time, Uplink};
use crate::schemes::query::{Change, Notice, Ranking, answer_hash};
use hashbrown::HashMap;
use smallvec::SmallVec;
use std::collections::{BTreeMap, BinaryHeap};
use std::{cmp::Reverse, mem, sync::Arc};

pub(in crate::schemes) type DeviceNo = usize;

/// The wait for an answer doubles this many times at most.
const MOST_DOUBLINGS: u32 = 6;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Contact {
    /// It will speak when its scheme says so.
    Good,
    /// A question is open, which was sent this many times before and is sent again at the deadline.
    Awaited { deadline: Time, retries: u32 },
    /// It is taken to be where it was last heard of.
    None,
}

pub(in crate::schemes) struct Known {
    /// Empty if the number is free.
    pub id: Id,
    pub at: Point,
    /// Of its last fix.
    pub t: Time,
    contact: Contact,
    /// The round in which it was last heard.
    heard: u64,
    /// Sorted.
    inside: SmallVec<[QueryNo; 4]>,
}

impl Known {
    pub fn inside(&self) -> &[QueryNo] {
        &self.inside
    }

    pub fn is_awaited(&self) -> bool {
        matches!(self.contact, Contact::Awaited { retries: 0, .. })
    }

    /// Whether nothing better can be learnt of it than its last report.
    pub fn is_unreachable(&self) -> bool {
        self.contact != Contact::Good && !self.is_awaited()
    }
}

pub(in crate::schemes) struct Desk {
    pub space: Space,
    pub max_speed: f64,
    pub now: Time,
    pub fences: Fences,
    pub queries: HashMap<QueryNo, Arc<CompiledQuery>>,
    pub devices: Vec<Known>,
    /// Devices that have just failed to answer in time.
    pub overdue: Vec<DeviceNo>,
    numbers: HashMap<Id, DeviceNo>,
    free: Vec<DeviceNo>,
    is_first_shard: bool,
    is_only_shard: bool,
    patience: Span,
    deadlines: BinaryHeap<Reverse<(Time, DeviceNo)>>,
    /// How a device is asked again.
    questions: HashMap<DeviceNo, Order>,
    when: When,
    rounds: u64,
    has_spoken: bool,
    /// The nearest lists as QueryPE has them, and those that this step has worked out, with their hashes.
    lists: HashMap<QueryNo, Vec<Id>>,
    new_lists: BTreeMap<QueryNo, (u32, Vec<Id>)>,
    downlinks: Outlet<Downlink>,
    changes: Outlet<Change>,
    notices: Outlet<Notice>,
    rankings: Outlet<Ranking>,
}

/// How long a device has to answer: two seconds, and more on a slow link.
pub(in crate::schemes) fn patience(link: DeviceLink) -> Span {
    let delay = if let DeviceLink::Simulated { delay, .. } = link { delay.micros() } else { 0 };
    Span::from_micros(delay.saturating_mul(3).max(2_000_000))
}

impl Desk {
    pub(super) fn new(setup: &Setup) -> Desk {
        let settings = setup.settings;
        let (queries, devices, overdue, numbers, free, deadlines, questions, lists, new_lists) = Default::default();
        Desk {
            space: settings.space,
            max_speed: settings.max_speed.unwrap_or(f64::INFINITY),
            now: Time::NONE,
            fences: Fences::new(settings.space),
            queries,
            devices,
            overdue,
            numbers,
            free,
            is_first_shard: setup.shard == 0,
            is_only_shard: setup.shards == 1,
            patience: patience(settings.link),
            deadlines,
            questions,
            when: When::record(0, 0),
            rounds: 0,
            has_spoken: false,
            lists,
            new_lists,
            downlinks: setup.outlet(),
            changes: setup.outlet(),
            notices: setup.outlet(),
            rankings: setup.outlet(),
        }
    }

    /// False only if no shard has heard of any.
    pub fn may_know_devices(&self) -> bool {
        !(self.is_only_shard && self.devices.is_empty())
    }

    /// The devices that were not heard in this round, and can be spoken to.
    pub fn is_silent(&self, device: DeviceNo) -> bool {
        let known = &self.devices[device];
        known.heard != self.rounds && known.contact == Contact::Good
    }

    pub fn tell(&mut self, device: DeviceNo, order: Order) {
        let id = self.devices[device].id.clone();
        self.has_spoken = true;
        self.downlinks.route(id.key(), Downlink { device: Some(id), order });
    }

    /// Tells a device something that it must answer, unless a question is open already.
    pub fn ask(&mut self, device: DeviceNo, order: Order) {
        if self.devices[device].contact == Contact::Good {
            self.questions.insert(device, order.clone());
            self.await_answer(device, 0);
            self.tell(device, order);
        }
    }

    fn await_answer(&mut self, device: DeviceNo, retries: u32) {
        let wait = Span::from_micros(self.patience.micros().saturating_mul(1 << retries.min(MOST_DOUBLINGS)));
        let deadline = self.now.plus(wait);
        self.devices[device].contact = Contact::Awaited { deadline, retries };
        self.deadlines.push(Reverse((deadline, device)));
    }

    /// Every shard works out the same broadcast, so one sends it.
    pub fn broadcast(&mut self, order: Order) {
        if self.is_first_shard {
            self.has_spoken = true;
            self.downlinks.broadcast(Downlink { device: None, order });
        }
    }

    pub fn set_inside(&mut self, device: DeviceNo, no: QueryNo, is_inside: bool) {
        let known = &mut self.devices[device];
        match (known.inside.binary_search(&no), is_inside) {
            (Err(place), true) => known.inside.insert(place, no),
            (Ok(place), false) => drop(known.inside.remove(place)),
            _ => return,
        }
        let query = &self.queries[&no];
        let (hash, timed) = (answer_hash(query.hash, &Id::default()), query.dwell.is_some());
        let levels = if is_inside { [Level::Out, Level::In] } else { [Level::In, Level::Out] };
        let (focal, object, at) = (Id::default(), known.id.clone(), known.at);
        self.changes.route(hash, Change { when: self.when, no, hash, focal, object, at, levels, timed });
    }

    pub fn set_all_inside(&mut self, device: DeviceNo, inside: &[QueryNo]) {
        let left: SmallVec<[QueryNo; 4]> =
            self.devices[device].inside.iter().copied().filter(|no| !inside.contains(no)).collect();
        left.into_iter().for_each(|no| self.set_inside(device, no, false));
        inside.iter().for_each(|&no| self.set_inside(device, no, true));
    }

    /// Puts a device in the fences that hold its last reported position, and in no others.
    pub fn evaluate(&mut self, device: DeviceNo) {
        let inside: SmallVec<[QueryNo; 4]> = self.fences.holding(self.devices[device].at).collect();
        self.set_all_inside(device, &inside);
    }

    /// Only the last list of a step is told.
    pub fn set_list(&mut self, no: QueryNo, query: &CompiledQuery, list: Vec<Id>) {
        self.new_lists.insert(no, (answer_hash(query.hash, &Id::default()), list));
    }

    pub(super) fn begin_round(&mut self, step: usize, round: u32, clock: Time) {
        (self.when, self.now, self.rounds) = (When::record(step, round.into()), clock, self.rounds + 1);
        self.overdue.clear();
    }

    pub(super) fn end_step(&mut self) {
        while let Some((no, (hash, objects))) = self.new_lists.pop_first() {
            let old = if objects.is_empty() { self.lists.remove(&no) } else { self.lists.insert(no, objects.clone()) };
            if old.unwrap_or_default() != objects {
                self.rankings.route(hash, Ranking { step: self.when.step(), no, hash, focal: Id::default(), objects });
            }
        }
    }

    /// Members leave the fences that end. Where `dwell` comes or goes they leave and enter, which nets to a timer.
    pub(super) fn change_queries(&mut self, changes: &[QueryChange]) {
        let timing = |query: &Option<Arc<CompiledQuery>>| {
            query.as_ref().filter(|q| q.fence().is_some()).map(|q| q.dwell.is_some())
        };
        let upset =
            changes.iter().filter(|change| timing(&change.old).is_some() && timing(&change.old) != timing(&change.new));
        let upset: HashMap<QueryNo, bool> = upset.map(|change| (change.no, timing(&change.new).is_some())).collect();
        let mut members = Vec::new();
        for (device, known) in self.devices.iter().enumerate().take(if upset.is_empty() { 0 } else { usize::MAX }) {
            members.extend(known.inside.iter().filter_map(|no| Some((device, *no, *upset.get(no)?))));
        }
        members.iter().for_each(|&(device, no, _)| self.set_inside(device, no, false));
        for change in changes {
            self.fences.apply(change);
            match &change.new {
                Some(query) => self.queries.insert(change.no, query.clone()),
                None => self.queries.remove(&change.no),
            };
        }
        members.into_iter().for_each(|(device, no, stays)| self.set_inside(device, no, stays));
    }

    /// `None` for the goodbye of a device that is not known.
    pub(super) fn hear(&mut self, uplink: &Uplink) -> Option<DeviceNo> {
        let device = match self.numbers.get(&uplink.device) {
            Some(&device) => device,
            None => {
                let (id, at, inside) = (uplink.device.clone(), uplink.at?.into(), SmallVec::new());
                let (known, device) =
                    (Known { id, at, t: uplink.t, contact: Contact::Good, heard: 0, inside }, self.free.pop());
                let device = device.unwrap_or(self.devices.len());
                self.devices.splice(device..self.devices.len().min(device + 1), [known]);
                self.numbers.insert(uplink.device.clone(), device);
                device
            }
        };
        let known = &mut self.devices[device];
        if mem::replace(&mut known.contact, Contact::Good) != Contact::Good {
            self.questions.remove(&device);
        }
        match uplink.at {
            Some(at) => (known.at, known.t, known.heard) = (at.into(), uplink.t, self.rounds),
            None => {
                self.set_all_inside(device, &[]);
                self.devices[device].at = Point::NOWHERE;
            }
        }
        Some(device)
    }

    /// A device has said goodbye, or its position came as an ordinary record.
    pub(super) fn lose(&mut self, device: DeviceNo) {
        self.devices[device].contact = Contact::None;
        if self.devices[device].at.is_somewhere() {
            return self.evaluate(device);
        }
        let id = mem::take(&mut self.devices[device].id);
        self.numbers.remove(&id);
        self.free.push(device);
        self.notices.broadcast(Notice { step: self.when.step(), no: None, id, reason: Reason::Removed });
    }

    pub(super) fn review_unreachable(&mut self, changed: &Fences) {
        for device in 0..self.devices.len() {
            let at = self.devices[device].at;
            if self.devices[device].is_unreachable() && at.is_somewhere() {
                changed.near(&Rect::at(at)).for_each(|(no, shape)| self.set_inside(device, no, shape.holds(at)));
            }
        }
    }

    /// Asks again those whose answer is late, and meanwhile goes by their last report.
    pub(super) fn chase(&mut self) {
        while let Some(&Reverse((due, device))) = self.deadlines.peek().filter(|first| first.0.0 <= self.now) {
            self.deadlines.pop();
            if let Contact::Awaited { deadline, retries } = self.devices[device].contact
                && deadline == due
            {
                self.await_answer(device, retries + 1);
                self.tell(device, self.questions[&device].clone());
                self.evaluate(device);
                self.overdue.push(device);
            }
        }
    }

    pub(super) fn adopt(&mut self, members: &[(Id, Id, Id)]) {
        let numbers: HashMap<Id, QueryNo> = self.queries.iter().map(|(no, query)| (query.id.clone(), *no)).collect();
        let mut inside = vec![Vec::new(); self.devices.len()];
        for (query, _, object) in members {
            if let Some((&no, &device)) = numbers.get(query).zip(self.numbers.get(object)) {
                inside[device].push(no);
            }
        }
        inside.iter().enumerate().for_each(|(device, inside)| self.set_all_inside(device, inside));
    }

    pub(super) fn send_downlinks(&mut self, turn: &mut Turn) {
        if mem::take(&mut self.has_spoken) {
            turn.again();
            turn.send(&mut self.downlinks);
        }
    }

    pub(super) fn send_results(&mut self, turn: &mut Turn) {
        turn.send(&mut self.changes);
        turn.send(&mut self.notices);
        turn.send(&mut self.rankings);
    }
}
