//! The commands: to report, to change queries, to read and to subscribe.

use super::subscription::{SubscribeRequest, Subscription};
use crate::dssp::Backlog;
use crate::model::{Block, Filter, Id, Time};
use crate::server::access::{Access, Denied, Grant};
use crate::server::core::{AnswerView, Omissions, Origin, Precondition, Unavailable};
use crate::server::encoding::WireFormat;
use crate::server::ingest::StepBuffer;
use crate::server::search::{SearchError, Searches};
use crate::server::state::Server;
use crate::server::tenants::{Seat, Tenant, Tenants};
use crate::telemetry::{REFUSED, REJECTED};
use bytes::Bytes;
use parking_lot::RwLockReadGuard;
use std::{sync::Arc, time::Duration, time::Instant};
use tokio::sync::mpsc;

const TIME_FOR_EXITS: Duration = Duration::from_millis(500);

#[derive(Debug, thiserror::Error)]
pub(crate) enum CommandError {
    #[error(transparent)]
    Denied(#[from] Denied),
    #[error(transparent)]
    Unavailable(#[from] Unavailable),
    /// It would pass a limit on members, objects or queries.
    #[error("{0}")]
    TooLarge(String),
    /// Its precondition does not hold.
    #[error("{0}")]
    Conflict(String),
    /// It cannot be answered as it is asked.
    #[error("{0}")]
    Invalid(String),
    /// The server has failed at it.
    #[error("{0}")]
    Failed(String),
}

#[derive(Debug, thiserror::Error)]
#[error("the tenant has its {0} connections and requests; see its max_connections")]
pub(crate) struct NoSeat(u16);

impl From<SearchError> for CommandError {
    fn from(error: SearchError) -> CommandError {
        match error {
            SearchError::TooLarge(cause) => CommandError::TooLarge(cause),
            SearchError::Invalid(cause) => CommandError::Invalid(cause),
            SearchError::Failed(cause) => CommandError::Failed(cause),
            SearchError::Unavailable(refusal) => refusal.into(),
        }
    }
}

/// The server as the holder of one token may use it.
#[derive(Clone)]
pub(crate) struct Service {
    pub server: Arc<Server>,
    /// The only one that it can reach. Without a valid token that is the default, and it may do nothing there.
    pub tenant: Arc<Tenant>,
    grant: Grant,
    seat: Option<Arc<Seat>>,
}

impl Service {
    pub fn for_token(server: &Arc<Server>, token: Option<&str>) -> Service {
        let issued = token.and_then(|token| server.tenants.grant(token));
        let (tenant, grant) =
            issued.unwrap_or_else(|| (server.tenants.default.clone(), server.access_control.grant(token)));
        Service { server: server.clone(), tenant, grant, seat: None }
    }

    /// For whoever has started the server.
    pub fn for_owner(server: &Arc<Server>) -> Service {
        Service { server: server.clone(), tenant: server.tenants.default.clone(), grant: Grant::FULL, seat: None }
    }

    /// The same client under another token, which must be of the same tenant once one has been accepted.
    pub fn with_token(&self, token: &str) -> Result<Service, Denied> {
        let next = Service::for_token(&self.server, Some(token));
        let are_valid = *self.access() != Access::None && *next.access() != Access::None;
        if are_valid && !Arc::ptr_eq(&self.tenant, &next.tenant) {
            return Err(Denied::OtherTenant);
        }
        Ok(Service { seat: self.seat.clone(), ..next })
    }

    /// Counts the client against its tenant's connections until all clones have gone. An operator is never shut out.
    pub fn take_seat(&mut self) -> Result<(), NoSeat> {
        if self.seat.is_some() || *self.access() == Access::None || self.grant.is_operator() {
            return Ok(());
        }
        let Some(seat) = self.tenant.take_seat() else {
            let refusal = NoSeat(self.tenant.core.limits().max_connections);
            REFUSED.add_to("connections", 1);
            tracing::warn!("refused a client: {refusal}");
            return Err(refusal);
        };
        self.seat = Some(Arc::new(seat));
        Ok(())
    }

    pub fn step_buffer(&self) -> StepBuffer {
        self.server.step_buffer(&self.tenant)
    }

    /// The way to make and delete tenants and their tokens.
    pub fn tenants(&self) -> Result<&Tenants, Denied> {
        if self.grant.is_operator() { Ok(&self.server.tenants) } else { Err(Denied::NotOperator) }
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
        Ok(steps.push_admitted(block, now, &self.tenant.core, &self.tenant.searches).await?)
    }

    /// Stores records about objects. It gives the last `seq` after them, and what was left out of them.
    pub async fn report(&self, block: Block) -> Result<(u64, Arc<Omissions>), CommandError> {
        let _producing = self.server.producers.token();
        let mut steps = self.step_buffer();
        self.write(&mut steps, Backlog::sort(block), Instant::now()).await?;
        Ok((steps.sync(&self.tenant.core).await?, steps.omissions.clone()))
    }

    /// Stores a `set` if its object matches a filter, with no other write in between. Otherwise it is a `Conflict`.
    pub async fn set_if(&self, set: Block, filter: Filter) -> Result<(u64, Arc<Omissions>), CommandError> {
        // Its outcome tells of the attributes, which an object's own token may not read.
        self.access().check_full()?;
        let (_producing, core) = (self.server.producers.token(), &self.tenant.core);
        let condition = Precondition::Object(set.rows()[0].id.clone(), filter);
        let omissions = Arc::<Omissions>::default();
        let origin = Origin { omissions: Some(omissions.clone()), ..Origin::default() };
        let verdict = core.submit_if(set, origin, condition).await?;
        // A refusal too rests on writes that must be on disk before anyone hears of them.
        let seq = core.sync().await?;
        verdict.map_err(CommandError::Conflict)?;
        Ok((seq, omissions))
    }

    /// Removes an object, and erases its past. It gives the last `seq`.
    pub async fn purge(&self, object: Id) -> Result<u64, CommandError> {
        self.access().check_full()?;
        let (_producing, core) = (self.server.producers.token(), &self.tenant.core);
        let removal = || {
            let mut block = Block::default();
            block.push_remove(object.clone(), Time::NONE);
            block
        };
        // Those who follow the events get a moment to hear of its exits, before these are erased.
        let (seq, _) = self.report(removal()).await?;
        let deadline = Instant::now() + TIME_FOR_EXITS;
        while Instant::now() < deadline && core.subscribers.lock().sent_to_all().min(core.sinks.least()) < seq {
            tokio::time::sleep(TIME_FOR_EXITS / 100).await;
        }
        // It may have reported meanwhile.
        let origin = Origin { purged: Some(Box::new(object.clone())), ..Origin::default() };
        core.submit(vec![removal()], Instant::now(), origin).await?;
        Ok(core.sync().await?)
    }

    /// Takes the reports of a sender that cannot be made to wait. It gives false if there is no room for them.
    ///
    /// Anyone can pose as such a sender, so it may not change the queries.
    pub fn offer(&self, block: &Block) -> Result<bool, Denied> {
        self.access().check_records(block)?;
        REJECTED.add_to("query", block.controls().len() as u64);
        let mut reports = Block::default();
        for row in 0..block.len() {
            if !block.rows()[row].id.is_empty() {
                reports.push_copy(block, row);
            }
        }
        let Tenant { core, udp_omissions, .. } = &*self.tenant;
        Ok(reports.is_empty() || core.try_submit(vec![Backlog::sort(reports)], Instant::now(), udp_omissions.clone()))
    }

    /// Puts and cancels queries, all or none. It gives the last `seq` once they are stored.
    pub async fn change_queries(&self, block: Block, precondition: Option<Precondition>) -> Result<u64, CommandError> {
        self.access().check_full()?;
        let Tenant { core, searches, .. } = &*self.tenant;
        if block.is_empty() {
            return Ok(*core.published.borrow());
        }
        let _producing = self.server.producers.token();
        searches.check_request(&block).await?;
        let omissions = Arc::<Omissions>::default();
        let origin = Origin { omissions: Some(omissions.clone()), is_all_or_none: true, ..Origin::default() };
        match precondition {
            Some(precondition) => core.submit_if(block, origin, precondition).await?.map_err(CommandError::Conflict)?,
            None => core.submit(vec![block], Instant::now(), origin).await?,
        }
        let seq = core.sync().await?;
        omissions.take_refusals().into_iter().next().map_or(Ok(seq), |reason| Err(CommandError::TooLarge(reason)))
    }

    /// The way to look-ups, searches, pages and results.
    pub fn reads(&self) -> Result<&Searches, Denied> {
        self.access().check_read()?;
        Ok(&self.tenant.searches)
    }

    /// The standing queries and their answers. No event is published while this is held.
    pub fn queries(&self) -> Result<RwLockReadGuard<'_, AnswerView>, Denied> {
        self.access().check_read()?;
        Ok(self.tenant.core.view.read())
    }

    /// The future sends all up to `live` to `out`, and gives `None` if the subscriber has gone meanwhile.
    pub fn subscribe(
        &self,
        request: SubscribeRequest,
        wire: WireFormat,
        out: mpsc::Sender<Bytes>,
    ) -> Result<impl Future<Output = Option<Subscription>> + use<>, Denied> {
        self.access().check_read()?;
        Ok(Subscription::begin(self.clone(), request, wire, out))
    }
}
