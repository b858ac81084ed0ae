//! A filter in words is saved as what it means, and is shown so that it reads back the same.

use super::{becomes, edit_yard, put, stored, yard_with};
use crate::common::server::eventually;
use serde_json::json;

#[test]
#[ignore = "needs chromium"]
fn every_condition_that_is_typed_counts_or_is_refused() {
    let (server, mut browser, _) = edit_yard();
    let meant = [
        ("route=801, route=803", json!({"route": {"in": [801, 803]}}), "route=801, route=803"),
        ("speed>9, speed>5", json!({"speed": {"gt": 9}}), "speed>9"),
        ("a<=5,a<=9,a>1,a>2", json!({"a": {"lte": 5, "gt": 2}}), "a<=5, a>2"),
        ("a = 007, a=NaN, b!=true", json!({"a": {"in": ["007", "NaN"]}, "b": {"ne": true}}), "a=007, a=NaN, b!=true"),
        ("a>9007199254740993", json!({"a": {"gt": "9007199254740993"}}), "a>9007199254740993"),
        (r#"{"a":1234567890123456789}"#, json!({"a": "1234567890123456789"}), "a=1234567890123456789"),
    ];
    for (typed, filter, shown) in meant {
        browser.fill("#zone-where", typed);
        browser.click("#zone-save");
        // The server has its own way to write numbers.
        put(&server, "meant", json!({"rect": [900, 900, 901, 901], "where": filter}));
        becomes(&server, "yard", "/where", stored(&server, "meant").unwrap()["where"].clone());
        eventually(shown, || browser.value("#zone-where") == shown && browser.text("#zone-note").unwrap().is_empty());
    }

    let before = stored(&server, "yard");
    let refused = [
        ("kind!=bus, kind!=van", "only one value of kind"),
        ("speed>fast", "needs a number"),
        ("kind=bus speed>50", "\"kind=bus speed>50\" is not a condition"),
        ("route=801,803", "\"803\" is not a condition"),
    ];
    for (typed, fault) in refused {
        browser.fill("#zone-where", typed);
        browser.click("#zone-save");
        browser.sees("#toast.fault", fault);
    }
    assert_eq!(stored(&server, "yard"), before);
}

#[test]
#[ignore = "needs chromium"]
fn a_filter_that_words_would_change_is_shown_as_json() {
    let (server, mut browser, _) = edit_yard();
    for filter in [json!({"a": "801"}), json!({"a": "x, b=y"}), json!({"a": " x"}), json!({"a": {"in": []}})] {
        put(&server, "yard", yard_with(json!({"where": filter})));
        let json = filter.to_string();
        eventually(&json, || browser.value("#zone-where") == json);
    }
}
