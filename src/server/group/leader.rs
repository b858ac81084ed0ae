//! One term as the leader: it writes the commits, shows that it is alive, keeps the log short, and hands over.

use super::log::GroupLog;
use super::snapshots::{Uploader, delete_files};
use super::writer::{Deposed, Writer};
use crate::model::{Block, Time};
use crate::server::core::{GroupEntry, Obstacle, Origin, Unavailable};
use crate::server::{duties::Duties, state::Server};
use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::sync::Mutex;
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

/// A leader that stops waits this long for requests that are under way, and then this long for its sinks.
const LAST_REQUESTS: Duration = Duration::from_secs(1);
const LAST_DELIVERIES: Duration = Duration::from_millis(300);
/// Even an idle leader makes a snapshot after so many beats, since those fill the log too.
const BEATS_PER_SNAPSHOT: u32 = 3600;
/// A leader whose commits have been stuck for so many leases falls silent, so that another takes over.
const STUCK_LEASES: u32 = 2;

pub(super) struct Leader {
    server: Arc<Server>,
    log: Arc<GroupLog>,
    writer: Mutex<Writer>,
    beat: Duration,
    lease: Duration,
}

impl Leader {
    pub fn new(writer: Writer) -> Arc<Leader> {
        let (server, log, beat, lease) = (writer.server.clone(), writer.log.clone(), writer.beat, writer.charter.lease);
        Arc::new(Leader { server, log, writer: Mutex::new(writer), beat, lease })
    }

    /// Returns once a server that stops has handed over. It fails with [`Deposed`] if the term ends otherwise.
    ///
    /// `on_duty` is called once the connectors run and `--queries` is applied.
    pub async fn lead(self: Arc<Leader>, duties: Duties, on_duty: impl FnOnce()) -> anyhow::Result<()> {
        // A webhook that a client puts must find the one that it replaces.
        duties.start_webhooks()?;
        let (group_log, entries) = flume::unbounded();
        self.server.tenants.cores.lead(group_log).await;
        let serve = async {
            duties.start_others().await.map_err(|error| match error.downcast::<Unavailable>() {
                Ok(refusal) => Deposed(refusal.to_string()).into(),
                Err(error) => error,
            })?;
            on_duty();
            self.server.draining.cancelled().await;
            self.hand_over().await
        };
        // It waits for the disk, which the others must not.
        let snapshots = AbortOnDropHandle::new(tokio::spawn(self.clone().share_snapshots()));
        let deposed = tokio::select! {
            outcome = serve => return outcome,
            Err(deposed) = self.write_commits(entries) => deposed,
            Err(deposed) = self.show_life() => deposed,
            outcome = snapshots => outcome?,
        };
        Err(deposed.into())
    }

    async fn write_commits(&self, entries: flume::Receiver<GroupEntry>) -> Result<(), Deposed> {
        while let Ok(GroupEntry { commits, stored }) = entries.recv_async().await {
            let _ = stored.send(self.writer.lock().await.write_commits(commits).await?);
        }
        Ok(())
    }

    async fn show_life(&self) -> Result<Infallible, Deposed> {
        let core = &self.server.tenants.default.core;
        let last_commit = parking_lot::Mutex::new(Instant::now());
        let watch_commits = async {
            loop {
                core.committed().await;
                *last_commit.lock() = Instant::now();
                sleep(self.beat).await;
            }
        };
        let beat = async {
            loop {
                let is_stuck = core.cores.is_disk_failing() || last_commit.lock().elapsed() > STUCK_LEASES * self.lease;
                let mut writer = self.writer.lock().await;
                if is_stuck {
                    writer.check_term().await?
                } else {
                    writer.write_cursors().await?
                }
                drop(writer);
                sleep(self.beat).await;
            }
        };
        tokio::select! {
            never = watch_commits => never,
            deposed = beat => deposed,
        }
    }

    /// Commits what it has taken, and tells the standbys that they need not wait for the lease.
    async fn hand_over(&self) -> anyhow::Result<()> {
        let (server, core) = (&self.server, &self.server.tenants.default.core);
        server.producers.close();
        let _ = timeout(LAST_REQUESTS, server.producers.wait()).await;
        core.cores.close().await;
        let resign = async {
            core.committed().await;
            server.stopped.cancel();
            server.tasks.close();
            let _ = timeout(LAST_DELIVERIES, server.tasks.wait()).await;
            let mut writer = self.writer.lock().await;
            writer.charter.leader = None;
            writer.write_cursors().await.ok()?;
            writer.write_charter().await.ok()
        };
        match core.unless_failing(resign).await {
            Ok(()) => tracing::info!("the server has handed over to any standby"),
            Err(_) => tracing::warn!("the server cannot hand over, so a standby takes over only after --lease"),
        }
        server.lease.end();
        core.cores.set_group_obstacle(Some(Obstacle::Standby(None)));
        Ok(())
    }

    /// Each checkpoint is followed by a snapshot, unless the next has come meanwhile.
    async fn share_snapshots(self: Arc<Leader>) -> Deposed {
        let core = &self.server.tenants.default.core;
        let (mut checkpoints, mut uploader) = (core.cores.checkpoints.subscribe(), Uploader::default());
        // The broker may hold what the last leader had yet to erase.
        core.cores.checkpoint_soon();
        loop {
            if timeout(BEATS_PER_SNAPSHOT * self.beat, checkpoints.changed()).await.is_err() {
                // A checkpoint knows only the place of the last commit.
                let mut tick = Block::default();
                tick.push_tick(Time::NONE);
                let _ = core.submit(vec![tick], Instant::now(), Origin::default()).await;
                core.cores.checkpoint_soon();
                continue;
            }
            while let Err(error) = self.share_snapshot(&mut uploader).await {
                match error.downcast::<Deposed>() {
                    Ok(deposed) => return deposed,
                    Err(error) => tracing::warn!("the group's log goes on growing, for want of a snapshot: {error:#}"),
                }
                sleep(self.lease).await;
            }
        }
    }

    async fn share_snapshot(&self, uploader: &mut Uploader) -> anyhow::Result<()> {
        let data = self.server.tenants.cores.setup.data.as_ref().expect("a member has a folder");
        let started = Instant::now();
        let snapshot = uploader.upload(&self.log, data).await?;
        let needless = snapshot.others(&self.log).await?;
        // Standbys that are behind, or are fetching the last snapshot, get time to finish.
        let grace = 2 * self.lease + 4 * started.elapsed();

        let mut writer = self.writer.lock().await;
        let charter = &mut writer.charter;
        let reach = snapshot.place.filter(|place| place.stream == charter.stream).map_or(0, |place| place.sequence);
        let reach = reach.max(charter.snapshot_reach);
        (charter.snapshot, charter.snapshot_reach) = (snapshot.manifest, reach);
        writer.write_charter().await?;
        drop(writer);

        sleep(grace).await;
        // The streams may have been made anew meanwhile, and this would fail then.
        self.writer.lock().await.write_cursors().await?;
        self.log.forget_up_to(reach).await?;
        delete_files(&self.log, needless).await
    }
}
