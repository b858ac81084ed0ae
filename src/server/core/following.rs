//! What the cores of a group's member do: follow the leader's commits, and then lead in its place.

use super::batch::Corrections;
use super::command::CoreCommand;
use super::committer::{CommitterInput, GroupEntry, Round};
use super::oversize::AnswerLimiter;
use super::{Core, Cores, Obstacle, Unavailable};
use crate::model::Time;
use crate::storage::{Commit, GroupPlace, TenantRecord};
use bytes::Bytes;
use std::mem;
use std::sync::{Arc, atomic::Ordering};
use tokio::sync::oneshot;

impl Cores {
    pub fn is_following(&self) -> bool {
        self.is_following.load(Ordering::SeqCst)
    }

    /// Fails on a standby, which must change nothing of its own accord.
    pub fn check_leading(&self) -> Result<(), Unavailable> {
        if self.is_following() { self.check_writable() } else { Ok(()) }
    }

    /// Says why the server takes no records as one of its group, or that it does.
    pub fn set_group_obstacle(&self, obstacle: Option<Obstacle>) {
        if self.obstacles.borrow().group != obstacle {
            self.change_obstacles(|obstacles| obstacles.group = obstacle);
        }
    }

    /// Whether nothing would be lost with the folder.
    pub fn hold_nothing(&self) -> bool {
        let core = self.default_core();
        let has_history = core.history.as_ref().is_some_and(|history| history.last_arrival() != Time::NONE);
        let has_tenants = self.by_key.read().len() > 1 || *core.record.lock() != TenantRecord::default();
        let view = core.view.read();
        !has_history && !has_tenants && view.seq == 0 && view.objects == 0 && view.queries.is_empty()
    }

    /// Writes commits of the group's log to this server's own. Unless that fails, they must then be applied, and
    /// [`end_round`](Self::end_round) must follow.
    pub async fn begin_round(&self, commits: Vec<Bytes>, place: GroupPlace) -> anyhow::Result<()> {
        let (logged, outcome) = oneshot::channel();
        self.tell_committer(CommitterInput::BeginRound(Round { commits, place, logged }));
        outcome.await.map_err(|_| Unavailable::Stopping)??;
        self.has_followed.store(true, Ordering::SeqCst);
        Ok(())
    }

    pub fn end_round(&self) {
        self.tell_committer(CommitterInput::EndRound);
    }

    pub fn checkpoint_soon(&self) {
        self.tell_committer(CommitterInput::CheckpointSoon);
    }

    /// From now on the server takes records, and each commit goes to `group_log` first. No round may be under way.
    pub async fn lead(&self, group_log: flume::Sender<GroupEntry>) {
        self.tell_committer(CommitterInput::Lead(group_log));
        self.is_following.store(false, Ordering::SeqCst);
        for core in self.all() {
            core.send(CoreCommand::Lead(Box::new(core.take_corrections()))).await;
        }
        self.set_group_obstacle(None);
    }
}

impl Core {
    /// Has a commit of the leader applied.
    pub async fn follow(self: &Arc<Core>, commit: Commit) {
        self.send(CoreCommand::Follow(Box::new(commit))).await;
    }

    /// Resolves once all those are published.
    pub async fn followed(self: &Arc<Core>) -> Result<(), Unavailable> {
        self.ask(CoreCommand::Sync).await.map(drop)
    }

    fn take_corrections(&self) -> Corrections {
        let (mut publisher, view) = (self.publisher.lock(), self.view.read());
        // The last leader may have had other limits.
        publisher.limiter = self.span.in_scope(|| AnswerLimiter::new(self.limits(), &view));
        let events = mem::take(&mut publisher.drift).into_corrections(&view);
        let queries = events.rows().iter().filter_map(|row| view.queries.get(&row.query));
        Corrections { queries: queries.map(|query| (query.id.clone(), query.clone())).collect(), events }
    }
}
