//! The commands: to report, to change queries, to read and to subscribe.

use super::subscription::{SubscribeRequest, Subscription};
use crate::dssp::Backlog;
use crate::model::Block;
use crate::server::access::{Access, Denied, Grant};
use crate::server::core::{AnswerView, Omissions, Origin, Precondition, Unavailable};
use crate::server::encoding::WireFormat;
use crate::server::ingest::StepBuffer;
use crate::server::search::{SearchError, Searches};
use crate::server::state::Server;
use crate::telemetry::REJECTED;
use bytes::Bytes;
use parking_lot::RwLockReadGuard;
use std::{sync::Arc, time::Instant};
use tokio::sync::mpsc;

#[derive(Debug, thiserror::Error)]
pub(crate) enum CommandError {
    #[error(transparent)]
    Denied(#[from] Denied),
    #[error(transparent)]
    Unavailable(#[from] Unavailable),
    /// It would pass a limit on members.
    #[error("{0}")]
    TooLarge(String),
    /// Its precondition does not hold.
    #[error("{0}")]
    Conflict(String),
}

impl From<SearchError> for CommandError {
    fn from(error: SearchError) -> CommandError {
        match error {
            SearchError::TooLarge(cause) => CommandError::TooLarge(cause),
            SearchError::Unavailable(refusal) => refusal.into(),
        }
    }
}

/// The server as the holder of one token may use it.
#[derive(Clone)]
pub(crate) struct Service {
    pub server: Arc<Server>,
    grant: Grant,
}

impl Service {
    pub fn for_token(server: &Arc<Server>, token: Option<&str>) -> Service {
        Service { grant: server.access_control.grant(token), server: server.clone() }
    }

    /// For whoever has started the server.
    pub fn for_owner(server: &Arc<Server>) -> Service {
        Service { grant: Grant::FULL, server: server.clone() }
    }

    pub fn access(&self) -> &Access {
        &self.grant.access
    }

    /// Resolves once its token has been withdrawn.
    pub fn until_revoked(&self) -> impl Future<Output = ()> + Send + use<> {
        self.server.access_control.until_revoked(&self.grant)
    }

    /// Adds records of any kind to a sender's steps. It leaves out the queries that are too large, and gives the reasons.
    pub async fn write(&self, steps: &mut StepBuffer, block: Block, now: Instant) -> Result<Vec<String>, CommandError> {
        self.access().check_records(&block)?;
        Ok(steps.push_admitted(block, now, &self.server.core, &self.server.searches).await?)
    }

    /// Stores records about objects. It gives the last `seq` after them, and what was left out of them.
    pub async fn report(&self, block: Block) -> Result<(u64, Arc<Omissions>), CommandError> {
        let _producing = self.server.producers.token();
        let mut steps = self.server.step_buffer();
        self.write(&mut steps, Backlog::sort(block), Instant::now()).await?;
        Ok((steps.sync(&self.server.core).await?, steps.omissions.clone()))
    }

    /// Takes the reports of a sender that cannot be made to wait. It gives false if there is no room for them.
    ///
    /// Anyone can pose as such a sender, so it may not change the queries.
    pub fn offer(&self, block: &Block, omissions: &Arc<Omissions>) -> Result<bool, Denied> {
        self.access().check_records(block)?;
        REJECTED.add_to("query", block.controls().len() as u64);
        let mut reports = Block::default();
        for row in 0..block.len() {
            if !block.rows()[row].id.is_empty() {
                reports.push_copy(block, row);
            }
        }
        Ok(reports.is_empty()
            || self.server.core.try_submit(vec![Backlog::sort(reports)], Instant::now(), omissions.clone()))
    }

    /// Puts and cancels queries, all or none. It gives the last `seq` once they are stored.
    pub async fn change_queries(&self, block: Block, precondition: Option<Precondition>) -> Result<u64, CommandError> {
        self.access().check_full()?;
        let Server { core, searches, producers, .. } = &*self.server;
        if block.is_empty() {
            return Ok(*core.published.borrow());
        }
        let _producing = producers.token();
        searches.check_request(&block).await?;
        match precondition {
            Some(precondition) => core.submit_if(block, precondition).await?.map_err(CommandError::Conflict)?,
            None => core.submit(vec![block], Instant::now(), Origin::default()).await?,
        }
        Ok(core.sync().await?)
    }

    /// The way to look-ups, searches, pages and results.
    pub fn reads(&self) -> Result<&Searches, Denied> {
        self.access().check_read()?;
        Ok(&self.server.searches)
    }

    /// The standing queries and their answers. No event is published while this is held.
    pub fn queries(&self) -> Result<RwLockReadGuard<'_, AnswerView>, Denied> {
        self.access().check_read()?;
        Ok(self.server.core.view.read())
    }

    /// The future sends all up to `live` to `out`, and gives `None` if the subscriber has gone meanwhile.
    pub fn subscribe(
        &self,
        request: SubscribeRequest,
        wire: WireFormat,
        out: mpsc::Sender<Bytes>,
    ) -> Result<impl Future<Output = Option<Subscription>> + use<>, Denied> {
        self.access().check_read()?;
        Ok(Subscription::begin(self.server.clone(), request, wire, out))
    }
}
