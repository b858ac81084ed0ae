//! One region server: the clients in its regions, and the shadows of those just outside.

use super::grid::Grid;
use super::join::Scene;
use super::partition::{Partition, ServerNo};
use super::teller::{Answers, radius};
use super::{Mode, Peer, Shared};
use crate::geometry::{Disc, Point, prefetch_all};
use crate::model::{Cause, CompiledQuery, Id, Motion, Order, Time, Uplink, Watch, WatchList};
use crate::schemes::register::{Named, Register};
use smallvec::SmallVec;
use std::{mem, sync::Arc};

/// The clients that a server shows the bootstrap server.
const SAMPLE: usize = 256;
/// How many clients ahead of a join their records are prefetched.
const AHEAD: usize = 8;

/// A client as any server near it needs it in one step.
#[derive(Clone, Debug)]
pub(super) struct Shadow {
    /// The middle of its mobile region now.
    pub at: Point,
    pub radius: f64,
    /// From the probe cache: where it was, and how far from there it may be by now.
    pub fix: Option<(Point, f64)>,
    pub id: Id,
    pub motion: Motion,
    /// Whether a probe is on its way.
    is_probed: bool,
}

/// All that its own server keeps of a client, and hands over with it.
#[derive(Clone, Debug)]
pub(super) struct Record {
    pub id: Id,
    motion: Motion,
    radius: f64,
    /// The last exact position, the time of that fix, and the clock when it was heard.
    fix: (Point, Time, Time),
    /// The step in which it was heard.
    heard_in: u64,
    probed: Option<Time>,
    is_reachable: bool,
    pub radii: SmallVec<[f64; 2]>,
    /// The sum over what it holds, if that is known, and whether any of that moves.
    pub told: Option<u64>,
    pub told_moving: bool,
    /// When it was last looked at, and where it was taken to be.
    pub joined: (Time, Point),
    is_due: bool,
    /// Only in RMD.
    pub answers: Answers,
}

#[derive(Default)]
pub(super) struct RegionServer {
    pub no: ServerNo,
    pub clients: Register<Record>,
    /// From the other servers, for the next join.
    pub shadows: Vec<Shadow>,
    grid: Grid,
}

impl Named for Record {
    #[inline]
    fn id(&self) -> &Id {
        &self.id
    }
}

impl Record {
    pub fn parts(&mut self) -> (&Id, &mut Answers) {
        (&self.id, &mut self.answers)
    }

    fn shadow(&self, shared: &Shared) -> Shadow {
        let ((fix, t, heard), now) = (self.fix, shared.now);
        let is_late = !self.is_reachable || self.probed.is_some_and(|probed| probed.plus(shared.patience) <= now);
        let cached = match now.seconds_since(heard) {
            age if age <= shared.freshness && self.heard_in == shared.steps => Some((fix, 0.0)),
            age if age <= shared.params.cache_lifetime => {
                shared.max_speed.zip(t.known()).map(|(speed, t)| (fix, speed * now.seconds_since(t).max(age)))
            }
            _ => None,
        };
        let at = self.motion.predict(shared.space, now);
        // One that does not answer is taken at its word, so that it stalls nobody.
        let (fix, is_probed) = (if is_late { Some((at, 0.0)) } else { cached }, self.probed.is_some());
        Shadow { at, radius: self.radius, fix, id: self.id.clone(), motion: self.motion, is_probed }
    }

    /// Unless a probe is on its way.
    fn probe(&mut self, shared: &mut Shared) {
        if self.probed.is_none() {
            self.probed = Some(shared.now);
            shared.tell(&self.id, Order::Probe);
        }
    }

    /// Tells it its queries.
    fn brief(&mut self, shared: &mut Shared) {
        let watch = |(no, query): (_, &Arc<CompiledQuery>)| Watch {
            no,
            radius: radius(query),
            reports: shared.is_remote && query.definition.report == Some(true),
        };
        let (queries, adapts): (Vec<Watch>, _) =
            (shared.teller.circles.of(&self.id).map(watch).collect(), shared.params.mode == Mode::Rmd);
        (self.radii, self.told) = (queries.iter().map(|watch| watch.radius).collect(), None);
        let list = WatchList { radius: shared.lambda(), adapts, queries: if adapts { Vec::new() } else { queries } };
        if self.is_reachable && (!adapts || self.joined.0 == Time::NEVER) {
            shared.tell(&self.id, Order::Watch(Box::new(list)));
        }
    }
}

impl RegionServer {
    pub fn new(no: ServerNo) -> RegionServer {
        RegionServer { no, ..RegionServer::default() }
    }

    pub fn hear(&mut self, shared: &mut Shared, Uplink { device, t, at, cause }: Uplink) {
        let Some(at) = at else {
            if let Some(place) = self.clients.place(&device) {
                shared.teller.retract(&device, &mut self.clients.remove(place).answers);
            }
            return;
        };
        let (standing, fix) = (Motion { at, velocity: [0.0; 2], t }, (at.into(), t, shared.now));
        let mut known = self.clients.find_mut(&device);
        known
            .iter_mut()
            .filter(|_| !matches!(cause, Cause::Answer(..)))
            .for_each(|record| record.heard_in = shared.steps);
        match (cause, known) {
            (Cause::Moved(velocity, radius, _), Some(record)) => {
                // Its time is that of the client's clock, and the fix may be older.
                (record.motion, record.radius, record.fix, record.probed) =
                    (Motion { velocity, ..standing }, radius, (fix.0, Time::NONE, fix.2), None);
            }
            (Cause::Reply, Some(record)) => (record.fix, record.probed) = (fix, None),
            (Cause::Answer(..), Some(_)) => {}
            (cause, known) => {
                let (answers, is_reachable) =
                    (known.map(|record| mem::take(&mut record.answers)).unwrap_or_default(), cause != Cause::Plain);
                let mut record = Record {
                    id: device,
                    motion: standing,
                    radius: if is_reachable { shared.lambda() } else { 0.0 },
                    fix,
                    heard_in: shared.steps,
                    probed: None,
                    is_reachable,
                    radii: SmallVec::new(),
                    told: None,
                    told_moving: false,
                    joined: (Time::NEVER, fix.0),
                    is_due: true,
                    answers,
                };
                record.brief(shared);
                // It holds nothing yet, and need not be told so.
                (record.told, record.joined.0) = (Some(0), Time::NONE);
                self.clients.put(record);
            }
        }
    }

