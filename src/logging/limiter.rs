//! Limits how often one kind of line is logged, and counts the lines that it holds back.

use hashbrown::HashMap;
use std::time::{Duration, Instant};
use tracing::Level;

/// Each kind of line is logged at most `BURST` times in one `PERIOD`.
const BURST: u64 = 10;
const PERIOD: Duration = Duration::from_secs(10);
/// Beyond this many kinds at once, all further kinds of one level share an allowance. That bounds the memory.
const MAX_KINDS: usize = 1024;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum LineKind {
    Hashed(u64),
    Overflow(Level),
}

/// What one kind of line has done in its current period.
struct Allowance {
    since: Instant,
    count: u64,
    last_suppressed: Option<String>,
}

/// The last line of a kind that was suppressed, with the number of all that were.
pub(super) struct Summary {
    pub line: String,
    pub suppressed: u64,
}

#[derive(Default)]
pub(super) struct RateLimiter {
    allowances: HashMap<LineKind, Allowance>,
}

impl RateLimiter {
    /// Gives the line back if it may be logged. Lines with the same `kind` count as repeats of each other.
    pub fn admit(&mut self, kind: u64, level: Level, line: String, now: Instant) -> Option<String> {
        let mut kind = LineKind::Hashed(kind);
        if self.allowances.len() >= MAX_KINDS && !self.allowances.contains_key(&kind) {
            kind = LineKind::Overflow(level);
        }
        let allowance =
            self.allowances.entry(kind).or_insert(Allowance { since: now, count: 0, last_suppressed: None });
        allowance.count += 1;
        if allowance.count <= BURST {
            return Some(line);
        }
        allowance.last_suppressed = Some(line);
        None
    }

    /// Ends the periods that are over, and gives a summary for each that suppressed any line.
    pub fn end_elapsed_periods(&mut self, now: Instant) -> Vec<Summary> {
        let elapsed = self.allowances.extract_if(|_, allowance| now.duration_since(allowance.since) >= PERIOD);
        elapsed.filter_map(|(_, allowance)| allowance.summary()).collect()
    }

    pub fn end_all_periods(&mut self) -> Vec<Summary> {
        self.allowances.drain().filter_map(|(_, allowance)| allowance.summary()).collect()
    }
}

impl Allowance {
    fn summary(self) -> Option<Summary> {
        Some(Summary { line: self.last_suppressed?, suppressed: self.count - BURST })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn admits(limiter: &mut RateLimiter, kind: u64, now: Instant) -> bool {
        limiter.admit(kind, Level::WARN, String::new(), now).is_some()
    }

    fn suppressed(summaries: Vec<Summary>) -> Vec<u64> {
        summaries.iter().map(|summary| summary.suppressed).collect()
    }

    #[test]
    fn repeats_are_counted_and_admitted_again_in_the_next_period() {
        let (mut limiter, start) = (RateLimiter::default(), Instant::now());
        assert_eq!((0..25).filter(|_| admits(&mut limiter, 1, start)).count(), 10);
        assert!(admits(&mut limiter, 2, start), "another kind has its own allowance");
        assert!(limiter.end_elapsed_periods(start + PERIOD / 2).is_empty());
        assert_eq!(suppressed(limiter.end_elapsed_periods(start + PERIOD)), [15]);
        assert!(limiter.allowances.is_empty());
        assert!(admits(&mut limiter, 1, start + PERIOD));
    }

    #[test]
    fn ever_new_kinds_take_bounded_memory_and_are_all_counted() {
        let (mut limiter, now) = (RateLimiter::default(), Instant::now());
        let admitted = (0..10_000).filter(|&kind| admits(&mut limiter, kind, now)).count() as u64;
        assert_eq!(limiter.allowances.len(), MAX_KINDS + 1);
        assert_eq!(suppressed(limiter.end_all_periods()), [10_000 - admitted]);
    }
}
