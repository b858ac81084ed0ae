//! One pipeline's hosts, each on a worker of a pool. Several pipelines may share the pool, and take turns on it.
//!
//! At most [`EPOCHS_IN_FLIGHT`] epochs of a pipeline are under way, which bounds what waits for its hosts. So hosts
//! never block on each other, and only the source of the epochs is ever held up.

use super::pool::{Pool, WorkerError};
use crate::dssp::{Epoch, Host, Output, Parcel, Settings, Topology};
use crate::telemetry::{QUEUE_DEPTH, waiting_for};
use crossbeam_channel::{Receiver, Sender, bounded, unbounded};
use parking_lot::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::{collections::VecDeque, mem, time::Duration, time::Instant};

/// Enough that the hosts have work while the events of a large step are written.
const EPOCHS_IN_FLIGHT: usize = 6;

enum HostInput {
    Epoch(Arc<Epoch>),
    Parcel(Parcel),
}

/// One host's part of an epoch's output, with the host's index.
type HostOutput = Result<(usize, Output), WorkerError>;

struct HostHandle {
    /// `None` after a panic, which may have left its state broken.
    host: Mutex<Option<Host>>,
    inbox: Mutex<Vec<HostInput>>,
    /// Whether it waits for a turn on its worker.
    is_queued: AtomicBool,
}

struct Hosts {
    handles: Vec<HostHandle>,
    pool: Pool,
    /// The worker of the first host. The others follow it.
    first_worker: usize,
    outputs: Sender<HostOutput>,
    on_output: OnceLock<Box<dyn Fn() + Send + Sync>>,
}

impl Hosts {
    fn deliver(self: &Arc<Hosts>, index: usize, input: HostInput) {
        self.handles[index].inbox.lock().push(input);
        self.queue_turn(index);
    }

    fn queue_turn(self: &Arc<Hosts>, index: usize) {
        if !self.handles[index].is_queued.swap(true, Ordering::SeqCst) {
            let hosts = self.clone();
            self.pool.spawn_on(self.first_worker + index, move || hosts.take_turn(index));
        }
    }

    /// A turn is one firing, so that the hosts of other pipelines get in between.
    fn take_turn(self: &Arc<Hosts>, index: usize) {
        self.handles[index].is_queued.swap(false, Ordering::SeqCst);
        match WorkerError::catching(|| self.fire(index)) {
            Ok(true) => self.queue_turn(index),
            Ok(false) => {}
            Err(panic) => {
                *self.handles[index].host.lock() = None;
                self.hand_over(Err(panic));
            }
        }
    }

    /// False if no PE is ready.
    fn fire(self: &Arc<Hosts>, index: usize) -> bool {
        let mut host = self.handles[index].host.lock();
        let inputs = mem::take(&mut *self.handles[index].inbox.lock());
        let Some(host) = &mut *host else { return false };
        for input in inputs {
            match input {
                HostInput::Epoch(epoch) => host.begin(epoch),
                HostInput::Parcel(parcel) => host.deliver(parcel),
            }
        }
        let has_fired = host.fire(|receiver, parcel| self.deliver(receiver, HostInput::Parcel(parcel)));
        while let Some(output) = host.finished() {
            self.hand_over(Ok((index, output)));
        }
        has_fired
    }

    fn hand_over(&self, output: HostOutput) {
        // Nobody may be listening any more, if the run is ending.
        let _ = self.outputs.send(output);
        if let Some(on_output) = self.on_output.get() {
            on_output();
        }
    }
}

/// The running hosts. Dropping this ends [`Outputs`] once the epochs under way are through.
pub(crate) struct Workers {
    hosts: Arc<Hosts>,
    /// Holds one item for each epoch under way, and so bounds their number.
    credits: Sender<()>,
}

/// The outputs of the epochs, in order.
pub(crate) struct Outputs {
    credits: Receiver<()>,
    outputs: Receiver<HostOutput>,
    /// For each host, the outputs that it has finished ahead of the other hosts.
    finished_early: Vec<VecDeque<Output>>,
    /// The hosts' memory is freed with the last of the two ends.
    _hosts: Arc<Hosts>,
}

impl Workers {
    /// The most epochs that [`run_here`](Self::run_here) takes at once.
    pub const EPOCHS_HERE: usize = EPOCHS_IN_FLIGHT - 1;

    /// Starts `count` hosts on a pool of their own.
    pub fn start(topology: &Arc<Topology>, settings: &Settings, count: usize) -> std::io::Result<(Workers, Outputs)> {
        Ok(Workers::start_on(Pool::start(count)?, 0, topology, settings, count))
    }

    pub fn start_on(
        pool: Pool,
        first_worker: usize,
        topology: &Arc<Topology>,
        settings: &Settings,
        count: usize,
    ) -> (Workers, Outputs) {
        // The channel of credits holds one fewer, since `Outputs` takes a credit before it waits.
        let (credit_sender, credits) = bounded(EPOCHS_IN_FLIGHT - 1);
        let (output_sender, outputs) = unbounded();
        let mut handles = Vec::new();
        for index in 0..count {
            let host = Mutex::new(Some(Host::new(topology.clone(), settings, index, count)));
            handles.push(HostHandle { host, inbox: Mutex::default(), is_queued: AtomicBool::new(false) });
        }
        let hosts = Arc::new(Hosts { handles, pool, first_worker, outputs: output_sender, on_output: OnceLock::new() });
        let finished_early = (0..count).map(|_| VecDeque::new()).collect();
        let outputs = Outputs { credits, outputs, finished_early, _hosts: hosts.clone() };
        (Workers { hosts, credits: credit_sender }, outputs)
    }

