//! Undo takes back each change once, and nobody else's without a question.

use super::{becomes, edit_yard, link, put, stored, yard_with};
use serde_json::json;

#[test]
#[ignore = "needs chromium"]
fn quick_undos_on_a_slow_link_take_back_one_change_each() {
    let (server, mut browser, [x, y]) = edit_yard();
    let before = server.ok("GET /v1/queries", "")["queries"].clone();
    browser.drag([x + 50.0, y], [x + 80.0, y]);
    browser.fill("#zone-name", "lot");
    browser.click("#zone-save");
    browser.sees("#queries", "lot");
    for id in ["lot", "field"] {
        browser.click(&format!("[aria-label='Delete {id}']"));
        browser.sees("#toast", &format!("Deleted {id}"));
    }
    link::hold(&mut browser, "PUT");
    (0..4).for_each(|_| browser.click("#undo"));
    link::release(&mut browser);
    browser.sees("#toast", "Undid editing yard");
    assert_eq!(server.ok("GET /v1/queries", "")["queries"], before);
}

#[test]
#[ignore = "needs chromium"]
fn an_undo_asks_before_it_replaces_a_change_from_elsewhere() {
    let (server, mut browser, [x, y]) = edit_yard();
    browser.click("[aria-label='Delete field']");
    browser.drag([x + 50.0, y], [x + 80.0, y]);
    becomes(&server, "yard", "/radius", json!(80.0));
    let theirs = yard_with(json!({"radius": 80.0, "dwell": 5.0}));
    put(&server, "yard", theirs.clone());
    browser.click("#undo");
    browser.sees("#question", "yard changed elsewhere");
    browser.click("#ask-no");
    browser.sees("#toast", "Did not undo editing yard");

    // The change that was left does not bar the way to earlier ones, and can still be undone after them.
    browser.click("#undo");
    browser.sees("#toast", "Undid deleting field");
    assert_eq!(stored(&server, "yard"), Some(theirs));
    browser.click("#undo");
    browser.click("#ask-yes");
    becomes(&server, "yard", "", yard_with(json!({})));
}

#[test]
#[ignore = "needs chromium"]
fn a_broken_link_costs_no_undo() {
    let (server, mut browser, [x, y]) = edit_yard();
    link::lose_answers(&mut browser, "DELETE");
    browser.click("[aria-label='Delete field']");
    browser.sees("#toast.fault", "did not answer");
    assert_eq!(stored(&server, "field"), None);

    // This undo is meant for the drag, which fails, so it must leave the delete alone.
    link::hold(&mut browser, "PUT");
    link::lose_requests(&mut browser, "PUT .*yard");
    browser.drag([x + 50.0, y], [x + 80.0, y]);
    browser.click("#undo");
    link::release(&mut browser);
    browser.sees("#zone-facts", "radius50");

    // This one fails itself, and can be tried again.
    link::hold(&mut browser, "PUT");
    link::lose_requests(&mut browser, "PUT");
    browser.click("#undo");
    link::await_held(&mut browser);
    link::release(&mut browser);
    assert_eq!(stored(&server, "field"), None);
    link::mend(&mut browser);
    browser.click("#undo");
    browser.sees("#toast", "Undid deleting field");
    assert!(stored(&server, "field").is_some());
}

#[test]
#[ignore = "needs chromium"]
fn an_undo_brings_back_each_number_in_meta_as_it_was() {
    let (server, mut browser, [x, y]) = edit_yard();
    let meta = json!({"order": u64::MAX, "debt": [i64::MIN, {"odd": 9_007_199_254_740_993_u64}], "whole": 2.0,
        "text": "\"1234567890123456789\\"});
    let yard = yard_with(json!({"meta": meta}));
    put(&server, "yard", yard.clone());
    browser.sees("#zone-facts", "18446744073709551615");
    browser.drag([x + 50.0, y], [x + 80.0, y]);
    becomes(&server, "yard", "", yard_with(json!({"meta": meta, "radius": 80.0})));
    browser.click("#zone-delete");
    browser.sees("#toast", "Deleted yard");
    for what in ["deleting", "editing"] {
        browser.click("#undo");
        browser.sees("#toast", &format!("Undid {what} yard"));
    }
    assert_eq!(stored(&server, "yard"), Some(yard));
}
