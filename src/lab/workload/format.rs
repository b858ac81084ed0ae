//! Writes a workload's records in the input formats.

use super::{OWNER, WorkloadOptions};
use crate::formats::Written;
use crate::geometry::Space;
use crate::model::{Block, Id, Row, Time, Value};
use serde::Serialize;
use std::io::{self, Write};

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub(crate) enum Encoding {
    /// Positions only
    Csv,
    Ndjson,
    Msgpack,
}

impl Encoding {
    pub fn header(self, options: &WorkloadOptions, out: &mut Vec<u8>) {
        if self == Encoding::Csv {
            let columns: Vec<&str> = [["id", "t"], options.space.axes()].concat();
            out.extend([columns, options.owners.map(|_| OWNER).into_iter().collect()].concat().join(",").bytes());
            out.push(b'\n');
        }
    }

    /// Appends a block that a [`Workload`](super::Workload) filled. CSV leaves out all but positions.
    pub fn encode(self, block: &Block, space: Space, out: &mut Vec<u8>) -> io::Result<()> {
        for (row, &t) in block.times().iter().enumerate() {
            match self {
                Encoding::Csv if block.control(row).is_some() => {}
                Encoding::Csv => write_row(&block.rows()[row], t, block.attrs(row), out)?,
                Encoding::Ndjson => Written { block, row, space }.ndjson(out),
                Encoding::Msgpack => Written { block, row, space }.msgpack(out),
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
    attrs.iter().try_for_each(|(_, value)| cell(value, out))?;
    out.write_all(b"\n")
}
