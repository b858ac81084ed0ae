//! Carries a session on a stream of bytes, such as a socket.

use super::session::{SessionSettings, run_session};
use super::transport::{self, Duplex, QUEUED_WRITES};
use crate::telemetry::REFUSED;
use bytes::{Bytes, BytesMut};
use futures_util::{Stream, StreamExt, stream};
use std::io;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::{sync::mpsc, time::timeout};
use tokio_util::sync::CancellationToken;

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

pub(crate) async fn serve_session(stream: impl Duplex, settings: SessionSettings) {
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
    tokio::join!(run_session(input, out, settings), write);
    transport::close(reader.unsplit(writer)).await;
}
