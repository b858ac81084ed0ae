//! Reads a TCP, Unix or WebSocket connection, from its greeting to its end, and keeps its deadlines.

use super::ending::{SessionEnd, SessionError};
use super::handler::Handler;
use super::replies::Replies;
use super::transport::{GREETING_TIME, ReadAllowance};
use crate::server::access::{Access, Greeting};
use crate::server::core::Unavailable;
use crate::server::encoding::ServerMessage;
use crate::server::encoding::WireFormat;
use crate::server::ingest::{InputParser, NoteLog};
use crate::server::service::Service;
use crate::server::state::Server;
use bytes::Bytes;
use futures_util::{Stream, StreamExt};
use std::{io, net::SocketAddr, pin::pin, sync::Arc, time::Duration, time::Instant};
use tokio::sync::mpsc;

/// The pause after the first probe of a subscriber that may have gone. It doubles up to the second.
const PROBE_PAUSES: [Duration; 2] = [Duration::from_millis(5), Duration::from_secs(30)];

/// What a session's transport decides.
pub(crate) struct SessionSettings {
    pub service: Service,
    pub max_idle: Duration,
    /// It is lifted once the client has given a token.
    pub allowance: ReadAllowance,
    /// Whether the client may have gone for good when its input ends, though it still holds a seat.
    pub may_vanish: bool,
    pub peer: Option<SocketAddr>,
}

impl SessionSettings {
    pub fn for_socket(server: &Arc<Server>, peer: Option<SocketAddr>) -> SessionSettings {
        SessionSettings {
            peer,
            service: Service::for_token(server, None),
            max_idle: server.options.max_idle,
            allowance: ReadAllowance::unlimited(),
            may_vanish: true,
        }
    }

    pub fn for_terminal(server: &Arc<Server>) -> SessionSettings {
        SessionSettings {
            service: Service::for_owner(server),
            max_idle: Duration::MAX,
            allowance: ReadAllowance::unlimited(),
            may_vanish: false,
            peer: None,
        }
    }
}

struct Session {
    handler: Handler,
    /// What has come while no token has been accepted. The parser sees none of it until then.
    greeting: Vec<u8>,
    peer: Option<SocketAddr>,
    allowance: ReadAllowance,
    parser: InputParser,
    notes: NoteLog,
}

/// Runs a session on any transport. It ends with the input, or with its subscription if it has one.
pub(crate) async fn run_session(
    input: impl Stream<Item = io::Result<Bytes>>,
    out: mpsc::Sender<Bytes>,
    SessionSettings { service, max_idle, allowance, may_vanish, peer }: SessionSettings,
) -> SessionEnd {
    let server = service.server.clone();
    let producing = server.producers.token();
    let parser = InputParser::for_socket(&server.ingest, peer, service.access());
    let handler = Handler::new(service, out);
    let revoked = handler.revoked.clone();
    let mut session = Session { handler, greeting: Vec::new(), peer, allowance, parser, notes: NoteLog::default() };
    let read = revoked.run_until_cancelled(session.read(&server, input, max_idle)).await;
    let read = read.unwrap_or(Err(SessionError::Revoked));
    session.answer_in_kind();
    let handler = &mut session.handler;
    handler.steps.flush(Instant::now());
    if let Err(error) = &read {
        error.count_and_log();
    }
    // Records must not be applied after earlier ones were refused.
    let outcome = if matches!(read, Err(SessionError::Core(_))) { read } else { handler.submit().await.and(read) };
    drop(producing);
    if let Err(error) = &outcome {
        handler.subscription = None;
        let message = &error.to_string();
        match error {
            SessionError::Disconnected | SessionError::Broken(_) => {}
            SessionError::Core(refusal) => {
                let applied = matches!(refusal, Unavailable::Refused(_)).then_some(false);
                handler.replies.push(&ServerMessage::Unavailable { message, applied, leader: refusal.leader() });
            }
            _ => handler.replies.push_error(None, message),
        }
    }
    handler.replies.send_or_drop().await;
    if let Some(subscription) = handler.subscription.take() {
        tokio::select! {
            _ = subscription => {}
            () = revoked.cancelled() => {}
            () = probe_while_seats_are_scarce(&server, &handler.replies), if may_vanish => {}
        }
    }
    match outcome {
        Ok(()) if server.draining.is_cancelled() => SessionEnd::ServerStopping,
        Ok(()) => SessionEnd::Normal,
        Err(error) => error.end(),
    }
}

