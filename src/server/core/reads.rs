//! Reads of the objects, which see exactly what has been published.
//!
//! While no write is under way, a reader looks at the workers' shards from its own thread. Otherwise the driver looks
//! for it between two batches, and the publisher hands over the result once all that came before is on disk.

use super::command::CoreCommand;
use super::turns::TICK_INTERVAL;
use super::{AnswerView, Core, Unavailable};
use crate::model::{Span, Time};
use crate::schemes::ObjectReader;
use std::sync::{Arc, atomic::Ordering};
use tokio::sync::oneshot;

impl Core {
    /// Among many tenants a silent one has its ticks seldom. The driver gives it one before a read.
    fn is_behind(&self, view: &AnswerView) -> bool {
        let allowed = Span::from_micros(2 * TICK_INTERVAL.as_micros() as i64);
        self.is_wall && view.clock.is_none_or(|clock| clock < Time::now().minus(allowed))
    }

    /// Runs `look` on the objects, and then `finish` on the answers as of the same `seq`. Both must be quick.
    ///
    /// The pipeline must be one that [shares its objects](Core::objects).
    pub async fn read<T: Send + 'static, U: Send + 'static>(
        self: &Arc<Core>,
        look: impl FnOnce(&ObjectReader) -> T + Send + 'static,
        finish: impl FnOnce(T, &AnswerView) -> U + Send + 'static,
    ) -> Result<U, Unavailable> {
        // The count is read under the locks. A batch that begins after that cannot get past them.
        if let Some(reader) = self.objects.as_ref().and_then(|objects| objects.try_read())
            && self.unpublished.load(Ordering::SeqCst) == 0
            && let Some(view) = Some(self.view.read()).filter(|view| !self.is_behind(view))
        {
            return Ok(finish(look(&reader), &view));
        }
        self.read_between_batches(look, finish).await
    }

    /// As [`read`](Self::read), for a `look` that takes too long for a thread that serves connections.
    pub async fn read_between_batches<T: Send + 'static, U: Send + 'static>(
        self: &Arc<Core>,
        look: impl FnOnce(&ObjectReader) -> T + Send + 'static,
        finish: impl FnOnce(T, &AnswerView) -> U + Send + 'static,
    ) -> Result<U, Unavailable> {
        let (reply, answer) = oneshot::channel();
        let command = CoreCommand::Read(Box::new(move |reader| {
            if reply.is_closed() {
                return None;
            }
            let seen = look(reader);
            Some(Box::new(move |view| drop(reply.send(finish(seen, view)))))
        }));
        self.send(command).await;
        answer.await.map_err(|_| Unavailable::Stopping)
    }
}
