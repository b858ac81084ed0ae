//! The protocol of a TCP, Unix or WebSocket connection: records and requests in, replies and events out.

use super::Server;
use super::access::Access;
use super::feed::{Feed, Piece};
use super::listen::{self, Duplex, GREETING_TIME};
use super::steps::Steps;
use super::subscription::{Subscription, Wish};
use super::wire::Signal;
use crate::telemetry::REFUSED;
use bytes::{Bytes, BytesMut};
use futures_util::{Stream, StreamExt, stream};
use serde::Deserialize;
use std::{pin::pin, sync::Arc, time::Duration, time::Instant};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::{sync::mpsc, time::timeout};
use tokio_util::task::AbortOnDropHandle;

/// Writes that may wait for a connection.
pub(super) const QUEUED_WRITES: usize = 4;
/// A stranger may send this much without a token.
const GREETING_BYTES: usize = 16 << 10;
/// A sender that never reads holds up its own records for this long, and is then told no more of its errors.
const ERROR_PATIENCE: Duration = Duration::from_secs(1);

#[derive(Deserialize)]
#[serde(tag = "op", rename_all = "lowercase")]
enum Request {
    Auth { token: String },
    Sync {},
    Subscribe(Wish),
}

/// Why a session ends early: what to tell the client, if it is still there.
struct Stop(Option<String>);

impl<E: std::error::Error> From<E> for Stop {
    fn from(error: E) -> Stop {
        Stop(Some(error.to_string()))
    }
}

struct Session {
    server: Arc<Server>,
    access: Access,
    feed: Feed,
    steps: Steps,
    out: mpsc::Sender<Bytes>,
    /// Those that have not been sent.
    replies: Vec<u8>,
    is_deaf: bool,
    subscription: Option<AbortOnDropHandle<Option<()>>>,
}

/// Reads grow with the traffic, so that a thousand quiet connections need little memory.
fn reads(reader: impl AsyncRead + Unpin) -> impl Stream<Item = Bytes> {
    stream::unfold((reader, 4 << 10), async |(mut reader, size): (_, usize)| {
        let mut buffer = BytesMut::with_capacity(size);
        let count = reader.read_buf(&mut buffer).await.ok().filter(|&count| count > 0)?;
        Some((buffer.freeze(), (reader, (2 * count).clamp(4 << 10, 256 << 10))))
    })
}

pub(super) async fn over_stream(server: Arc<Server>, stream: impl Duplex, access: Access, max_idle: Duration) {
    let ((mut reader, mut writer), (out, mut outgoing)) =
        (tokio::io::split(stream), mpsc::channel::<Bytes>(QUEUED_WRITES));
    let has_hung_up = tokio_util::sync::CancellationToken::new();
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
            if !matches!(written, Ok(Ok(()))) {
                REFUSED.add_to("idle", written.is_err().into());
                break;
            }
        }
        drop(outgoing);
    };
    let input = reads(&mut reader).chain(stream::once(async { has_hung_up.cancel() }).filter_map(async |()| None));
    tokio::join!(run(server, input, out, access, max_idle), write);
    listen::close(reader.unsplit(writer)).await;
}

/// Ends when the input has, or a subscription if there is one.
pub(super) async fn run(
    server: Arc<Server>,
    input: impl Stream<Item = Bytes>,
    out: mpsc::Sender<Bytes>,
    access: Access,
    max_idle: Duration,
) {
    let feeding = server.feeders.token();
    let (feed, steps) = (Feed::of_socket(&server.intake), server.steps());
    let mut session =
        Session { server, access, feed, steps, out, replies: Vec::new(), is_deaf: false, subscription: None };
    let read = session.read(input, max_idle).await;
    session.steps.flush(Instant::now());
    let outcome = session.submit().await.and(read);
    drop(feeding);
    if let Err(Stop(message)) = &outcome {
        session.subscription = None;
        message.iter().for_each(|message| session.error(None, message));
    }
    session.send_errors().await;
    if let Some(subscription) = session.subscription.take() {
        let _ = subscription.await;
    }
}

