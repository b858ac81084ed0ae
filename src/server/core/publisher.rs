//! Lets a tenant's clients see and hear of what is on disk, or need not be.

use super::batch::{AppliedBatch, Collected};
use super::command::{Responder, UrgentCommand};
use super::drift::Drift;
use super::driver::CoreDriver;
use super::oversize::AnswerLimiter;
use super::{Core, RetainedEvents};
use crate::history::{Arrival, TenantHistory};
use crate::model::{EventBatch, Id};
use crate::telemetry::{EVENTS, LATENCY};
use std::mem;
use std::sync::{Arc, atomic::Ordering};

pub(super) struct Publisher {
    pub limiter: AnswerLimiter,
    pub drift: Drift,
    /// The `sync` requests that wait until the queries which are too large have ended.
    syncs: Vec<Responder<()>>,
}

/// Adds a commit's events to those that are retained and its reports to the history, and carries out its purge.
pub(super) fn remember(
    retained: &mut RetainedEvents,
    history: Option<&TenantHistory>,
    events: Arc<EventBatch>,
    arrival: Option<Arrival>,
    purged: Option<&Id>,
) {
    retained.push(events);
    if let Some(object) = purged {
        retained.erase(object);
    }
    if let (Some(history), Some(arrival)) = (history, arrival) {
        if let Some(object) = purged {
            history.record_with_purge(arrival, object.clone(), retained.seq);
        } else {
            history.record(arrival);
        }
    }
}

impl Core {
    pub(super) fn finish(self: &Arc<Core>, collected: Collected) {
        let seq = *self.published.borrow();
        // Whoever asked may have left, so replies are free to fail.
        match collected {
            Collected::Write(applied) => self.publisher.lock().publish(self, *applied, seq),
            Collected::Inspect(reply, objects) => drop(reply.send((seq, objects))),
            Collected::Reads(replies) => {
                let view = self.view.read();
                for reply in replies {
                    reply(&view);
                }
            }
            Collected::Change { done, .. } => drop(done.send(())),
            Collected::Checkpoint { .. } | Collected::Gathered => {
                unreachable!("the committer keeps the checkpoints that it asks for")
            }
        }
    }
}

impl Publisher {
    pub fn new(limiter: AnswerLimiter, drift: Drift) -> Publisher {
        Publisher { limiter, drift, syncs: Vec::new() }
    }

    /// Shows a batch to devices, readers and subscribers. `after` is the `seq` of the last event before it.
    fn publish(&mut self, core: &Arc<Core>, mut applied: AppliedBatch, after: u64) {
        self.update_view(core, &mut applied);
        if CoreDriver::may_have_waited(core.unpublished.fetch_sub(1, Ordering::SeqCst)) {
            core.wake();
        }
        let AppliedBatch { mut batch, events, counters, downlinks, arrival, .. } = applied;
        if !downlinks.is_empty() {
            core.downlinks.lock().dispatch(downlinks);
        }
        let count = events.rows().len() as u64;
        let events = Arc::new(events);
        remember(&mut core.retained.write(), core.history.as_deref(), events.clone(), arrival, batch.purged.as_ref());
        core.purges.fetch_add(u64::from(batch.purged.is_some()), Ordering::SeqCst);
        if count > 0 {
            core.subscribers.lock().route(events.rows());
            core.published.send_replace(after + count);
        }

        counters.publish();
        EVENTS.add(count);
        if let Some(arrived) = batch.arrived {
            LATENCY.record(arrived.elapsed());
            tracing::trace!(positions = counters.positions, events = count, seq = after + count, "committed a batch");
        }
        self.syncs.append(&mut batch.syncs);
        if self.limiter.is_idle() {
            for reply in self.syncs.drain(..) {
                let _ = reply.send((after + count, ()));
            }
        }
    }

    /// Folds a batch into the answers, and has the queries ended that it has made too large.
    fn update_view(
        &mut self,
        core: &Arc<Core>,
        AppliedBatch { batch, events, counters, abandoned, .. }: &mut AppliedBatch,
    ) {
        if let Some(request) = &batch.ends {
            self.limiter.note_ended(&request.id);
        }
        let mut view = core.view.write();
        if !batch.journal.is_empty() {
            self.limiter.follow_journal(&batch.journal);
            view.register(mem::take(&mut batch.journal));
            core.longest_list.store(view.longest_list(), Ordering::Relaxed);
        }
        if let Some(computed) = &batch.logged {
            self.drift.compare(&computed.events, events, &view);
        }
        let grown = view.fold_and_find_larger(events, self.limiter.limits.max_answer);
        view.clock = Some(batch.clock);
        view.sources.append(&mut batch.sources);
        view.declared = batch.declared.take().or(view.declared.take());
        view.reports += counters.positions;
        view.objects += counters.objects;
        if core.cores.is_following() {
            return;
        }
        for id in abandoned.drain(..) {
            core.send_urgent(UrgentCommand::End(self.limiter.abandon(id, &mut view)));
        }
        for id in grown {
            if let Some(request) = self.limiter.check(id, &view) {
                core.send_urgent(UrgentCommand::End(request));
            }
        }
        for request in self.limiter.check_total(events, &view) {
            core.send_urgent(UrgentCommand::End(request));
        }
    }
}
