//! What the simulator and the gateway share: a shard's objects, and the way to the scheme's server.

use crate::dssp::{
    Counters, Epoch, Firing, LogicalTime, ObjectState, Outbox, ShardSet, ShardSetup, StateCommand, shard_of,
};
use crate::geometry::{Point, Space};
use crate::model::{CompiledQuery, Downlink, Id, Instruction, OwnClock, Row, Time};
use crate::schemes::counters::{SPEEDING, TrafficMeter};
use crate::schemes::device_streams::{BY_REGION, RoutedUplink};
use crate::schemes::id_map::{HasId, IdMap};
use crate::schemes::mcq::{AnswerDiffer, Answers};
use crate::schemes::query::{Notice, Sighting, shards_of_new_queries};
use hashbrown::HashMap;
use std::{mem, sync::Arc};

pub(super) struct Member<D> {
    pub id: Id,
    /// Its last position in the input, and the time of that.
    pub at: Point,
    pub t: Time,
    pub clock: OwnClock,
    /// The region server that it belongs to.
    pub server: u32,
    /// Its own answers, as QueryPE has been told them.
    pub known_answers: Answers,
    /// What only a simulator has of it.
    pub simulated: D,
}

impl<D> HasId for Member<D> {
    #[inline]
    fn id(&self) -> &Id {
        &self.id
    }
}

pub(super) struct Fleet<D> {
    pub shard: usize,
    shards: usize,
    pub space: Space,
    /// Fixes that break this limit are counted.
    pub max_speed: Option<f64>,
    top_speeds: Arc<HashMap<Id, f64>>,
    speeding: u64,
    /// The open step, and its clock.
    step: usize,
    pub now: Time,
    /// The shards of QueryPE that have had a query with timers. The events of those tell of fixes that no device has sent.
    timer_shards: ShardSet,
    sightings: Outbox<Notice>,
    pub members: IdMap<Member<D>>,
    /// It is there where the clients keep their own answers.
    pub differ: Option<AnswerDiffer>,
    /// Whether an uplink goes to its device's region server, and not to the shard of its id.
    pub has_regions: bool,
    uplinks: Outbox<RoutedUplink>,
    pub uplink_meter: TrafficMeter,
    downlink_meter: TrafficMeter,
}

impl<D: Default> Fleet<D> {
    pub fn new(setup: &ShardSetup, differ: Option<AnswerDiffer>) -> Fleet<D> {
        Fleet {
            shard: setup.shard,
            shards: setup.shards,
            space: setup.settings.space,
            max_speed: setup.settings.max_speed,
            top_speeds: setup.settings.top_speeds.clone(),
            speeding: 0,
            step: 0,
            now: Time::NONE,
            timer_shards: ShardSet::default(),
            sightings: setup.outbox(),
            members: IdMap::default(),
            differ,
            has_regions: setup.keys.iter().any(|(_, key)| *key == BY_REGION),
            uplinks: setup.outbox(),
            uplink_meter: TrafficMeter::uplink(),
            downlink_meter: TrafficMeter::downlink(),
        }
    }

    pub fn owns(&self, id: &Id) -> bool {
        !id.is_empty() && shard_of(id.key(), self.shards) == self.shard
    }

    /// The numbers of a step's rows that are about this shard's objects. A `set` is left out, since no device scheme keeps
    /// attributes.
    pub fn own_rows(&self, input: &Epoch, step: usize) -> Vec<usize> {
        let rows = input.block.rows();
        input.rows_of(step).filter(|&row| self.owns(&rows[row].id) && !rows[row].is_set()).collect()
    }

    pub fn prefetch_rows(&self, rows: &[Row], group: &[usize]) {
        IdMap::prefetch(group.iter().map(|&row| (&self.members, &rows[row].id)));
    }

    /// Takes a step's clock and changes of query, and answers a command that reads the state.
    pub fn open_step(&mut self, step: usize, firing: &mut Firing) {
        (self.step, self.now) = (step, firing.timeline.steps[step].clock);
        let has_timers = |query: &CompiledQuery| query.timing().dwell.is_some() || query.has_window_for_each_object();
        let owners = shards_of_new_queries(firing.timeline.changes_of(step), self.sightings.width(), has_timers);
        if owners.without(self.timer_shards) != ShardSet::default() {
            self.timer_shards = self.timer_shards.with(owners);
            for place in 0..self.members.len() {
                self.send_sighting(place);
            }
        }
        if let Some(differ) = &mut self.differ {
            differ.open(step, firing.timeline.changes_of(step), self.members.iter_mut().map(Member::answers));
        }
        if let Some(command) = firing.timeline.command {
            self.copy_objects(command, &mut firing.state.objects);
        }
    }

    #[inline]
    fn send_sighting(&mut self, place: usize) {
        if self.timer_shards != ShardSet::default() {
            let (when, &Member { ref id, at, clock, .. }) = (LogicalTime::record(self.step, 0), &self.members[place]);
            let sighting = Sighting { when, id: id.clone(), at, clock, is_kept: true };
            self.sightings.multicast(self.timer_shards, Notice::Sighting(sighting));
        }
    }

