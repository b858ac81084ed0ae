//! One region server: the clients in its regions, and the snapshots of those just outside.

use super::context::{PeerMessage, ServerContext};
use super::differ::radius;
use super::grid::JoinGrid;
use super::join::{Join, JoinOutcome};
use super::params::Mode;
use super::partition::{Partition, ServerNo};
use super::record::{ClientRecord, ClientSnapshot};
use crate::geometry::{Disc, Point, prefetch_all};
use crate::model::{ClientQueries, ClientQuery, CompiledQuery, Id, Instruction, Motion, Time, Uplink, UplinkCause};
use crate::schemes::id_map::IdMap;
use smallvec::SmallVec;
use std::{mem, sync::Arc};

/// How many of its clients a server shows the bootstrap server.
const SAMPLE: usize = 256;
/// How many clients ahead of a join their records are prefetched.
const AHEAD: usize = 8;

#[derive(Default)]
pub(super) struct RegionServer {
    pub no: ServerNo,
    pub clients: IdMap<ClientRecord>,
    /// The other servers' clients that are near, for the next join.
    pub snapshots: Vec<ClientSnapshot>,
    grid: JoinGrid,
}

impl ClientRecord {
    fn snapshot(&self, context: &ServerContext) -> ClientSnapshot {
        let ((fix, t, heard), now) = (self.fix, context.now);
        let is_late = !self.is_reachable || self.probed.is_some_and(|probed| probed.plus(context.reply_timeout) <= now);
        let cached = match now.seconds_since(heard) {
            age if age <= context.freshness && self.heard_in == context.steps => Some((fix, 0.0)),
            age if age <= context.params.cache_lifetime => {
                context.max_speed.zip(t.known()).map(|(speed, t)| (fix, speed * now.seconds_since(t).max(age)))
            }
            _ => None,
        };
        let at = self.motion.predict(context.space, now);
        // One that does not answer is taken at its word, so that it stalls nobody.
        let (fix, is_probed) = (if is_late { Some((at, 0.0)) } else { cached }, self.probed.is_some());
        ClientSnapshot { at, radius: self.radius, fix, id: self.id.clone(), motion: self.motion, is_probed }
    }

    /// Asks it where it is, unless a probe is on its way.
    fn probe(&mut self, context: &mut ServerContext) {
        if self.probed.is_none() {
            self.probed = Some(context.now);
            context.send(&self.id, Instruction::Probe);
        }
    }

    /// Tells it its queries.
    fn send_queries(&mut self, context: &mut ServerContext) {
        let watch = |(no, query): (_, &Arc<CompiledQuery>)| ClientQuery {
            no,
            radius: radius(query),
            reports: context.is_remote && query.options().report == Some(true),
        };
        let (queries, adapts): (Vec<ClientQuery>, _) =
            (context.differ.circles.of(&self.id).map(watch).collect(), context.params.mode == Mode::Rmd);
        self.radii = queries.iter().map(|watch| watch.radius).collect();
        self.held_sum = None;
        let list =
            ClientQueries { radius: context.lambda(), adapts, queries: if adapts { Vec::new() } else { queries } };
        if self.is_reachable && (!adapts || self.joined.0 == Time::NEVER) {
            context.send(&self.id, Instruction::Watch(Box::new(list)));
        }
    }
}

impl RegionServer {
    pub fn new(no: ServerNo) -> RegionServer {
        RegionServer { no, ..RegionServer::default() }
    }

    pub fn handle_uplink(&mut self, context: &mut ServerContext, Uplink { device, t, at, cause }: Uplink) {
        let Some(at) = at else {
            if let Some(place) = self.clients.place(&device) {
                context.differ.retract(&device, &mut self.clients.remove(place).answers);
            }
            return;
        };
        let (standing, fix) = (Motion { at, velocity: [0.0; 2], t }, (at.into(), t, context.now));
        let mut known = self.clients.find_mut(&device);
        if let Some(record) = &mut known
            && !matches!(cause, UplinkCause::Answer(..))
        {
            record.heard_in = context.steps;
        }
        match (cause, known) {
            (UplinkCause::Moved(velocity, radius, _), Some(record)) => {
                record.motion = Motion { velocity, ..standing };
                record.radius = radius;
                // Its time is that of the client's clock, and the fix may be older.
                record.fix = (fix.0, Time::NONE, fix.2);
                record.probed = None;
            }
            (UplinkCause::Reply, Some(record)) => {
                record.fix = fix;
                record.probed = None;
            }
            (UplinkCause::Answer(..), Some(_)) => {}
            (cause, known) => {
                let answers = known.map(|record| mem::take(&mut record.answers)).unwrap_or_default();
                let is_reachable = cause != UplinkCause::Plain;
                let mut record = ClientRecord {
                    id: device,
                    motion: standing,
                    radius: if is_reachable { context.lambda() } else { 0.0 },
                    fix,
                    heard_in: context.steps,
                    probed: None,
                    is_reachable,
                    radii: SmallVec::new(),
                    held_sum: None,
                    holds_moving: false,
                    joined: (Time::NEVER, fix.0),
                    is_due: true,
                    answers,
                };
                record.send_queries(context);
                // It holds nothing yet, and need not be told so.
                record.held_sum = Some(0);
                record.joined.0 = Time::NONE;
                self.clients.put(record);
            }
        }
    }

