//! Events as one GeoJSON feature collection, each as the properties of a point.

use super::event::{ALL_FITS, EventView};
use std::io::Write;

pub(super) const HEADER: &[u8] = br#"{"type":"FeatureCollection","features":["#;
pub(super) const FOOTER: &[u8] = b"\n]}\n";

pub(super) fn write_event(event: &EventView, out: &mut Vec<u8>) {
    let at = event.row.at;
    let geometry = at.is_somewhere().then(|| serde_json::json!({"type": "Point", "coordinates": [at.x, at.y]}));
    let separator = if event.seq > 1 { "," } else { "" };
    write!(out, "{separator}\n{{\"type\":\"Feature\",\"geometry\":{},\"properties\":", geometry.unwrap_or_default())
        .expect(ALL_FITS);
    serde_json::to_writer(&mut *out, event).expect(ALL_FITS);
    out.push(b'}');
}
