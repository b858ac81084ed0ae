//! Who runs the drivers, and when. The cores that have work take turns on the drivers' threads, one batch each.
//!
//! Waking a thread costs more than applying a few records. So a small command wakes its driver only once the network
//! thread has read all its other connections that are ready, whose commands then share the batch. If they are only a
//! few reports, the network thread takes the turn itself.

use super::command::CoreCommand;
use super::driver::{CoreDriver, Turn};
use super::{Clock, Core, Cores};
use crate::runtime::WorkerError;
use crossbeam_channel::Receiver;
use std::ops::Bound;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

/// With the wall clock, this often some cores are woken to look at their timers.
pub(super) const TICK_INTERVAL: Duration = Duration::from_millis(50);
/// At most this many are woken at once, so that many silent tenants cost little.
const TICKS_AT_ONCE: usize = 100;
/// A network thread takes a turn only if the core's last one was shorter than this.
const QUICK_TURN: Duration = Duration::from_millis(1);

#[derive(Default)]
pub(super) struct TurnState {
    /// The wake-ups that no turn has answered. While there are any, the core is queued or is having its turn.
    wakeups: AtomicUsize,
    /// Whether some task is about to wake the driver.
    is_promised: AtomicBool,
    /// Until the first turn it is false, since the clock must be set before all else.
    was_quick: AtomicBool,
}

/// The work of a driver's thread. It ends by a failure, or when the cores are abandoned.
pub(super) fn run_drivers(cores: &Cores, ready: &Receiver<Arc<Core>>) -> anyhow::Result<()> {
    while !cores.is_abandoned.load(Ordering::SeqCst) {
        let next = match cores.setup.clock {
            Clock::Wall => ready.recv_deadline(cores.wake_for_ticks()).ok(),
            Clock::Event => ready.recv().ok(),
        };
        if let Some(core) = next.filter(|_| !cores.is_abandoned.load(Ordering::SeqCst)) {
            core.take_turn(CoreDriver::take_turn)?;
        }
    }
    Ok(())
}

impl Cores {
    /// How long a core may wait for its next tick.
    pub(super) fn tick_period(&self) -> Duration {
        TICK_INTERVAL * self.by_key.read().len().div_ceil(TICKS_AT_ONCE) as u32
    }

    /// Wakes the cores whose tick is due, and gives the time of the next.
    fn wake_for_ticks(&self) -> Instant {
        let (due, last) = &mut *self.next_ticks.lock();
        let now = Instant::now();
        if now >= *due {
            *due = now + TICK_INTERVAL;
            let by_key = self.by_key.read();
            let in_turn = by_key.range((Bound::Excluded(*last), Bound::Unbounded)).chain(by_key.range(..=*last));
            for (key, core) in in_turn.take(TICKS_AT_ONCE) {
                core.wake();
                *last = *key;
            }
        }
        *due
    }
}

type TakeTurn = fn(&mut CoreDriver, &Arc<Core>) -> Result<Turn, WorkerError>;

impl Core {
    /// Has the driver take a turn that begins after this call.
    pub(super) fn wake(self: &Arc<Core>) {
        if self.turns.wakeups.fetch_add(1, Ordering::SeqCst) == 0 {
            let _ = self.cores.ready.send(self.clone());
        }
    }

    /// The caller must have taken the core from the queue, or have made its first wake-up.
    fn take_turn(self: &Arc<Core>, take: TakeTurn) -> Result<(), WorkerError> {
        let (answered, started) = (self.turns.wakeups.load(Ordering::SeqCst), Instant::now());
        let turn = self.span.in_scope(|| take(&mut self.driver.lock(), self))?;
        self.turns.was_quick.store(started.elapsed() < QUICK_TURN, Ordering::Relaxed);
        if turn == Turn::HasMore || self.turns.wakeups.fetch_sub(answered, Ordering::SeqCst) > answered {
            let _ = self.cores.ready.send(self.clone());
        }
        Ok(())
    }

    /// Takes a turn on the caller's thread if that promises to be short, and otherwise wakes the driver.
    fn take_quick_turn(self: &Arc<Core>) {
        let TurnState { wakeups, was_quick, .. } = &self.turns;
        if !was_quick.load(Ordering::Relaxed)
            || wakeups.compare_exchange(0, 1, Ordering::SeqCst, Ordering::SeqCst).is_err()
        {
            return self.wake();
        }
        // After a failure the wake-up stays unanswered, so the driver has no further turn.
        if let Err(error) = WorkerError::catching(|| self.take_turn(CoreDriver::take_quick_turn)).flatten() {
            let _ = self.cores.exit.send(Err(error.into()));
        }
    }

    /// Waits while the queue is full. If the future is dropped, so is the command.
    pub(super) async fn send(self: &Arc<Core>, command: CoreCommand) {
        if let Err(command) = self.try_send(command) {
            let _ = self.commands.send_async(command).await;
            self.wake();
        }
    }

    /// Gives the command back if the queue is full.
    pub(super) fn try_send(self: &Arc<Core>, command: CoreCommand) -> Result<(), CoreCommand> {
        let may_wait = command.may_wait_for_others();
        self.commands.try_send(command).map_err(flume::TrySendError::into_inner)?;
        if !may_wait {
            self.wake();
        } else if !self.turns.is_promised.swap(true, Ordering::SeqCst) {
            let core = self.clone();
            tokio::spawn(async move {
                // Tokio resumes a task that has yielded once it has run the others, and has polled the sockets.
                tokio::task::yield_now().await;
                core.turns.is_promised.swap(false, Ordering::SeqCst);
                core.take_quick_turn();
            });
        }
        Ok(())
    }
}
