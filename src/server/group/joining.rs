//! Compares a folder with its group's log, before it follows that.

use super::charter::{Charter, SharedSettings, Term};
use super::log::{Extent, GroupLog, Kind};
use super::snapshots::{Uploader, download};
use crate::server::state::Server;
use crate::storage::GroupPlace;
use anyhow::{Context as _, bail, ensure};
use std::time::Duration;

/// Nobody leads in it. It has only the first charter.
const FOUNDING: Term = Term { id: 0, first: 1 };
const REMEDY: &str = "see \"When NATS has lost data\" in docs/failover.md";

/// A fault that no later try can mend, so the server ends.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(super) struct Unfit(pub String);

pub(super) enum Joined {
    /// The log goes on from the folder's place. This is its latest charter, and the number of its last message.
    Follows(Box<Charter>, u64),
    /// A snapshot waits for the next start.
    HasSnapshot,
}

/// Starts the group from this folder if there is none. `place` is how far the server has read the log.
pub(super) async fn join(server: &Server, log: &GroupLog, place: &mut Option<GroupPlace>) -> anyhow::Result<Joined> {
    let (cores, name) = (&server.tenants.cores, &log.name);
    let data = cores.setup.data.as_ref().expect("a member has a folder");
    // A folder that was about to found a group may have been too late.
    let member = place.clone().filter(|place| place.sequence > FOUNDING.first);
    let mut extent = log.extent().await?.filter(|extent| extent.last > 0);
    if extent.is_none() && member.is_none() {
        found(server, log, place).await?;
        extent = log.extent().await?;
    }
    let Extent { first, last } = extent
        .with_context(|| format!("the stream {name} is gone or empty, though this folder is of its group; {REMEDY}"))?;
    let charter =
        log.last_charter().await?.with_context(|| format!("the stream {name} has lost its charter; {REMEDY}"))?;
    let charter = Charter::decode(&charter)?;

    let is_same_group = place.as_ref().is_some_and(|place| place.stream == charter.stream);
    ensure!(
        is_same_group || member.is_none(),
        "the stream {name} was made anew, or is of another group than this folder; {REMEDY}"
    );
    if charter.settings != SharedSettings::of(&cores.setup) {
        bail!(Unfit(format!("the group runs with {}, and all its servers must", charter.settings.describe())));
    }
    if let Some(GroupPlace { term, sequence, .. }) = place.as_ref().filter(|_| is_same_group) {
        let known_term = charter.term_of(*sequence);
        ensure!(
            *sequence <= last && known_term.is_none_or(|known| known == *term),
            "the stream {name} was restored or has lost messages: this folder has message {sequence}, which the stream has not; {REMEDY}"
        );
        if known_term.is_some() && first <= sequence + 1 {
            return Ok(Joined::Follows(Box::new(charter), last));
        }
    } else if !cores.hold_nothing() {
        bail!(Unfit(format!(
            "{} holds data that is not of the group in the stream {name}; give an empty folder, or another --group",
            data.display()
        )));
    }
    ensure!(
        first <= charter.snapshot_reach + 1,
        "the stream {name} has lost messages that its snapshot lacks too; {REMEDY}"
    );
    tracing::info!("fetching the group's snapshot");
    download(log, &charter.snapshot, data).await?;
    Ok(Joined::HasSnapshot)
}

/// The folder is marked first. If it were not, a kill could leave it a stranger to the group that has its data.
async fn found(server: &Server, log: &GroupLog, place: &mut Option<GroupPlace>) -> anyhow::Result<()> {
    let cores = &server.tenants.cores;
    let stream = server.tenants.default.core.stream.clone();
    log.create_streams().await?;
    let first = GroupPlace { stream: stream.clone(), term: FOUNDING.id, sequence: FOUNDING.first };
    cores.begin_round(Vec::new(), first.clone()).await?;
    cores.end_round();
    *place = Some(first);

    let snapshot = Uploader::default().upload(log, cores.setup.data.as_ref().expect("a member has a folder")).await?;
    let charter = Charter {
        stream,
        settings: SharedSettings::of(&cores.setup),
        terms: vec![FOUNDING],
        leader: None,
        lease: Duration::ZERO,
        snapshot: snapshot.manifest,
        snapshot_reach: FOUNDING.first,
    };
    if log.publish(0, FOUNDING.id, Kind::Charter, charter.encode()).await? {
        tracing::info!("started a new group from this folder, in the stream {}", log.name);
    }
    Ok(())
}
