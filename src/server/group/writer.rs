//! The leader's end of the log. It sends one message at a time, and knows the fate of each before it sends the next.

use super::charter::Charter;
use super::log::{GroupLog, Kind};
use crate::server::core::Obstacle;
use crate::server::state::Server;
use crate::storage::{Cursors, GroupPlace};
use crate::telemetry::GROUP_FAILING;
use bytes::Bytes;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// The log has gone on without this server, or is no longer the one that it wrote to.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(super) struct Deposed(pub String);

pub(super) struct Writer {
    pub server: Arc<Server>,
    pub log: Arc<GroupLog>,
    cursors: Cursors,
    pub charter: Charter,
    /// The last message, which is always its own.
    place: GroupPlace,
    pub beat: Duration,
    is_failing: bool,
}

impl Writer {
    /// `place` is that of the charter with which its term has begun.
    pub fn new(
        server: &Arc<Server>,
        log: Arc<GroupLog>,
        charter: Charter,
        place: GroupPlace,
        beat: Duration,
    ) -> Writer {
        let cursors = server.tenants.cores.cursors.clone().expect("a member has a folder");
        Writer { server: server.clone(), log, cursors, charter, place, beat, is_failing: false }
    }

    pub async fn write_commits(&mut self, commits: Bytes) -> Result<GroupPlace, Deposed> {
        if self.cursors.has_untold_sink() {
            self.write_cursors().await?;
        }
        self.write(Kind::Commits, commits).await?;
        Ok(self.place.clone())
    }

    /// It also shows that the leader is alive.
    pub async fn write_cursors(&mut self) -> Result<(), Deposed> {
        let changes = serde_json::to_vec(&self.cursors.take_untold()).expect("cursors are plain data");
        self.write(Kind::Cursors, changes.into()).await
    }

    pub async fn write_charter(&mut self) -> Result<(), Deposed> {
        self.publish(Kind::Charter, self.charter.encode()).await
    }

    async fn write(&mut self, kind: Kind, mut payload: Bytes) -> Result<(), Deposed> {
        let size = self.log.max_payload();
        while payload.len() > size {
            self.publish(Kind::Part, payload.split_to(size)).await?;
        }
        self.publish(kind, payload).await
    }

    /// Tries until the message is stored. It is the same under the same number each time, so a late copy does no harm.
    async fn publish(&mut self, kind: Kind, payload: Bytes) -> Result<(), Deposed> {
        let GroupPlace { term, sequence, .. } = self.place;
        let first_sent = Instant::now();
        loop {
            let failure = match self.log.publish(sequence, term, kind, payload.clone()).await {
                Ok(true) => break,
                Ok(false) => anyhow::anyhow!("the stream {} does not take message {}", self.log.name, sequence + 1),
                Err(error) => error,
            };
            if self.log.nats.is_up()
                && self.log.message(sequence + 1).await.is_ok_and(|next| next.is_some_and(|next| next.term == term))
            {
                break;
            }
            self.note_failure(Some(&failure));
            self.check_term().await?;
            tokio::time::sleep(self.beat / 4).await;
        }
        self.place.sequence += 1;
        self.note_failure(None);
        // A standby waits for a lease from when it reads the message, which is later than this.
        self.server.lease.extend(first_sent + self.charter.lease);
        Ok(())
    }

    /// Passes if NATS does not answer.
    pub async fn check_term(&self) -> Result<(), Deposed> {
        let name = &self.log.name;
        match self.log.extent().await {
            Ok(None) => return Err(Deposed(format!("the stream {name} is gone"))),
            Ok(Some(extent)) if extent.last < self.place.sequence => {
                return Err(Deposed(format!("the stream {name} has lost its last messages")));
            }
            Ok(Some(_)) => {}
            Err(_) => return Ok(()),
        }
        match self.log.last_charter().await {
            Ok(Some(charter)) if charter.term != self.place.term => Err(Deposed("another has taken over".into())),
            _ => Ok(()),
        }
    }

    fn note_failure(&mut self, failure: Option<&anyhow::Error>) {
        if std::mem::replace(&mut self.is_failing, failure.is_some()) == failure.is_some() {
            return;
        }
        match failure {
            Some(error) => tracing::error!("{error:#}; the server is read-only until its group's log can be written"),
            None => tracing::info!("the group's log can be written again"),
        }
        GROUP_FAILING.set(f64::from(failure.is_some()));
        self.server.tenants.cores.set_group_obstacle(failure.map(|error| Obstacle::Group(format!("{error:#}"))));
    }
}
