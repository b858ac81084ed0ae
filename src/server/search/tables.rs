//! The tables of whole tracks, made of the history by the same job as the commands use.

use super::past::{PastReader, outcome_of};
use super::service::{Running, SearchError, Searches};
use crate::formats::OutputFormat;
use crate::geometry::Rect;
use crate::history::{AttrsAtStart, Selection};
use crate::model::{Block, CompiledQuery, Id, Span, Time};
use crate::tables::{Error, Job, Kind, Progress, Request, Resources, Table};
use bytes::Bytes;
use hashbrown::HashSet;
use std::io::{self, BufWriter, Write};
use std::sync::Arc;
use tokio::sync::{mpsc, oneshot};

/// A job holds about this much, and puts the rest in a temporary file in the data folder.
const JOB_BYTES: usize = 64 << 20;
const CHUNK_BYTES: usize = 256 << 10;

pub(crate) struct TableRequest {
    pub table: Request,
    /// `None` for a table without zones.
    pub zones: Option<Vec<Arc<CompiledQuery>>>,
    /// Only the reports with `from` ≤ t < `until` count.
    pub span: [Time; 2],
    pub format: OutputFormat,
}

/// The bytes of a table. Dropping it ends the job.
pub(crate) struct TableStream {
    /// An error ends it, and means that the table is not whole.
    pub chunks: mpsc::Receiver<io::Result<Bytes>>,
    progress: Arc<Progress>,
}

impl Drop for TableStream {
    fn drop(&mut self) {
        self.progress.cancel();
    }
}

struct ChunkWriter(mpsc::Sender<io::Result<Bytes>>);

impl Write for ChunkWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let chunk = Bytes::copy_from_slice(&bytes[..bytes.len().min(CHUNK_BYTES)]);
        let length = chunk.len();
        self.0.blocking_send(Ok(chunk)).map(|()| length).map_err(|_| io::ErrorKind::BrokenPipe.into())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl From<Error> for SearchError {
    fn from(error: Error) -> SearchError {
        match error {
            Error::TemporaryFile { .. } | Error::Threads(_) | Error::Output(_) => {
                SearchError::Failed(error.to_string())
            }
            _ => SearchError::Invalid(error.to_string()),
        }
    }
}

impl TableRequest {
    /// Whether an object's rows depend on its own reports alone.
    fn is_by_object(&self) -> bool {
        !matches!(self.table.kind, Kind::Encounters { .. })
            && self.zones.iter().flatten().all(|zone| zone.fence().is_some() || zone.is_nearest())
    }

    /// A box in which each object that has a row must have reported.
    fn area(&self) -> Option<Rect> {
        let bounds = self.zones.iter().flatten().filter_map(|zone| Some(zone.fence()?.bounds()));
        (self.table.kind == Kind::Visits { interpolates: false })
            .then(|| bounds.fold(Rect::EMPTY, |all, next| all.union(&next)))
    }

    fn needs_attrs(&self) -> bool {
        let reads_some =
            |zone: &Arc<CompiledQuery>| zone.attribute_names().next().is_some() || zone.options().attrs.is_some();
        !self.table.input_columns().is_empty() || self.zones.iter().flatten().any(reads_some)
    }

    fn make(self, reader: &PastReader, progress: Arc<Progress>) -> Result<Table, SearchError> {
        let [from, until] = self.span;
        let mut selection = Selection { from, until, needs_attrs: self.needs_attrs(), ..Selection::ALL };
        let mut objects: HashSet<Id> = self.table.objects.iter().cloned().collect();
        let area = self.area().filter(|_| objects.is_empty());
        if self.is_by_object() && (area.is_some() || !objects.is_empty()) {
            if area.is_some() {
                reader.snapshot.add_objects(
                    &Selection { within: area, ..selection },
                    &mut objects,
                    reader.most_objects,
                )?;
            }
            selection.objects = Some(&objects);
        }
        let mut attrs = AttrsAtStart::default();
        if selection.needs_attrs {
            attrs = reader.objects_at(from.minus(Span::from_micros(1)), &selection)?.into_attrs_at_start();
        }

        let zones = self.zones.map(|zones| {
            let mut block = Block::default();
            zones.into_iter().for_each(|zone| block.push_query(zone, Time::NONE));
            vec![block]
        });
        let setup = &reader.core.cores.setup;
        // The other workers' cores stay free for the writes.
        let resources =
            Resources { threads: setup.workers / 2, memory: JOB_BYTES, folder: setup.data.clone().unwrap_or_default() };
        let mut job = Job::new(self.table, zones, resources, progress)?;
        reader
            .snapshot
            .scan(&selection, |block| Ok::<_, SearchError>(job.push(attrs.add_to(block).as_ref().unwrap_or(block))?))?;
        Ok(job.finish()?)
    }
}

impl Searches {
    /// Resolves once the table is made, and is only left to be written.
    pub async fn table(&self, request: TableRequest) -> Result<TableStream, SearchError> {
        let ((out, chunks), (is_made, made)) = (mpsc::channel(2), oneshot::channel());
        let stream = TableStream { chunks, progress: Arc::default() };
        let (running, progress) = (Running::begin(), stream.progress.clone());
        let read = move |reader: PastReader| {
            let format = request.format;
            let table = request.make(&reader, progress)?;
            drop(reader);
            let _ = is_made.send(());
            let mut writer = BufWriter::with_capacity(CHUNK_BYTES, ChunkWriter(out.clone()));
            if let Err(error) = table.write(format, &mut writer).map_err(io::Error::other).and_then(|()| writer.flush())
            {
                let _ = out.blocking_send(Err(error));
            }
            Ok(())
        };
        let outcome = async {
            let read = self.begin_past_read(&running, read).await?;
            if made.await.is_ok() { Ok(()) } else { outcome_of(read).await }
        }
        .await;
        running.end(outcome).map(|()| stream)
    }
}
