//! A plane sweep over the members of a step join.
//!
//! They are cut into strips as high as a neighbourhood, and each strip is sorted by x. A member's neighbours then lie
//! in a short run of its own strip, and of each strip beside it.

use super::{anchor, neighbourhood};
use crate::geometry::{Disc, Kernels, LANES, Point, PointColumns, Rect, Space};
use crate::schemes::dis::messages::CellOp;
use std::mem;

#[derive(Clone, Copy)]
pub(super) struct Sweep {
    pub space: Space,
    pub radius: f64,
    pub margin: f64,
    /// How far any position that counts is from its member's anchor, along an axis.
    pub drift: f64,
}

/// A member after the key by which it is sorted: first the number of its strip, and later its x.
pub(super) type Keyed<'a> = (u32, &'a CellOp);

/// Members in order of x. The columns go on for a kernel's width past the last one.
#[derive(Default)]
struct Row<'a> {
    members: Vec<Keyed<'a>>,
    positions: [PointColumns; 2],
}

/// Two members that both stand still need no test, so those are kept apart.
#[derive(Default)]
struct Strip<'a> {
    number: u32,
    moving: Row<'a>,
    still: Row<'a>,
    /// How far along x the anchors of a member's neighbours may be from its own, short of the antimeridian.
    half_width: f64,
}

/// It never falls as `x` grows, so a range of keys holds all members of a range of x.
#[inline(always)]
fn x_key(x: f64) -> u32 {
    // Adding zero gives the two zeros one key.
    let bits = (x as f32 + 0.0).to_bits();
    if bits >> 31 == 1 { !bits } else { bits | 1 << 31 }
}

impl<'a> Row<'a> {
    #[inline(always)]
    fn sort_and_fill_columns(&mut self) {
        self.members.sort_unstable_by_key(|&(key, _)| key);
        let [before, after] = &mut self.positions;
        before.fill(self.members.iter().map(|(_, member)| member.from));
        after.fill(self.members.iter().map(|(_, member)| member.to));
    }

    /// Visits the members from index `first` on whose level may differ between the circles. It goes at least as far
    /// as `last_key`.
    #[inline(always)]
    fn scan(
        &self,
        kernels: Kernels,
        first: usize,
        last_key: u32,
        circles: &[Disc; 2],
        mut visit: impl FnMut(&'a CellOp),
    ) {
        let ellipses = circles.each_ref().map(Disc::ellipses);
        let mut start = first;
        while self.members.get(start).is_some_and(|&(key, _)| key <= last_key) {
            let mut lanes = kernels.may_differ_in_columns(&self.positions, start, &ellipses);
            while lanes != 0 {
                visit(self.members[start + lanes.trailing_zeros() as usize].1);
                lanes &= lanes - 1;
            }
            start += LANES;
        }
    }
}

impl Sweep {
    /// Visits, once each, at least all pairs of members whose level at one end of the step differs from that at the
    /// other, where both count at an end at which they are in reach. The first of each pair comes with its circles.
    /// It stops early if `visit` gives false.
    #[inline(always)]
    pub fn run<'a>(
        &self,
        kernels: Kernels,
        members: &mut [Keyed<'a>],
        mut visit: impl FnMut(&'a CellOp, &[Disc; 2], &'a CellOp) -> bool,
    ) {
        self.sort_into_strips(members);
        let [mut below, mut middle, mut above] = <[Strip; 3]>::default();
        for of_strip in members.chunk_by(|a, b| a.0 == b.0).chain([&[][..]]) {
            mem::swap(&mut below, &mut middle);
            mem::swap(&mut middle, &mut above);
            self.fill(&mut above, of_strip);
            if !self.sweep_strip(kernels, [&below, &middle, &above], &mut visit) {
                return;
            }
        }
    }

    #[inline(always)]
    fn around(&self, anchors: &Rect) -> Rect {
        neighbourhood(self.space, anchors, self.radius + self.margin, self.drift)
    }

    #[inline(always)]
    fn sort_into_strips(&self, members: &mut [Keyed]) {
        // The allowance covers the rounding of every number that fits a key. All others fall into the outermost strips.
        let strips_per_unit = (1.0 - 1e-5) / self.around(&Rect::at(Point::new(0.0, 0.0))).max.y;
        for (key, member) in members.iter_mut() {
            *key = (anchor(member).y * strips_per_unit + f64::from(1u32 << 31)) as u32;
        }
        members.sort_unstable_by_key(|&(key, _)| key);
    }

    #[inline(always)]
    fn fill<'a>(&self, strip: &mut Strip<'a>, members: &[Keyed<'a>]) {
        strip.number = members.first().map_or(0, |&(number, _)| number);
        strip.moving.members.clear();
        strip.still.members.clear();
        let mut highest_latitude = 0.0;
        for &(_, member) in members {
            let row = if member.from == member.to { &mut strip.still } else { &mut strip.moving };
            row.members.push((x_key(anchor(member).x), member));
            highest_latitude = anchor(member).y.abs().max(highest_latitude);
        }
        strip.moving.sort_and_fill_columns();
        strip.still.sort_and_fill_columns();
        strip.half_width = self.around(&Rect::at(Point::new(0.0, highest_latitude))).max.x;
    }

    /// Pairs each moving member of the middle strip with the moving ones after it or above it, and with all still ones.
    #[inline(always)]
    fn sweep_strip<'a>(
        &self,
        kernels: Kernels,
        [below, middle, above]: [&Strip<'a>; 3],
        visit: &mut impl FnMut(&'a CellOp, &[Disc; 2], &'a CellOp) -> bool,
    ) -> bool {
        // Each row has the index of its first member that is not too far left of the member at hand.
        let mut rows = Vec::with_capacity(4);
        for (strip, row) in
            [(above, &above.moving), (above, &above.still), (middle, &middle.still), (below, &below.still)]
        {
            if strip.number.abs_diff(middle.number) <= 1 && !row.members.is_empty() {
                rows.push((row, 0));
            }
        }
        let mut goes_on = true;
        for (index, &(key, member)) in middle.moving.members.iter().enumerate() {
            let circles =
                [member.from, member.to].map(|center| Disc::new(self.space, center, self.radius, self.margin));
            let mut visit_other = |other| goes_on &= visit(member, &circles, other);
            // The key has rounded the x, so its two neighbours in `f32` bound it. They also keep the bounds in order.
            let [least, most] = x_range_of(key);
            let wraps = self.space == Space::Geo && most.max(-least) + middle.half_width >= 180.0;
            let last_key = if wraps { u32::MAX } else { x_key(most + middle.half_width) };
            let first_key = x_key(least - middle.half_width);
            middle.moving.scan(kernels, index + 1, last_key, &circles, &mut visit_other);
            for (row, first) in &mut rows {
                while row.members.get(*first).is_some_and(|&(key, _)| key < first_key) {
                    *first += 1;
                }
                row.scan(kernels, if wraps { 0 } else { *first }, last_key, &circles, &mut visit_other);
            }
            if !goes_on {
                return false;
            }
        }
        true
    }
}

/// Bounds on every x that has this [`x_key`].
#[inline(always)]
fn x_range_of(key: u32) -> [f64; 2] {
    let x = f32::from_bits(if key >> 31 == 1 { key & !(1 << 31) } else { !key });
    [f64::from(x.next_down()), f64::from(x.next_up())]
}
