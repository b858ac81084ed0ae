//! The protocol of a TCP, Unix or WebSocket connection: records and requests in, replies and events out.

use super::encoding::{ServerMessage, WireFormat};
use super::requests::ClientRequest;
use super::subscription::{Progress, SubscribeRequest, Subscription};
use super::transport::{self, Duplex, GREETING_TIME, ReadAllowance};
use crate::model::Id;
use crate::server::access::{Access, Denied, Grant, Greeting};
use crate::server::core::Unavailable;
use crate::server::ingest::{InputParser, NoteLog, ParseError, ParsedInput, StepBuffer};
use crate::server::search::{SearchError, SearchRequest, for_answer_of};
use crate::server::state::Server;
use crate::telemetry::REFUSED;
use bytes::{Bytes, BytesMut};
use futures_util::{Stream, StreamExt, stream};
use std::net::SocketAddr;
use std::{io, pin::pin, sync::Arc, time::Duration, time::Instant};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::{sync::mpsc, time::timeout};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};
use tracing::Instrument;

/// How many writes may wait for a connection.
pub(crate) const QUEUED_WRITES: usize = 4;
/// A sender that never reads holds up its own records for this long, and is then told no more of its errors.
const ERROR_SEND_TIMEOUT: Duration = Duration::from_secs(1);

/// The replies to requests that came together share a write, up to about this many bytes.
const JOINED_REPLY_BYTES: usize = 64 << 10;
/// The pause after the first probe of a subscriber that may have gone. It doubles up to the second.
const PROBE_PAUSES: [Duration; 2] = [Duration::from_millis(5), Duration::from_secs(30)];

/// What a session's transport decides.
pub(crate) struct SessionSettings {
    pub grant: Grant,
    pub max_idle: Duration,
    /// It is lifted once the client has given a token.
    pub allowance: ReadAllowance,
    /// Whether the client may have gone for good when its input ends, though it still holds a seat.
    pub may_vanish: bool,
    pub peer: Option<SocketAddr>,
}

impl SessionSettings {
    pub fn for_socket(server: &Server, peer: Option<SocketAddr>) -> SessionSettings {
        SessionSettings {
            peer,
            grant: server.access_control.grant(None),
            max_idle: server.options.max_idle,
            allowance: ReadAllowance::unlimited(),
            may_vanish: true,
        }
    }

    pub fn for_terminal() -> SessionSettings {
        SessionSettings {
            grant: Grant::FULL,
            max_idle: Duration::MAX,
            allowance: ReadAllowance::unlimited(),
            may_vanish: false,
            peer: None,
        }
    }
}

/// How a session has ended, for a transport that tells its client.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum SessionEnd {
    Normal,
    ServerStopping,
    /// The client lacked a token, or was silent for too long.
    Refused,
    BadInput,
    StorageFailing,
}

