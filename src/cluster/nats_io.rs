//! A worker's reads and writes of NATS. They run on tokio, so that the worker's thread never waits for one.

use super::checkpoints::{CheckpointPart, Manifest};
use super::publisher::{EncodedEvent, Publisher};
use super::scheduler::{self, RoundCommand};
use super::state::ProcessState;
use crate::model::RecordRules;
use crate::runtime::RestorePoint;
use async_nats::jetstream::message::StreamMessage;
use std::{ops::Range, sync::Arc, thread};

pub(super) enum ReadRequest {
    Checkpoint(Manifest),
    /// The messages of records that have these sequence numbers.
    Records(Range<u64>),
}

/// All that one worker stores for one round.
pub(super) struct WriteRequest {
    pub events: Vec<EncodedEvent>,
    pub parts: Vec<CheckpointPart>,
}

pub(super) enum IoEvent {
    /// Only the first worker gets these, from the scheduler, and passes them on to all.
    Scheduled(RoundCommand),
    CheckpointRead {
        point: RestorePoint,
        steps: u64,
    },
    RecordsRead(Vec<StreamMessage>),
    Written,
}

/// Reads are answered in order, and so are writes. The scheduler bounds how many there are.
pub(super) struct NatsIo {
    reads: flume::Sender<ReadRequest>,
    writes: flume::Sender<WriteRequest>,
    finished_rounds: flume::Sender<Option<Manifest>>,
    events: flume::Receiver<anyhow::Result<IoEvent>>,
}

impl NatsIo {
    /// The calling thread is worker `index`, and is unparked by every [`IoEvent`].
    pub fn start(process: &Arc<ProcessState>, index: usize, rules: RecordRules) -> NatsIo {
        let (reads, read_requests) = flume::unbounded();
        let (writes, write_requests) = flume::unbounded();
        let (finished_rounds, for_scheduler) = flume::unbounded();
        let (sender, events) = flume::unbounded();
        let worker = thread::current();
        let notify = move |event: anyhow::Result<IoEvent>| {
            let _ = sender.send(event);
            worker.unpark();
        };
        let shared = process.clone();
        process.runtime.spawn(async move {
            let read_all = async {
                while let Ok(request) = read_requests.recv_async().await {
                    notify(read(&shared, request, index, &rules).await);
                }
            };
            let write_all = async {
                let mut publisher = Publisher::default();
                while let Ok(WriteRequest { events, parts }) = write_requests.recv_async().await {
                    publisher.publish(&shared.streams, events).await;
                    for part in parts {
                        shared.streams.store_part(part).await;
                    }
                    notify(Ok(IoEvent::Written));
                }
            };
            let schedule = async {
                let issue = |command| notify(Ok(IoEvent::Scheduled(command)));
                if index == 0
                    && let Err(error) = scheduler::run(&shared, issue, for_scheduler).await
                {
                    notify(Err(error));
                }
            };
            tokio::join!(read_all, write_all, schedule);
        });
        NatsIo { reads, writes, finished_rounds, events }
    }

    pub fn read(&self, request: ReadRequest) {
        let _ = self.reads.send(request);
    }

    pub fn write(&self, request: WriteRequest) {
        let _ = self.writes.send(request);
    }

    /// Tells the scheduler, if this worker has it, that all have stored a round and the checkpoint taken in it.
    pub fn round_finished(&self, checkpoint: Option<Manifest>) {
        let _ = self.finished_rounds.send(checkpoint);
    }

    pub fn poll(&self) -> anyhow::Result<Option<IoEvent>> {
        self.events.try_recv().ok().transpose()
    }
}

async fn read(
    process: &ProcessState,
    request: ReadRequest,
    index: usize,
    rules: &RecordRules,
) -> anyhow::Result<IoEvent> {
    match request {
        ReadRequest::Records(sequences) => Ok(IoEvent::RecordsRead(process.streams.fetch(sequences).await?)),
        ReadRequest::Checkpoint(manifest) => {
            let point = process.streams.load_checkpoint(&manifest, index, process.config.hosts(), rules).await?;
            Ok(IoEvent::CheckpointRead { point, steps: manifest.steps })
        }
    }
}
