//! Turns a session's records and requests into commands, and their outcomes into replies.

use super::ending::SessionError;
use super::replies::Replies;
use super::requests::ClientRequest;
use crate::model::Id;
use crate::server::access::Access;
use crate::server::encoding::ServerMessage;
use crate::server::ingest::{ConditionalSet, ParsedInput, StepBuffer};
use crate::server::search::{SearchRequest, for_answer_of};
use crate::server::service::{CommandError, Progress, Service, SubscribeRequest};
use crate::server::state::Server;
use bytes::Bytes;
use std::time::Instant;
use tokio::sync::mpsc;
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};
use tracing::Instrument;

pub(super) struct Handler {
    pub service: Service,
    /// Cancelled when the token is withdrawn, by the task in `token_watch`.
    pub revoked: CancellationToken,
    token_watch: AbortOnDropHandle<()>,
    pub steps: StepBuffer,
    pub replies: Replies,
    pub subscription: Option<AbortOnDropHandle<Option<()>>>,
    progress: Option<Progress>,
}

fn watch_token(service: &Service, revoked: CancellationToken) -> AbortOnDropHandle<()> {
    let until_revoked = service.until_revoked();
    AbortOnDropHandle::new(tokio::spawn(async move {
        until_revoked.await;
        revoked.cancel();
    }))
}

impl Handler {
    pub fn new(service: Service, out: mpsc::Sender<Bytes>) -> Handler {
        let (steps, revoked) = (service.step_buffer(), CancellationToken::new());
        steps.omissions.log_first();
        let token_watch = watch_token(&service, revoked.clone());
        Handler { service, revoked, token_watch, steps, replies: Replies::new(out), subscription: None, progress: None }
    }

    pub fn authenticate(&mut self, token: &str) -> Result<(), SessionError> {
        let mut service = self.service.with_token(token)?;
        if *service.access() == Access::None {
            return Err(SessionError::Unauthenticated);
        }
        if *self.service.access() == Access::None {
            service.tenant.core.name_in_log();
            self.steps = service.step_buffer();
            self.steps.omissions.log_first();
        }
        service.take_seat()?;
        self.service = service;
        self.token_watch = watch_token(&self.service, self.revoked.clone());
        // A subscription goes on under the new token, so that a client can change to one before the old is withdrawn.
        if self.subscription.is_some() {
            self.service.access().check_read()?;
        }
        Ok(())
    }

    pub async fn handle(&mut self, input: ParsedInput, now: Instant) -> Result<(), SessionError> {
        match input {
            ParsedInput::Records(block) => match self.service.write(&mut self.steps, block, now).await {
                Ok(reasons) => self.replies.push_refusals(reasons),
                Err(error) => self.refuse(None, error)?,
            },
            ParsedInput::Reject { line, cause } => self.replies.push_error(Some(line), &cause),
            ParsedInput::Request { line, body } => {
                match ClientRequest::from_json(body) {
                    Ok(ClientRequest::Auth { token }) => self.authenticate(&token)?,
                    Ok(ClientRequest::Sync {}) => self.sync().await?,
                    Ok(ClientRequest::Subscribe(request)) => self.subscribe(request).await?,
                    Ok(ClientRequest::Get { id }) => self.get(id).await?,
                    Ok(ClientRequest::Search(body)) => self.search(line, body).await?,
                    Ok(ClientRequest::SetIf(body)) => self.set_if(line, body).await?,
                    Err(cause) => {
                        self.replies.push_error(Some(line), &cause);
                        self.replies.are_awaited = true;
                    }
                }
                self.replies.send_if_many().await;
            }
        }
        Ok(())
    }

    /// If the steps are refused the session ends, so that no later `synced` can seem to cover them.
    pub async fn submit(&mut self) -> Result<(), SessionError> {
        Ok(self.steps.submit(&self.service.tenant.core).await?)
    }

