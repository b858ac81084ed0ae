//! Decodes track points as reports.

use crate::formats::decoding::{DecodeResult, Decoder, Fault, Payload};
use crate::formats::fields::parse_coordinate;

/// A `trkpt` element, with its values still as text.
#[derive(Clone, Debug, Default)]
pub(super) struct TrackPoint {
    pub line: u64,
    pub track: String,
    /// Whether other tracks came before its own.
    pub is_of_later_track: bool,
    pub lon: String,
    pub lat: String,
    pub time: String,
}

pub(super) struct TrackPoints(pub Vec<TrackPoint>);

impl Payload for TrackPoints {
    fn sample(&self, decoder: &mut Decoder) {
        if let Some(sample) = &mut decoder.sample {
            sample.close();
        }
    }

    fn decode(&self, decoder: &mut Decoder) {
        let fields = [("id", "trk.name"), ("t", "time"), ("lon", "lon"), ("lat", "lat")];
        let with_field = fields.into_iter().filter(|(role, _)| *role != "id" || decoder.given_id().is_none());
        decoder.decoded.fields = Some(with_field.map(|(role, name)| (role, name.into())).collect());
        if decoder.given_id().is_none() && self.0.iter().any(|point| point.is_of_later_track) {
            decoder.note("each track is an object of its own; if they are legs of one device, name it with --id");
        }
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
    let id = decoder.given_id().unwrap_or_else(|| point.track.as_str().into());
    decoder.push_position(id, t, [lon, lat], None)?;
    Ok(())
}
