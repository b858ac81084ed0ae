//! The PE that stands for the devices, keyed by object.
//!
//! In `run` it gives each object of the trace a [`Device`], so the server's side sees only messages. In `serve`
//! it is the gateway to real ones.

use super::link::Air;
use super::roster::{Member, Roster};
use super::{Capabilities, Device};
use crate::dssp::{
    Counters, DeviceLink, Epoch, Key, Kind, Message, Outlet, Pe, Role, Setup, StateCommand, Turn, params, shard_of,
};
use crate::geometry::{Point, Space, prefetch_all};
use crate::model::{Cause, Downlink, Id, Order, Time, Uplink};
use crate::schemes::mcq::Teller;
use crate::schemes::query::{Change, Notice};
use crate::schemes::radio::Heard;
use crate::schemes::register::{GROUP, in_groups};
use std::mem;

pub(in crate::schemes) static DEVICES: Kind = Kind {
    name: "devices",
    role: Role::Devices,
    keys: &[Key::Single, Key::Object],
    needs: &["records", Downlink::STREAM],
    accepts: &[],
    gives: &[Heard::STREAM],
    honours: &[],
    wakes: |_| true,
    prepare: |table| {
        let capabilities: Capabilities = params(table)?;
        Ok(Box::new(move |setup| Box::new(FleetPe::new(setup, capabilities, None))))
    },
};

/// Devices that move in mobile regions, and may keep their own answers.
pub(in crate::schemes) static CLIENTS: Kind = Kind {
    name: "clients",
    gives: &[Heard::STREAM, Change::STREAM, Notice::STREAM],
    prepare: |table| {
        params::<crate::dssp::NoParams>(table)?;
        Ok(Box::new(|setup| Box::new(FleetPe::new(setup, Capabilities::default(), Some(Teller::new(setup))))))
    },
    ..DEVICES
};

struct FleetPe {
    shard: usize,
    shards: usize,
    space: Space,
    max_speed: Option<f64>,
    is_remote: bool,
    by_region: bool,
    capabilities: Capabilities,
    roster: Roster,
    /// The members that the open step has records of.
    touched: Vec<usize>,
    now: Time,
    up: Air<Heard>,
    down: Air<Downlink>,
    uplinks: Outlet<Heard>,
    teller: Option<Teller>,
}

impl Pe for FleetPe {
    fn fire(&mut self, turn: &mut Turn) {
        let (epoch, step) = (turn.epoch, turn.step);
        let mut batches = turn.take::<Downlink>();
        if self.by_region && self.shard < batches.len() {
            // New candidates free the old ones, which came from the same sender. If all shards began with one
            // sender, they would queue for the lock on its heap. A client hears from one server at a time.
            batches.rotate_left(self.shard);
        }
        for batch in batches {
            in_groups(self, batch, FleetPe::prefetch_receivers, |fleet, downlink| {
                fleet.transmit(downlink, turn.downlinks)
            });
        }
        if turn.beat == 0 {
            if let Some(rested) = step.checked_sub(1).filter(|&rested| rested < epoch.closed) {
                self.settle(rested);
            }
            if step < epoch.steps.len() {
                self.open(epoch, step, turn);
            }
        }
        turn.send(&mut self.uplinks);
        if turn.is_last {
            self.up.flush_counts(turn.counters);
            self.down.flush_counts(turn.counters);
            self.teller.iter_mut().for_each(|teller| teller.send(turn));
        }
    }
}

impl FleetPe {
    fn new(setup: &Setup, capabilities: Capabilities, teller: Option<Teller>) -> FleetPe {
        let &Setup { settings, shard, shards, keys, .. } = setup;
        FleetPe {
            shard,
            shards,
            space: settings.space,
            max_speed: settings.max_speed,
            is_remote: matches!(settings.link, DeviceLink::Sockets { .. }),
            by_region: keys.iter().any(|(_, key)| *key == Key::Region),
            capabilities,
            roster: Roster::default(),
            touched: Vec::new(),
            now: Time::NONE,
            up: Air::new(settings.link, true, shard),
            down: Air::new(settings.link, false, shard),
            uplinks: setup.outlet(),
            teller,
        }
    }

    fn owns(&self, id: &Id) -> bool {
        !id.is_empty() && shard_of(id.key(), self.shards) == self.shard
    }

