//! Starts the core's threads, and the queues between them.

use super::collector::{Collector, CommitterLink};
use super::committer::Committer;
use super::driver::CoreDriver;
use super::recovery::{Recovered, recover};
use super::turns::SharedDriver;
use super::{Clock, Core, CoreSetup, queue, relay};
use anyhow::anyhow;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::{io, sync::Arc, thread};

/// How much may wait for the driver, and for the committer.
const QUEUED_COMMANDS: usize = 4096;
const QUEUED_COMMITS: usize = 16;

/// Gets a result when the core has ended: after [`Core::stop`], or by a failure.
pub(crate) type CoreExit = flume::Receiver<anyhow::Result<()>>;

/// Loads what is stored, and starts the threads.
pub(crate) fn start(setup: &CoreSetup) -> anyhow::Result<(Arc<Core>, CoreExit)> {
    let Recovered { workers, outputs, sequencer, store, state } = recover(setup)?;
    let (commands, driver_inbox) = queue::bounded(QUEUED_COMMANDS);
    let (exit, exited) = flume::unbounded();
    let seq = state.view.seq;
    let core = Arc::new(Core::new(state, setup.clock == Clock::Wall, commands));

    let is_durable = store.is_some();
    let committer = Committer::new(core.clone(), store, setup);
    let link = if is_durable {
        let (commits, committer_inbox) = crossbeam_channel::bounded(QUEUED_COMMITS);
        spawn("committer", &exit, move || committer.run(&committer_inbox))?;
        CommitterLink::Queue(commits)
    } else {
        CommitterLink::Direct(Box::new(committer))
    };
    let (relay, collector) = relay::connect(workers, outputs, Collector::new(seq, link));
    spawn("collector", &exit, move || collector.run())?;
    let driver = Arc::new(SharedDriver::new(CoreDriver::new(core.clone(), relay, sequencer, driver_inbox.commands)));
    // With a log, a turn may have to wait for the disk.
    if !is_durable {
        let shared = Arc::downgrade(&driver);
        core.commands.set_stand_in(move || shared.upgrade().is_some_and(|driver| driver.try_quick_turn()));
    }
    spawn("driver", &exit, move || {
        // It fails only if the workers or the collector have gone, and the collector reports why.
        let _ = driver.run(&driver_inbox.wakeups);
        None
    })?;
    Ok((core, exited))
}

/// `work` gives the core's result, or `None` if it ends only because another thread has, which gives the result.
fn spawn(
    name: &str,
    exit: &flume::Sender<anyhow::Result<()>>,
    work: impl FnOnce() -> Option<anyhow::Result<()>> + Send + 'static,
) -> io::Result<()> {
    let exit = exit.clone();
    thread::Builder::new().name(name.into()).spawn(move || {
        let outcome = match catch_unwind(AssertUnwindSafe(work)) {
            Ok(Some(outcome)) => outcome,
            Ok(None) => return,
            Err(_) => Err(anyhow!("internal error in the server")),
        };
        let _ = exit.send(outcome);
    })?;
    Ok(())
}
