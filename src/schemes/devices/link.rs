//! One direction of a simulated radio link, which may delay or lose a message.

use crate::model::{Span, Time};
use std::collections::VecDeque;

pub(in crate::schemes) struct SimulatedLink<M> {
    delay: Span,
    /// The share of the messages that are lost.
    loss: f64,
    chance: fastrand::Rng,
    under_way: VecDeque<(Time, M)>,
}

impl<M> SimulatedLink<M> {
    pub fn new(delay: Span, loss: f64, seed: u64) -> SimulatedLink<M> {
        SimulatedLink { delay, loss, chance: fastrand::Rng::with_seed(seed), under_way: VecDeque::new() }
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

    /// The next delayed message that has arrived by now.
    pub fn arrival(&mut self, now: Time) -> Option<M> {
        self.under_way.pop_front_if(|(due, _)| *due <= now).map(|(_, message)| message)
    }
}
