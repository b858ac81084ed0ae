//! Records written out again, in forms that are read back exactly.

use super::event::ALL_FITS;
use crate::geometry::Space;
use crate::model::{Block, Control, ExactTime, Id, Query, Time, Value};
use serde::{Serialize, Serializer, ser::SerializeMap};

/// One row of a block, as the record that it came from.
pub(crate) struct BlockRecord<'a> {
    pub block: &'a Block,
    pub row: usize,
    pub space: Space,
}

/// Any record that has an `op`.
#[derive(Serialize)]
struct OpRecord<'a> {
    op: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    id: Option<&'a Id>,
    #[serde(skip_serializing_if = "Option::is_none")]
    t: Option<ExactTime>,
    #[serde(skip_serializing_if = "Option::is_none")]
    attrs: Option<AttrMap<'a>>,
    #[serde(flatten)]
    query: Option<&'a Query>,
}

struct AttrMap<'a>(&'a [(Id, Option<Value>)]);

impl BlockRecord<'_> {
    pub fn write_ndjson(&self, out: &mut Vec<u8>) {
        serde_json::to_writer(&mut *out, self).expect(ALL_FITS);
        out.push(b'\n');
    }

    /// A report that has a time and no attributes is written as the array `[id, t, x, y]`.
    pub fn write_msgpack(&self, out: &mut Vec<u8>) {
        let (row, t) = (&self.block.rows()[self.row], self.block.times()[self.row]);
        let is_plain = row.at.is_somewhere() && t != Time::NONE && self.block.attrs(self.row).is_empty();
        let result = if is_plain {
            rmp_serde::encode::write(out, &(&row.id, ExactTime(t), row.at.x, row.at.y))
        } else {
            rmp_serde::encode::write_named(out, self)
        };
        result.expect(ALL_FITS);
    }
}

impl Serialize for BlockRecord<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let (row, t) = (&self.block.rows()[self.row], self.block.times()[self.row].known().map(ExactTime));
        if !row.at.is_somewhere() {
            let (op, id, query) = match self.block.control(self.row) {
                Some(Control::Query(query)) => ("query", Some(&query.id), Some(query.definition())),
                Some(Control::Cancel(id)) => ("cancel", Some(id), None),
                Some(Control::Tick) => ("tick", None, None),
                None if row.is_set() => ("set", Some(&row.id), None),
                None => ("remove", Some(&row.id), None),
            };
            let attrs = row.is_set().then(|| AttrMap(self.block.attrs(self.row)));
            return OpRecord { op, id, t, attrs, query: query.as_deref() }.serialize(serializer);
        }
        let attrs = self.block.attrs(self.row);
        let [x, y] = self.space.axes();
        let mut map = serializer.serialize_map(Some(3 + usize::from(t.is_some()) + usize::from(!attrs.is_empty())))?;
        map.serialize_entry("id", &row.id)?;
        if let Some(t) = &t {
            map.serialize_entry("t", t)?;
        }
        map.serialize_entry(x, &row.at.x)?;
        map.serialize_entry(y, &row.at.y)?;
        if !attrs.is_empty() {
            map.serialize_entry("attrs", &AttrMap(attrs))?;
        }
        map.end()
    }
}

impl Serialize for AttrMap<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().map(|(name, value)| (name, value)))
    }
}
