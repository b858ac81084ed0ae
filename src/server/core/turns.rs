//! Who runs the driver: mostly its own thread, and for a few reports the network thread that has read them.

use super::driver::{CoreDriver, Turn};
use crate::runtime::WorkerError;
use flume::RecvTimeoutError;
use parking_lot::Mutex;
use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::time::{Duration, Instant};

/// A network thread takes a turn only if the last one was shorter than this.
const QUICK_TURN: Duration = Duration::from_millis(1);

struct State {
    /// It is `None` once it has stopped, which ends the workers and the collector.
    driver: Option<CoreDriver>,
    /// Whether the last turn was short. Until the first it counts as long, since the clock must be set before all else.
    was_quick: bool,
    /// A panic in a turn of a network thread. The driver's own thread takes it up, and so ends the server.
    panic: Option<Box<dyn Any + Send>>,
}

pub(super) struct SharedDriver(Mutex<State>);

impl SharedDriver {
    pub fn new(driver: CoreDriver) -> SharedDriver {
        SharedDriver(Mutex::new(State { driver: Some(driver), was_quick: false, panic: None }))
    }

    /// The driver's own thread. It runs until it is told to stop.
    pub fn run(&self, wakeups: &flume::Receiver<()>) -> Result<(), WorkerError> {
        loop {
            let mut state = self.0.lock();
            if let Some(panic) = state.panic.take() {
                resume_unwind(panic);
            }
            // If the turn fails, the driver is dropped with it.
            let mut driver = state.driver.take().ok_or(WorkerError::Stopped)?;
            let started = Instant::now();
            let turn = driver.take_turn()?;
            if turn == Turn::Stopped {
                return Ok(());
            }
            let next_tick = driver.next_tick();
            state.driver = Some(driver);
            state.was_quick = started.elapsed() < QUICK_TURN;
            drop(state);
            let woken = match (turn, next_tick) {
                (Turn::HasMore, _) => Ok(()),
                (_, Some(deadline)) => wakeups.recv_deadline(deadline),
                (_, None) => wakeups.recv().map_err(RecvTimeoutError::from),
            };
            if woken == Err(RecvTimeoutError::Disconnected) {
                return Ok(());
            }
        }
    }

    /// Takes a turn on the caller's thread, if that promises to be short. True if nothing is left waiting.
    pub fn try_quick_turn(&self) -> bool {
        let Some(mut state) = self.0.try_lock().filter(|state| state.was_quick) else {
            return false;
        };
        let Some(driver) = &mut state.driver else { return false };
        let started = Instant::now();
        match catch_unwind(AssertUnwindSafe(|| driver.take_quick_turn())) {
            Ok(Ok(turn)) => {
                state.was_quick = started.elapsed() < QUICK_TURN;
                return turn == Turn::Idle;
            }
            Ok(Err(_)) => {}
            Err(panic) => state.panic = Some(panic),
        }
        state.driver = None;
        false
    }
}
