//! The PE that hosts region servers, keyed by region.

use super::bootstrap::Bootstrap;
use super::context::{PeerEnvelope, PeerMessage, ServerContext};
use super::differ::AnswerDiffer;
use super::params::{Mode, Params};
use super::partition::Partition;
use super::record::ClientRecord;
use super::server::RegionServer;
use crate::dssp::{
    AnyPe, Counters, DeviceLink, Firing, LoopRound, Message, Pe, PeKind, Role, ShardSetup, StateCommand, params,
};
use crate::model::{Downlink, Feature, Id, Time};
use crate::schemes::counters::REGION_ACTIONS;
use crate::schemes::device_streams::{BY_REGION, RoutedUplink};
use crate::schemes::id_map::{IdMap, in_groups};
use crate::schemes::query::LevelChange;
use std::{mem, sync::Arc};

pub(in crate::schemes) static REGIONS: PeKind = PeKind {
    name: "regions",
    role: Role::Server,
    keys: &[BY_REGION],
    needs: &[RoutedUplink::STREAM, PeerEnvelope::STREAM],
    accepts: &[],
    gives: &[Downlink::STREAM, PeerEnvelope::STREAM, LevelChange::STREAM],
    honours: &[Feature::Follow, Feature::Each, Feature::MaxSpeed],
    prepare: |table| {
        let params: Params = params(table)?;
        params.check()?;
        Ok(Box::new(move |setup| AnyPe::new(RegionsPe::new(params.clone(), setup))))
    },
};

struct RegionsPe {
    context: ServerContext,
    /// Server `n` lives on shard `n % shards`.
    servers: Vec<RegionServer>,
    shards: usize,
    bootstrap: Bootstrap,
    next_partition: Option<Arc<Partition>>,
    /// Whether the cycle at hand takes place.
    is_cycling: bool,
}

impl RegionsPe {
    fn new(params: Params, setup: &ShardSetup) -> RegionsPe {
        let (settings, count) = (setup.settings, u32::from(params.servers.get()) + params.joins.len() as u32);
        let context = ServerContext {
            params,
            servers: count,
            space: settings.space,
            now: Time::NONE,
            max_speed: settings.max_speed,
            is_remote: matches!(settings.link, DeviceLink::Sockets { .. }),
            reply_timeout: settings.link.reply_timeout(),
            // While real clients answer, the wall clock moves on.
            freshness: if settings.link == (DeviceLink::Sockets { is_wall: true }) { 0.5 } else { 0.0 },
            steps: 0,
            widest_query: 0.0,
            partition: Arc::new(Partition::Region(0)),
            differ: AnswerDiffer::new(setup),
            downlinks: setup.outbox(),
            peers: setup.outbox(),
            has_sent: false,
            wants_probes: false,
            pairs: [0; 64],
            handovers: 0,
        };
        let servers = (setup.shard as u32..count).step_by(setup.shards).map(RegionServer::new).collect();
        let (bootstrap, shards) = (Bootstrap::default(), setup.shards);
        RegionsPe { context, servers, shards, bootstrap, next_partition: None, is_cycling: false }
    }

    fn open(&mut self, firing: &Firing) {
        let (timeline, step) = (firing.timeline, firing.round.step);
        let changes = timeline.changes_of(step);
        let (context, servers) = (&mut self.context, &mut self.servers);
        context.now = timeline.steps[step].clock;
        context.steps += u64::from(!context.is_remote);
        context.partition = self.next_partition.take().unwrap_or_else(|| context.partition.clone());
        context.differ.open(
            step,
            changes,
            servers.iter_mut().flat_map(|server| server.clients.iter_mut()).map(ClientRecord::parts),
        );
        if !changes.is_empty() {
            context.widest_query = context.differ.circles.widest();
            let queries = changes.iter().flat_map(|change| change.old.iter().chain(&change.new));
            // If any of them is an `each` query, every client is concerned.
            let mut focals: Option<Vec<Id>> = queries.map(|query| query.options().follow.clone()).collect();
            if let Some(focals) = &mut focals {
                focals.sort_unstable();
                focals.dedup();
            }
            for server in servers.iter_mut() {
                server.send_queries(context, focals.as_deref());
            }
        }
        if let Some(StateCommand::Adopt(members)) = timeline.command
            && context.params.mode == Mode::Rmd
        {
            context.differ.adopt(
                members,
                servers.iter_mut().flat_map(|server| server.clients.iter_mut()).map(ClientRecord::parts),
            );
        }
    }

