//! A link between the page and the server that is slow or broken just when a test says so.
//!
//! Requests are picked by a regular expression on their method and path, such as `PUT v1/queries/yard`.

use crate::common::{browser::Browser, server::eventually};

const SCRIPT: &str = "{
    const direct = fetch;
    window.link = {slow: null, held: [], broken: null, deaf: null};
    window.fetch = async (path, options) => {
        const matches = (pattern) => pattern !== null && new RegExp(pattern).test(`${options.method} ${path}`);
        if (matches(link.slow)) await new Promise((resolve) => link.held.push(resolve));
        if (matches(link.broken)) throw new TypeError('Failed to fetch');
        const response = await direct(path, options);
        if (matches(link.deaf)) throw new TypeError('Failed to fetch');
        return response;
    };
}";

pub fn install(browser: &mut Browser) {
    browser.evaluate(SCRIPT);
}

/// These requests wait until [`release`].
pub fn hold(browser: &mut Browser, requests: &str) {
    browser.evaluate(&format!("link.slow = {requests:?}"));
}

pub fn await_held(browser: &mut Browser) {
    eventually("a request waits", || browser.evaluate("link.held.length > 0") == true);
}

pub fn release(browser: &mut Browser) {
    browser.evaluate("link.slow = null; link.held.splice(0).forEach((resume) => resume())");
}

/// These requests never reach the server.
pub fn lose_requests(browser: &mut Browser, requests: &str) {
    browser.evaluate(&format!("link.broken = {requests:?}"));
}

/// The server carries these requests out, but the page does not hear of it.
pub fn lose_answers(browser: &mut Browser, requests: &str) {
    browser.evaluate(&format!("link.deaf = {requests:?}"));
}

pub fn mend(browser: &mut Browser) {
    browser.evaluate("link.broken = link.deaf = null");
}