/// A subscriber whose input has ended may have closed its socket, or only its own half, as `echo … | nc` does. Only a
/// write tells the two apart: a closed socket answers it with a reset, and the next one fails. Resolves after that.
async fn probe_while_seats_are_scarce(server: &Server, Replies { out, wire, .. }: &Replies) {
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
        server: &Server,
        input: impl Stream<Item = io::Result<Bytes>>,
        max_idle: Duration,
    ) -> Result<(), SessionError> {
        let mut input = pin!(input);
        let begun = Instant::now();
        let mut last_read = begun;
        let mut draining = pin!(server.draining.child_token().cancelled_owned());
        loop {
            let step_deadline = self
                .handler
                .steps
                .opened()
                .zip(server.ingest.linger)
                .and_then(|(opened, linger)| opened.checked_add(linger));
            let idle_deadline = if *self.access() == Access::None {
                Some(begun + GREETING_TIME)
            } else if self.handler.subscription.is_none() {
                last_read.checked_add(max_idle)
            } else {
                None
            };
            tokio::select! {
                biased;
                () = &mut draining => return Ok(()),
                () = sleep_until(step_deadline) => self.handler.steps.close(),
                bytes = input.next() => {
                    last_read = Instant::now();
                    let Some(bytes) = bytes else {
                        if !self.greeting.is_empty() {
                            return Err(SessionError::Unauthenticated);
                        }
                        self.parser.finish();
                        return self.handle_input(server, last_read).await;
                    };
                    let bytes = bytes.map_err(SessionError::Broken)?;
                    if *self.access() == Access::None {
                        self.read_greeting(&bytes)?;
                    } else {
                        self.parser.push(&bytes)?;
                    }
                    self.handle_input(server, last_read).await?;
                    // The time that the server took over the input is no silence of the client's.
                    last_read = Instant::now();
                }
                () = sleep_until(idle_deadline) => return Err(SessionError::Idle),
                // A sender that cannot be written to may still have records under way, so only a subscriber stops here.
                () = self.handler.replies.out.closed(), if self.handler.subscription.is_some() => return Err(SessionError::Disconnected),
            }
            self.handler.submit().await?;
        }
    }

    fn read_greeting(&mut self, bytes: &[u8]) -> Result<(), SessionError> {
        self.greeting.extend(bytes);
        match Greeting::read(&self.greeting) {
            Greeting::Incomplete => Ok(()),
            Greeting::Invalid => Err(SessionError::Unauthenticated),
            Greeting::Token(token) => {
                self.handler.authenticate(&token)?;
                self.allowance.lift();
                // The parser reads the `auth` record too, which tells it the encoding and counts as a line.
                self.parser = InputParser::for_socket(&self.handler.service.server.ingest, self.peer, self.access());
                Ok(self.parser.push(&std::mem::take(&mut self.greeting))?)
            }
        }
    }

    async fn handle_input(&mut self, server: &Server, now: Instant) -> Result<(), SessionError> {
        while let Some(inputs) = self.parser.next_off_thread(&server.decoders).await? {
            self.answer_in_kind();
            for input in inputs {
                self.handler.handle(input, now).await?;
            }
            // A stranger's field names do not belong in the log.
            if *self.access() == Access::Full {
                self.notes.log(&self.parser.take_notes());
            }
            self.handler.submit().await?;
            self.handler.replies.send_or_drop().await;
        }
        Ok(())
    }

    fn access(&self) -> &Access {
        self.handler.service.access()
    }

    /// Replies are in MessagePack if the input is.
    fn answer_in_kind(&mut self) {
        let is_msgpack = self.parser.is_msgpack() || Greeting::is_msgpack(&self.greeting);
        self.handler.replies.wire = if is_msgpack { WireFormat::Msgpack } else { WireFormat::Ndjson };
    }
}

/// Never resolves if there is no deadline.
async fn sleep_until(deadline: Option<Instant>) {
    match deadline {
        Some(deadline) => tokio::time::sleep_until(deadline.into()).await,
        None => std::future::pending().await,
    }
}