    /// For the clients whose queries have changed: one, or with no id, all.
    pub fn brief(&mut self, shared: &mut Shared, focals: Option<&[Id]>) {
        match focals {
            None => self.clients.iter_mut().for_each(|record| record.brief(shared)),
            Some(focals) => focals
                .iter()
                .for_each(|id| self.clients.find_mut(id).into_iter().for_each(|record| record.brief(shared))),
        }
    }

    /// Hands over the clients that have left its regions, and shows the others to the servers that they are near.
    pub fn exchange(&mut self, shared: &mut Shared, partition: &Partition, begins_step: bool) {
        if begins_step {
            let sample = self
                .clients
                .iter()
                .step_by(1 + self.clients.len() / SAMPLE)
                .map(|record| record.shadow(shared).at)
                .collect();
            shared.post(self.no, 0, Peer::Census(self.no, self.clients.len() as u64, sample));
        }
        let (mut shown, mut place) = (vec![Vec::new(); shared.servers as usize], 0);
        while let Some(record) = self.clients.get_mut(place) {
            record.is_due |= begins_step;
            // A probe that was lost is sent again, if it is still wanted.
            record.probed.take_if(|probed| probed.plus(shared.patience).plus(shared.patience) <= shared.now);
            let shadow = record.shadow(shared);
            // The other's mobile region is not known here, so the greatest that there can be stands in for it.
            let reach = (shared.widest_query + shadow.radius + shared.greatest_lambda()) * (1.0 + 1e-6) + 1e-5;
            let owner = partition.server_at(shadow.at);
            let mut near =
                partition.servers_in(&Disc::new(shared.space, shadow.at, reach, 0.0).bounds()) & !(1 << owner);
            while near != 0 {
                shown[near.trailing_zeros() as usize].push(shadow.clone());
                near &= near - 1;
            }
            if owner == self.no {
                place += 1;
                continue;
            }
            shared.tell(&shadow.id, Order::Assign(owner));
            shared.handovers += u64::from(record.joined.0 != Time::NONE || !record.answers.is_empty());
            let record = Box::new(self.clients.remove(place));
            shared.post(self.no, owner, Peer::Handover(record));
        }
        for (server, shadows) in (0..).zip(shown).filter(|(_, shadows)| !shadows.is_empty()) {
            shared.post(self.no, server, Peer::Shadows(shadows));
        }
    }

    /// Serves the clients that are due. Tells whether the cell size was halved or restored.
    pub fn join(&mut self, shared: &mut Shared) -> Option<&'static str> {
        let mut all = mem::take(&mut self.shadows);
        let strangers = all.len();
        if !self.clients.iter().any(|record| record.is_due && !record.radii.is_empty()) {
            return None;
        }
        all.extend(self.clients.iter().map(|record| record.shadow(shared)));
        let positions: Vec<Point> = all.iter().map(|shadow| shadow.at).collect();
        let least = (shared.widest_query + shared.lambda()) / shared.space.unit() / 4.0;
        let action = self.grid.build(&positions, least, &shared.params, shared.now);
        let order = &self.grid.order;
        let shadows: Vec<Shadow> = order.iter().map(|&place| all[place as usize].clone()).collect();
        let mut scene = Scene::new(shared.space, shared.now, &self.grid, &shadows);
        // Where one of the scene is among this server's clients.
        let place_of = |own: usize| (*order.get(own)? as usize).checked_sub(strangers);
        for own in 0..shadows.len() {
            place_of(own + AHEAD).inspect(|&ahead| prefetch_all(&self.clients[ahead]));
            let Some(record) = place_of(own).map(|place| &mut self.clients[place]) else { continue };
            if !record.is_due || record.radii.is_empty() {
                record.joined.0 = shared.now;
            } else if shared.params.mode == Mode::Rmd {
                record.is_due = !scene.answer(own, record, &mut shared.teller);
            } else if record.is_reachable
                && let Some(news) = scene.candidates(own, record)
            {
                record.is_due = false;
                news.into_iter().for_each(|candidates| shared.tell(&record.id, Order::Candidates(candidates)));
            }
        }
        let mut wanted = vec![false; all.len()];
        order.iter().zip(scene.wanted).for_each(|(&place, is_wanted)| wanted[place as usize] = is_wanted);
        for (place, shadow) in all.iter().enumerate().filter(|(place, shadow)| wanted[*place] && !shadow.is_probed) {
            shared.wants_probes = true;
            match place.checked_sub(strangers) {
                Some(place) => self.clients[place].probe(shared),
                None => shared.post(self.no, shared.partition.server_at(shadow.at), Peer::Probe(shadow.id.clone())),
            }
        }
        action
    }

    /// For another server.
    pub fn probe(&mut self, shared: &mut Shared, id: &Id) {
        self.clients.find_mut(id).into_iter().for_each(|record| record.probe(shared));
    }
}
