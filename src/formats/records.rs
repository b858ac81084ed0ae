//! Records written out again, in forms that are read back exactly.

use crate::geometry::Space;
use crate::model::{Block, Control, ExactTime, Id, Query, Time, Value};
use serde::{Serialize, Serializer, ser::SerializeMap};

/// A row of a block.
pub(crate) struct Written<'a> {
    pub block: &'a Block,
    pub row: usize,
    pub space: Space,
}

#[derive(Serialize)]
struct Order<'a> {
    op: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    id: Option<&'a Id>,
    #[serde(skip_serializing_if = "Option::is_none")]
    t: Option<ExactTime>,
    #[serde(flatten)]
    query: Option<&'a Query>,
}

struct Changes<'a>(&'a [(Id, Option<Value>)]);

impl Written<'_> {
    pub fn ndjson(&self, out: &mut Vec<u8>) {
        serde_json::to_writer(&mut *out, self).expect("a Vec takes any bytes");
        out.push(b'\n');
    }

    /// A plain position takes the short form.
    pub fn msgpack(&self, out: &mut Vec<u8>) {
        let (row, t) = (&self.block.rows()[self.row], self.block.times()[self.row]);
        let is_plain = row.at.is_somewhere() && t != Time::NONE && self.block.attrs(self.row).is_empty();
        let written = match is_plain {
            true => rmp_serde::encode::write(out, &(&row.id, ExactTime(t), row.at.x, row.at.y)),
            false => rmp_serde::encode::write_named(out, self),
        };
        written.expect("a Vec takes any bytes");
    }
}

impl Serialize for Written<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let (row, t) = (&self.block.rows()[self.row], self.block.times()[self.row].known().map(ExactTime));
        if !row.at.is_somewhere() {
            let (op, id, query) = match self.block.control(self.row) {
                Some(Control::Query(query)) => ("query", Some(&query.id), Some(&query.definition)),
                Some(Control::Cancel(id)) => ("cancel", Some(id), None),
                Some(Control::Tick) => ("tick", None, None),
                None => ("remove", Some(&row.id), None),
            };
            return Order { op, id, t, query }.serialize(serializer);
        }
        let (attrs, [x, y]) = (Some(self.block.attrs(self.row)).filter(|attrs| !attrs.is_empty()), self.space.axes());
        let mut map = serializer.serialize_map(Some(3 + t.iter().len() + attrs.iter().len()))?;
        map.serialize_entry("id", &row.id)?;
        t.iter().try_for_each(|t| map.serialize_entry("t", t))?;
        map.serialize_entry(x, &row.at.x)?;
        map.serialize_entry(y, &row.at.y)?;
        attrs.into_iter().try_for_each(|attrs| map.serialize_entry("attrs", &Changes(attrs)))?;
        map.end()
    }
}

impl Serialize for Changes<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().map(|(name, value)| (name, value)))
    }
}
