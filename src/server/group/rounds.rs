//! Applies what a standby has read: first to its folder, and then to its tenants.

use crate::model::RecordRules;
use crate::server::core::Core;
use crate::server::state::Server;
use crate::storage::{Commit, CursorChanges, Cursors, GroupPlace, TenantKey};
use anyhow::{Context as _, ensure};
use bytes::Bytes;
use hashbrown::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use tokio::task::block_in_place;

pub(super) enum Entry {
    Commits(Bytes),
    Cursors(CursorChanges),
}

pub(super) struct Rounds {
    server: Arc<Server>,
    cursors: Cursors,
    rules: RecordRules,
    /// The tenant of each sink in the config file.
    sinks: HashMap<String, String>,
    /// By the name of a cursor. The events after each are kept, for this server may come to run its sink.
    holds: HashMap<String, Arc<AtomicU64>>,
}

impl Rounds {
    pub fn new(server: &Arc<Server>, sinks: HashMap<String, String>) -> anyhow::Result<Rounds> {
        let cores = &server.tenants.cores;
        let mut names: Vec<String> = sinks.keys().cloned().collect();
        for core in cores.all() {
            names.extend(core.record.lock().webhooks.keys().map(|id| Cursors::name_of_webhook(core.key, id)));
        }
        let mut rounds = Rounds {
            server: server.clone(),
            cursors: cores.cursors.clone().expect("a member has a folder"),
            rules: RecordRules::new(cores.setup.settings.space, Arc::new(cores.setup.topology.abilities())),
            sinks,
            holds: HashMap::new(),
        };
        for name in names {
            rounds.hold_events_for(&name)?;
        }
        cores.history.iter().for_each(|history| history.note_sinks_started());
        Ok(rounds)
    }

    fn hold_events_for(&mut self, cursor: &str) -> anyhow::Result<()> {
        let tenants = &self.server.tenants;
        let core = match self.sinks.get(cursor) {
            Some(tenant) => tenants.get(tenant).ok().map(|tenant| tenant.core.clone()),
            None => Cursors::tenant_of_webhook(cursor).and_then(|key| tenants.cores.get(key)),
        };
        let seq = core.as_ref().map(|core| self.cursors.get(cursor).load(&core.lineage)).transpose()?.flatten();
        match core.zip(seq) {
            Some((core, seq)) => {
                self.holds.entry_ref(cursor).or_insert_with(|| core.sinks.add(seq)).store(seq, Ordering::Relaxed);
            }
            None => drop(self.holds.remove(cursor)),
        }
        Ok(())
    }

    /// Writes entries to the folder. `place` is where they end, if that is to be logged. After an error they may be
    /// written again.
    pub async fn store(&self, entries: &[Entry], place: Option<GroupPlace>) -> anyhow::Result<()> {
        let (mut commits, mut cursors) = (Vec::new(), CursorChanges::new());
        for entry in entries {
            match entry {
                Entry::Commits(encoded) => commits.push(encoded.clone()),
                Entry::Cursors(changes) => cursors.extend(changes.clone()),
            }
        }
        // The cursors come first, since they are not read again once the log has the place.
        if !cursors.is_empty() {
            block_in_place(|| self.cursors.follow(&cursors))?;
        }
        match place {
            Some(place) => self.server.tenants.cores.begin_round(commits, place).await,
            None => Ok(()),
        }
    }

    /// Applies entries that are stored, and waits until their events are published. An error cannot be mended.
    pub async fn apply(&mut self, entries: Vec<Entry>) -> anyhow::Result<()> {
        let mut touched = HashMap::new();
        for entry in entries {
            match entry {
                Entry::Cursors(changes) => changes.keys().try_for_each(|name| self.hold_events_for(name))?,
                Entry::Commits(encoded) => {
                    let mut rest = &encoded[..];
                    while !rest.is_empty() {
                        let commit =
                            Commit::decode(&mut rest, &self.rules).context("cannot read the leader's commit")?;
                        self.apply_commit(commit, &mut touched).await?;
                    }
                }
            }
        }
        for (core, _) in touched.into_values().filter(|(core, _)| !core.deleted.is_cancelled()) {
            core.followed().await?;
        }
        self.server.tenants.cores.end_round();
        Ok(())
    }

    /// `touched` has the cores that have been given commits, each with the `seq` that those lead to.
    async fn apply_commit(
        &self,
        mut commit: Commit,
        touched: &mut HashMap<TenantKey, (Arc<Core>, u64)>,
    ) -> anyhow::Result<()> {
        let tenants = &self.server.tenants;
        if let Some(change) = commit.change.take() {
            tenants.follow(commit.tenant, *change)?;
            return self.server.check_tokens_guard_tenants();
        }
        let Some(core) = tenants.cores.get(commit.tenant) else { return Ok(()) };
        let (_, seq) = touched.entry(core.key).or_insert_with(|| (core.clone(), *core.published.borrow()));
        ensure!(
            commit.after == *seq,
            "the leader goes on from event {}, but event {seq} is the last here",
            commit.after
        );
        *seq += commit.events.rows().len() as u64;
        core.follow(commit).await;
        Ok(())
    }
}
