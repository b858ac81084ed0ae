//! Writes a workload's records in the input formats.

use super::objects::OWNER;
use super::options::WorkloadOptions;
use crate::formats::BlockRecord;
use crate::geometry::Space;
use crate::model::{Block, Id, Row, Time, Value};
use serde::Serialize;
use std::io::{self, Write};

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub(crate) enum RecordFormat {
    /// Positions only
    Csv,
    Ndjson,
    Msgpack,
}

impl RecordFormat {
    pub fn header(self, options: &WorkloadOptions, out: &mut Vec<u8>) {
        if self == RecordFormat::Csv {
            let mut columns = [["id", "t"], options.space.axes()].concat();
            if options.owners.is_some() {
                columns.push(OWNER);
            }
            out.extend(columns.join(",").bytes());
            out.push(b'\n');
        }
    }

    /// Appends a block that a [`Workload`](super::Workload) filled. CSV leaves out all but positions.
    pub fn encode(self, block: &Block, space: Space, out: &mut Vec<u8>) -> io::Result<()> {
        for (row, &t) in block.times().iter().enumerate() {
            match self {
                RecordFormat::Csv if block.control(row).is_some() => {}
                RecordFormat::Csv => write_row(&block.rows()[row], t, block.attrs(row), out)?,
                RecordFormat::Ndjson => BlockRecord { block, row, space }.write_ndjson(out),
                RecordFormat::Msgpack => BlockRecord { block, row, space }.write_msgpack(out),
            }
        }
        Ok(())
    }
}

/// A workload's ids and attributes are numbers, so no cell needs quotes.
fn write_row(row: &Row, t: Time, attrs: &[(Id, Option<Value>)], out: &mut Vec<u8>) -> io::Result<()> {
    fn cell(value: &impl Serialize, out: &mut Vec<u8>) -> serde_json::Result<()> {
        out.push(b',');
        serde_json::to_writer(out, value)
    }
    out.extend_from_slice(row.id.as_bytes());
    cell(&t, out)?;
    cell(&row.at.x, out)?;
    cell(&row.at.y, out)?;
    for (_, value) in attrs {
        cell(value, out)?;
    }
    out.write_all(b"\n")
}
