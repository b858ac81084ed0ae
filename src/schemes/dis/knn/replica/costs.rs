//! Decides between following moves with balls, and sweeping. The unit of cost is one object that a sweep looks at.
//!
//! Neither way knows the next step, and going back to balls means building their trees. So a way is given up only when
//! what it has lost to the other is in proportion to that.

/// What it costs to follow a move, and to search a tree for an answer.
const MOVE: u64 = 16;
const SEARCH: u64 = 256;
/// What it costs to put a member into a new tree.
const TREE_INSERT: u64 = 20;
/// What a sweep costs for each circle besides the objects in it, and how many of those it expects.
pub(super) const CIRCLE: u64 = 32;
const EXPECTED_LOOKS: u64 = 48;
/// Each return to balls doubles the saving that the next sweeps must promise, up to this many times.
const MOST_DOUBLINGS: u32 = 8;

/// How many members and answers a replica has room for.
#[derive(Clone, Copy)]
pub(super) struct Sizes {
    pub members: u64,
    pub answers: u64,
}

impl Sizes {
    fn cost_of_trees(self) -> u64 {
        self.members * TREE_INSERT + self.answers * SEARCH
    }

    pub fn cost_of_sorting(self) -> u64 {
        self.members / 2
    }
}

#[derive(Default)]
pub(super) struct Costs {
    /// How many objects and how many centres have moved in the open step.
    pub moves: u64,
    pub centers: u64,
    /// What sweeps have saved lately, or would have.
    savings: u64,
    doublings: u32,
}

impl Costs {
    /// What a sweep may cost in the open step, before balls would have been the better choice.
    #[inline]
    pub fn budget(&self) -> u64 {
        self.savings + self.moves * MOVE + self.centers * SEARCH
    }

    #[inline]
    fn expected_sweep(&self, sizes: Sizes) -> u64 {
        if self.moves == 0 {
            return self.centers * (CIRCLE + EXPECTED_LOOKS);
        }
        sizes.cost_of_sorting() + sizes.answers * (CIRCLE + EXPECTED_LOOKS)
    }

    /// Whether a replica that has balls should drop them now.
    #[inline]
    pub fn favour_sweeps(&self, sizes: Sizes) -> bool {
        self.budget() > self.expected_sweep(sizes) + ((sizes.cost_of_trees() / 4) << self.doublings)
    }

    #[inline]
    pub fn end_step_with_balls(&mut self, sizes: Sizes) {
        self.savings = self.budget().saturating_sub(self.expected_sweep(sizes));
        (self.moves, self.centers) = (0, 0);
    }

    /// `left` is what the sweep has left of its budget.
    pub fn end_step_with_sweep(&mut self, sizes: Sizes, left: u64) {
        self.savings = left.min(sizes.cost_of_trees());
        (self.moves, self.centers) = (0, 0);
    }

    pub fn note_return_to_balls(&mut self) {
        *self = Costs { doublings: MOST_DOUBLINGS.min(self.doublings + 1), ..Costs::default() };
    }
}
