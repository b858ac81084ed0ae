//! Reads a feed entity by entity, so that it need not be whole, and a bad entity costs no other.

use super::messages::{FeedEntity, FeedHeader};
use crate::formats::decoding::{Fault, MAX_RECORD, ParsedReport, ParsedReports, ReportTime, SplitResult, Splitter};
use crate::formats::fields::parse_attribute;
use crate::model::{Id, Time, Value, VarintReader};
use prost::Message;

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

#[derive(Default)]
pub(crate) struct GtfsSplitter {
    /// The entities so far. Their numbers stand in messages where lines would.
    entities: u64,
    /// The time of the current feed, for the vehicles that have none.
    feed_time: Option<u64>,
}

impl GtfsSplitter {
    fn report_of(&self, entity: FeedEntity) -> Option<ParsedReport> {
        let vehicle = entity.vehicle.filter(|_| !entity.is_deleted)?;
        let position = vehicle.position?;
        let (trip, descriptor) = (vehicle.trip.unwrap_or_default(), vehicle.vehicle.unwrap_or_default());
        let seconds = vehicle.timestamp.filter(|seconds| *seconds > 0).or(self.feed_time);
        let t = seconds.map_or(Time::NONE, |seconds| Time::from_whole_epoch(seconds.try_into().unwrap_or(i64::MAX)));
        let text = |text: &str| (!text.is_empty()).then(|| Value::Text(Id::new(text)));
        // By way of its shortest spelling, 0.1 in single precision stays 0.1.
        let number = |number: Option<f32>| parse_attribute(&number.filter(|n| n.is_finite())?.to_string(), false);
        Some(ParsedReport {
            id: Id::new(if descriptor.id.is_empty() { &entity.id } else { &descriptor.id }),
            t: ReportTime::Known(t),
            at: [position.longitude?, position.latitude?].map(f64::from),
            fields: vec![
                ("route", text(&trip.route_id)),
                ("trip", text(&trip.trip_id)),
                ("label", text(&descriptor.label)),
                ("speed", number(position.speed)),
                ("bearing", number(position.bearing)),
            ],
        })
    }
}

impl Splitter for GtfsSplitter {
    fn next(&mut self, bytes: &mut Vec<u8>, is_all: bool) -> SplitResult {
        let field_names = ["vehicle.vehicle.id", "vehicle.timestamp"];
        let mut out = ParsedReports { field_names, ..ParsedReports::default() };
        let mut rest = &bytes[..];
        while let Some((key, content, after)) = first_field(rest) {
            if key == HEADER {
                let Ok(header) = FeedHeader::decode(content) else { break };
                self.feed_time = header.timestamp.filter(|seconds| *seconds > 0);
            } else if key == ENTITY {
                self.entities += 1;
                match FeedEntity::decode(content).map(|entity| self.report_of(entity)) {
                    Ok(Some(report)) => out.records.push((self.entities, Ok(report), Vec::new())),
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
