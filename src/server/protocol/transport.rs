//! What all connections have in common, whichever protocol they speak.

use crate::telemetry::CONNECTIONS;
use std::{sync::Arc, time::Duration};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

/// How long a client may take over a TLS handshake, or over sending its token.
pub(crate) const GREETING_TIME: Duration = Duration::from_secs(10);
/// How much a client may send before it has given a token.
pub(super) const GREETING_BYTES: usize = 16 << 10;

/// A byte stream in both directions.
pub(crate) trait Duplex: AsyncRead + AsyncWrite + Unpin + Send + 'static {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send + 'static> Duplex for T {}

/// Counts a connection against `--max-connections`, and in the metrics, for as long as it is kept.
pub(crate) struct ConnectionPermit {
    _permit: OwnedSemaphorePermit,
}

impl ConnectionPermit {
    pub fn try_acquire(connections: &Arc<Semaphore>) -> Option<ConnectionPermit> {
        let permit = connections.clone().try_acquire_owned().ok()?;
        CONNECTIONS.shift(1.0);
        Some(ConnectionPermit { _permit: permit })
    }
}

impl Drop for ConnectionPermit {
    fn drop(&mut self) {
        CONNECTIONS.shift(-1.0);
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
