//! A link between the page and the server that is slow or broken just when a test says so.
//!
//! Requests are picked by a regular expression on their method and path, such as `PUT v1/queries/yard`.

use crate::common::browser::Browser;

const SCRIPT: &str = "{
    const direct = fetch;
    window.link = {slow: null, held: [], broken: null, deaf: null, forged: null, underWay: 0};
    window.fetch = async (path, options) => {
        const matches = (pattern) => pattern !== null && new RegExp(pattern).test(`${options.method} ${path}`);
        if (matches(link.slow)) await new Promise((resolve) => link.held.push(resolve));
        if (matches(link.broken)) throw new TypeError('Failed to fetch');
        if (matches(link.forged?.requests ?? null)) return link.forged.answer();
        link.underWay++;
        const response = await direct(path, options).finally(() => link.underWay--);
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

/// It also waits for the requests that are not held, so that none of those can see what the test does next.
pub fn await_held(browser: &mut Browser) {
    browser.awaits("link.held.length > 0 && link.underWay === 0");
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

/// These requests are answered by an expression that makes a `Response`.
pub fn forge_answers(browser: &mut Browser, requests: &str, response: &str) {
    browser.evaluate(&format!("link.forged = {{requests: {requests:?}, answer: () => {response}}}; null"));
}

pub fn mend(browser: &mut Browser) {
    browser.evaluate("link.broken = link.deaf = link.forged = null");
}
