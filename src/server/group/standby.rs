//! Follows the group's log, and claims the lead when that has been silent for a lease.

use super::GroupOptions;
use super::charter::{Charter, Term};
use super::joining::{Joined, Unfit, join};
use super::log::{GroupLog, Kind, LogMessage};
use super::rounds::{Entry, Rounds};
use crate::server::core::{Addresses, Obstacle};
use crate::server::state::Server;
use crate::storage::GroupPlace;
use crate::telemetry::GROUP_FAILING;
use anyhow::{Context as _, ensure};
use futures_util::{FutureExt, StreamExt, stream::BoxStream};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

/// A round takes no more messages once it has this many bytes, or this many messages.
const ROUND_BYTES: usize = 4 << 20;
const ROUND_MESSAGES: usize = 4096;

/// How a time as standby ends.
pub(super) enum Outcome {
    /// Its own charter is the last message that it has read.
    Leads(Arc<GroupLog>, Box<Charter>, GroupPlace),
    HasSnapshot,
    Stopped,
}

pub(super) struct Standby<'a> {
    server: &'a Arc<Server>,
    options: &'a GroupOptions,
    /// Those of `--tcp` and `--http`.
    sockets: [SocketAddr; 2],
    /// Cancelled once the server has something to show its clients.
    is_worth_asking: &'a CancellationToken,
    rounds: &'a mut Rounds,
    log: Option<Arc<GroupLog>>,
    /// The last whole entry that is applied.
    place: Option<GroupPlace>,
    /// The id of the term that it would lead in. It is the same for each claim, since one may be stored long after.
    own_term: u64,
    fault: Option<String>,
}

/// One reading of the log, from the standby's place on.
struct Reading {
    messages: BoxStream<'static, anyhow::Result<LogMessage>>,
    charter: Charter,
    /// The last message that was read, and the start of the entry that it is a part of, if it ends none.
    last: GroupPlace,
    parts: Vec<u8>,
    heard: Instant,
    /// The last message that the log had when the reading began.
    goal: u64,
}