impl Session {
    async fn read(&mut self, input: impl Stream<Item = Bytes>, max_idle: Duration) -> Result<(), Stop> {
        let (mut input, server, begun) = (pin!(input), self.server.clone(), Instant::now());
        let (mut heard, mut received) = (begun, 0);
        loop {
            let step_ends =
                self.steps.opened().zip(server.intake.linger).and_then(|(opened, linger)| opened.checked_add(linger));
            let patience_ends = match self.access {
                Access::None => Some(begun + GREETING_TIME),
                _ => heard.checked_add(max_idle).filter(|_| self.subscription.is_none()),
            };
            tokio::select! {
                biased;
                () = server.draining.cancelled() => return Ok(()),
                () = until(step_ends) => self.steps.close(),
                bytes = input.next() => {
                    heard = Instant::now();
                    let Some(bytes) = bytes else {
                        self.feed.finish();
                        return self.digest(heard).await;
                    };
                    received += bytes.len();
                    self.feed.push(&bytes)?;
                    self.digest(heard).await?;
                    if self.access == Access::None && received > GREETING_BYTES {
                        return Err(refuse_stranger());
                    }
                }
                () = until(patience_ends) => {
                    REFUSED.add_to("idle", 1);
                    return Err(Stop(Some("the connection was silent for too long; see --max-idle".into())));
                }
                // A sender that is gone may still have records on their way.
                () = self.out.closed(), if self.subscription.is_some() => return Err(Stop(None)),
            }
            self.submit().await?;
        }
    }

    async fn digest(&mut self, now: Instant) -> Result<(), Stop> {
        while let Some(pieces) = self.feed.next()? {
            for piece in pieces {
                match piece {
                    Piece::Request { line, body } => self.request(line, body, now).await?,
                    _ if self.access == Access::None => return Err(refuse_stranger()),
                    Piece::Records(_) if self.access == Access::Read => {
                        REFUSED.add_to("token", 1);
                        return Err(Stop(Some("this token may only read".into())));
                    }
                    Piece::Records(block) => self.steps.push(block, now),
                    Piece::Reject { line, cause } => self.error(Some(line), &cause),
                }
            }
            self.submit().await?;
            self.send_errors().await;
        }
        Ok(())
    }

    async fn request(&mut self, line: u64, body: serde_json::Value, now: Instant) -> Result<(), Stop> {
        let is_auth = body["op"] == "auth";
        match Request::deserialize(body) {
            Ok(Request::Auth { token }) => {
                self.access = self.server.gate.access(Some(&token));
                if self.access == Access::None {
                    return Err(refuse_stranger());
                }
            }
            _ if self.access == Access::None => return Err(refuse_stranger()),
            // The parser's own message might quote the token.
            Err(_) if is_auth => self.error(Some(line), "\"auth\" needs a \"token\" that is text"),
            Err(error) => self.error(Some(line), &error.to_string()),
            Ok(Request::Sync {}) => {
                self.steps.flush(now);
                self.submit().await?;
                let seq = self.server.core.sync().await?;
                self.feed.wire().signal(&Signal::Synced { seq, stream: &self.server.core.stream }, &mut self.replies);
                self.send_now().await;
            }
            Ok(Request::Subscribe(wish)) => {
                // The old one must be quiet before the new one's snapshot begins.
                if let Some(old) = self.subscription.take() {
                    old.abort();
                    let _ = old.await;
                }
                self.send_now().await;
                let begun = Subscription::begin(self.server.clone(), wish, self.feed.wire(), self.out.clone()).await;
                self.subscription = Some(AbortOnDropHandle::new(tokio::spawn(begun.ok_or(Stop(None))?.follow())));
            }
        }
        Ok(())
    }

    /// If the steps are refused the session ends, so that no later `synced` can seem to cover them.
    async fn submit(&mut self) -> Result<(), Stop> {
        if let Some((blocks, arrived)) = self.steps.take() {
            self.server.core.submit(blocks, arrived).await?;
        }
        Ok(())
    }

    fn error(&mut self, line: Option<u64>, message: &str) {
        self.feed.wire().signal(&Signal::Error { line, message }, &mut self.replies);
    }

    /// A client that has closed its socket unread misses the reply, but the records after it still count.
    async fn send_now(&mut self) {
        if !self.replies.is_empty() {
            let _ = self.out.send(std::mem::take(&mut self.replies).into()).await;
        }
    }

    async fn send_errors(&mut self) {
        if !self.replies.is_empty() {
            let (errors, patience) =
                (std::mem::take(&mut self.replies), if self.is_deaf { Duration::ZERO } else { ERROR_PATIENCE });
            self.is_deaf = timeout(patience, self.out.send(errors.into())).await.is_err();
        }
    }
}

fn refuse_stranger() -> Stop {
    REFUSED.add_to("token", 1);
    Stop(Some("this server needs {\"op\":\"auth\",\"token\":…} first, with a valid token".into()))
}

async fn until(deadline: Option<Instant>) {
    match deadline {
        Some(deadline) => tokio::time::sleep_until(deadline.into()).await,
        None => std::future::pending().await,
    }
}
