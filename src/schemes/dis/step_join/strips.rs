//! A plane sweep over the members of a step join.
//!
//! They are cut into strips as high as a neighbourhood, and each strip is sorted by x. A member's neighbours then lie
//! in a short run of its own strip, and of each strip beside it.

use super::{anchor, longest_drift, neighbourhood};
use crate::geometry::{Disc, Kernels, LANES, Point, PointColumns, Rect, Space, prefetch};
use crate::schemes::dis::counting_sort::counting_sort;
use crate::schemes::dis::messages::CellOp;
use std::mem;

/// A member with the keys that it is sorted by.
#[derive(Clone, Copy)]
struct Placed<'a> {
    /// Twice the number of its strip, and one more if it has stood still.
    row: u32,
    x_key: u32,
    member: &'a CellOp,
}

pub(super) struct Sweep<'a> {
    space: Space,
    radius: f64,
    margin: f64,
    strips_per_unit: f64,
    /// How far any position that counts is from its member's anchor, along an axis.
    drift: f64,
    members: Vec<Placed<'a>>,
}

/// Members in order of x.
#[derive(Default)]
struct Row<'a> {
    members: Vec<Placed<'a>>,
    /// Before the step, and after it.
    positions: [PointColumns; 2],
}

/// Two members that have both stood still need no test, so those are kept apart.
#[derive(Default)]
struct Strip<'a> {
    number: u32,
    moving: Row<'a>,
    still: Row<'a>,
}

impl<'a> Sweep<'a> {
    pub fn new(space: Space, radius: f64, margin: f64, capacity: usize) -> Sweep<'a> {
        let (origin, reach) = (Rect::at(Point::new(0.0, 0.0)), radius + margin);
        // The allowance covers the rounding of every number that fits a key. All others fall into the outermost strips.
        let strips_per_unit = (1.0 - 1e-5) / neighbourhood(space, &origin, reach, longest_drift(space, reach)).max.y;
        Sweep { space, radius, margin, strips_per_unit, drift: 0.0, members: Vec::with_capacity(capacity) }
    }

    #[inline(always)]
    pub fn add(&mut self, member: &'a CellOp) {
        let (at, CellOp { from, to, .. }) = (anchor(member), member);
        let drift = (to.x - from.x).abs().max((to.y - from.y).abs());
        if member.leaves & member.enters & (drift > self.drift) {
            self.drift = drift;
        }
        let strip = ((at.y * self.strips_per_unit + f64::from(1u32 << 30)) as u32).min(u32::MAX / 2);
        self.members.push(Placed { row: 2 * strip + u32::from(from == to), x_key: x_key(at.x), member });
    }

    /// Visits, once each, at least those pairs of members whose levels before and after differ, and which both count
    /// at an end of the step at which they are in reach. The first of a pair comes with its circles. It stops early if
    /// `visit` gives false.
    #[inline(always)]
    pub fn run(mut self, kernels: Kernels, mut visit: impl FnMut(&'a CellOp, &[Disc; 2], &'a CellOp) -> bool) {
        self.sort_into_rows();
        let [mut below, mut middle, mut above] = <[Strip; 3]>::default();
        let mut order = Vec::new();
        for of_strip in self.members.chunk_by(|a, b| a.row / 2 == b.row / 2).chain([&[][..]]) {
            mem::swap(&mut below, &mut middle);
            mem::swap(&mut middle, &mut above);
            let (moving, still) = of_strip.split_at(of_strip.partition_point(|placed| placed.row % 2 == 0));
            above.number = of_strip.first().map_or(0, |placed| placed.row / 2);
            above.moving.fill(moving, &mut order);
            above.still.fill(still, &mut order);
            if !self.sweep_strip(kernels, [&below, &middle, &above], &mut visit) {
                return;
            }
        }
    }

    fn sort_into_rows(&mut self) {
        let rows = || self.members.iter().map(|placed| placed.row);
        let Some((first, last)) = rows().min().zip(rows().max()) else { return };
        let span = (last - first) as usize + 1;
        if span <= self.members.len() {
            self.members = counting_sort(&self.members, span, |placed| (placed.row - first) as usize);
        } else {
            self.members.sort_unstable_by_key(|placed| placed.row);
        }
    }

    /// How far along x the neighbours of a row's members may be anchored from them, short of the antimeridian.
    fn half_width(&self, row: &Row) -> f64 {
        let highest_latitude = match self.space {
            Space::Geo => row.members.iter().fold(0.0, |highest, placed| anchor(placed.member).y.abs().max(highest)),
            Space::Plane => 0.0,
        };
        let anchors = Rect::at(Point::new(0.0, highest_latitude));
        neighbourhood(self.space, &anchors, self.radius + self.margin, self.drift).max.x
    }

    /// Pairs each moving member of the middle strip with the moving ones after it or above it, and with all still ones.
    #[inline(always)]
    fn sweep_strip(
        &self,
        kernels: Kernels,
        [below, middle, above]: [&Strip<'a>; 3],
        visit: &mut impl FnMut(&'a CellOp, &[Disc; 2], &'a CellOp) -> bool,
    ) -> bool {
        // Each row has the index of its first member that is not too far left of the member at hand.
        let mut rows = vec![(&middle.moving, 0)];
        for (strip, row) in
            [(above, &above.moving), (above, &above.still), (middle, &middle.still), (below, &below.still)]
        {
            if strip.number.abs_diff(middle.number) <= 1 && !row.members.is_empty() {
                rows.push((row, 0));
            }
        }
        let (half_width, mut goes_on) = (self.half_width(&middle.moving), true);
        for (index, &Placed { x_key: key, member, .. }) in middle.moving.members.iter().enumerate() {
            let [before, after] = &middle.moving.positions;
            let circles = [
                Disc::new(self.space, before.get(index), self.radius, self.margin),
                Disc::new(self.space, after.get(index), self.radius, self.margin),
            ];
            let ellipses = [circles[0].ellipses(), circles[1].ellipses()];
            let [least, most] = x_range_of(key);
            let wraps = self.space == Space::Geo && most.max(-least) + half_width >= 180.0;
            let (first_key, last_key) =
                (x_key(least - half_width), if wraps { u32::MAX } else { x_key(most + half_width) });
            rows[0].1 = index + 1;
            for (number, (row, first)) in rows.iter_mut().enumerate() {
                while row.members.get(*first).is_some_and(|placed| placed.x_key < first_key) {
                    *first += 1;
                }
                let mut start = if wraps && number > 0 { 0 } else { *first };
                while row.members.get(start).is_some_and(|placed| placed.x_key <= last_key) {
                    let mut lanes = kernels.may_differ_in_columns(&row.positions, start, &ellipses);
                    while lanes != 0 {
                        goes_on &= visit(member, &circles, row.members[start + lanes.trailing_zeros() as usize].member);
                        lanes &= lanes - 1;
                    }
                    start += LANES;
                }
            }
            if !goes_on {
                return false;
            }
        }
        true
    }
}

