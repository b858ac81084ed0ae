//! A filter or a schedule in words is saved as what it means, and is shown so that it reads back the same.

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
        ("b!=true, a = 007, a=NaN", json!({"a": {"in": ["007", "NaN"]}, "b": {"ne": true}}), "a=007, a=NaN, b!=true"),
        ("a>9007199254740993", json!({"a": {"gt": "9007199254740993"}}), "a>9007199254740993"),
        ("z=1, @age > 600s", json!({"z": {"in": [1]}, "@age": {"gte": 600}}), "@age>10m, z=1"),
        (r#"a="x, y or z""#, json!({"a": {"in": ["x, y or z"]}}), r#"{"a":{"in":["x, y or z"]}}"#),
    ];
    for (typed, filter, shown_elsewhere) in meant {
        browser.fill("#zone-where", typed);
        browser.click("#zone-save");
        // The server has its own way to write numbers.
        put(&server, "meant", json!({"rect": [900, 900, 901, 901], "where": filter}));
        becomes(&server, "yard", "/where", stored(&server, "meant").unwrap()["where"].clone());
        eventually(typed, || browser.text("#zone-note").unwrap().is_empty());
        assert_eq!(browser.value("#zone-where"), typed);
        browser.sees("#zone-facts", &format!("only{typed}"));
        // Another browser has not seen it being typed.
        browser.evaluate("localStorage.clear()");
        browser.sees("#zone-facts", &format!("only{shown_elsewhere}"));
    }
    browser.fill("#zone-where", r#"{"a":1234567890123456789}"#);
    browser.click("#zone-save");
    browser.sees("#zone-facts", "onlya=1234567890123456789");

    let before = stored(&server, "yard");
    let refused = [
        ("kind!=bus, kind!=van", "only one value of kind"),
        ("speed>fast", "needs a number"),
        ("kind=bus speed>50", "\"kind=bus speed>50\" is not a condition"),
        ("route==801", "\"route==801\" is not a condition"),
        ("route=>801", "\"route=>801\" is not a condition"),
        ("route~=801", "\"route~=801\" is not a condition"),
        ("!route=801", "\"!route=801\" is not a condition"),
        ("route=!801", "write \"!801\" with these quotes"),
        ("route=801|803", "write \"801|803\" with these quotes"),
        ("kind=bus or van", "write \"bus or van\" with these quotes"),
        ("speed>50, speed<10", "all the conditions on speed"),
        ("kind=bus, kind!=bus", "all the conditions on kind"),
        ("@age>10m, @age<5m", "all the conditions on @age"),
        ("@agee>5", "@agee is neither"),
        ("{route:801}", "is not JSON"),
        ("route=801,803", "\"803\" is not a condition"),
    ];
    for (typed, fault) in refused {
        browser.fill("#zone-where", typed);
        browser.click("#zone-save");
        browser.sees("#toast.fault", fault);
    }
    assert_eq!(stored(&server, "yard"), before);
    browser.fill("#filter", "route==803");
    browser.press("Enter");
    browser.sees("#toast.fault", "\"route==803\" is not a condition");
}

#[test]
#[ignore = "needs chromium"]
fn a_schedule_is_typed_shown_and_taken_away() {
    let (server, mut browser, _) = edit_yard();
    let [morning, night] =
        [json!({"days": ["sat"], "from": "08:00", "until": "12:30"}), json!({"from": "22:00", "until": "05:00"})];
    let meant = [
        ("Fri - Monday", json!([{"days": ["fri", "sat", "sun", "mon"]}]), "fri-mon"),
        ("sat 8-12:30; 22:00-5:00", json!([morning, night]), "sat 08:00-12:30; 22:00-05:00"),
        ("sat 8-12:30, mon, wed", json!([morning, {"days": ["mon", "wed"]}]), "sat 08:00-12:30; mon, wed"),
    ];
    browser.fill("#zone-timezone", "Europe/Berlin");
    for (typed, schedule, shown) in meant {
        browser.fill("#zone-schedule", typed);
        browser.click("#zone-save");
        becomes(&server, "yard", "/schedule", schedule);
        browser.sees("#zone-facts", &format!("schedule{shown} (Europe/Berlin)"));
    }

    let before = stored(&server, "yard");
    let refused = [
        ("mon-fry", "\"fry\" is not a day"),
        ("mon 8-25", "\"25\" is not a time"),
        ("mon 8:00", "needs a start and an end"),
        ("8-18 mon", "before its hours"),
    ];
    for (typed, fault) in refused {
        browser.fill("#zone-schedule", typed);
        browser.click("#zone-save");
        browser.sees("#toast.fault", fault);
    }
    browser.fill("#zone-schedule", " ");
    browser.fill("#zone-timezone", "Mars/Olympus");
    browser.click("#zone-save");
    browser.sees("#toast.fault", "Mars/Olympus");
    assert_eq!(stored(&server, "yard"), before);
    browser.fill("#zone-timezone", " ");
    browser.click("#zone-save");
    becomes(&server, "yard", "", yard_with(json!({})));

    put(&server, "yard", yard_with(json!({"from": 4e9})));
    browser.sees("#zone-state", "Not active");
    browser.sees("#queries", "yardnot active");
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