impl<'a> Standby<'a> {
    pub fn new(
        server: &'a Arc<Server>,
        options: &'a GroupOptions,
        sockets: [SocketAddr; 2],
        is_worth_asking: &'a CancellationToken,
        rounds: &'a mut Rounds,
    ) -> Standby<'a> {
        let place = server.tenants.cores.first_place.clone();
        let own_term = fastrand::u64(1..);
        Standby { server, options, sockets, is_worth_asking, rounds, log: None, place, own_term, fault: None }
    }

    pub async fn follow(mut self) -> anyhow::Result<Outcome> {
        loop {
            match self.read_log().await {
                Ok(Some(outcome)) => return Ok(outcome),
                Ok(None) => {}
                Err(error) if error.is::<Unfit>() => return Err(error),
                Err(error) => {
                    self.note_fault(format!("{error:#}"));
                    self.server.draining.run_until_cancelled(sleep(self.options.beat() / 4)).await;
                }
            }
        }
    }

    fn note_fault(&mut self, fault: String) {
        let cores = &self.server.tenants.cores;
        if self.fault.as_ref() != Some(&fault) {
            tracing::error!("cannot follow the group's log: {fault}");
        }
        GROUP_FAILING.set(1.0);
        cores.set_group_obstacle(Some(Obstacle::Group(fault.clone())));
        self.fault = Some(fault);
        // Old answers are better than none, but an empty folder's are just wrong.
        if !cores.hold_nothing() {
            self.is_worth_asking.cancel();
        }
    }

    fn note_following(&mut self, charter: &Charter) {
        if self.fault.take().is_some() {
            tracing::info!("the group's log can be followed again");
        }
        GROUP_FAILING.set(0.0);
        // This server may have led before its last start.
        let leader = charter.leader.clone().filter(|leader| Some(leader) != self.addresses().as_ref());
        self.server.tenants.cores.set_group_obstacle(Some(Obstacle::Standby(leader)));
    }

    /// Gives `None` if the reading must begin anew. It can be stopped anywhere but within a round.
    async fn read_log(&mut self) -> anyhow::Result<Option<Outcome>> {
        let draining = &self.server.draining;
        let Some(begun) = draining.run_until_cancelled(self.begin_reading()).await else {
            return Ok(Some(Outcome::Stopped));
        };
        let Some((log, mut reading)) = begun? else { return Ok(Some(Outcome::HasSnapshot)) };
        loop {
            // A server that finds no leader tells of itself only once it has tried to become that.
            if reading.last.sequence >= reading.goal && reading.charter.leader.is_some() {
                self.is_worth_asking.cancel();
            }
            let Some(next) = draining.run_until_cancelled(self.next_message(&log, &mut reading)).await else {
                return Ok(Some(Outcome::Stopped));
            };
            let Some(first) = next? else { return Ok(None) };
            self.take_round(first, &mut reading).await?;
            self.note_following(&reading.charter);
            if reading.last.term == self.own_term {
                return Ok(Some(Outcome::Leads(log, Box::new(reading.charter), reading.last)));
            }
        }
    }

    /// Gives `None` if it has fetched a snapshot instead.
    async fn begin_reading(&mut self) -> anyhow::Result<Option<(Arc<GroupLog>, Reading)>> {
        let log = match &self.log {
            Some(log) => log.clone(),
            None => self.log.insert(Arc::new(GroupLog::connect(self.options).await?)).clone(),
        };
        let Joined::Follows(charter, goal) = join(self.server, &log, &mut self.place).await? else { return Ok(None) };
        let last = self.place.clone().expect("only a member follows");
        let messages = log.messages_after(last.sequence).await?;
        if last.sequence == goal {
            self.note_following(&charter);
        }
        Ok(Some((log, Reading { messages, charter: *charter, last, parts: Vec::new(), heard: Instant::now(), goal })))
    }

    /// Waits for the leader's next message, and writes its own charter if that is overdue. Gives `None` if the log has
    /// one that does not come.
    async fn next_message(&self, log: &GroupLog, reading: &mut Reading) -> anyhow::Result<Option<LogMessage>> {
        let mut patience = 2 * self.options.beat();
        loop {
            let lease = if reading.charter.leader.is_some() { reading.charter.lease } else { Default::default() };
            let left = lease.saturating_sub(reading.heard.elapsed());
            if !left.is_zero() {
                patience = patience.min(left);
            } else if reading.last.sequence >= reading.goal
                && let Some(charter) = self.claim(log, &reading.charter, reading.last.sequence).await?
            {
                return Ok(Some(charter));
            }
            if let Ok(message) = timeout(patience, reading.messages.next()).await {
                return message.context("NATS has ended the reading")?.map(Some);
            }
            let end = log.extent().await?.map(|extent| extent.last);
            // A message may have been stored in this very moment.
            if end != Some(reading.last.sequence) {
                return timeout(self.options.beat(), reading.messages.next()).await.unwrap_or(None).transpose();
            }
        }
    }

    /// Gives its charter if that is stored. If it is only later, it is read like any other message.
    async fn claim(&self, log: &GroupLog, charter: &Charter, after: u64) -> anyhow::Result<Option<LogMessage>> {
        let term = self.own_term;
        let addresses = self.addresses().expect("it is connected");
        let payload = charter.with_leader(Term { id: term, first: after + 1 }, addresses, self.options.lease).encode();
        let is_stored = log.publish(after, term, Kind::Charter, payload.clone()).await?;
        let stored = std::time::SystemTime::now();
        Ok(is_stored.then_some(LogMessage { sequence: after + 1, term, kind: Kind::Charter, payload, stored }))
    }

    /// A server that listens on all its addresses gives the one at which NATS sees it.
    fn addresses(&self) -> Option<Addresses> {
        let seen_at = self.log.as_ref()?.nats.jetstream.client().server_info().client_ip.parse().ok();
        let [tcp, http] = self.sockets.map(|socket| match (&self.options.advertise, seen_at) {
            (Some(host), _) => format!("{host}:{}", socket.port()),
            (None, Some(ip)) if socket.ip().is_unspecified() => SocketAddr::new(ip, socket.port()).to_string(),
            (None, _) => socket.to_string(),
        });
        let scheme = if self.server.options.tls_cert.is_some() { "https" } else { "http" };
        Some(Addresses { tcp, http: format!("{scheme}://{http}") })
    }

    /// Stores and applies a message, with those that have come after it.
    async fn take_round(&mut self, first: LogMessage, reading: &mut Reading) -> anyhow::Result<()> {
        let (mut entries, mut whole, mut is_to_log) = (Vec::new(), None, false);
        let (mut stored, mut bytes, mut next) = (first.stored, 0, Some(first));
        while let Some(message) = next.take() {
            bytes += message.payload.len();
            stored = message.stored;
            is_to_log |= matches!(message.kind, Kind::Commits | Kind::Charter);
            let is_whole = message.kind != Kind::Part;
            entries.extend(reading.read(message)?);
            if is_whole {
                whole = Some(reading.last.clone());
            }
            if bytes < ROUND_BYTES && entries.len() < ROUND_MESSAGES && reading.last.term != self.own_term {
                next = reading.messages.next().now_or_never().flatten().transpose()?;
            }
        }
        self.rounds.store(&entries, whole.clone().filter(|_| is_to_log)).await?;
        let applied = self.rounds.apply(entries).await;
        applied.map_err(|error| Unfit(format!("cannot follow the group's log: {error:#}")))?;
        self.place = whole.or(self.place.take());
        self.server.lease.note_followed(stored);
        reading.heard = Instant::now();
        Ok(())
    }
}

impl Reading {
    /// Takes the next message, and gives the entry that it ends.
    fn read(&mut self, message: LogMessage) -> anyhow::Result<Option<Entry>> {
        let (sequence, term) = (message.sequence, message.term);
        ensure!(sequence == self.last.sequence + 1, "message {sequence} has come after message {}", self.last.sequence);
        ensure!(term == self.last.term || message.kind == Kind::Charter, "message {sequence} is of an unknown leader");
        (self.last.sequence, self.last.term) = (sequence, term);
        if message.kind == Kind::Charter {
            // A leader may have fallen in the middle of an entry.
            self.parts = Vec::new();
            self.charter = Charter::decode(&message)?;
            ensure!(self.charter.stream == self.last.stream, "message {sequence} is of another group");
            return Ok(None);
        }
        let mut payload = message.payload;
        if message.kind == Kind::Part || !self.parts.is_empty() {
            self.parts.extend_from_slice(&payload);
            if message.kind == Kind::Part {
                return Ok(None);
            }
            payload = std::mem::take(&mut self.parts).into();
        }
        Ok(Some(if message.kind == Kind::Commits {
            Entry::Commits(payload)
        } else {
            Entry::Cursors(serde_json::from_slice(&payload)?)
        }))
    }
}