    /// Takes a step's records. The devices act on them once the step is whole.
    fn open(&mut self, epoch: &Epoch, step: usize, turn: &mut Turn) {
        self.now = epoch.steps[step].clock;
        if let Some(teller) = &mut self.teller {
            teller.open(step, epoch.changes_of(step), self.roster.answers());
        }
        if let Some(command) = &epoch.command {
            self.roster.inspect(command, self.now, self.shards, &mut turn.state.objects);
            self.run_command(command, turn.counters);
        }
        let rows = epoch.rows_of(step);
        for row in rows.clone() {
            if (row - rows.start).is_multiple_of(GROUP) {
                let group = epoch.block.rows()[row..rows.end].iter().take(GROUP).filter(|report| self.owns(&report.id));
                Roster::prefetch(group.map(|report| (&self.roster, &report.id)));
            }
            let (report, t) = (&epoch.block.rows()[row], epoch.block.times()[row].known().unwrap_or(self.now));
            match epoch.block.uplink(row) {
                _ if !self.owns(&report.id) => {}
                Some(uplink) => self.relay(uplink.clone(), turn.counters),
                None if self.is_remote => self.relay(plain(&report.id, t, report.at), turn.counters),
                None => self.note(&report.id, t, report.at, turn.counters),
            }
        }
        if step < epoch.closed {
            self.act();
        }
    }

    fn run_command(&mut self, command: &StateCommand, counters: &mut Counters) {
        match command {
            StateCommand::Restore(state) => {
                let own: Vec<_> = state.objects.iter().filter(|object| self.owns(&object.id)).collect();
                own.into_iter().for_each(|object| self.relay(plain(&object.id, object.t, object.at), counters));
            }
            StateCommand::Adopt(members) => {
                if let Some(teller) = &mut self.teller {
                    teller.adopt(members, self.roster.answers());
                }
            }
            _ => {}
        }
    }

    /// Records where an object is. `None` if that is stale, or the removal of something unknown.
    #[inline]
    fn locate(&mut self, id: &Id, t: Time, at: Point, counters: &mut Counters) -> Option<usize> {
        let place = if at.is_somewhere() { self.roster.enrol(id) } else { self.roster.place(id)? };
        let member = &mut self.roster[place];
        if t < member.t {
            counters.stale += 1;
            return None;
        }
        if let Some(limit) = self.max_speed.filter(|_| at != member.at) {
            // A device in a mobile region dates a report by its clock and not by its fix, so it may seem faster.
            let is_dated = !self.is_remote || self.teller.is_none();
            let allowed = limit * t.seconds_since(member.t) * (1.0 + 1e-9);
            counters.speeding += u64::from(is_dated && self.space.distance(member.at, at) > allowed);
        }
        counters.objects += i64::from(at.is_somewhere()) - i64::from(member.at.is_somewhere());
        counters.positions += u64::from(at.is_somewhere());
        (member.at, member.t) = (at, t);
        Some(place)
    }

    #[inline]
    fn note(&mut self, id: &Id, t: Time, at: Point, counters: &mut Counters) {
        if let Some(place) = self.locate(id, t, at, counters)
            && !mem::replace(&mut self.roster[place].is_touched, true)
        {
            self.touched.push(place);
        }
    }

    /// Passes on what a real device has said. The link keeps its order, so it is never stale.
    fn relay(&mut self, uplink: Uplink, counters: &mut Counters) {
        let last = self
            .roster
            .place(&uplink.device)
            .filter(|_| uplink.cause != Cause::Plain)
            .map(|place| self.roster[place].t);
        let Some(place) =
            self.locate(&uplink.device, uplink.t.max(last.unwrap_or(Time::NONE)), uplink.position(), counters)
        else {
            return;
        };
        let Member { id, told, server, .. } = &mut self.roster[place];
        let (server, is_gone) = (*server, uplink.at.is_none());
        if let (Cause::Answer(no, members), Some(teller)) = (&uplink.cause, &mut self.teller) {
            teller.take_report(id, told, *no, members.clone());
        }
        self.emit(server, uplink);
        if is_gone {
            self.dismiss(place);
        }
    }

    /// Lets the devices see their fixes, the time, and the messages that were under way.
    fn act(&mut self) {
        let (touched, mut gone) = (mem::take(&mut self.touched), Vec::new());
        let prepare = |fleet: &FleetPe, group: &[usize]| {
            group.iter().for_each(|&place| prefetch_all(&fleet.roster[place]));
            group.iter().for_each(|&place| fleet.roster[place].prefetch_client());
        };
        in_groups(self, touched, prepare, |fleet, place| {
            let Member { id, at, t, is_touched, device, server, .. } = &mut fleet.roster[place];
            let (server, _) = (*server, mem::take(is_touched));
            let uplink = if at.is_somewhere() {
                device.get_or_insert_with(|| fleet.capabilities.device(id, fleet.space)).fix(*t, [at.x, at.y])
            } else {
                gone.push(place);
                device.take().map(Device::leave)
            };
            uplink.into_iter().for_each(|uplink| fleet.emit(server, uplink));
        });
        gone.sort_unstable();
        gone.into_iter().rev().for_each(|place| self.dismiss(place));
        if self.teller.is_some() {
            for place in 0..self.roster.len() {
                self.roster.get(place + GROUP).inspect(|ahead| ahead.prefetch_client());
                self.wake(place, |device, now| device.tick(now));
            }
        }
        while let Some(downlink) = self.down.arrival(self.now) {
            self.deliver(downlink);
        }
        while let Some(mut heard) = self.up.arrival(self.now) {
            // It may have been handed over while the message was under way.
            heard.server = self.roster.find_mut(&heard.uplink.device).map_or(heard.server, |member| member.server);
            self.forward(heard);
        }
    }

