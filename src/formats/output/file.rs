//! The events of a whole run, from the header to the footer.

use super::encoder::Encoder;
use crate::model::EventBatch;
use std::{io, ops::Range};

/// Adds to an [`Encoder`] the formats that keep state from one event to the next.
pub(crate) struct EventFile {
    pub encoder: Encoder,
    #[cfg(feature = "columnar")]
    columnar: Option<super::columnar::ColumnarWriter>,
}

impl EventFile {
    pub fn new(encoder: Encoder) -> EventFile {
        EventFile {
            encoder,
            #[cfg(feature = "columnar")]
            columnar: None,
        }
    }

    pub fn header(&mut self, out: &mut Vec<u8>) -> io::Result<()> {
        #[cfg(feature = "columnar")]
        if self.encoder.format.is_columnar() {
            let Encoder { format, style, has_extra_columns } = &self.encoder;
            self.columnar = Some(super::typed_events::begin(*format, style.space, *has_extra_columns)?);
        }
        self.encoder.header(out);
        Ok(())
    }

    /// As [`Encoder::encode`].
    pub fn encode(&mut self, batch: &EventBatch, rows: Range<usize>, before: u64, out: &mut Vec<u8>) -> io::Result<()> {
        #[cfg(feature = "columnar")]
        if let Some(writer) = &mut self.columnar {
            for event in self.encoder.events(batch, rows, before) {
                super::typed_events::write_event(&event, self.encoder.has_extra_columns, writer, out)?;
            }
            return Ok(());
        }
        self.encoder.encode(batch, rows, before, out);
        Ok(())
    }

    pub fn footer(&mut self, out: &mut Vec<u8>) -> io::Result<()> {
        #[cfg(feature = "columnar")]
        if let Some(writer) = self.columnar.take() {
            writer.finish(out)?;
        }
        self.encoder.footer(out);
        Ok(())
    }
}
