//! Starts the core's three threads, and the queues between them.

use super::collector::Collector;
use super::committer::Committer;
use super::driver::CoreDriver;
use super::recovery::{Recovered, recover};
use super::{Clock, Core, CoreSetup};
use crate::runtime::OutputMatcher;
use anyhow::anyhow;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::{io, sync::Arc, thread};

/// How much may wait for the driver, the collector and the committer.
const QUEUED_COMMANDS: usize = 4096;
const QUEUED_SUBMISSIONS: usize = 2;
const QUEUED_COMMITS: usize = 16;

/// Gets a result when the core has ended: after [`Core::stop`], or by a failure.
pub(crate) type CoreExit = flume::Receiver<anyhow::Result<()>>;

/// Loads what is stored, and starts the threads.
pub(crate) fn start(setup: &CoreSetup) -> anyhow::Result<(Arc<Core>, CoreExit)> {
    let Recovered { lineage, workers, outputs, sequencer, view, history, store, objects } = recover(setup)?;
    let collector = Collector::new(view.seq, store.is_some());
    let (commands, driver_inbox) = flume::bounded(QUEUED_COMMANDS);
    let (submitter, matcher) = OutputMatcher::bounded(QUEUED_SUBMISSIONS);
    let (commits, committer_inbox) = crossbeam_channel::bounded(QUEUED_COMMITS);
    let (exit, exited) = flume::unbounded();

    let mut core = Core::new(lineage, setup.clock == Clock::Wall, view, history, commands);
    core.has_stored_state = store.as_ref().is_some_and(|store| !store.is_new);
    core.objects = objects;
    let core = Arc::new(core);
    let driver = CoreDriver::new(core.clone(), workers, submitter, sequencer);
    let committer = Committer::new(core.clone(), store, setup);
    spawn("driver", &exit, move || {
        // It fails only if the workers or the collector have gone, and the collector reports why.
        let _ = driver.run(&driver_inbox);
        None
    })?;
    spawn("collector", &exit, move || collector.run(outputs, matcher, &commits).err().map(Err))?;
    spawn("committer", &exit, move || committer.run(&committer_inbox))?;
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
