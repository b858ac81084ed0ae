//! Evaluates answers afresh, after a step in which so many objects have moved that following each would cost more.
//!
//! A list seldom reaches much further than it did a step before. So an answer takes all that lies within a slightly
//! wider circle, which needs no order and few branches, and sorts those few. If they are too few it widens the circle.

use super::answer::{Candidate, MemberView};
use super::buckets::Buckets;
use super::costs::CIRCLE;
use super::tree::MemberNo;
use super::vector::{gap, surely_beyond};
use super::{Replica, Slot};
use crate::geometry::{Space, prefetch, prefetch_all};
use crate::schemes::dis::knn::state::Publisher;
use crate::schemes::dis::layers::SetMask;

/// The buckets are fitted to this many answers. One that has had no list yet is judged by this many members.
const SAMPLED_ANSWERS: usize = 15;
const SAMPLED_MEMBERS: usize = 256;

/// What a replica has in place of trees and balls.
#[derive(Default)]
pub(super) struct Sweeper {
    pub buckets: Buckets,
    /// Whether the buckets are sorted as the members lie now.
    pub is_sorted: bool,
    /// Room to work in: the members near this circle and the next, and those in this one.
    gathered: [Vec<MemberNo>; 2],
    found: Vec<Candidate>,
}

impl Replica {
    /// Evaluates the answers in some slots. Gives what is left of the budget, or `None` if that ran out first.
    #[inline(always)]
    pub(super) fn sweep(
        &mut self,
        sweeper: &mut Sweeper,
        slots: &[Slot],
        step: usize,
        publisher: &mut Publisher,
    ) -> Option<u64> {
        let mut budget = self.costs.budget();
        if !sweeper.is_sorted && !slots.is_empty() {
            budget = budget.checked_sub(self.sizes().cost_of_sorting())?;
            self.fit_buckets(&mut sweeper.buckets, slots);
            sweeper.buckets.sort();
            sweeper.is_sorted = true;
        }
        let Sweeper { buckets, gathered, found, .. } = sweeper;
        // In each turn one answer is evaluated, and three later ones each come a stage nearer to the cache.
        for turn in 0..slots.len() + 2 {
            if let Some(&slot) = slots.get(turn + 1) {
                prefetch_all(&self.answers[slot as usize]);
            }
            if let Some(&slot) = slots.get(turn) {
                self.prepare_circle(buckets, slot);
            }
            gathered.swap(0, 1);
            let [own, next] = gathered;
            if let Some(&slot) = slots.get(turn.wrapping_sub(1)) {
                budget = budget.checked_sub(self.gather(buckets, slot, next))?;
            }
            let Some(&slot) = slots.get(turn.wrapping_sub(2)) else { continue };
            while !self.take_circle(slot, own, found) {
                let answer = &mut self.answers[slot as usize];
                let has_seen_all = own.len() == self.arena.members.len() - self.free_members.len();
                let wider = if has_seen_all { f64::INFINITY } else { 4.0 * answer.likely_gap };
                answer.likely_gap = wider.max(buckets.typical_gap()).min(answer.question.limit);
                budget = budget.checked_sub(self.gather(buckets, slot, own))?;
            }
            self.evaluate(slot, step, publisher);
        }
        Some(budget)
    }

    /// Gives an answer a likely circle if it has none, and starts to load the buckets there.
    #[inline(always)]
    fn prepare_circle(&mut self, buckets: &Buckets, slot: Slot) {
        let answer = &mut self.answers[slot as usize];
        if !answer.likely_gap.is_finite() {
            answer.likely_gap = buckets.typical_gap().min(answer.question.limit);
        }
        if answer.question.k > 0 {
            buckets.prefetch(answer.question.center, answer.likely_gap);
            prefetch_all(&answer.state.list[..]);
            prefetch_all(answer.candidates());
        }
    }

    /// Fits the buckets to the median of some answers' circles.
    fn fit_buckets(&self, buckets: &mut Buckets, slots: &[Slot]) {
        let members = &self.arena.members;
        let stride = members.len().div_ceil(SAMPLED_MEMBERS).max(1);
        let (mut gaps, mut middle) = (Vec::new(), [0.0; 3]);
        for &slot in slots.iter().step_by(slots.len().div_ceil(SAMPLED_ANSWERS)) {
            let answer = &self.answers[slot as usize];
            let (center, k) = (answer.question.center, answer.question.k);
            if k == 0 {
                continue;
            }
            if answer.likely_gap.is_finite() {
                gaps.push(answer.likely_gap);
            } else {
                // The number of objects in a circle grows as its gap does.
                let sampled = members.iter().step_by(stride).map(|member| gap(center, member.vector));
                let least = sampled.filter(|&gap| gap > 0.0).fold(f64::INFINITY, f64::min);
                gaps.push((least * 2.0 * k as f64 / stride as f64).min(answer.question.limit));
            }
            for axis in 0..3 {
                middle[axis] += center[axis].abs();
            }
        }
        // On the globe the grid faces the place where most answers are.
        let axes = match self.space {
            Space::Geo if middle[0] > middle[1].max(middle[2]) => [1, 2],
            Space::Geo if middle[1] > middle[2] => [0, 2],
            _ => [0, 1],
        };
        gaps.sort_unstable_by(f64::total_cmp);
        buckets.fit(members, axes, gaps.get(gaps.len() / 2).copied().unwrap_or(1.0));
    }

    /// Finds the members near an answer's likely circle, and starts to load them. Gives the cost of looking at them.
    #[inline(always)]
    fn gather(&self, buckets: &Buckets, slot: Slot, gathered: &mut Vec<MemberNo>) -> u64 {
        let answer = &self.answers[slot as usize];
        if answer.question.k == 0 {
            return 0;
        }
        let looks = buckets.gather(answer.question.center, surely_beyond(self.space, answer.likely_gap), gathered);
        for &no in &*gathered {
            prefetch(&self.arena.members[no as usize]);
        }
        CIRCLE + looks as u64
    }

    /// Gives an answer the objects in its likely circle. False if its list may not be among them.
    #[inline(always)]
    fn take_circle(&mut self, slot: Slot, gathered: &[MemberNo], found: &mut Vec<Candidate>) -> bool {
        let (answer, members) = (&mut self.answers[slot as usize], &self.arena.members[..]);
        if answer.question.k == 0 {
            return true;
        }
        let (center, reach) = (answer.question.center, surely_beyond(self.space, answer.likely_gap));
        // Each is written before it is known to count, since a branch on that would often be mispredicted.
        found.resize(gathered.len(), Candidate { gap: 0.0, member: 0 });
        let mut count = 0;
        for &member in gathered {
            let gap = gap(center, members[member as usize].vector);
            found[count] = Candidate { gap, member };
            count += usize::from(gap <= reach);
        }
        found.truncate(count);
        if self.layout.plan.in_replicas != SetMask::LAYER_0 {
            found.retain(|candidate| answer.layers.contains(&self.layers[candidate.member as usize]));
        }
        answer.take_circle(MemberView { space: self.space, members, attrs: &self.attrs }, found)
    }
}
