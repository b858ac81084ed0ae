//! Chooses how events are written.

use super::event::{ALL_FITS, EventStyle, EventView, StreamTag};
use super::{csv, geojson, ndjson};
use crate::geometry::Space;
use crate::model::EventBatch;
use std::ops::Range;

#[derive(Clone, Copy, Debug, Default, PartialEq, clap::ValueEnum)]
pub(crate) enum OutputFormat {
    #[default]
    Ndjson,
    Csv,
    Geojson,
    Msgpack,
    #[cfg_attr(not(feature = "columnar"), value(skip))]
    Parquet,
    /// An Arrow IPC file, also known as Feather
    #[cfg_attr(not(feature = "columnar"), value(skip))]
    Arrow,
}

impl OutputFormat {
    pub fn is_columnar(self) -> bool {
        matches!(self, OutputFormat::Parquet | OutputFormat::Arrow)
    }
}

#[derive(Clone, Debug, Default, clap::Args)]
pub(crate) struct OutputOptions {
    /// The format of the output [default: ndjson for events, and csv for tables]
    #[arg(long, value_name = "FORMAT")]
    pub output: Option<OutputFormat>,
    /// Write the times of events as RFC 3339 dates in UTC, not as seconds
    #[arg(long)]
    rfc3339: bool,
    /// Give CSV, Parquet or Arrow the columns meta and attrs, even if only queries that come later in the input use them
    #[arg(long)]
    meta_columns: bool,
}

/// Turns events into bytes.
#[derive(Clone, Debug)]
pub(crate) struct Encoder {
    pub(super) format: OutputFormat,
    pub(super) style: EventStyle,
    /// Whether a table has columns for `meta` and `attrs`. It must not change once the header is written.
    pub has_extra_columns: bool,
}

impl Encoder {
    pub fn new(options: &OutputOptions, space: Space) -> Encoder {
        let style = EventStyle { space, rfc3339: options.rfc3339, tag: StreamTag::None };
        Encoder { format: options.output.unwrap_or_default(), style, has_extra_columns: options.meta_columns }
    }

    /// Whether events would be written without their `meta` and `attrs`.
    pub fn drops_extras(&self) -> bool {
        (self.format == OutputFormat::Csv || self.format.is_columnar()) && !self.has_extra_columns
    }

    /// For a subscriber: each event has its `seq`, or says that it is part of a snapshot.
    pub fn for_stream(is_msgpack: bool, is_snapshot: bool, space: Space) -> Encoder {
        let format = if is_msgpack { OutputFormat::Msgpack } else { OutputFormat::Ndjson };
        let tag = if is_snapshot { StreamTag::Snapshot } else { StreamTag::Seq };
        Encoder { format, style: EventStyle { space, rfc3339: false, tag }, has_extra_columns: false }
    }

    /// Appends what comes before the first event.
    pub fn header(&self, out: &mut Vec<u8>) {
        match self.format {
            OutputFormat::Csv => csv::write_header(self.style.space, self.has_extra_columns, out),
            OutputFormat::Geojson => out.extend(geojson::HEADER),
            _ => {}
        }
    }

    /// Appends what comes after the last event.
    pub fn footer(&self, out: &mut Vec<u8>) {
        if self.format == OutputFormat::Geojson {
            out.extend(geojson::FOOTER);
        }
    }

    pub(super) fn events<'a>(
        &'a self,
        batch: &'a EventBatch,
        rows: Range<usize>,
        before: u64,
    ) -> impl Iterator<Item = EventView<'a>> {
        let style = &self.style;
        batch.rows()[rows].iter().zip(before + 1..).map(move |(row, seq)| EventView { style, batch, row, seq })
    }

    /// Appends some rows of a batch. `before` is the number of events that were written before them.
    pub fn encode(&self, batch: &EventBatch, rows: Range<usize>, before: u64, out: &mut Vec<u8>) {
        let events = self.events(batch, rows, before);
        match self.format {
            OutputFormat::Parquet | OutputFormat::Arrow => unreachable!("an EventFile writes these"),
            OutputFormat::Ndjson if !self.style.rfc3339 => ndjson::write_events(events, out),
            OutputFormat::Ndjson => {
                for event in events {
                    serde_json::to_writer(&mut *out, &event).expect(ALL_FITS);
                    out.push(b'\n');
                }
            }
            OutputFormat::Msgpack => {
                for event in events {
                    rmp_serde::encode::write_named(out, &event).expect(ALL_FITS);
                }
            }
            OutputFormat::Csv => {
                for event in events {
                    csv::write_event(&event, self.has_extra_columns, out);
                }
            }
            OutputFormat::Geojson => {
                for event in events {
                    geojson::write_event(&event, out);
                }
            }
        }
    }
}
