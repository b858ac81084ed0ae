//! GTFS-realtime.

use super::{first_events, run, survives_damage};
use prost::encoding::{bytes, float, uint64};
use serde_json::json;

fn field(number: u32, content: impl AsRef<[u8]>) -> Vec<u8> {
    let mut out = Vec::new();
    bytes::encode(number, &content.as_ref().to_vec(), &mut out);
    out
}

fn header(t: u64) -> Vec<u8> {
    let mut header = field(1, "2.0");
    uint64::encode(3, &t, &mut header);
    field(1, header)
}

fn vehicle(entity: &str, id: &str, t: Option<u64>) -> Vec<u8> {
    described(entity, field(1, id), t)
}

fn described(entity: &str, descriptor: Vec<u8>, t: Option<u64>) -> Vec<u8> {
    let mut position = Vec::new();
    for (number, value) in [(1, 47.375), (2, 8.625), (5, 0.1)] {
        float::encode(number, &value, &mut position);
    }
    let trip = [field(1, "t-1"), field(5, "007")].concat();
    let mut vehicle = [field(1, trip), field(2, position), field(8, descriptor)].concat();
    if let Some(t) = t {
        uint64::encode(5, &t, &mut vehicle);
    }
    field(2, [field(1, entity), field(4, vehicle)].concat())
}

#[test]
fn vehicles_have_their_ids_times_routes_and_trips() {
    let trip_update = field(2, [field(1, "u"), field(3, field(1, field(1, "t-1")))].concat());
    let feeds =
        [header(100), vehicle("e1", "bus", Some(90)), trip_update, header(200), vehicle("e2", "", None)].concat();
    let events = first_events(&feeds, &["route", "trip_id", "speed"]);
    let attrs = json!({"route": "007", "trip_id": "t-1", "speed": 0.1});
    let found: Vec<_> = events.iter().map(|e| json!([e["object"], e["t"], e["lon"], e["attrs"]])).collect();
    assert_eq!(found, [json!(["bus", 90, 8.625, attrs]), json!(["e2", 200, 8.625, attrs])]);

    let cut = run("feed.pb", &feeds[..feeds.len() - 3], "").exits(1).says(&["cut short", "after entity 2"]);
    assert_eq!(cut.story(), ["90 enter yard bus"]);
    survives_damage(&feeds, "run in");
}

#[test]
fn a_label_or_a_plate_names_a_vehicle_before_its_place_in_the_feed_does() {
    let label = |entity, label| described(entity, field(2, label), None);
    let (plate, both) = (described("3", field(3, "ZH 12"), None), [field(1, "v-9"), field(2, "Line 4")].concat());
    let feeds = [
        [header(100), label("1", "4711"), label("2", "4712"), plate, described("4", both, None)].concat(),
        [header(200), label("1", "4712"), label("5", "4711")].concat(),
    ];
    let mut objects: Vec<_> = first_events(feeds.concat(), &[]).iter().map(|it| it["object"].to_string()).collect();
    objects.sort();
    assert_eq!(objects, [r#""4711""#, r#""4712""#, r#""ZH 12""#, r#""v-9""#]);
}