    /// Sends their queries to the clients with these ids, or if none are given, to all.
    pub fn send_queries(&mut self, context: &mut ServerContext, focals: Option<&[Id]>) {
        let Some(focals) = focals else {
            for record in self.clients.iter_mut() {
                record.send_queries(context);
            }
            return;
        };
        for id in focals {
            if let Some(record) = self.clients.find_mut(id) {
                record.send_queries(context);
            }
        }
    }

    /// Hands over the clients that have left its regions, and shows the others to the servers that they are near.
    pub fn exchange(&mut self, context: &mut ServerContext, partition: &Partition, begins_step: bool) {
        if begins_step {
            let sample = self
                .clients
                .iter()
                .step_by(1 + self.clients.len() / SAMPLE)
                .map(|record| record.snapshot(context).at)
                .collect();
            context.send_to_peer(self.no, 0, PeerMessage::LoadSample(self.no, self.clients.len() as u64, sample));
        }
        let (mut shown, mut place) = (vec![Vec::new(); context.servers as usize], 0);
        while let Some(record) = self.clients.get_mut(place) {
            record.is_due |= begins_step;
            // A probe that was lost is sent again, if it is still wanted.
            if record
                .probed
                .is_some_and(|probed| probed.plus(context.reply_timeout).plus(context.reply_timeout) <= context.now)
            {
                record.probed = None;
            }
            let snapshot = record.snapshot(context);
            // The other's mobile region is not known here, so the greatest that there can be stands in for it.
            let reach = (context.widest_query + snapshot.radius + context.greatest_lambda()) * (1.0 + 1e-6) + 1e-5;
            let owner = partition.server_at(snapshot.at);
            let mut near =
                partition.servers_in(&Disc::new(context.space, snapshot.at, reach, 0.0).bounds()) & !(1 << owner);
            while near != 0 {
                shown[near.trailing_zeros() as usize].push(snapshot.clone());
                near &= near - 1;
            }
            if owner == self.no {
                place += 1;
                continue;
            }
            context.send(&snapshot.id, Instruction::Assign(owner));
            context.handovers += u64::from(record.joined.0 != Time::NONE || !record.answers.is_empty());
            let record = Box::new(self.clients.remove(place));
            context.send_to_peer(self.no, owner, PeerMessage::Handover(record));
        }
        for (server, snapshots) in (0..).zip(shown).filter(|(_, snapshots)| !snapshots.is_empty()) {
            context.send_to_peer(self.no, server, PeerMessage::Snapshots(snapshots));
        }
    }

    /// Serves the clients that are due. Tells whether the cell size was halved or restored.
    pub fn join(&mut self, context: &mut ServerContext) -> Option<&'static str> {
        let mut all = mem::take(&mut self.snapshots);
        let foreign = all.len();
        if !self.clients.iter().any(|record| record.is_due && !record.radii.is_empty()) {
            return None;
        }
        all.extend(self.clients.iter().map(|record| record.snapshot(context)));
        let positions: Vec<Point> = all.iter().map(|snapshot| snapshot.at).collect();
        let least = (context.widest_query + context.lambda()) / context.space.unit() / 4.0;
        let action = self.grid.build(&positions, least, &context.params, context.now);
        let order = &self.grid.order;
        let snapshots: Vec<ClientSnapshot> = order.iter().map(|&place| all[place as usize].clone()).collect();
        let mut join = Join::new(context.space, context.now, &self.grid, &snapshots);
        // This finds a snapshot's record among the server's own clients.
        let place_of = |own: usize| (*order.get(own)? as usize).checked_sub(foreign);
        for own in 0..snapshots.len() {
            if let Some(ahead) = place_of(own + AHEAD) {
                prefetch_all(&self.clients[ahead]);
            }
            let Some(record) = place_of(own).map(|place| &mut self.clients[place]) else { continue };
            if !record.is_due || record.radii.is_empty() {
                record.joined.0 = context.now;
            } else if record.is_reachable || context.params.mode == Mode::Rmd {
                let outcome = match context.params.mode {
                    Mode::Rmd => join.answer(own, record, &mut context.differ),
                    Mode::Nmr | Mode::Mr => join.candidates(own, record),
                };
                match outcome {
                    JoinOutcome::AwaitsProbes => {}
                    JoinOutcome::Unchanged => record.is_due = false,
                    JoinOutcome::Send(candidates) => {
                        record.is_due = false;
                        context.send(&record.id, Instruction::Candidates(candidates));
                    }
                }
            }
        }
        let mut wanted = vec![false; all.len()];
        for (&place, is_wanted) in order.iter().zip(join.wanted) {
            wanted[place as usize] = is_wanted;
        }
        for (place, snapshot) in
            all.iter().enumerate().filter(|(place, snapshot)| wanted[*place] && !snapshot.is_probed)
        {
            context.wants_probes = true;
            match place.checked_sub(foreign) {
                Some(place) => self.clients[place].probe(context),
                None => context.send_to_peer(
                    self.no,
                    context.partition.server_at(snapshot.at),
                    PeerMessage::Probe(snapshot.id.clone()),
                ),
            }
        }
        action
    }

    /// Probes one of its clients for another server.
    pub fn probe(&mut self, context: &mut ServerContext, id: &Id) {
        if let Some(record) = self.clients.find_mut(id) {
            record.probe(context);
        }
    }
}
