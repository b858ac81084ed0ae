//! Brings each tenant's engine back to where the folder's checkpoint and logs left it.
//!
//! The records are replayed to rebuild the state, but the events are read back as they were published. So no
//! event changes, even if a later release would order them differently.

use super::CoreSetup;
use super::restoration::{RecoveredTenant, Restoration};
use super::store::DurableStore;
use crate::dssp::{Limits, Settings};
use crate::history::History;
use crate::model::{Id, RecordRules, Time};
use crate::runtime::Pool;
use crate::storage::{
    Checkpoint, CheckpointHeader, Commit, DataFolder, Lineage, LogEnd, LogPlaces, StorageError, TenantChange,
    TenantKey, TenantRecord,
};
use hashbrown::{HashMap, HashSet};
use std::{collections::BTreeMap, path::Path, sync::Arc, time::Duration};

pub(super) struct Recovered {
    pub tenants: Vec<RecoveredTenant>,
    pub store: Option<DurableStore>,
    /// These must be logged before anything else.
    pub changes: Vec<(TenantKey, TenantChange)>,
    /// Whether the folder still holds something of a deleted tenant or a purged object.
    pub has_traces: bool,
}

/// For each tenant, the queries whose replayed answers may differ from the published ones.
type Suspects = HashMap<TenantKey, HashSet<Id>>;

/// What a folder holds.
struct Loaded {
    /// That of the default tenant.
    header: CheckpointHeader,
    tenants: BTreeMap<TenantKey, Restoration>,
    places: LogPlaces,
    end: LogEnd,
    has_traces: bool,
}

pub(super) fn recover(setup: &CoreSetup, pool: &Pool) -> anyhow::Result<Recovered> {
    let Some(path) = &setup.data else {
        let tenant = RecoveredTenant::empty(setup, pool, None, TenantKey::DEFAULT, TenantRecord::default())?;
        return Ok(Recovered { tenants: vec![tenant], store: None, changes: Vec::new(), has_traces: false });
    };
    recover_folder(setup, pool, path).map_err(|error| {
        if error.downcast_ref::<StorageError>().is_some_and(|error| error.is_damage) {
            return anyhow::anyhow!("{error}; `rangewatch repair {}` tells what can be saved", path.display());
        }
        error
    })
}

fn recover_folder(setup: &CoreSetup, pool: &Pool, path: &Path) -> anyhow::Result<Recovered> {
    let folder = DataFolder::lock(path)?;
    folder.take_in_copy()?;
    let is_new = folder.is_new()?;
    if is_new {
        let header = CheckpointHeader::new(Lineage::new().stream, &setup.settings, Time::NONE, 0, 1);
        folder.start_log(1)?;
        folder.write_checkpoint(&[Checkpoint::empty(header)])?;
    }

    let history = Arc::new(History::open(path, setup.settings.space, setup.history)?);

    // Nearly always the replay agrees with what was published, and digests are enough to show that. Where it does not,
    // a second one keeps the whole answers of those queries.
    let mut loaded = load(setup, pool, &folder, &history, Suspects::new())?;
    let suspects: Suspects = loaded.tenants.iter_mut().map(|(key, tenant)| (*key, tenant.disagreements())).collect();
    if suspects.values().any(|queries| !queries.is_empty()) {
        drop(loaded);
        loaded = load(setup, pool, &folder, &history, suspects)?;
    }
    let Loaded { header, mut tenants, places, end, has_traces } = loaded;
    let (mut store, lineage) = DurableStore::open(folder, history.clone(), setup, &header, &end, &places, is_new)?;
    let is_member = store.group.is_some();
    anyhow::ensure!(
        !is_member || !places.fall_short(),
        "{}: its log has lost commits that its checkpoint counts on; empty the folder, and it catches up from its group",
        path.display()
    );
    let mut changes = Vec::new();
    for (key, tenant) in &mut tenants {
        store.add_work(tenant.work());
        tenant.hand_over_history(&history, is_member);
        changes.extend(tenant.follow_fork(&lineage).map(|stream| (*key, TenantChange::Stream(stream))));
    }

    history.remove_unadopted();

    let needs_checkpoint = !header.agrees_with(&setup.settings) || header.is_of_earlier_format() || places.fall_short();
    let mut corrections = Vec::new();
    // Only a leader may add events.
    for tenant in tenants.values_mut().filter(|_| !is_member) {
        corrections.extend(tenant.correct()?);
    }
    // A tenant's new stream must be on disk before any event of it is.
    if needs_checkpoint || !corrections.is_empty() && !changes.is_empty() {
        write_checkpoint(setup, &lineage, tenants, store)?;
        return recover_folder(setup, pool, path);
    }
    for commit in corrections {
        store.append(&[&commit], Duration::ZERO)?;
    }
    let tenants = tenants.into_values().map(|tenant| tenant.finish(setup, &lineage, !is_new));
    Ok(Recovered { tenants: tenants.collect::<Result<_, _>>()?, store: Some(store), changes, has_traces })
}

