//! Feeds every parser of positions and of zones. `docs/architecture.md` says how to run it.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| rangewatch::read_anything(bytes));
