//! Bounds on an HTTP connection that neither the HTTP library nor the WebSocket library can set.

use crate::server::protocol::ReadAllowance;
use crate::telemetry::REFUSED;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::{io, time::Duration};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::Sleep;

/// A write fails once the client has read nothing for too long, and a read once it has sent more than it may.
pub(super) struct BoundedStream<S> {
    inner: S,
    max_idle: Duration,
    /// It runs while a write waits.
    stall: Option<Pin<Box<Sleep>>>,
    allowance: ReadAllowance,
}

impl<S: Unpin> BoundedStream<S> {
    pub fn new(inner: S, max_idle: Duration, allowance: ReadAllowance) -> BoundedStream<S> {
        BoundedStream { inner, max_idle, stall: None, allowance }
    }

    fn unless_stalled<T>(&mut self, context: &mut Context, progress: Poll<io::Result<T>>) -> Poll<io::Result<T>> {
        if progress.is_ready() {
            self.stall = None;
            return progress;
        }
        ready!(self.stall.get_or_insert_with(|| Box::pin(tokio::time::sleep(self.max_idle))).as_mut().poll(context));
        REFUSED.add_to("idle", 1);
        tracing::info!("closing the connection: the client does not read; see --max-idle");
        Poll::Ready(Err(io::ErrorKind::TimedOut.into()))
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for BoundedStream<S> {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        if self.allowance.is_spent() {
            return Poll::Ready(Err(io::ErrorKind::PermissionDenied.into()));
        }
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.inner).poll_read(context, buffer))?;
        self.allowance.spend(buffer.filled().len() - before);
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for BoundedStream<S> {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let progress = Pin::new(&mut self.inner).poll_write(context, bytes);
        self.unless_stalled(context, progress)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        slices: &[io::IoSlice],
    ) -> Poll<io::Result<usize>> {
        let progress = Pin::new(&mut self.inner).poll_write_vectored(context, slices);
        self.unless_stalled(context, progress)
    }

    fn is_write_vectored(&self) -> bool {
        self.inner.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        // A flush of a plain socket is always ready, and says nothing of whether the client reads.
        match Pin::new(&mut self.inner).poll_flush(context) {
            Poll::Pending => self.unless_stalled(context, Poll::Pending),
            ready => ready,
        }
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        let progress = Pin::new(&mut self.inner).poll_shutdown(context);
        self.unless_stalled(context, progress)
    }
}