/// Reads the checkpoint and the logs, and changes neither.
fn load(
    setup: &CoreSetup,
    pool: &Pool,
    folder: &DataFolder,
    history: &History,
    mut suspects: Suspects,
) -> anyhow::Result<Loaded> {
    let rules = RecordRules::new(setup.settings.space, Arc::new(setup.topology.abilities()));
    let mut reader = folder.read_checkpoint(rules.space)?;
    let header = reader.header.clone();
    // What was stored is never too large.
    let settings = Settings { limits: Limits::default(), ..header.settings_of_logs(&setup.settings) };
    let (mut tenants, mut places) = (BTreeMap::new(), LogPlaces::default());
    loop {
        let section = reader.header.clone();
        places.add(&section);
        let suspects = suspects.remove(&section.tenant).unwrap_or_default();
        let parts = std::iter::from_fn(|| reader.next_part(&rules).transpose());
        tenants.insert(section.tenant, Restoration::start(setup, pool, history, &settings, section, parts, suspects)?);
        if !reader.next_section() {
            break;
        }
    }

    let mut has_traces = false;
    let mut apply = |mut commit: Commit| -> anyhow::Result<()> {
        let key = commit.tenant;
        has_traces |= commit.purged.is_some();
        match commit.change.take().map(|change| *change) {
            Some(TenantChange::Create(record)) => {
                let mut section = CheckpointHeader::new(String::new(), &settings, Time::NONE, 0, 0);
                (section.tenant, section.record) = (key, record);
                let suspects = suspects.remove(&key).unwrap_or_default();
                tenants.insert(
                    key,
                    Restoration::start(setup, pool, history, &settings, section, std::iter::empty(), suspects)?,
                );
            }
            Some(TenantChange::Delete) => has_traces |= tenants.remove(&key).is_some(),
            Some(change) => tenants.get_mut(&key).expect("the log knows its tenants").apply(setup, change),
            None => tenants.get_mut(&key).expect("the log knows its tenants").replay_commit(commit)?,
        }
        Ok(())
    };
    let end = folder
        .replay(header.next_log, &mut places, &rules, |commit| apply(commit).map_err(|error| error.to_string()))?;
    for tenant in tenants.values_mut() {
        tenant.end_replay(setup)?;
    }
    Ok(Loaded { header, tenants, places, end, has_traces })
}

/// Writes a checkpoint under the present settings, from which the server must then start anew.
fn write_checkpoint(
    setup: &CoreSetup,
    lineage: &Lineage,
    tenants: BTreeMap<TenantKey, Restoration>,
    mut store: DurableStore,
) -> anyhow::Result<()> {
    let mut sections = Vec::new();
    for tenant in tenants.into_values() {
        sections.push(tenant.into_checkpoint(setup, lineage)?);
    }
    // A log that is followed by another must end in a whole frame.
    store.append(&[], Duration::ZERO)?;
    Ok(store.write_checkpoint(sections)?)
}
