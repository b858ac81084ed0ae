//! Writes the events of a run.

use crate::dssp::Output;
use crate::formats::Encoder;
use std::io::{self, Write};

/// Bytes are written once there are this many, and events encoded this many at a time.
const BUFFER_BYTES: usize = 128 << 10;
const SLICE_ROWS: usize = 1024;

/// Encodes the events of each output, and writes them in order.
pub(crate) struct Sink<W> {
    encoder: Encoder,
    writer: W,
    buffer: Vec<u8>,
    events: u64,
}

impl<W: Write> Sink<W> {
    pub fn new(encoder: Encoder, writer: W) -> Sink<W> {
        let mut buffer = Vec::new();
        encoder.header(&mut buffer);
        Sink { encoder, writer, buffer, events: 0 }
    }

    /// Flushes before it returns, since the next epoch may be long in coming.
    pub fn write(&mut self, output: &Output) -> io::Result<()> {
        let before = self.events;
        for (batch, rows) in output.runs() {
            for start in rows.clone().step_by(SLICE_ROWS) {
                let slice = start..rows.end.min(start + SLICE_ROWS);
                self.encoder.encode(batch, slice.clone(), self.events, &mut self.buffer);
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
        self.writer.write_all(&self.buffer)?;
        self.buffer.clear();
        self.writer.flush()
    }

    /// Gives the number of events.
    pub fn finish(mut self) -> io::Result<u64> {
        self.encoder.footer(&mut self.buffer);
        self.flush().map(|()| self.events)
    }
}
