//! A worker's dealings with NATS. They run beside it, so that it never waits for one.

use super::Process;
use super::checkpoints::Manifest;
use super::pacer::{self, Order};
use super::publisher::{Line, Publisher};
use crate::dssp::State;
use crate::model::{CompiledQuery, RecordRules};
use async_nats::jetstream::message::StreamMessage;
use bytes::Bytes;
use std::{ops::Range, sync::Arc, thread};

pub(super) enum Read {
    Checkpoint(Manifest),
    Records(Range<u64>),
}

/// What a round leaves behind.
pub(super) struct Write {
    pub lines: Vec<Line>,
    /// A checkpoint's id, and the name and bytes of a part.
    pub parts: Vec<(String, String, Bytes)>,
}

pub(super) enum News {
    Order(Order),
    Checkpoint(Manifest, Vec<Arc<CompiledQuery>>, State),
    Records(Vec<StreamMessage>),
    Written,
}

/// Reads are answered in order, and so are writes. The pacer bounds how many there are.
pub(super) struct Errands {
    pub reads: flume::Sender<Read>,
    pub writes: flume::Sender<Write>,
    /// To the pacer, on the first worker: a round is through, with the checkpoint that it completes.
    pub finished: flume::Sender<Option<Manifest>>,
    pub news: flume::Receiver<anyhow::Result<News>>,
}

impl Errands {
    /// News wakes the calling thread, which is one of `hosts` workers.
    pub fn start(process: &Arc<Process>, place @ [index, _hosts]: [usize; 2], rules: RecordRules) -> Errands {
        let ((reads, to_read), (writes, to_write)) = (flume::unbounded(), flume::unbounded());
        let ((finished, completions), (sender, news), worker) =
            (flume::unbounded(), flume::unbounded(), thread::current());
        let tell = move |news: anyhow::Result<News>| {
            let _ = sender.send(news);
            worker.unpark();
        };
        let shared = process.clone();
        process.runtime.spawn(async move {
            let streams = &shared.streams;
            let read = async {
                while let Ok(read) = to_read.recv_async().await {
                    tell(match read {
                        Read::Records(sequences) => streams.fetch(sequences).await.map(News::Records),
                        Read::Checkpoint(manifest) => {
                            let loaded = streams.load(&manifest, place, &rules).await;
                            loaded.map(|(queries, state)| News::Checkpoint(manifest, queries, state))
                        }
                    });
                }
            };
            let write = async {
                let mut publisher = Publisher::default();
                while let Ok(Write { lines, parts }) = to_write.recv_async().await {
                    publisher.publish(streams, lines).await;
                    for (id, part, bytes) in parts {
                        streams.store_part(&id, &part, bytes).await;
                    }
                    tell(Ok(News::Written));
                }
            };
            let pace = async {
                if index == 0
                    && let Err(error) = pacer::run(&shared, |order| tell(Ok(News::Order(order))), completions).await
                {
                    tell(Err(error));
                }
            };
            tokio::join!(read, write, pace);
        });
        Errands { reads, writes, finished, news }
    }
}