    fn handle_uplink(&mut self, batch: Vec<RoutedUplink>) {
        let prepare = |regions: &RegionsPe, group: &[RoutedUplink]| {
            let clients = |heard: &RoutedUplink| &regions.servers[heard.server as usize / regions.shards].clients;
            IdMap::prefetch(group.iter().map(|heard| (clients(heard), &heard.uplink.device)));
        };
        in_groups(self, batch, prepare, |regions, RoutedUplink { server, uplink, .. }| {
            regions.servers[server as usize / regions.shards].handle_uplink(&mut regions.context, uplink);
        });
    }

    fn handle_peer_messages(&mut self, firing: &mut Firing) {
        let mut envelopes: Vec<PeerEnvelope> = firing.take_joined();
        // Senders come in order of host. This order is the same however many hosts there are.
        envelopes.sort_by(|PeerEnvelope(_, a), PeerEnvelope(_, b)| a.sort_key().cmp(&b.sort_key()));
        for PeerEnvelope(to, message) in envelopes {
            let place = to as usize / self.shards;
            match message {
                PeerMessage::Handover(record) => _ = self.servers[place].clients.put(*record),
                PeerMessage::Snapshots(snapshots) => self.servers[place].snapshots.extend(snapshots),
                PeerMessage::Probe(id) => self.servers[place].probe(&mut self.context, &id),
                PeerMessage::LoadSample(server, load, sample) => {
                    self.bootstrap.load_samples.push((server, load, sample))
                }
                PeerMessage::Regions(partition) => self.next_partition = Some(partition),
                PeerMessage::AnotherCycle => self.is_cycling = true,
            }
        }
    }

    /// The second iteration of a cycle: every server serves its clients, and the bootstrap server looks at the load.
    fn join(&mut self, counters: &mut Counters) {
        let context = &mut self.context;
        for server in &mut self.servers {
            if let Some(action) = server.join(context) {
                counters.add(REGION_ACTIONS, action, 1);
            }
        }
        if !self.bootstrap.load_samples.is_empty()
            && let Some(partition) = self.bootstrap.review(&context.params, context.now, counters)
        {
            // The bootstrap server is server 0, and writes to every other.
            context.pairs[0] = u64::MAX >> (64 - context.servers) & !1;
            context.peers.broadcast(PeerEnvelope(0, PeerMessage::Regions(partition)));
        }
        if mem::take(&mut context.wants_probes) {
            context.peers.broadcast(PeerEnvelope(0, PeerMessage::AnotherCycle));
            context.has_sent = true;
        }
    }
}

impl Pe for RegionsPe {
    fn fire(&mut self, firing: &mut Firing) {
        let LoopRound { step, iteration, is_last, .. } = firing.round;
        self.handle_peer_messages(firing);
        if is_last {
            firing.counters.add(REGION_ACTIONS, "handovers", mem::take(&mut self.context.handovers));
            self.context.differ.send(firing);
            return;
        }
        if iteration == 0 {
            self.open(firing);
            self.is_cycling = step < firing.timeline.closed && firing.timeline.command.is_none();
        }
        for batch in firing.take() {
            self.handle_uplink(batch);
        }
        if self.is_cycling && iteration % 3 == 0 {
            let partition = self.context.partition.clone();
            for server in &mut self.servers {
                server.exchange(&mut self.context, &partition, iteration == 0);
            }
        } else if self.is_cycling && iteration % 3 == 1 {
            self.is_cycling = false;
            self.join(firing.counters);
        }

        let context = &mut self.context;
        let messages: u32 = mem::replace(&mut context.pairs, [0; 64]).map(u64::count_ones).iter().sum();
        firing.counters.add(REGION_ACTIONS, "server_messages", messages.into());
        if mem::take(&mut context.has_sent) || self.is_cycling {
            firing.request_round();
        }
        firing.send(&mut context.downlinks);
        firing.send(&mut context.peers);
    }
}
