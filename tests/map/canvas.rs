//! What the map has drawn. Places are pixels of the page.

use crate::common::{browser::Browser, server::eventually};
use serde_json::Value as Json;

/// It gives each text of the next picture, with the box that it covers.
const TEXTS: &str = "new Promise((resolve) => requestAnimationFrame(() => {
    const [pen, texts, {x: left, y: top}] = [map.getContext('2d'), [], map.getBoundingClientRect()];
    pen.fillText = (text, x, y) => {
        const size = pen.measureText(text);
        texts.push([text, [left + x - size.actualBoundingBoxLeft, top + y - size.actualBoundingBoxAscent,
            left + x + size.actualBoundingBoxRight, top + y + size.actualBoundingBoxDescent]]);
        CanvasRenderingContext2D.prototype.fillText.call(pen, text, x, y);
    };
    const finish = () => {
        if (texts.length === 0) return requestAnimationFrame(finish);
        delete pen.fillText;
        resolve(texts);
    };
    finish();
}))";

/// The left, top, right and bottom of a text, if it is written.
pub fn box_of(browser: &mut Browser, text: &str) -> Option<[f64; 4]> {
    let texts: Vec<(String, [f64; 4])> = serde_json::from_value(browser.evaluate(TEXTS)).unwrap();
    texts.into_iter().find(|(written, _)| written == text).map(|(_, covered)| covered)
}

/// Waits until a text is written, and gives its middle.
#[track_caller]
pub fn place_of(browser: &mut Browser, text: &str) -> [f64; 2] {
    let mut found = None;
    eventually(&format!("the map says {text:?}"), || {
        found = box_of(browser, text);
        found.is_some()
    });
    let [left, top, right, bottom] = found.unwrap();
    [(left + right) / 2.0, (top + bottom) / 2.0]
}

/// Whether any pixel within `reach` passes a test of its `r`, `g` and `b`.
fn has_pixel(browser: &mut Browser, [x, y]: [f64; 2], reach: u32, test: &str) -> bool {
    let script = format!(
        "new Promise(requestAnimationFrame).then(() => {{
            const [corner, side] = [map.getBoundingClientRect(), 2 * {reach} + 1];
            const {{data}} = map.getContext('2d').getImageData({x} - corner.x - {reach}, {y} - corner.y - {reach}, side, side);
            return data.some((r, at) => at % 4 === 0 && ((g, b) => {test})(data[at + 1], data[at + 2]));
        }})"
    );
    browser.evaluate(&script) == Json::Bool(true)
}

/// Whether there is something brighter than the ground, its grid and the filling of a zone.
pub fn is_lit(browser: &mut Browser, at: [f64; 2], reach: u32) -> bool {
    has_pixel(browser, at, reach, "r + g + b > 330")
}

/// Tracks and new shapes are white.
pub fn is_white(browser: &mut Browser, at: [f64; 2]) -> bool {
    has_pixel(browser, at, 2, "Math.min(r, g, b) > 190")
}
