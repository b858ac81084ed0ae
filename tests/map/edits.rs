//! Neither what is typed into the page nor what is changed elsewhere is lost without a question.

use super::{MARKUP, becomes, edit_yard, link, put, stored, yard_with};
use crate::common::browser::Browser;
use serde_json::json;

fn fields(browser: &mut Browser) -> [String; 5] {
    ["name", "radius", "dwell", "margin", "where"].map(|field| browser.value(&format!("#zone-{field}")))
}

fn warns_of_leaving(browser: &mut Browser) -> bool {
    browser.evaluate("!dispatchEvent(new Event('beforeunload', {cancelable: true}))") == true
}

#[test]
#[ignore = "needs chromium"]
fn what_is_typed_outlasts_drags_clicks_and_other_selections() {
    let (server, mut browser, [x, y]) = edit_yard();
    for (field, text) in [("name", "lot"), ("radius", "70"), ("dwell", "60"), ("where", "kind=bus")] {
        browser.fill(&format!("#zone-{field}"), text);
    }
    browser.drag([x, y], [x - 100.0, y]);
    becomes(&server, "yard", "", yard_with(json!({"center": [-100.0, 0.0]})));
    assert_eq!(fields(&mut browser), ["lot", "70", "60", "", "kind=bus"]);
    // Of a typed and a dragged radius, the later counts.
    browser.drag([x - 50.0, y], [x - 20.0, y]);
    becomes(&server, "yard", "/radius", json!(80.0));
    browser.click_at([x, y + 200.0]);
    browser.sees("#zone-note", "Unsaved");
    browser.screenshot("unsaved");
    assert_eq!(fields(&mut browser), ["lot", "80", "60", "", "kind=bus"]);

    browser.click_at([x + 220.0, y + 20.0]);
    browser.sees("#zone-facts", "rectangle");
    assert_eq!(fields(&mut browser), ["field", "", "", "", ""]);
    browser.fill("#zone-margin", "3");
    browser.click("#zone-discard");
    assert_eq!(browser.value("#zone-margin"), "");
    browser.click("#zone-close");
    assert!(warns_of_leaving(&mut browser));

    browser.sees("#drafts", "yard");
    browser.click("#drafts button");
    browser.sees("#zone-facts", "radius80");
    browser.click("#zone-save");
    browser.sees("#toast", "Saved lot");
    let lot = json!({"center": [-100.0, 0.0], "radius": 80.0, "dwell": 60.0, "where": {"kind": {"in": ["bus"]}}});
    assert_eq!((stored(&server, "lot"), stored(&server, "yard")), (Some(lot), None));
    assert!(!warns_of_leaving(&mut browser));
}

#[test]
#[ignore = "needs chromium"]
fn a_save_keeps_other_changes_and_asks_before_it_replaces_one() {
    let (server, mut browser, _) = edit_yard();
    browser.fill("#zone-dwell", "60");
    put(&server, "yard", yard_with(json!({"margin": 5})));
    browser.sees("#zone-facts", "margin5");
    assert_eq!(fields(&mut browser), ["yard", "50", "60", "5", ""]);

    // This change comes after the page has last looked.
    link::hold(&mut browser, "PUT");
    browser.click("#zone-save");
    link::await_held(&mut browser);
    put(&server, "yard", yard_with(json!({"margin": 6})));
    link::release(&mut browser);
    browser.sees("#toast", "Saved yard");
    assert_eq!(stored(&server, "yard"), Some(yard_with(json!({"margin": 6.0, "dwell": 60.0}))));

    browser.fill("#zone-where", "kind=bus");
    let theirs = yard_with(json!({"where": {"kind": MARKUP}}));
    put(&server, "yard", theirs.clone());
    browser.sees("#zone-facts", "onerror");
    browser.click("#zone-save");
    browser.sees("#question", MARKUP);
    browser.click("#ask-no");
    browser.sees("#toast.fault", "Did not change yard");
    assert_eq!((stored(&server, "yard"), browser.value("#zone-where")), (Some(theirs), "kind=bus".into()));
    browser.click("#zone-save");
    browser.click("#ask-yes");
    becomes(&server, "yard", "/where/kind/in", json!(["bus"]));
    assert_eq!(browser.evaluate("document.images.length"), 0);
}

#[test]
#[ignore = "needs chromium"]
fn a_drag_and_a_delete_ask_about_a_change_that_the_page_has_not_shown() {
    let (server, mut browser, [x, y]) = edit_yard();
    link::hold(&mut browser, "scene");
    link::await_held(&mut browser);
    let theirs = json!({"rect": [0.0, 0.0, 9.0, 9.0], "dwell": 5.0});
    put(&server, "yard", theirs.clone());
    for delete in ["#zone-delete", "[aria-label='Delete yard']"] {
        browser.click(delete);
        browser.sees("#question", "Delete it");
        browser.click("#ask-no");
        browser.sees("#toast", "Did not delete");
    }
    browser.drag([x + 50.0, y], [x + 80.0, y]);
    browser.sees("#question", "another shape");
    browser.click("#ask-no");
    browser.sees("#zone-facts", "radius50");
    assert_eq!(stored(&server, "yard"), Some(theirs));

    browser.drag([x + 50.0, y], [x + 80.0, y]);
    browser.click("#ask-yes");
    becomes(&server, "yard", "", yard_with(json!({"radius": 80.0, "dwell": 5.0})));
    // Its own change needs no question, although the list has not shown it.
    browser.click("[aria-label='Delete yard']");
    browser.sees("#toast", "Deleted yard");
}

