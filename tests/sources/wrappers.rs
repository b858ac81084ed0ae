//! Records that lie in a list within a larger JSON document.

use super::{Fix, NOON, each, list, plain, reads, refuses, run, timeless, visit, walk};
use serde_json::json;

#[test]
fn a_list_under_any_key_at_any_depth() {
    let document = json!({"errors": [], "links": [{"rel": "self"}], "reply": {"fleet": {"rigs": list(plain)}}});
    reads(format!("{document:#}"), "", "a");
    reads(document.to_string(), "", "a");
    reads(rmp_serde::to_vec(&document).unwrap(), "", "a");
    reads(each(|fix| json!({"centre": {"lon": 1, "lat": 1}, "rigs": [plain(fix)]})), "", "a");
    let points = list(|Fix { t, lon, lat }| json!({"t": t, "lon": lon, "lat": lat}));
    reads(json!({"units": [{"imei": "86", "trail": points}]}).to_string(), "", "86");
}

#[test]
fn a_record_with_a_list_of_places_stays_a_record() {
    let bus = |Fix { t, lon, lat }| json!({"id": "a", "t": t, "lon": lon, "lat": lat, "stops": [{"id": "s", "lon": 4.3, "lat": 51.8}]});
    reads(each(bus), "", "a").says(&["stops", "--records"]);
}

#[test]
fn several_lists_are_named_and_one_can_be_chosen() {
    let document = json!({"data": {"depots": [{"id": "d", "lon": 4.3, "lat": 51.8}], "vans": list(plain)}}).to_string();
    refuses(&document, "", &["data.depots", "data.vans", "--records"]);
    refuses(&document, "--records vans", &["--records", "data.vans"]);
    reads(&document, "--records data.vans", "a");
    reads(&document, "--records .data.vans[]", "a");
}

#[test]
fn a_wrappers_time_is_inherited_by_records_that_have_none() {
    reads(each(|fix| json!({"rigs": [timeless(fix)], "timestamp": fix.t})), "", "a");
    reads(
        each(|fix| json!({"rigs": [timeless(fix)], "meta": {"generated_at": fix.iso(), "query_time": 0.02}})),
        "",
        "a",
    );
    reads(each(|fix| json!({"rigs": [timeless(fix)], "stamp": fix.t})), "--columns t=stamp", "a");
    reads(each(|fix| json!({"rigs": [timeless(fix)], "stand": fix.iso(), "expires_at": NOON + 99})), "", "a");
    reads(each(|fix| json!({"rigs": [plain(fix)], "t": 5})), "", "a");
    reads(list(|fix| json!({"t": fix.t, "zones": [{"rigs": [timeless(fix)]}]})).to_string(), "", "a");
    refuses(
        each(|fix| json!({"rigs": [timeless(fix)], "start_time": NOON, "end_time": NOON + 9})),
        "",
        &["--columns t="],
    );
}

#[test]
fn a_bad_record_in_a_wrapper_has_its_own_line_and_costs_no_other() {
    let items = each(|fix| format!("{},", plain(fix)));
    let outcome = run(format!("{{\"rigs\":[\n{items}{{\"id\":\"b\",\"lon\":oops}}\n]}}"), "");
    assert_eq!(outcome.says(&["trip.1.txt:5", "invalid JSON"]).story(), visit("dock", "a"));
    assert_eq!(
        run(format!("{{\"rigs\":[\n{items}{{\"id\""), "").exits(1).says(&["cut short"]).story(),
        visit("dock", "a")
    );
}

#[test]
fn a_wrapper_too_long_to_hold_is_read_in_pieces() {
    let padded = json!({"id": "far", "lon": 1, "lat": 1, "photo": "x".repeat(500_000)});
    let items = format!("{padded},\n").repeat(40) + &timeless(walk()[1]).to_string();
    let outcome = run(format!("{{\"time\":{NOON},\"old\":[1],\n\"all\":{{\"rigs\":[\n{items},\n7]}}}}"), "");
    assert_eq!(outcome.says(&["trip.1.txt:44"]).says(&["41 positions"]).story(), [format!("{NOON} enter dock a")]);
    refuses(format!("{{\"rigs\":[{items}],\"time\":{NOON}}}"), "", &["\"time\" comes too long after"]);
    refuses(format!("{{\"rigs\":[{items}],\"depots\":[{padded}]}}"), "", &["rigs", "depots", "--records"]);
}
