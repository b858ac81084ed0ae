//! MCQ, moving continuous queries that the clients answer themselves, and its baseline RMD.
//!
//! A step goes in cycles of three beats. The region servers *exchange* handovers and shadows. They *join* their
//! clients with all that is near, and send candidates. Where a mobile region leaves doubt, its own server
//! *probes* the client, and another cycle follows.

mod bootstrap;
mod client;
mod grid;
mod join;
mod partition;
mod server;
mod teller;

pub(crate) use client::Client;
pub(super) use teller::{Answers, Teller};

use super::query::Change;
use super::radio::Heard;
use super::register::{Register, in_groups};
use super::station::patience;
use crate::dssp::{DeviceLink, Key, Kind, Message, Outlet, Pe, Role, Setup, StateCommand, Turn, params};
use crate::geometry::{Point, Space};
use crate::model::{Downlink, Feature, Id, Order, Span, Time};
use bootstrap::Bootstrap;
use partition::{Partition, ServerNo};
use serde::Deserialize;
use server::{Record, RegionServer, Shadow};
use std::{mem, num::NonZeroU8, sync::Arc};

pub(super) static REGIONS: Kind = Kind {
    name: "regions",
    role: Role::Server,
    keys: &[Key::Region],
    needs: &[Heard::STREAM, Posted::STREAM],
    accepts: &[],
    gives: &[Downlink::STREAM, Posted::STREAM, Change::STREAM],
    honours: &[Feature::Follow, Feature::Each],
    wakes: |_| true,
    prepare: |table| {
        let params: Params = params(table)?;
        let Params { lambda, sigma, beta, gamma, t_d, t_e, cache_lifetime, .. } = params;
        let rules = [
            (usize::from(params.servers.get()) + params.joins.len() <= 64, "there can be at most 64 servers"),
            ((1e-9..1e15).contains(&lambda) && sigma > 0.0, "\"lambda\" and \"sigma\" must be positive"),
            (beta > 1.0, "\"beta\" must be more than 1"),
            (gamma > 0.0 && gamma <= 1.0, "\"gamma\" must be above 0 and at most 1"),
            ([t_d, t_e, cache_lifetime].iter().all(|&seconds| seconds >= 0.0), "a time cannot be negative"),
        ];
        let broken: Vec<String> = rules.iter().filter(|(holds, _)| !holds).map(|(_, rule)| rule.to_string()).collect();
        if broken.is_empty() {
            Ok(Box::new(move |setup| Box::new(RegionsPe::new(params.clone(), setup))))
        } else {
            Err(broken)
        }
    },
};

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Mode {
    Nmr,
    Mr,
    Rmd,
}

/// Times are in seconds.
#[derive(Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Params {
    mode: Mode,
    servers: NonZeroU8,
    joins: Vec<f64>,
    lambda: f64,
    cache_lifetime: f64,
    sigma: f64,
    beta: f64,
    t_d: f64,
    gamma: f64,
    t_e: f64,
}

impl Default for Params {
    fn default() -> Params {
        let (mode, servers, joins) = (Mode::Nmr, const { NonZeroU8::new(8).unwrap() }, Vec::new());
        Params {
            mode,
            servers,
            joins,
            lambda: 20.0,
            cache_lifetime: 5.0,
            sigma: 1.0,
            beta: 3.0,
            t_d: 10.0,
            gamma: 0.5,
            t_e: 10.0,
        }
    }
}

/// From one region server to another.
#[derive(Clone)]
enum Peer {
    Handover(Box<Record>),
    Shadows(Vec<Shadow>),
    /// Asks for a probe of one of its clients.
    Probe(Id),
    Census(ServerNo, u64, Vec<Point>),
    /// These two are for every host, and not for one server.
    Regions(Arc<Partition>),
    AnotherCycle,
}

#[derive(Clone)]
struct Posted(ServerNo, Peer);

impl Message for Posted {
    const STREAM: &'static str = "peers";
}