#[test]
#[ignore = "needs chromium"]
fn a_name_that_is_taken_at_the_last_moment_is_refused() {
    let (server, mut browser, [x, y]) = edit_yard();
    let theirs = json!({"rect": [0.0, 0.0, 9.0, 9.0]});
    link::hold(&mut browser, "PUT");
    browser.fill("#zone-name", "lot");
    browser.click("#zone-save");
    link::await_held(&mut browser);
    put(&server, "lot", theirs.clone());
    link::release(&mut browser);
    browser.sees("#toast.fault", "this name already");
    assert!(stored(&server, "yard").is_some() && browser.value("#zone-name") == "lot");

    link::hold(&mut browser, "PUT");
    browser.click("[data-tool=circle]");
    browser.drag([x - 200.0, y], [x - 150.0, y]);
    browser.click("#name-save");
    link::await_held(&mut browser);
    put(&server, "zone-1", theirs.clone());
    link::release(&mut browser);
    browser.sees("#name-fault", "this name already");
    assert_eq!([stored(&server, "lot"), stored(&server, "zone-1")], [Some(theirs.clone()), Some(theirs)]);
}

#[test]
#[ignore = "needs chromium"]
fn what_is_typed_outlasts_a_delete_elsewhere_and_a_failed_request() {
    let (server, mut browser, _) = edit_yard();
    browser.fill("#zone-dwell", "60");
    server.ok("DELETE /v1/queries/yard", "");
    browser.sees("#zone-note", "No longer on the server");
    link::lose_requests(&mut browser, "PUT");
    browser.click("#zone-save");
    browser.sees("#question", "Add it again");
    browser.click("#ask-yes");
    browser.sees("#toast.fault", "did not answer");
    link::mend(&mut browser);
    browser.click("#zone-save");
    browser.click("#ask-yes");
    browser.sees("#toast", "Saved yard");
    assert_eq!(stored(&server, "yard"), Some(yard_with(json!({"dwell": 60.0}))));

    browser.fill("#zone-where", r#"{"kind":{"like":"bus"}}"#);
    browser.click("#zone-save");
    browser.sees("#toast.fault", "unknown operator");
    assert_eq!(browser.value("#zone-where"), r#"{"kind":{"like":"bus"}}"#);
}

#[test]
#[ignore = "needs chromium"]
fn edits_on_a_slow_link_build_on_each_other() {
    let (server, mut browser, [x, y]) = edit_yard();
    link::hold(&mut browser, "PUT");
    browser.drag([x + 50.0, y], [x + 80.0, y]);
    browser.press("h Shift+ArrowLeft Shift+ArrowLeft");
    browser.fill("#zone-name", "lot");
    browser.fill("#zone-dwell", "60");
    browser.click("#zone-save");
    browser.sees("#zone-note", "Saving");
    browser.fill("#zone-dwell", "90");
    link::release(&mut browser);
    browser.sees("#toast", "but not what you have typed since");
    assert_eq!(stored(&server, "lot"), Some(json!({"center": [-24.0, 0.0], "radius": 80.0, "dwell": 60.0})));
    browser.click("#zone-save");
    becomes(&server, "lot", "/dwell", json!(90.0));
}

#[test]
#[ignore = "needs chromium"]
fn odd_names_and_long_numbers_are_saved_as_they_are() {
    let (server, mut browser, [x, y]) = edit_yard();
    let meta = json!({"order": 1_234_567_890_123_456_789_u64});
    put(&server, "yard", yard_with(json!({"meta": meta})));
    browser.sees("#zone-facts", "1234567890123456789");
    browser.drag([x, y], [x - 100.0, y]);
    for name in ["..", "a/b?c#d %2e é", "lot"] {
        browser.fill("#zone-name", name);
        browser.click("#zone-save");
        browser.sees("#toast", &format!("Saved {name}"));
        assert_eq!(server.ok("GET /v1/queries", "")["queries"].as_array().unwrap().len(), 2);
    }
    assert_eq!(stored(&server, "lot"), Some(yard_with(json!({"center": [-100.0, 0.0], "meta": meta}))));
}

#[test]
#[ignore = "needs chromium"]
fn a_name_that_nobody_could_see_is_refused() {
    let (server, mut browser, [x, y]) = edit_yard();
    for blank in ["   ", "\u{a0}", "\u{200b} \u{3000}"] {
        browser.evaluate("document.querySelector('#toast').textContent = ''");
        browser.fill("#zone-name", blank);
        browser.click("#zone-save");
        browser.sees("#toast.fault", "more than spaces");
    }
    browser.fill("#zone-name", " lot ");
    browser.click("#zone-save");
    browser.sees("#toast", "Saved lot");

    browser.click("[data-tool=circle]");
    browser.drag([x - 200.0, y], [x - 150.0, y]);
    browser.fill("#name", "  ");
    browser.click("#name-save");
    browser.sees("#name-fault", "more than spaces");
    browser.fill("#name", "west ");
    browser.click("#name-save");
    browser.sees("#queries", "west");
    let queries = server.ok("GET /v1/queries", "")["queries"].clone();
    assert_eq!(
        queries.as_array().unwrap().iter().map(|query| &query["id"]).collect::<Vec<_>>(),
        ["field", "lot", "west"]
    );
}