    /// A fault of one request gets a reply, and any other ends the session.
    fn refuse(&mut self, line: Option<u64>, error: CommandError) -> Result<(), SessionError> {
        match error {
            CommandError::Denied(denied) => return Err(denied.into()),
            CommandError::Unavailable(refusal) => return Err(refusal.into()),
            CommandError::TooLarge(cause)
            | CommandError::Conflict(cause)
            | CommandError::Invalid(cause)
            | CommandError::Failed(cause) => self.replies.push_error(line, &cause),
        }
        Ok(())
    }

    async fn sync(&mut self) -> Result<(), SessionError> {
        let core = &self.service.tenant.core;
        let seq = self.steps.sync(core).await?;
        self.replies.push_refusals(self.steps.omissions.take_refusals());
        if let Some(progress) = &mut self.progress {
            self.replies.send().await;
            progress.reach(seq).await;
        }
        self.replies.push(&ServerMessage::Synced { seq, stream: &core.stream });
        self.replies.send().await;
        Ok(())
    }

    async fn subscribe(&mut self, request: SubscribeRequest) -> Result<(), SessionError> {
        let begin = self.service.subscribe(request, self.replies.wire, self.replies.out.clone())?;
        // The old one must be quiet before the new one's snapshot begins.
        if let Some(old) = self.subscription.take() {
            old.abort();
            let _ = old.await;
        }
        self.replies.send().await;
        let subscription = begin.await.ok_or(SessionError::Disconnected)?;
        self.progress = Some(subscription.progress());
        self.subscription = Some(AbortOnDropHandle::new(tokio::spawn(subscription.follow().in_current_span())));
        Ok(())
    }

    /// A read sees all that its connection has sent before.
    async fn prepare_read(&mut self) -> Result<(), SessionError> {
        // A client that may not read is not kept waiting for the disk first.
        self.service.reads()?;
        self.replies.are_awaited = true;
        self.steps.sync_if_needed(&self.service.tenant.core).await?;
        // Only the engine knows whether attributes fit, so the client hears of it with the next reply that waits for that.
        self.replies.push_refusals(self.steps.omissions.take_refusals());
        Ok(())
    }

    async fn get(&mut self, id: Id) -> Result<(), SessionError> {
        self.prepare_read().await?;
        let object = self.service.reads()?.object(id.clone()).await?;
        self.replies.push(&object.as_ref().map_or(ServerMessage::Missing { id: &id }, ServerMessage::Object));
        Ok(())
    }

    async fn set_if(&mut self, line: u64, body: serde_json::Value) -> Result<(), SessionError> {
        self.replies.are_awaited = true;
        let Server { ingest, decoders, .. } = &*self.service.server;
        let ConditionalSet { set, filter } = match ConditionalSet::decode(ingest, decoders, body).await {
            Ok(request) => request,
            Err(cause) => {
                self.replies.push_error(Some(line), &cause);
                return Ok(());
            }
        };
        // It sees all that its connection has sent before.
        self.steps.flush(Instant::now());
        self.submit().await?;
        let id = set.rows()[0].id.clone();
        match self.service.set_if(set, filter).await {
            Ok((_, omissions)) => match omissions.take_refusals().pop() {
                Some(refusal) => self.replies.push_error(Some(line), &refusal),
                None => self.replies.push(&ServerMessage::Set { id: &id, applied: true }),
            },
            Err(CommandError::Conflict(_)) => self.replies.push(&ServerMessage::Set { id: &id, applied: false }),
            Err(error) => self.refuse(Some(line), error)?,
        }
        Ok(())
    }

    async fn search(&mut self, line: u64, body: serde_json::Value) -> Result<(), SessionError> {
        self.prepare_read().await?;
        let reads = self.service.reads()?;
        match SearchRequest::from_json(body, &self.service.server.ingest.context.rules()) {
            Ok(request) => match reads.search(request).await {
                Ok(result) => for_answer_of(result.size(), || self.replies.push(&ServerMessage::Found(&result))),
                Err(error) => self.refuse(Some(line), error.into())?,
            },
            Err(cause) => self.replies.push_error(Some(line), &cause),
        }
        Ok(())
    }
}
