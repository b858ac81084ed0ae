//! Writes a workload's records in the input formats.

use super::{OWNER, WorkloadOptions};
use crate::geometry::Space;
use crate::model::{Block, Control, Id, Query, Row, Time, Value};
use serde::{Serialize, Serializer, ser::SerializeMap};
use std::io::{self, Write};

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub(crate) enum Encoding {
    /// Positions only
    Csv,
    Ndjson,
    Msgpack,
}

#[derive(Serialize)]
struct Order<'a> {
    op: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    id: Option<&'a Id>,
    t: Time,
    #[serde(flatten)]
    query: Option<&'a Query>,
}

struct Report<'a> {
    axes: [&'static str; 2],
    row: &'a Row,
    t: Time,
    attrs: Changes<'a>,
}

struct Changes<'a>(&'a [(Id, Option<Value>)]);

impl Serialize for Report<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let has_attrs = !self.attrs.0.is_empty();
        let mut map = serializer.serialize_map(Some(4 + usize::from(has_attrs)))?;
        map.serialize_entry("id", &self.row.id)?;
        map.serialize_entry("t", &self.t)?;
        map.serialize_entry(self.axes[0], &self.row.at.x)?;
        map.serialize_entry(self.axes[1], &self.row.at.y)?;
        if has_attrs {
            map.serialize_entry("attrs", &self.attrs)?;
        }
        map.end()
    }
}

impl Serialize for Changes<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().map(|(name, value)| (name, value)))
    }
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
        let mut controls = block.controls().iter().peekable();
        for (index, (row, &t)) in block.rows().iter().zip(block.times()).enumerate() {
            let attrs = block.attrs(index);
            match (controls.next_if(|(at, _)| *at as usize == index), self) {
                (Some(_), Encoding::Csv) => {}
                (Some((_, control)), _) => self.write(&order(control, t), out)?,
                (None, Encoding::Csv) => write_row(row, t, attrs, out)?,
                (None, Encoding::Msgpack) if attrs.is_empty() => self.write(&(&row.id, t, row.at.x, row.at.y), out)?,
                (None, _) => self.write(&Report { axes: space.axes(), row, t, attrs: Changes(attrs) }, out)?,
            }
        }
        Ok(())
    }

    fn write(self, record: &impl Serialize, out: &mut Vec<u8>) -> io::Result<()> {
        if self == Encoding::Msgpack {
            return rmp_serde::encode::write_named(out, record).map_err(io::Error::other);
        }
        serde_json::to_writer(&mut *out, record)?;
        out.write_all(b"\n")
    }
}

fn order(control: &Control, t: Time) -> Order<'_> {
    match control {
        Control::Query(query) => Order { op: "query", id: Some(&query.id), t, query: Some(&query.definition) },
        Control::Cancel(id) => Order { op: "cancel", id: Some(id), t, query: None },
        Control::Tick => Order { op: "tick", id: None, t, query: None },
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
