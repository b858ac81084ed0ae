//! Finds out how many unacknowledged messages a broker allows.
//!
//! `--reorder` holds acknowledgements back. A broker whose window is full sends no more, and drops what it cannot
//! queue. MQTT does not tell the window, so this probes for it: if the broker falls silent just when the most messages
//! ever are held, the oldest is let go. If another comes at once, again and again, the window was full.

use std::time::{Duration, Instant};

/// No broker in use allows fewer.
pub(super) const SMALLEST_WINDOW: usize = 10;
const SILENCE: Duration = Duration::from_millis(300);
/// After a probe that has shown only a quiet fleet, the next waits this long.
const REST: Duration = Duration::from_secs(10);
const ECHOES_NEEDED: u32 = 4;

pub(super) struct AckWindow {
    /// As far as is known.
    pub size: usize,
    most_held: usize,
    last_message: Instant,
    /// When the last probe was made, until a message has followed it.
    probed: Option<Instant>,
    echoes: u32,
    next_probe: Instant,
}

impl AckWindow {
    pub fn new(size: usize, now: Instant) -> AckWindow {
        AckWindow { size, most_held: 0, last_message: now, probed: None, echoes: 0, next_probe: now }
    }

    /// `held` counts the message that has just come.
    pub fn note_message(&mut self, held: usize, now: Instant) {
        if let Some(probed) = self.probed.take() {
            if now - probed < SILENCE && held == self.most_held {
                self.echoes += 1;
                self.next_probe = now;
            } else {
                self.echoes = 0;
            }
        }
        if held > self.most_held {
            self.most_held = held;
            self.echoes = 0;
        }
        if self.echoes == ECHOES_NEEDED {
            self.size = held;
        }
        self.last_message = now;
    }

    /// When to let the oldest message go, unless another comes first.
    pub fn probe_at(&self, held: usize) -> Option<Instant> {
        let may_be_full = held == self.most_held && (SMALLEST_WINDOW..self.size).contains(&held);
        // A broker that has more is given time to show it, but after an echo not as much.
        let silence = if self.echoes == 0 { SILENCE } else { SILENCE / 10 };
        may_be_full.then(|| self.next_probe.max(self.last_message + silence))
    }

    pub fn note_probe(&mut self, now: Instant) {
        self.probed = Some(now);
        self.next_probe = now + REST;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `reply` is how long after a probe the next message comes.
    fn size_found(reply: Duration) -> usize {
        let mut now = Instant::now();
        let mut window = AckWindow::new(1000, now);
        for held in 1..=32 {
            window.note_message(held, now);
        }
        for _ in 0..20 {
            let Some(due) = window.probe_at(32) else { break };
            window.note_probe(due);
            now = due + reply;
            window.note_message(32, now);
        }
        window.size
    }

    #[test]
    fn a_full_window_is_told_from_a_quiet_fleet() {
        assert_eq!([5, 2000].map(|millis| size_found(Duration::from_millis(millis))), [32, 1000]);
    }
}
