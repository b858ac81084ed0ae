//! The waits between tries.

use std::time::Duration;

/// Exponential back-off, with jitter so that clients do not all come back at once.
#[derive(Default)]
pub(crate) struct Backoff {
    pub failures: u32,
}

impl Backoff {
    const FIRST: Duration = Duration::from_millis(100);
    const LONGEST: Duration = Duration::from_secs(10);

    pub async fn wait(&mut self) {
        let pause = (Backoff::FIRST * (1 << self.failures.min(10))).min(Backoff::LONGEST);
        self.failures = self.failures.saturating_add(1);
        tokio::time::sleep(pause.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
    }
}
