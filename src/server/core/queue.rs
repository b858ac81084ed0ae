//! The queue from the connections to the driver.
//!
//! Waking a thread costs more than applying a few records. So a small command wakes the driver only once the network
//! thread has read all its other connections that are ready, whose commands then share the batch. If they are only a
//! few reports, the network thread takes the driver's turn itself.

use super::command::CoreCommand;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

/// Wakes the driver's thread when commands wait for it.
struct DriverWaker {
    wakeups: flume::Sender<()>,
    /// Whether some task is about to wake the driver.
    is_promised: AtomicBool,
    /// Tries to do what waits on the caller's thread. True if nothing is left for the driver's.
    stand_in: OnceLock<Box<dyn Fn() -> bool + Send + Sync>>,
}

impl DriverWaker {
    fn wake(&self) {
        // If the channel is full, the driver has yet to see an earlier wake-up.
        let _ = self.wakeups.try_send(());
    }
}

pub(super) struct CommandSender {
    commands: flume::Sender<CoreCommand>,
    waker: Arc<DriverWaker>,
}

/// The driver's ends: the commands, and the wake-ups that say when to look for some.
pub(super) struct CommandReceiver {
    pub commands: flume::Receiver<CoreCommand>,
    pub wakeups: flume::Receiver<()>,
}

pub(super) fn bounded(capacity: usize) -> (CommandSender, CommandReceiver) {
    let (command_sender, commands) = flume::bounded(capacity);
    let (wakeup_sender, wakeups) = flume::bounded(1);
    let waker = Arc::new(DriverWaker {
        wakeups: wakeup_sender,
        is_promised: AtomicBool::new(false),
        stand_in: OnceLock::new(),
    });
    (CommandSender { commands: command_sender, waker }, CommandReceiver { commands, wakeups })
}

impl CommandSender {
    pub fn set_stand_in(&self, stand_in: impl Fn() -> bool + Send + Sync + 'static) {
        self.waker.stand_in.get_or_init(|| Box::new(stand_in));
    }

    pub fn len(&self) -> usize {
        self.commands.len()
    }

    /// Waits while the queue is full. `None` if the driver has gone. If the future is dropped, so is the command.
    pub async fn send(&self, command: CoreCommand) -> Option<()> {
        if let Err(command) = self.try_send(command) {
            self.commands.send_async(command).await.ok()?;
            self.waker.wake();
        }
        Some(())
    }

    /// Gives the command back if the queue is full, or the driver has gone.
    pub fn try_send(&self, command: CoreCommand) -> Result<(), CoreCommand> {
        let may_wait = command.may_wait_for_others();
        self.commands.try_send(command).map_err(flume::TrySendError::into_inner)?;
        if !may_wait {
            self.waker.wake();
        } else if !self.waker.is_promised.swap(true, Ordering::SeqCst) {
            let waker = self.waker.clone();
            tokio::spawn(async move {
                // Tokio resumes a task that has yielded once it has run the others, and has polled the sockets.
                tokio::task::yield_now().await;
                waker.is_promised.swap(false, Ordering::SeqCst);
                if !waker.stand_in.get().is_some_and(|stand_in| stand_in()) {
                    waker.wake();
                }
            });
        }
        Ok(())
    }
}
