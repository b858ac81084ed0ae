//! Reads a feed entity by entity, so that it need not be whole, and a bad entity costs no other.

use super::messages::{FeedEntity, FeedHeader};
use crate::formats::decoding::{Fault, Items, MAX_RECORD, SplitResult, Splitter};
use crate::formats::fields::TypedCell;
use crate::formats::rows::Table;
use crate::model::VarintReader;
use prost::Message;
use std::sync::Arc;

/// The keys of a feed's two fields: their numbers, and the wire type of a field with a length.
const HEADER: u64 = 1 << 3 | 2;
const ENTITY: u64 = 2 << 3 | 2;

/// Whether the bytes begin with a header whose first field is a version, such as `2.0`. `None` until that shows.
pub(crate) fn is_feed(bytes: &[u8], is_all: bool) -> Option<bool> {
    match bytes {
        [0x0a, _, 0x0a, 1..=8, b'0'..=b'9', ..] => Some(true),
        [0x0a] | [0x0a, _] | [0x0a, _, 0x0a] | [0x0a, _, 0x0a, 1..=8] if !is_all => None,
        _ => Some(false),
    }
}

/// The first field's key and content, and what follows it. `None` if it is not all there, or is no field.
fn first_field(bytes: &[u8]) -> Option<(u64, &[u8], &[u8])> {
    let mut reader = VarintReader(bytes);
    let key = reader.unsigned().filter(|key| key >> 3 > 0)?;
    let length = match key & 7 {
        0 => reader.unsigned().map(|_| 0)?,
        1 => 8,
        2 => reader.unsigned()?.try_into().ok()?,
        5 => 4,
        _ => return None,
    };
    let (content, rest) = reader.0.split_at_checked(length)?;
    Some((key, content, rest))
}

pub(crate) struct GtfsSplitter {
    table: Arc<Table>,
    /// The entities so far. Their numbers stand in messages where lines would.
    entities: u64,
    /// The time of the current feed, for the vehicles that have none.
    feed_time: Option<u64>,
}

impl GtfsSplitter {
    pub fn new() -> GtfsSplitter {
        let names = ["vehicle.vehicle.id", "vehicle.timestamp", "longitude", "latitude"];
        let table = Arc::new(Table::fixed(&names, &["route", "trip", "label", "speed", "bearing"]));
        GtfsSplitter { table, entities: 0, feed_time: None }
    }

    fn row_of(&self, entity: FeedEntity) -> Option<Vec<TypedCell<'static>>> {
        let vehicle = entity.vehicle.filter(|_| !entity.is_deleted)?;
        let position = vehicle.position?;
        let (trip, descriptor) = (vehicle.trip.unwrap_or_default(), vehicle.vehicle.unwrap_or_default());
        let seconds = vehicle.timestamp.filter(|seconds| *seconds > 0).or(self.feed_time);
        let text = |text: &String| if text.is_empty() { TypedCell::Null } else { TypedCell::Text(text.clone().into()) };
        let number =
            |number: Option<f32>| number.filter(|it| it.is_finite()).map_or(TypedCell::Null, TypedCell::Single);
        // An entity's id need only be unique within one feed, and often numbers its entities.
        let ids = [&descriptor.id, &descriptor.label, &descriptor.license_plate];
        Some(vec![
            text(ids.into_iter().find(|id| !id.is_empty()).unwrap_or(&entity.id)),
            seconds.map_or(TypedCell::Null, |seconds| TypedCell::Integer(seconds.try_into().unwrap_or(i64::MAX))),
            TypedCell::Single(position.longitude?),
            TypedCell::Single(position.latitude?),
            text(&trip.route_id),
            text(&trip.trip_id),
            text(&descriptor.label),
            number(position.speed),
            number(position.bearing),
        ])
    }
}

impl Splitter for GtfsSplitter {
    fn next(&mut self, bytes: &mut Vec<u8>, is_all: bool) -> SplitResult {
        let mut out = Items::default();
        let mut rest = &bytes[..];
        while let Some((key, content, after)) = first_field(rest) {
            if key == HEADER {
                let Ok(header) = FeedHeader::decode(content) else { break };
                self.feed_time = header.timestamp.filter(|seconds| *seconds > 0);
            } else if key == ENTITY {
                self.entities += 1;
                match FeedEntity::decode(content).map(|entity| self.row_of(entity)) {
                    Ok(Some(cells)) => out.push(self.entities, &self.table, cells),
                    Ok(None) => out.no_position += 1,
                    Err(error) => {
                        let fault = (Fault::Syntax, format!("the entity is damaged: {error}"));
                        out.records.push((self.entities, Err(fault), content.to_vec()));
                    }
                }
            }
            rest = after;
        }
        bytes.drain(..bytes.len() - rest.len());
        let payload = out.into_payload();
        // A shell or an editor may have added a line end.
        if payload.is_none() && (is_all && !bytes.trim_ascii().is_empty() || bytes.len() > MAX_RECORD) {
            return Err(format!("the GTFS-realtime feed is cut short or damaged after entity {}", self.entities));
        }
        Ok(payload)
    }
}