impl<'a> Row<'a> {
    /// `order` is only room to work in.
    #[inline(always)]
    fn fill(&mut self, members: &[Placed<'a>], order: &mut Vec<u64>) {
        order.clear();
        for (placed, index) in members.iter().zip(0..) {
            // The members lie at random in memory, and come while their keys are sorted.
            prefetch(&placed.member.id);
            prefetch(&placed.member.kind);
            order.push(u64::from(placed.x_key) << 32 | index);
        }
        order.sort_unstable();
        self.members.clear();
        self.members.extend(order.iter().map(|&key| members[key as u32 as usize]));
        self.positions[0].fill(self.members.iter().map(|placed| placed.member.from));
        self.positions[1].fill(self.members.iter().map(|placed| placed.member.to));
    }
}

/// It never falls as `x` grows, so a range of keys holds all members of a range of x.
#[inline(always)]
fn x_key(x: f64) -> u32 {
    // Adding zero gives the two zeros one key.
    let bits = (x as f32 + 0.0).to_bits();
    if bits >> 31 == 1 { !bits } else { bits | 1 << 31 }
}

/// Bounds on every x that has this [`x_key`]. Unlike the x itself, they never fall along a row.
#[inline(always)]
fn x_range_of(key: u32) -> [f64; 2] {
    let x = f32::from_bits(if key >> 31 == 1 { key & !(1 << 31) } else { !key });
    [f64::from(x.next_down()), f64::from(x.next_up())]
}