    fn dismiss(&mut self, place: usize) {
        let mut member = self.roster.remove(place);
        self.teller.iter_mut().for_each(|teller| teller.dismiss(&member.id, &mut member.told));
    }

    #[inline]
    fn wake(&mut self, place: usize, input: impl FnOnce(&mut Device, Time) -> Option<Uplink>) {
        let Member { device, server, .. } = &mut self.roster[place];
        if let Some(uplink) = device.as_mut().and_then(|device| input(device, self.now)) {
            let server = *server;
            self.emit(server, uplink);
        }
    }

    fn emit(&mut self, server: u32, uplink: Uplink) {
        if uplink.cause != Cause::Plain {
            self.up.count(uplink.kind(), 1, uplink.wire_size());
        }
        if let Some(heard) = self.up.send(self.now, Heard { server, uplink }) {
            self.forward(heard);
        }
    }

    fn forward(&mut self, heard: Heard) {
        if self.by_region {
            self.uplinks.push(heard.server as usize % self.uplinks.width(), heard);
        } else {
            self.uplinks.route(heard.uplink.device.key(), heard);
        }
    }

    fn prefetch_receivers(&self, group: &[Downlink]) {
        let members = Roster::prefetch(group.iter().filter_map(|downlink| Some((&self.roster, downlink.device()?))));
        let mut replaces_candidates = false;
        for downlink in group {
            if let Order::Candidates(candidates) = &downlink.order {
                candidates.prefetch();
                replaces_candidates = true;
            }
        }
        members.iter().for_each(|member| member.prefetch_client());
        if replaces_candidates {
            members.iter().filter_map(|member| member.client()).for_each(|client| client.held().prefetch());
        }
    }

    fn transmit(&mut self, downlink: Downlink, sockets: &mut Vec<Downlink>) {
        let receivers = if downlink.device.is_some() { 1 } else { self.roster.len() };
        self.down.count(downlink.kind(), receivers as u64, downlink.wire_size());
        if let (Order::Assign(server), Some(id)) = (&downlink.order, &downlink.device) {
            self.roster.place(id).inspect(|&place| self.roster[place].server = *server);
        }
        if self.is_remote {
            sockets.extend((downlink.device.is_some() || self.shard == 0).then_some(downlink));
        } else if downlink.device.is_some() {
            self.down.send(self.now, downlink).into_iter().for_each(|downlink| self.deliver(downlink));
        } else {
            for place in 0..receivers {
                let copy = Downlink { device: Some(self.roster[place].id.clone()), order: downlink.order.clone() };
                self.down
                    .send(self.now, copy)
                    .into_iter()
                    .for_each(|copy| self.wake(place, |device, _| device.receive(copy)));
            }
        }
    }

    fn deliver(&mut self, downlink: Downlink) {
        if let Some(place) = downlink.device.as_ref().and_then(|id| self.roster.place(id)) {
            self.wake(place, |device, _| device.receive(downlink));
        }
    }

    /// A step has come to rest: its events are the changes of the clients' own answers.
    fn settle(&mut self, step: usize) {
        let Some(teller) = &mut self.teller else { return };
        for place in 0..self.roster.len() {
            self.roster.get(place + GROUP).inspect(|ahead| ahead.prefetch_client());
            self.roster.get(place + 2).inspect(|next| next.prefetch_answers());
            let Member { id, device, told, .. } = &mut self.roster[place];
            if let Some(device) = device {
                device.settle();
                device.client().inspect(|client| teller.take_answers(id, told, client));
            }
        }
        teller.close(step, |id| self.roster.place(id).is_some(), |id| shard_of(id.key(), self.shards) == self.shard);
    }
}

fn plain(id: &Id, t: Time, at: Point) -> Uplink {
    Uplink { device: id.clone(), t, at: at.is_somewhere().then_some([at.x, at.y]), cause: Cause::Plain }
}
