//! The simulated radio: it counts every message, and may delay or lose it.

use crate::dssp::{Counters, DeviceLink, Traffic};
use crate::model::{Span, Time};
use std::collections::VecDeque;

/// One direction.
pub(super) struct Air<M> {
    is_uplink: bool,
    delay: Span,
    loss: f64,
    chance: fastrand::Rng,
    under_way: VecDeque<(Time, M)>,
    /// There are few kinds, and their names are constants, so they are told apart by address.
    counts: Vec<(&'static str, Traffic)>,
}

impl<M> Air<M> {
    pub fn new(link: DeviceLink, is_uplink: bool, shard: usize) -> Air<M> {
        let (delay, loss) = match link {
            DeviceLink::Simulated { delay, loss } => (delay, loss),
            DeviceLink::Sockets { .. } => (Span::from_micros(0), 0.0),
        };
        let chance = fastrand::Rng::with_seed(2 * shard as u64 + u64::from(is_uplink));
        Air { is_uplink, delay, loss, chance, under_way: VecDeque::new(), counts: Vec::new() }
    }

    #[inline]
    pub fn count(&mut self, kind: &'static str, messages: u64, bytes_each: u64) {
        let index = self.counts.iter().position(|(known, _)| std::ptr::eq(*known, kind)).unwrap_or_else(|| {
            self.counts.push((kind, Traffic { is_uplink: self.is_uplink, ..Traffic::default() }));
            self.counts.len() - 1
        });
        self.counts[index].1.messages += messages;
        self.counts[index].1.bytes += messages * bytes_each;
    }

    /// Gives the message back if it arrives at once.
    #[inline]
    pub fn send(&mut self, now: Time, message: M) -> Option<M> {
        if self.loss > 0.0 && self.chance.f64() < self.loss {
            return None;
        }
        if self.delay.micros() == 0 {
            return Some(message);
        }
        self.under_way.push_back((now.plus(self.delay), message));
        None
    }

    pub fn arrival(&mut self, now: Time) -> Option<M> {
        self.under_way.pop_front_if(|(due, _)| *due <= now).map(|(_, message)| message)
    }

    pub fn flush_counts(&mut self, counters: &mut Counters) {
        self.counts.drain(..).for_each(|(kind, traffic)| counters.count(kind, traffic));
    }
}
