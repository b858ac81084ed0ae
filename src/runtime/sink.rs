//! Writes the events of a run.

use crate::dssp::Output;
use crate::formats::{Encoder, EventFile};
use crate::model::EventBatch;
use crate::process::say;
use std::io::{self, Write};
use std::ops::Range;

/// Bytes are written once there are this many, and events encoded this many at a time.
const BUFFER_BYTES: usize = 128 << 10;
const SLICE_ROWS: usize = 1024;

/// Encodes the events of each output, and writes them in order.
pub(crate) struct Sink<W> {
    file: EventFile,
    writer: W,
    buffer: Vec<u8>,
    /// Nothing is written until there are this many bytes, or the last.
    held_bytes: usize,
    events: u64,
    has_header: bool,
    has_dropped_extras: bool,
}

fn has_extras(batch: &EventBatch, rows: Range<usize>) -> bool {
    batch.rows()[rows].iter().any(|row| batch.extras(row).is_some())
}

impl<W: Write> Sink<W> {
    pub fn new(encoder: Encoder, writer: W) -> Sink<W> {
        Sink {
            file: EventFile::new(encoder),
            writer,
            buffer: Vec::new(),
            held_bytes: 0,
            events: 0,
            has_header: false,
            has_dropped_extras: false,
        }
    }

    /// Holds the first `bytes` back, so that they can be discarded by dropping it.
    pub fn holding(self, bytes: usize) -> Sink<W> {
        Sink { held_bytes: bytes, ..self }
    }

    pub fn is_holding(&self) -> bool {
        self.held_bytes > 0
    }

    /// The header waits for the first step that has events, since those may need more columns. Only that step counts,
    /// as how many more an output holds depends on timing.
    fn write_header_before(&mut self, output: &Output) -> io::Result<()> {
        let Some((first, ..)) = output.sections().next() else { return Ok(()) };
        let mut of_first_step = output.sections().take_while(|(rank, ..)| rank.step == first.step);
        self.file.encoder.has_extra_columns |= of_first_step.any(|(_, batch, rows)| has_extras(batch, rows));
        self.has_header = true;
        self.file.header(&mut self.buffer)
    }

    /// Flushes before it returns, since the next epoch may be long in coming.
    pub fn write(&mut self, output: &Output) -> io::Result<()> {
        let before = self.events;
        if !self.has_header {
            self.write_header_before(output)?;
        }
        for (batch, rows) in output.runs() {
            if self.file.encoder.drops_extras() && !self.has_dropped_extras && has_extras(batch, rows.clone()) {
                self.has_dropped_extras = true;
                say(
                    "warning: a query has \"meta\" or \"attrs\", which the table has no columns for; give --meta-columns",
                );
            }
            for start in rows.clone().step_by(SLICE_ROWS) {
                let slice = start..rows.end.min(start + SLICE_ROWS);
                self.file.encode(batch, slice.clone(), self.events, &mut self.buffer)?;
                self.events += slice.len() as u64;
                if self.buffer.len() >= BUFFER_BYTES {
                    self.flush()?;
                }
            }
        }
        crate::telemetry::EVENTS.add(self.events - before);
        self.flush()
    }

    fn flush(&mut self) -> io::Result<()> {
        if self.buffer.len() < self.held_bytes {
            return Ok(());
        }
        self.held_bytes = 0;
        self.writer.write_all(&self.buffer)?;
        self.buffer.clear();
        self.writer.flush()
    }

    /// Gives the number of events.
    pub fn finish(mut self) -> io::Result<u64> {
        if !self.has_header {
            self.file.header(&mut self.buffer)?;
        }
        self.file.footer(&mut self.buffer)?;
        self.held_bytes = 0;
        self.flush().map(|()| self.events)
    }
}