/// Why a session ends early. The client is told the message.
#[derive(Debug, thiserror::Error)]
enum SessionError {
    #[error("this server needs {{\"op\":\"auth\",\"token\":…}} first, with a valid token")]
    Unauthenticated,
    #[error("the token of this connection has been withdrawn")]
    Revoked,
    #[error(transparent)]
    Denied(#[from] Denied),
    #[error("the connection was silent for too long; see --max-idle")]
    Idle,
    #[error(transparent)]
    Input(#[from] ParseError),
    #[error(transparent)]
    Core(#[from] Unavailable),
    /// A record that was cut short by this may look whole, as a number does that has lost its last digits.
    #[error("the connection broke, and a record that it had begun is dropped: {0}")]
    Broken(io::Error),
    #[error("the client has gone")]
    Disconnected,
}

impl SessionError {
    fn end(&self) -> SessionEnd {
        match self {
            SessionError::Unauthenticated | SessionError::Revoked | SessionError::Denied(_) | SessionError::Idle => {
                SessionEnd::Refused
            }
            SessionError::Input(_) => SessionEnd::BadInput,
            SessionError::Core(Unavailable::Stopping) => SessionEnd::ServerStopping,
            SessionError::Core(_) => SessionEnd::StorageFailing,
            SessionError::Broken(_) | SessionError::Disconnected => SessionEnd::Normal,
        }
    }

    fn count_and_log(&self) {
        match self {
            SessionError::Unauthenticated | SessionError::Revoked | SessionError::Denied(_) => {
                REFUSED.add_to("token", 1);
                tracing::warn!("closing the connection: {self}");
            }
            SessionError::Idle => {
                REFUSED.add_to("idle", 1);
                tracing::info!("closing the connection: {self}");
            }
            SessionError::Core(_) | SessionError::Input(ParseError::Http) => {
                tracing::warn!("closing the connection: {self}")
            }
            // The message may quote the input, and that may hold a token.
            SessionError::Input(_) => tracing::warn!("closing the connection: its input cannot be read"),
            SessionError::Broken(_) => tracing::info!("{self}"),
            SessionError::Disconnected => {}
        }
    }
}

struct Session {
    server: Arc<Server>,
    access: Access,
    /// Cancelled when the token is withdrawn, by the task in `token_watch`.
    revoked: CancellationToken,
    token_watch: Option<AbortOnDropHandle<()>>,
    /// What has come while no token has been accepted. The parser sees none of it until then.
    greeting: Vec<u8>,
    peer: Option<SocketAddr>,
    allowance: ReadAllowance,
    parser: InputParser,
    notes: NoteLog,
    steps: StepBuffer,
    out: mpsc::Sender<Bytes>,
    /// The encoded replies that have not been sent.
    replies: Vec<u8>,
    /// Whether the client has asked for any of them. They are then never dropped, as mere errors may be.
    has_awaited_reply: bool,
    /// Whether the last errors could not be sent in time, because the client does not read.
    is_not_reading: bool,
    subscription: Option<AbortOnDropHandle<Option<()>>>,
    progress: Option<Progress>,
}

/// Reads grow with the traffic, so that a thousand quiet connections need little memory.
fn read_chunks(reader: impl AsyncRead + Unpin) -> impl Stream<Item = io::Result<Bytes>> {
    const LEAST: usize = 4 << 10;
    stream::unfold((reader, LEAST), async |(mut reader, size): (_, usize)| {
        let mut buffer = BytesMut::with_capacity(size);
        match reader.read_buf(&mut buffer).await {
            Ok(0) => None,
            Ok(count) => Some((Ok(buffer.freeze()), (reader, (2 * count).clamp(LEAST, 256 << 10)))),
            Err(error) => Some((Err(error), (reader, size))),
        }
    })
}

/// Runs a session on a byte stream, such as a socket.
pub(crate) async fn serve_session(server: Arc<Server>, stream: impl Duplex, settings: SessionSettings) {
    let max_idle = settings.max_idle;
    let (mut reader, mut writer) = tokio::io::split(stream);
    let (out, mut outgoing) = mpsc::channel::<Bytes>(QUEUED_WRITES);
    let has_hung_up = CancellationToken::new();
    let write = async {
        loop {
            // A subscriber that has shut its own side may have left for good, and only a write would show it.
            let abandoned = async {
                has_hung_up.cancelled().await;
                tokio::time::sleep(max_idle).await;
            };
            let bytes = tokio::select! {
                bytes = outgoing.recv() => bytes,
                () = abandoned => None,
            };
            let Some(bytes) = bytes else { break };
            let written = timeout(max_idle, async { writer.write_all(&bytes).await.and(writer.flush().await) }).await;
            if written.is_err() {
                REFUSED.add_to("idle", 1);
                tracing::info!("closing the connection: the client does not read; see --max-idle");
            }
            if !matches!(written, Ok(Ok(()))) {
                break;
            }
        }
        drop(outgoing);
    };
    let input =
        read_chunks(&mut reader).chain(stream::once(async { has_hung_up.cancel() }).filter_map(async |()| None));
    tokio::join!(run_session(server, input, out, settings), write);
    transport::close(reader.unsplit(writer)).await;
}

/// Runs a session on any transport. It ends with the input, or with its subscription if it has one.
pub(crate) async fn run_session(
    server: Arc<Server>,
    input: impl Stream<Item = io::Result<Bytes>>,
    out: mpsc::Sender<Bytes>,
    SessionSettings { grant, max_idle, allowance, may_vanish, peer }: SessionSettings,
) -> SessionEnd {
    let producing = server.producers.token();
    let parser = InputParser::for_socket(&server.ingest, peer, &grant.access);
    let revoked = CancellationToken::new();
    let steps = server.step_buffer();
    steps.omissions.log_first();
    let mut session = Session {
        server,
        access: Access::None,
        revoked: revoked.clone(),
        token_watch: None,
        greeting: Vec::new(),
        peer,
        allowance,
        parser,
        notes: NoteLog::default(),
        steps,
        out,
        replies: Vec::new(),
        has_awaited_reply: false,
        progress: None,
        is_not_reading: false,
        subscription: None,
    };
    session.adopt(grant);
    let read = revoked.run_until_cancelled(session.read(input, max_idle)).await.unwrap_or(Err(SessionError::Revoked));
    session.steps.flush(Instant::now());
    if let Err(error) = &read {
        error.count_and_log();
    }
    let outcome = session.submit().await.and(read);
    drop(producing);
    if let Err(error) = &outcome {
        session.subscription = None;
        if !matches!(error, SessionError::Disconnected | SessionError::Broken(_)) {
            session.queue_error(None, &error.to_string());
        }
    }
    session.send_errors().await;
    if let Some(subscription) = session.subscription.take() {
        tokio::select! {
            _ = subscription => {}
            () = revoked.cancelled() => {}
            () = probe_while_seats_are_scarce(&session.server, &session.out, session.wire()), if may_vanish => {}
        }
    }
    match outcome {
        Ok(()) if session.server.draining.is_cancelled() => SessionEnd::ServerStopping,
        Ok(()) => SessionEnd::Normal,
        Err(error) => error.end(),
    }
}

/// A subscriber whose input has ended may have closed its socket, or only its own half, as `echo … | nc` does. Only a
/// write tells the two apart: a closed socket answers it with a reset, and the next one fails. Resolves after that.
async fn probe_while_seats_are_scarce(server: &Server, out: &mpsc::Sender<Bytes>, wire: WireFormat) {
    let [mut pause, longest_pause] = PROBE_PAUSES;
    loop {
        server.connections.until_scarce().await;
        for _ in 0..2 {
            if out.send(wire.probe()).await.is_err() {
                return;
            }
            tokio::time::sleep(pause).await;
        }
        pause = longest_pause.min(pause * 4);
    }
}

impl Session {
    async fn read(
        &mut self,
        input: impl Stream<Item = io::Result<Bytes>>,
        max_idle: Duration,
    ) -> Result<(), SessionError> {
        let mut input = pin!(input);
        let server = self.server.clone();
        let begun = Instant::now();
        let mut last_read = begun;
        let mut draining = pin!(server.draining.child_token().cancelled_owned());
        loop {
            let step_deadline =
                self.steps.opened().zip(server.ingest.linger).and_then(|(opened, linger)| opened.checked_add(linger));
            let idle_deadline = if self.access == Access::None {
                Some(begun + GREETING_TIME)
            } else if self.subscription.is_none() {
                last_read.checked_add(max_idle)
            } else {
                None
            };
            tokio::select! {
                biased;
                () = &mut draining => return Ok(()),
                () = sleep_until(step_deadline) => self.steps.close(),
                bytes = input.next() => {
                    last_read = Instant::now();
                    let Some(bytes) = bytes else {
                        if !self.greeting.is_empty() {
                            return Err(SessionError::Unauthenticated);
                        }
                        self.parser.finish();
                        return self.handle_input(last_read).await;
                    };
                    let bytes = bytes.map_err(SessionError::Broken)?;
                    if self.access == Access::None {
                        self.read_greeting(&bytes)?;
                    } else {
                        self.parser.push(&bytes)?;
                    }
                    self.handle_input(last_read).await?;
                    // The time that the server took over the input is no silence of the client's.
                    last_read = Instant::now();
                }
                () = sleep_until(idle_deadline) => return Err(SessionError::Idle),
                // A sender that cannot be written to may still have records under way, so only a subscriber stops here.
                () = self.out.closed(), if self.subscription.is_some() => return Err(SessionError::Disconnected),
            }
            self.submit().await?;
        }
    }

    fn read_greeting(&mut self, bytes: &[u8]) -> Result<(), SessionError> {
        self.greeting.extend(bytes);
        match Greeting::read(&self.greeting) {
            Greeting::Incomplete => Ok(()),
            Greeting::Invalid => Err(SessionError::Unauthenticated),
            Greeting::Token(token) => {
                self.authenticate(&token)?;
                self.allowance.lift();
                // The parser reads the `auth` record too, which tells it the encoding and counts as a line.
                self.parser = InputParser::for_socket(&self.server.ingest, self.peer, &self.access);
                Ok(self.parser.push(&std::mem::take(&mut self.greeting))?)
            }
        }
    }

    fn authenticate(&mut self, token: &str) -> Result<(), SessionError> {
        self.adopt(self.server.access_control.grant(Some(token)));
        if self.access == Access::None {
            return Err(SessionError::Unauthenticated);
        }
        // A subscription goes on under the new token, so that a client can change to one before the old is withdrawn.
        if self.subscription.is_some() {
            self.access.check_read()?;
        }
        Ok(())
    }

    fn adopt(&mut self, grant: Grant) {
        let (until_revoked, revoked) = (self.server.access_control.until_revoked(&grant), self.revoked.clone());
        self.token_watch = Some(AbortOnDropHandle::new(tokio::spawn(async move {
            until_revoked.await;
            revoked.cancel();
        })));
        self.access = grant.access;
    }

    async fn handle_input(&mut self, now: Instant) -> Result<(), SessionError> {
        while let Some(inputs) = self.parser.next_off_thread(&self.server.decoders).await? {
            for input in inputs {
                match input {
                    ParsedInput::Request { line, body } => self.handle_request(line, body).await?,
                    ParsedInput::Records(block) => {
                        self.access.check_records(&block)?;
                        for reason in
                            self.steps.push_admitted(block, now, &self.server.core, &self.server.searches).await?
                        {
                            self.queue_error(None, &reason);
                        }
                    }
                    ParsedInput::Reject { line, cause } => self.queue_error(Some(line), &cause),
                }
            }
            // A stranger's field names do not belong in the log.
            if self.access == Access::Full {
                self.notes.log(&self.parser.take_notes());
            }
            self.submit().await?;
            self.send_errors().await;
        }
        Ok(())
    }

    async fn handle_request(&mut self, line: u64, body: serde_json::Value) -> Result<(), SessionError> {
        match ClientRequest::from_json(body) {
            Ok(ClientRequest::Auth { token }) => self.authenticate(&token)?,
            Err(cause) => {
                self.queue_error(Some(line), &cause);
                self.has_awaited_reply = true;
            }
            Ok(ClientRequest::Sync {}) => self.sync().await?,
            Ok(ClientRequest::Subscribe(request)) => self.subscribe(request).await?,
            Ok(ClientRequest::Get { id }) => self.get(id).await?,
            Ok(ClientRequest::Search(body)) => self.search(line, body).await?,
        }
        if self.has_awaited_reply && self.replies.len() >= JOINED_REPLY_BYTES {
            self.send_replies().await;
        }
        Ok(())
    }

    async fn sync(&mut self) -> Result<(), SessionError> {
        let seq = self.steps.sync(&self.server.core).await?;
        self.queue_refusals();
        if self.progress.is_some() {
            self.send_replies().await;
        }
        if let Some(progress) = &mut self.progress {
            progress.reach(seq).await;
        }
        self.wire().write(&ServerMessage::Synced { seq, stream: &self.server.core.stream }, &mut self.replies);
        self.send_replies().await;
        Ok(())
    }

    async fn subscribe(&mut self, request: SubscribeRequest) -> Result<(), SessionError> {
        self.access.check_read()?;
        // The old one must be quiet before the new one's snapshot begins.
        if let Some(old) = self.subscription.take() {
            old.abort();
            let _ = old.await;
        }
        self.send_replies().await;
        let begun = Subscription::begin(self.server.clone(), request, self.wire(), self.out.clone()).await;
        let subscription = begun.ok_or(SessionError::Disconnected)?;
        self.progress = Some(subscription.progress());
        self.subscription = Some(AbortOnDropHandle::new(tokio::spawn(subscription.follow().in_current_span())));
        Ok(())
    }

    /// A read sees all that its connection has sent before.
    async fn prepare_read(&mut self) -> Result<(), SessionError> {
        self.access.check_read()?;
        self.has_awaited_reply = true;
        self.steps.sync_if_needed(&self.server.core).await?;
        self.queue_refusals();
        Ok(())
    }

    /// Only the engine knows whether attributes fit, so the client hears of it with the next reply that waits for that.
    fn queue_refusals(&mut self) {
        for message in self.steps.omissions.take_refusals() {
            self.queue_error(None, &message);
        }
    }

    async fn get(&mut self, id: Id) -> Result<(), SessionError> {
        self.prepare_read().await?;
        let object = self.server.searches.object(id.clone()).await?;
        let reply = object.as_ref().map_or(ServerMessage::Missing { id: &id }, ServerMessage::Object);
        self.wire().write(&reply, &mut self.replies);
        Ok(())
    }

    async fn search(&mut self, line: u64, body: serde_json::Value) -> Result<(), SessionError> {
        self.prepare_read().await?;
        let request = match SearchRequest::from_json(body, &self.server.ingest.context.rules()) {
            Ok(request) => request,
            Err(cause) => {
                self.queue_error(Some(line), &cause);
                return Ok(());
            }
        };
        match self.server.searches.search(request).await {
            Ok(result) => {
                for_answer_of(result.size(), || self.wire().write(&ServerMessage::Found(&result), &mut self.replies));
            }
            Err(SearchError::Unavailable(refusal)) => return Err(refusal.into()),
            Err(too_large) => self.queue_error(Some(line), &too_large.to_string()),
        }
        Ok(())
    }

    /// If the steps are refused the session ends, so that no later `synced` can seem to cover them.
    async fn submit(&mut self) -> Result<(), SessionError> {
        Ok(self.steps.submit(&self.server.core).await?)
    }

    /// Replies are in MessagePack if the input is.
    fn wire(&self) -> WireFormat {
        if self.parser.is_msgpack() || Greeting::is_msgpack(&self.greeting) {
            WireFormat::Msgpack
        } else {
            WireFormat::Ndjson
        }
    }

    fn queue_error(&mut self, line: Option<u64>, message: &str) {
        self.wire().write(&ServerMessage::Error { line, message }, &mut self.replies);
    }

    /// A client that has closed its socket unread misses the reply, but the records after it still count.
    async fn send_replies(&mut self) {
        self.has_awaited_reply = false;
        if !self.replies.is_empty() {
            let _ = self.out.send(std::mem::take(&mut self.replies).into()).await;
        }
    }

    async fn send_errors(&mut self) {
        if self.has_awaited_reply {
            self.send_replies().await;
        } else if !self.replies.is_empty() {
            let errors = std::mem::take(&mut self.replies);
            let limit = if self.is_not_reading { Duration::ZERO } else { ERROR_SEND_TIMEOUT };
            self.is_not_reading = timeout(limit, self.out.send(errors.into())).await.is_err();
        }
    }
}

/// Never resolves if there is no deadline.
async fn sleep_until(deadline: Option<Instant>) {
    match deadline {
        Some(deadline) => tokio::time::sleep_until(deadline.into()).await,
        None => std::future::pending().await,
    }
}
