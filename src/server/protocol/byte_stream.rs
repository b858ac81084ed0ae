//! Carries a session on a stream of bytes, such as a socket.

use super::session::{SessionSettings, run_session};
use super::transport::{self, Duplex, QUEUED_WRITES};
use crate::telemetry::REFUSED;
use bytes::{Bytes, BytesMut};
use futures_util::{Stream, StreamExt, stream};
use std::{io, time::Duration};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::{sync::mpsc, sync::oneshot, time::timeout};
use tracing::Instrument;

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
    let (mut reader, writer) = tokio::io::split(stream);
    let (out, outgoing) = mpsc::channel::<Bytes>(QUEUED_WRITES);
    let (is_reading, hang_up) = oneshot::channel::<()>();
    // It is a task of its own, so that an event for a subscriber does not wake the session that reads.
    let writing = tokio::spawn(write_all(writer, outgoing, hang_up, settings.max_idle).in_current_span());
    let input = read_chunks(&mut reader).chain(stream::once(async { drop(is_reading) }).filter_map(async |()| None));
    run_session(input, out, settings).await;
    if let Ok(writer) = writing.await {
        transport::close(reader.unsplit(writer)).await;
    }
}

/// Gives the writer back when there is no more to write, or no use in it. `hang_up` closes when the input ends.
async fn write_all<W: AsyncWrite + Unpin>(
    mut writer: W,
    mut outgoing: mpsc::Receiver<Bytes>,
    mut hang_up: oneshot::Receiver<()>,
    max_idle: Duration,
) -> W {
    loop {
        let bytes = if hang_up.is_terminated() {
            // A subscriber that has shut its own side may have left for good, and only a write would show it.
            timeout(max_idle, outgoing.recv()).await.unwrap_or(None)
        } else {
            tokio::select! {
                biased;
                bytes = outgoing.recv() => bytes,
                _ = &mut hang_up => continue,
            }
        };
        let Some(bytes) = bytes else { return writer };
        let written = timeout(max_idle, async { writer.write_all(&bytes).await.and(writer.flush().await) }).await;
        if written.is_err() {
            REFUSED.add_to("idle", 1);
            tracing::info!("closing the connection: the client does not read; see --max-idle");
        }
        if !matches!(written, Ok(Ok(()))) {
            return writer;
        }
    }
}
