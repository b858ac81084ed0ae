//! What all connections have in common, whichever protocol they speak.

use crate::server::access::GREETING_BYTES;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::{sync::Arc, time::Duration};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::time::timeout;

/// How many writes may wait for a connection.
pub(crate) const QUEUED_WRITES: usize = 4;
/// How long a client may take over a TLS handshake, or over sending its token.
pub(crate) const GREETING_TIME: Duration = Duration::from_secs(10);

/// A byte stream in both directions.
pub(crate) trait Duplex: AsyncRead + AsyncWrite + Unpin + Send + 'static {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send + 'static> Duplex for T {}

/// How much more a connection may send. A WebSocket's library gathers a whole message before its session sees any of
/// it, so until the client has given a token the bound must lie below that library.
#[derive(Clone)]
pub(crate) struct ReadAllowance(Arc<AtomicUsize>);

impl ReadAllowance {
    pub fn unlimited() -> ReadAllowance {
        ReadAllowance(Arc::new(AtomicUsize::new(usize::MAX)))
    }

    pub fn limit_to_greeting(&self) {
        self.0.store(GREETING_BYTES, Ordering::Relaxed);
    }

    pub fn lift(&self) {
        self.0.store(usize::MAX, Ordering::Relaxed);
    }

    pub fn spend(&self, bytes: usize) {
        let left = self.0.load(Ordering::Relaxed);
        if left != usize::MAX {
            self.0.store(left.saturating_sub(bytes), Ordering::Relaxed);
        }
    }

    pub fn is_spent(&self) -> bool {
        self.0.load(Ordering::Relaxed) == 0
    }
}

/// Reads on for a moment, since closing a socket with unread input resets it, and the peer may then miss our reply.
pub(crate) async fn close(mut stream: impl Duplex) {
    let drain = async {
        stream.shutdown().await?;
        tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
    };
    let _ = timeout(Duration::from_millis(500), drain).await;
}