/// What the servers on one host have in common.
struct Shared {
    params: Params,
    servers: u32,
    space: Space,
    now: Time,
    max_speed: Option<f64>,
    is_remote: bool,
    patience: Span,
    /// For how many seconds a reported position counts as exact.
    freshness: f64,
    /// Counts simulated steps, of which several may have one time. Over sockets only the clock can be gone by.
    steps: u64,
    widest_query: f64,
    /// As of the step's beginning.
    partition: Arc<Partition>,
    teller: Teller,
    downlinks: Outlet<Downlink>,
    peers: Outlet<Posted>,
    has_spoken: bool,
    wants_probes: bool,
    /// Which servers have written to which in this beat: all that one has for another is one message.
    pairs: [u64; 64],
    handovers: u64,
}

impl Shared {
    /// The radius of a new client's mobile region.
    fn lambda(&self) -> f64 {
        if self.params.mode == Mode::Nmr { 0.0 } else { self.params.lambda }
    }

    fn greatest_lambda(&self) -> f64 {
        self.lambda() * if self.params.mode == Mode::Rmd { client::ADAPTATION } else { 1.0 }
    }

    fn tell(&mut self, id: &Id, order: Order) {
        self.has_spoken = true;
        self.downlinks.route(id.key(), Downlink { device: Some(id.clone()), order });
    }

    fn post(&mut self, from: ServerNo, to: ServerNo, message: Peer) {
        self.pairs[from as usize] |= u64::from(from != to) << to;
        self.peers.push(to as usize % self.peers.width(), Posted(to, message));
    }
}

struct RegionsPe {
    shared: Shared,
    /// Server `n` lives on shard `n % shards`.
    servers: Vec<RegionServer>,
    shards: usize,
    bootstrap: Bootstrap,
    next_partition: Option<Arc<Partition>>,
    /// Whether the cycle at hand takes place.
    is_cycling: bool,
}

impl RegionsPe {
    fn new(params: Params, setup: &Setup) -> RegionsPe {
        let (settings, count) = (setup.settings, u32::from(params.servers.get()) + params.joins.len() as u32);
        let shared = Shared {
            params,
            servers: count,
            space: settings.space,
            now: Time::NONE,
            max_speed: settings.max_speed,
            is_remote: matches!(settings.link, DeviceLink::Sockets { .. }),
            patience: patience(settings.link),
            // While real clients answer, the wall clock moves on.
            freshness: if settings.link == (DeviceLink::Sockets { is_wall: true }) { 0.5 } else { 0.0 },
            steps: 0,
            widest_query: 0.0,
            partition: Arc::new(Partition::Region(0)),
            teller: Teller::new(setup),
            downlinks: setup.outlet(),
            peers: setup.outlet(),
            has_spoken: false,
            wants_probes: false,
            pairs: [0; 64],
            handovers: 0,
        };
        let servers = (setup.shard as u32..count).step_by(setup.shards).map(RegionServer::new).collect();
        let (bootstrap, shards) = (Bootstrap::default(), setup.shards);
        RegionsPe { shared, servers, shards, bootstrap, next_partition: None, is_cycling: false }
    }

    fn open(&mut self, turn: &Turn) {
        let epoch = turn.epoch;
        let changes = epoch.changes_of(turn.step);
        let (shared, servers) = (&mut self.shared, &mut self.servers);
        shared.now = epoch.steps[turn.step].clock;
        shared.steps += u64::from(!shared.is_remote);
        shared.partition = self.next_partition.take().unwrap_or_else(|| shared.partition.clone());
        shared.teller.open(
            turn.step,
            changes,
            servers.iter_mut().flat_map(|server| server.clients.iter_mut()).map(Record::parts),
        );
        if !changes.is_empty() {
            shared.widest_query = shared.teller.circles.widest();
            let queries = changes.iter().flat_map(|change| change.old.iter().chain(&change.new));
            let mut focals: Option<Vec<Id>> = queries.map(|query| query.definition.follow.clone()).collect();
            focals.iter_mut().for_each(|focals| {
                focals.sort_unstable();
                focals.dedup();
            });
            servers.iter_mut().for_each(|server| server.brief(shared, focals.as_deref()));
        }
        if let Some(StateCommand::Adopt(members)) = epoch.command.as_ref().filter(|_| shared.params.mode == Mode::Rmd) {
            shared
                .teller
                .adopt(members, servers.iter_mut().flat_map(|server| server.clients.iter_mut()).map(Record::parts));
        }
    }

