//! Decodes track points as reports.

use crate::formats::decoding::{DecodeResult, Decoder, Fault, Payload};
use crate::formats::fields::parse_coordinate;

/// A `trkpt` element, with its values still as text.
#[derive(Clone, Debug, Default)]
pub(super) struct TrackPoint {
    pub line: u64,
    pub track: String,
    pub lon: String,
    pub lat: String,
    pub time: String,
}

pub(super) struct TrackPoints(pub Vec<TrackPoint>);

impl Payload for TrackPoints {
    fn decode(&self, decoder: &mut Decoder) {
        for point in &self.0 {
            let result = decode_point(decoder, point);
            let record = format!("{},{},{}", point.time, point.lon, point.lat);
            decoder.reject_if_failed(result, point.line, record.as_bytes());
        }
    }
}

fn decode_point(decoder: &mut Decoder, point: &TrackPoint) -> DecodeResult {
    let t = decoder.times.read(&point.time).map_err(Fault::Time.with_cause())?;
    let lon = parse_coordinate("lon", &point.lon).map_err(Fault::Position.with_cause())?;
    let lat = parse_coordinate("lat", &point.lat).map_err(Fault::Position.with_cause())?;
    decoder.push_position(point.track.as_str().into(), t, [lon, lat], None)?;
    Ok(())
}
