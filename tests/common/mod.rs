//! A brute-force oracle, seeded scenarios, and the comparison of an engine's events with the oracle's.
//!
//! Records are plain JSON, so one scenario serves the library, the binary and a socket alike.

// Some of this serves only tests that need a feature. The full build reports what nobody calls.
#![cfg_attr(not(all(feature = "archives", feature = "columnar")), allow(dead_code))]

#[cfg(feature = "cli")]
pub mod binary;
#[cfg(feature = "cli")]
pub mod brokers;
#[cfg(feature = "cli")]
pub mod browser;
pub mod check;
pub mod event;
pub mod library;
pub mod oracle;
mod queries;
#[cfg(feature = "cli")]
pub mod receiver;
pub mod recipe;
pub mod rules;
pub mod scenario;
#[cfg(feature = "cli")]
pub mod server;
pub mod shapes;
mod terrain;
mod windows;

/// `0..usual`, or as many as `RANGEWATCH_SEEDS` says. `RANGEWATCH_SEED` replays a single one.
pub fn seeds(usual: u64) -> std::ops::Range<u64> {
    let number = |name: &str| {
        let text = std::env::var(name).ok()?;
        Some(text.parse::<u64>().unwrap_or_else(|_| panic!("{name} must be a whole number, not {text:?}")))
    };
    number("RANGEWATCH_SEED").map_or_else(|| 0..number("RANGEWATCH_SEEDS").unwrap_or(usual), |seed| seed..seed + 1)
}