    fn hear(&mut self, batch: Vec<Heard>) {
        let prepare = |regions: &RegionsPe, group: &[Heard]| {
            let clients = |heard: &Heard| &regions.servers[heard.server as usize / regions.shards].clients;
            Register::prefetch(group.iter().map(|heard| (clients(heard), &heard.uplink.device)));
        };
        in_groups(self, batch, prepare, |regions, Heard { server, uplink }| {
            regions.servers[server as usize / regions.shards].hear(&mut regions.shared, uplink);
        });
    }

    fn take_post(&mut self, turn: &mut Turn) {
        let mut posted: Vec<Posted> = turn.take_joined();
        // Senders come in order of host. This order is the same however many hosts there are.
        posted.sort_by(|Posted(_, a), Posted(_, b)| a.rank().cmp(&b.rank()));
        for Posted(to, message) in posted {
            let place = to as usize / self.shards;
            match message {
                Peer::Handover(record) => _ = self.servers[place].clients.put(*record),
                Peer::Shadows(shadows) => self.servers[place].shadows.extend(shadows),
                Peer::Probe(id) => self.servers[place].probe(&mut self.shared, &id),
                Peer::Census(server, load, sample) => self.bootstrap.census.push((server, load, sample)),
                Peer::Regions(partition) => self.next_partition = Some(partition),
                Peer::AnotherCycle => self.is_cycling = true,
            }
        }
    }
}

impl Peer {
    fn rank(&self) -> Option<&Id> {
        match self {
            Peer::Handover(record) => Some(&record.id),
            Peer::Shadows(shadows) => shadows.first().map(|shadow| &shadow.id),
            _ => None,
        }
    }
}

impl Pe for RegionsPe {
    fn fire(&mut self, turn: &mut Turn) {
        self.take_post(turn);
        if turn.is_last {
            *turn.counters.regions.entry("handovers").or_default() += mem::take(&mut self.shared.handovers);
            return self.shared.teller.send(turn);
        }
        if turn.beat == 0 {
            self.open(turn);
            self.is_cycling = turn.step < turn.epoch.closed && turn.epoch.command.is_none();
        }
        turn.take().into_iter().for_each(|batch| self.hear(batch));
        let RegionsPe { shared, servers, .. } = self;
        match turn.beat % 3 {
            _ if !self.is_cycling => {}
            0 => {
                let partition = shared.partition.clone();
                servers.iter_mut().for_each(|server| server.exchange(shared, &partition, turn.beat == 0));
            }
            1 => {
                self.is_cycling = false;
                for action in servers.iter_mut().filter_map(|server| server.join(shared)) {
                    *turn.counters.regions.entry(action).or_default() += 1;
                }
                if !self.bootstrap.census.is_empty()
                    && let Some(partition) = self.bootstrap.review(&shared.params, shared.now, turn.counters)
                {
                    shared.pairs[0] = u64::MAX >> (64 - shared.servers) & !1;
                    shared.peers.broadcast(Posted(0, Peer::Regions(partition)));
                }
                if mem::take(&mut shared.wants_probes) {
                    shared.peers.broadcast(Posted(0, Peer::AnotherCycle));
                    shared.has_spoken = true;
                }
            }
            _ => {}
        }
        let messages: u32 = mem::replace(&mut shared.pairs, [0; 64]).map(u64::count_ones).iter().sum();
        *turn.counters.regions.entry("server_messages").or_default() += u64::from(messages);
        if mem::take(&mut shared.has_spoken) || self.is_cycling {
            turn.again();
        }
        turn.send(&mut shared.downlinks);
        turn.send(&mut shared.peers);
    }
}