    fn copy_objects(&self, command: &StateCommand, found: &mut Vec<ObjectState>) {
        let state = |Member { id, at, t, clock, .. }: &Member<D>| ObjectState {
            clock: *clock,
            ..ObjectState::reported(id.clone(), *at, *t)
        };
        match command {
            StateCommand::Save => found.extend(self.members.iter().map(state)),
            StateCommand::Find(ids) => {
                for place in ids.iter().filter_map(|id| self.members.place(id)) {
                    found.push(state(&self.members[place]));
                }
            }
            // Devices have no attributes, so none matches a filter.
            StateCommand::Sample { density: Some(density), .. } if !density.filter.is_empty() => {}
            StateCommand::Sample { within, most, density } => {
                let inside = || self.members.iter().filter(|member| within.contains(member.at));
                if let Some(density) = density {
                    density.add(inside().map(|member| member.at));
                }
                let count = inside().count();
                let sampled = inside().filter(|member| StateCommand::is_sampled(*most, count, self.shards, &member.id));
                found.extend(sampled.map(state));
            }
            StateCommand::Restore(_)
            | StateCommand::ShiftClock(_)
            | StateCommand::Forget(_)
            | StateCommand::Share
            | StateCommand::Adopt(_) => {}
        }
    }

    /// Ends a step that has come to rest, with the reasons for its exits.
    pub fn close_step(&mut self, step: usize) {
        if let Some(differ) = &mut self.differ {
            let is_own = |id: &Id| shard_of(id.key(), self.shards) == self.shard;
            differ.close(step, |id| self.members.place(id).is_some(), is_own);
        }
    }

    /// Records where an object is, and gives its place. `None` if that is stale, or the removal of something unknown.
    ///
    /// `t` is the time of the fix, and `clock` gives the object's own time from what that was before.
    #[inline]
    pub fn locate(
        &mut self,
        id: &Id,
        t: Time,
        at: Point,
        clock: impl Fn(OwnClock) -> OwnClock,
        counters: &mut Counters,
    ) -> Option<usize> {
        let place = if at.is_somewhere() {
            self.members.place_or_insert_with(id, || Member::new(id))
        } else {
            self.members.place(id)?
        };
        let member = &mut self.members[place];
        if t < member.t {
            counters.stale += 1;
            return None;
        }
        if let Some(limit) = self.max_speed
            && at != member.at
        {
            let limit = self.top_speeds.get(id).map_or(limit, |own| own.min(limit));
            let allowed = limit * t.seconds_since(member.t) * (1.0 + 1e-9);
            self.speeding += u64::from(self.space.distance(member.at, at) > allowed);
        }
        counters.objects += i64::from(at.is_somewhere()) - i64::from(member.at.is_somewhere());
        counters.positions += u64::from(at.is_somewhere());
        member.at = at;
        member.t = t;
        member.clock = clock(member.clock);
        self.send_sighting(place);
        Some(place)
    }

    /// The last member takes the place of the one that is removed.
    pub fn remove(&mut self, place: usize) {
        let mut member = self.members.remove(place);
        if let Some(differ) = &mut self.differ {
            differ.remove_client(&member.id, &mut member.known_answers);
        }
    }

    pub fn send_to_server(&mut self, routed: RoutedUplink) {
        if self.has_regions {
            self.uplinks.push(routed.server as usize % self.uplinks.width(), routed);
        } else {
            self.uplinks.route(routed.uplink.device.key(), routed);
        }
    }

    /// The downlinks of a round, in batches.
    pub fn take_downlinks(&self, firing: &mut Firing) -> Vec<Vec<Downlink>> {
        let mut batches = firing.take::<Downlink>();
        if self.has_regions && self.shard < batches.len() {
            // New candidates free the old ones, which came from the same sender. If all shards began with one
            // sender, they would queue for the lock on its heap. A client hears from one server at a time.
            batches.rotate_left(self.shard);
        }
        batches
    }

    /// Counts a downlink, and follows it if it hands a client over to another server.
    pub fn note_downlink(&mut self, downlink: &Downlink) {
        let receivers = if downlink.device.is_some() { 1 } else { self.members.len() };
        self.downlink_meter.count(downlink.kind(), receivers as u64, downlink.wire_size());
        if let (Instruction::Assign(server), Some(id)) = (&downlink.instruction, &downlink.device)
            && let Some(member) = self.members.find_mut(id)
        {
            member.server = *server;
        }
    }

    /// Sends the round's uplinks, and after the last round the epoch's changes and counts.
    pub fn end_round(&mut self, firing: &mut Firing) {
        firing.send(&mut self.uplinks);
        if !firing.round.is_last {
            return;
        }
        firing.send(&mut self.sightings);
        self.uplink_meter.flush(firing.counters);
        self.downlink_meter.flush(firing.counters);
        firing.counters.add(SPEEDING, "", mem::take(&mut self.speeding));
        if let Some(differ) = &mut self.differ {
            differ.send(firing);
        }
    }
}

impl<D: Default> Member<D> {
    /// A new member is nowhere yet.
    fn new(id: &Id) -> Member<D> {
        Member {
            id: id.clone(),
            at: Point::NOWHERE,
            t: Time::NONE,
            clock: OwnClock::punctual(Time::NONE),
            server: 0,
            known_answers: Answers::default(),
            simulated: D::default(),
        }
    }

    pub fn answers(&mut self) -> (&Id, &mut Answers) {
        (&self.id, &mut self.known_answers)
    }
}