    pub fn pool(&self) -> Pool {
        self.hosts.pool.clone()
    }

    /// Has a worker call `notify` whenever [`Outputs::poll`] may have more to give.
    pub fn on_output(&self, notify: impl Fn() + Send + Sync + 'static) {
        self.hosts.on_output.get_or_init(|| Box::new(notify));
    }

    /// Whether [`submit`](Self::submit) would return at once.
    pub fn has_room(&self) -> bool {
        !self.credits.is_full()
    }

    /// Blocks while too many epochs are under way.
    pub fn submit(&self, epoch: Epoch) -> Result<(), WorkerError> {
        waiting_for("workers", || self.credits.send(())).map_err(|_| WorkerError::Stopped)?;
        let epoch = Arc::new(epoch);
        for index in 0..self.hosts.handles.len() {
            self.hosts.deliver(index, HostInput::Epoch(epoch.clone()));
        }
        Ok(())
    }

    /// Runs epochs on the caller's thread, and gives their outputs. No other epoch may be under way.
    ///
    /// If they take longer than `limit`, the workers go on with them. This then gives `None`, and the outputs come
    /// from [`Outputs`].
    pub fn run_here(&self, epochs: Vec<Epoch>, limit: Duration) -> Result<Option<Vec<Output>>, WorkerError> {
        let (handles, count) = (&self.hosts.handles, epochs.len());
        if count == 0 {
            return Ok(Some(Vec::new()));
        }
        let started = Instant::now();
        let mut guards: Vec<_> = handles.iter().map(|handle| handle.host.lock()).collect();
        let hosts: Option<Vec<&mut Host>> = guards.iter_mut().map(|host| host.as_mut()).collect();
        let mut hosts = hosts.ok_or(WorkerError::Stopped)?;
        for epoch in epochs.into_iter().map(Arc::new) {
            for host in &mut hosts {
                host.begin(epoch.clone());
            }
        }
        let is_through = fire_in_turn(&mut hosts, started + limit);
        let share = started.elapsed() / handles.len() as u32;
        for index in 0..handles.len() {
            self.hosts.pool.count_busy(self.hosts.first_worker + index, share);
        }
        if is_through {
            let finished = |host: &mut &mut Host| host.finished().expect("hosts come to rest only at an epoch's end");
            return Ok(Some((0..count).map(|_| Output::join(hosts.iter_mut().map(finished))).collect()));
        }
        drop(guards);
        for _ in 0..count {
            self.credits.send(()).map_err(|_| WorkerError::Stopped)?;
        }
        for index in 0..handles.len() {
            self.hosts.queue_turn(index);
        }
        Ok(None)
    }

    /// As [`run_here`](Self::run_here), for one epoch, however long it takes.
    pub fn run_to_end(&self, epoch: Epoch) -> Result<Output, WorkerError> {
        let outputs = self.run_here(vec![epoch], Duration::from_secs(u32::MAX.into()))?;
        outputs.and_then(|mut outputs| outputs.pop()).ok_or(WorkerError::Stopped)
    }
}

/// Fires hosts until all have come to rest. False if the deadline comes first.
fn fire_in_turn(hosts: &mut [&mut Host], deadline: Instant) -> bool {
    let mut parcels = Vec::new();
    let mut has_fired = true;
    while mem::take(&mut has_fired) {
        for index in 0..hosts.len() {
            while hosts[index].fire(|receiver, parcel| parcels.push((receiver, parcel))) {
                has_fired = true;
                for (receiver, parcel) in parcels.drain(..) {
                    hosts[receiver].deliver(parcel);
                }
                if Instant::now() > deadline {
                    return false;
                }
            }
        }
    }
    true
}

impl Outputs {
    fn lacks_part(&self) -> bool {
        self.finished_early.iter().any(VecDeque::is_empty)
    }

    fn join_parts(&mut self) -> Output {
        QUEUE_DEPTH.set_for("workers", self.credits.len());
        Output::join(self.finished_early.iter_mut().filter_map(VecDeque::pop_front))
    }

    fn wait_for_next(&mut self) -> Result<Output, WorkerError> {
        while self.lacks_part() {
            let (host, output) = self.outputs.recv().map_err(|_| WorkerError::Stopped)??;
            self.finished_early[host].push_back(output);
        }
        Ok(self.join_parts())
    }

    /// Gives the next output if all hosts have finished it, and never waits.
    pub fn poll(&mut self) -> Result<Option<Output>, WorkerError> {
        while self.lacks_part() {
            let Ok(part) = self.outputs.try_recv() else { return Ok(None) };
            let (host, output) = part?;
            self.finished_early[host].push_back(output);
        }
        self.credits.try_recv().map_err(|_| WorkerError::Stopped)?;
        Ok(Some(self.join_parts()))
    }
}

impl Iterator for Outputs {
    type Item = Result<Output, WorkerError>;

    fn next(&mut self) -> Option<Self::Item> {
        self.credits.recv().ok().map(|()| self.wait_for_next())
    }
}
