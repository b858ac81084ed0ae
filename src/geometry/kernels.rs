//! Tests of eight points or boxes at once. AVX2 is picked at run time; the portable code gives the same bits.

use super::{Point, Rect, prefetch};

pub(crate) const LANES: usize = 8;

/// A cheap test that sorts positions into surely in, surely out, and to be tested exactly.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Prefilter {
    /// Nothing lies outside `rect`. If `is_exact`, all of `rect` is in the shape.
    Box {
        rect: Rect,
        is_exact: bool,
    },
    Ellipse(Ellipses),
}

/// The two ellipses of a [`Disc`](super::Disc).
#[derive(Clone, Copy, Debug)]
pub(crate) struct Ellipses {
    pub center: Point,
    pub x_weight: f64,
    pub inner: f64,
    pub outer: f64,
}

/// The result of a [`Prefilter`], with one bit for each point in each mask.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct PrefilterMasks {
    /// The points that may be in the shape or its margin.
    pub maybe: u64,
    /// The points that are surely in the shape.
    pub sure: u64,
}

/// Eight points, each with an item. Unused lanes are [`Point::NOWHERE`].
#[derive(Clone, Debug)]
#[repr(C, align(64))]
pub(crate) struct PointLanes<T> {
    pub x: [f64; LANES],
    pub y: [f64; LANES],
    pub items: [T; LANES],
}

impl<T: Default> Default for PointLanes<T> {
    fn default() -> Self {
        PointLanes { x: [f64::NAN; LANES], y: [f64::NAN; LANES], items: Default::default() }
    }
}

/// Any number of points, of which a kernel can read eight from any index on. Those past the end are [`Point::NOWHERE`].
#[derive(Default)]
pub(crate) struct PointColumns {
    x: Vec<f64>,
    y: Vec<f64>,
}

impl PointColumns {
    #[inline(always)]
    pub fn fill(&mut self, points: impl Iterator<Item = Point> + Clone) {
        self.x.clear();
        self.y.clear();
        self.x.extend(points.clone().map(|point| point.x));
        self.y.extend(points.map(|point| point.y));
        self.x.extend([f64::NAN; LANES]);
        self.y.extend([f64::NAN; LANES]);
    }

    #[inline(always)]
    pub fn get(&self, index: usize) -> Point {
        Point::new(self.x[index], self.y[index])
    }

    #[inline(always)]
    fn lanes(&self, start: usize) -> PointLanes<()> {
        let read = |column: &[f64]| *column[start..].first_chunk().expect("the columns are padded");
        PointLanes { x: read(&self.x), y: read(&self.y), items: [(); LANES] }
    }
}

/// Eight boxes in `f32`, each with a number. Rounding is monotonic, so a point in a box stays in it.
#[derive(Clone, Debug)]
#[repr(C)]
pub(crate) struct BoxLanes {
    /// The least x, least y, greatest x and greatest y.
    sides: [[f32; LANES]; 4],
    pub items: [u32; LANES],
}

impl BoxLanes {
    pub const EMPTY: BoxLanes = BoxLanes { sides: [[f32::NAN; LANES]; 4], items: [u32::MAX; LANES] };

    pub fn set(&mut self, lane: usize, item: u32, rect: &Rect) {
        self.put(lane, (item, [rect.min.x, rect.min.y, rect.max.x, rect.max.y].map(|side| side as f32)));
    }

    pub fn put(&mut self, lane: usize, (item, sides): (u32, [f32; 4])) {
        self.items[lane] = item;
        for (column, side) in self.sides.iter_mut().zip(sides) {
            column[lane] = side;
        }
    }

    #[inline]
    pub fn prefetch(&self) {
        prefetch(&self.sides[0]);
        prefetch(&self.sides[2]);
        prefetch(&self.items[0]);
    }

    /// Empties a lane, and gives what it held in the form that [`put`](Self::put) takes.
    pub fn take(&mut self, lane: usize) -> (u32, [f32; 4]) {
        let held = (self.items[lane], self.sides.each_ref().map(|column| column[lane]));
        self.put(lane, (u32::MAX, [f32::NAN; 4]));
        held
    }
}

/// The instruction set that the kernels run on.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Kernels {
    Portable,
    #[cfg(target_arch = "x86_64")]
    Avx2(pulp::x86::V3),
}

impl Kernels {
    /// The fastest that this processor has.
    pub fn detect() -> Kernels {
        #[cfg(target_arch = "x86_64")]
        if let Some(simd) = pulp::x86::V3::try_new() {
            return Kernels::Avx2(simd);
        }
        Kernels::Portable
    }

    /// Runs a hot loop compiled for this instruction set. Only code that is inlined into `work` is compiled so.
    #[inline(always)]
    pub fn within<T>(self, work: impl FnOnce(Kernels) -> T) -> T {
        match self {
            Kernels::Portable => work(Kernels::Portable),
            #[cfg(target_arch = "x86_64")]
            Kernels::Avx2(simd) => simd.vectorize(
                #[inline(always)]
                || work(Kernels::Avx2(simd)),
            ),
        }
    }

    /// Applies a [`Prefilter`] to up to 64 points.
    #[inline(always)]
    pub fn apply_prefilter<T>(self, points: &[PointLanes<T>], prefilter: &Prefilter) -> PrefilterMasks {
        debug_assert!(points.len() * LANES <= 64);
        match self {
            Kernels::Portable => portable::apply_prefilter(points, prefilter),
            #[cfg(target_arch = "x86_64")]
            Kernels::Avx2(simd) => simd.vectorize(
                #[inline(always)]
                || avx2::apply_prefilter(simd, points, prefilter),
            ),
        }
    }

    /// One bit for each of up to 64 points that is neither surely in both circles, nor surely out of both.
    #[inline(always)]
    pub fn may_differ<T>(self, points: &[PointLanes<T>], circles: &[Ellipses; 2]) -> u64 {
        debug_assert!(points.len() * LANES <= 64);
        match self {
            Kernels::Portable => {
                let [old, new] = circles.map(|circle| portable::apply_prefilter(points, &Prefilter::Ellipse(circle)));
                (old.maybe | new.maybe) & !(old.sure & new.sure)
            }
            #[cfg(target_arch = "x86_64")]
            Kernels::Avx2(simd) => simd.vectorize(
                #[inline(always)]
                || avx2::may_differ(simd, points, circles),
            ),
        }
    }

    /// As [`may_differ`](Self::may_differ), for the eight points from `start` on, which move as the circle does.
    #[inline(always)]
    pub fn may_differ_in_columns(self, points: &[PointColumns; 2], start: usize, circles: &[Ellipses; 2]) -> u64 {
        let old = self.apply_prefilter(&[points[0].lanes(start)], &Prefilter::Ellipse(circles[0]));
        let new = self.apply_prefilter(&[points[1].lanes(start)], &Prefilter::Ellipse(circles[1]));
        (old.maybe | new.maybe) & !(old.sure & new.sure)
    }

    /// A stabbing query: one bit for each of up to 64 boxes that may hold `a` or `b`.
    #[inline(always)]
    pub fn stab(self, boxes: &[BoxLanes], a: Point, b: Point) -> u64 {
        debug_assert!(boxes.len() * LANES <= 64);
        let points = [a, b].map(|p| [p.x as f32, p.y as f32]);
        match self {
            Kernels::Portable => portable::stab(boxes, points),
            #[cfg(target_arch = "x86_64")]
            Kernels::Avx2(simd) => simd.vectorize(
                #[inline(always)]
                || avx2::stab(simd, boxes, points),
            ),
        }
    }

    /// One bit for each of up to 64 points that has this `x`.
    #[inline(always)]
    pub fn at_x<T>(self, points: &[PointLanes<T>], x: f64) -> u64 {
        debug_assert!(points.len() * LANES <= 64);
        match self {
            Kernels::Portable => portable::at_x(points, x),
            #[cfg(target_arch = "x86_64")]
            Kernels::Avx2(simd) => simd.vectorize(
                #[inline(always)]
                || avx2::at_x(simd, points, x),
            ),
        }
    }
}

mod portable {
    use super::{BoxLanes, Ellipses, LANES, Point, PointLanes, Prefilter, PrefilterMasks};

    #[inline]
    fn bits(test: impl Fn(usize) -> bool) -> u64 {
        (0..LANES).fold(0, |bits, lane| bits | u64::from(test(lane)) << lane)
    }

    pub fn at_x<T>(points: &[PointLanes<T>], x: f64) -> u64 {
        points.iter().rev().fold(0, |all, lanes| all << LANES | bits(|lane| lanes.x[lane] == x))
    }

    pub fn apply_prefilter<T>(points: &[PointLanes<T>], prefilter: &Prefilter) -> PrefilterMasks {
        let mut masks = PrefilterMasks::default();
        for (block, PointLanes { x, y, .. }) in points.iter().enumerate() {
            let (maybe, sure) = match *prefilter {
                Prefilter::Box { rect, is_exact } => {
                    let inside = bits(|lane| rect.contains(Point::new(x[lane], y[lane])));
                    (inside, if is_exact { inside } else { 0 })
                }
                Prefilter::Ellipse(Ellipses { center, x_weight, inner, outer }) => {
                    let q: [f64; LANES] = std::array::from_fn(|lane| {
                        let (dx, dy) = (x[lane] - center.x, y[lane] - center.y);
                        x_weight * (dx * dx) + dy * dy
                    });
                    (bits(|lane| q[lane] <= outer), bits(|lane| q[lane] <= inner))
                }
            };
            masks.maybe |= maybe << (block * LANES);
            masks.sure |= sure << (block * LANES);
        }
        masks
    }

    pub fn stab(boxes: &[BoxLanes], [a, b]: [[f32; 2]; 2]) -> u64 {
        boxes.iter().enumerate().fold(0, |all, (block, BoxLanes { sides: [left, bottom, right, top], .. })| {
            let holds =
                |i: usize, [x, y]: [f32; 2]| (left[i] <= x) & (bottom[i] <= y) & (x <= right[i]) & (y <= top[i]);
            all | bits(|lane| holds(lane, a) | holds(lane, b)) << (block * LANES)
        })
    }
}

#[cfg(target_arch = "x86_64")]
mod avx2 {
    use super::{BoxLanes, Ellipses, LANES, PointLanes, Prefilter, PrefilterMasks};
    use pulp::{cast, f32x8, f64x4, m64x4, x86::V3};

    #[inline(always)]
    fn bits(simd: V3, mask: m64x4) -> u64 {
        simd.avx._mm256_movemask_pd(cast(mask)) as u64
    }

    #[inline(always)]
    fn halves(values: &[f64; LANES]) -> [f64x4; 2] {
        cast(*values)
    }

    #[inline(always)]
    pub fn at_x<T>(simd: V3, points: &[PointLanes<T>], x: f64) -> u64 {
        let (mut all, x) = (0, simd.splat_f64x4(x));
        for lanes in points.iter().rev() {
            let [low, high] = halves(&lanes.x);
            all = all << LANES | bits(simd, simd.cmp_eq_f64x4(low, x)) | bits(simd, simd.cmp_eq_f64x4(high, x)) << 4;
        }
        all
    }

    #[inline(always)]
    fn between(simd: V3, values: f64x4, low: f64, high: f64) -> m64x4 {
        let (low, high) = (simd.splat_f64x4(low), simd.splat_f64x4(high));
        simd.and_m64x4(simd.cmp_le_f64x4(low, values), simd.cmp_le_f64x4(values, high))
    }

    #[inline(always)]
    pub fn apply_prefilter<T>(simd: V3, points: &[PointLanes<T>], prefilter: &Prefilter) -> PrefilterMasks {
        let mut masks = PrefilterMasks::default();
        match *prefilter {
            Prefilter::Box { rect, is_exact } => {
                for (block, lanes) in points.iter().enumerate() {
                    for half in 0..2 {
                        let across = between(simd, halves(&lanes.x)[half], rect.min.x, rect.max.x);
                        let up = between(simd, halves(&lanes.y)[half], rect.min.y, rect.max.y);
                        masks.maybe |= bits(simd, simd.and_m64x4(across, up)) << (block * LANES + half * 4);
                    }
                }
                masks.sure = if is_exact { masks.maybe } else { 0 };
            }
            Prefilter::Ellipse(ellipses) => {
                for (block, lanes) in points.iter().enumerate() {
                    for half in 0..2 {
                        let [maybe, sure] = within(simd, halves(&lanes.x)[half], halves(&lanes.y)[half], &ellipses);
                        masks.maybe |= bits(simd, maybe) << (block * LANES + half * 4);
                        masks.sure |= bits(simd, sure) << (block * LANES + half * 4);
                    }
                }
            }
        }
        masks
    }

    /// Whether each point is in the outer ellipse, and in the inner one.
    #[inline(always)]
    fn within(simd: V3, x: f64x4, y: f64x4, ellipses: &Ellipses) -> [m64x4; 2] {
        let dx = simd.sub_f64x4(x, simd.splat_f64x4(ellipses.center.x));
        let dy = simd.sub_f64x4(y, simd.splat_f64x4(ellipses.center.y));
        let across = simd.mul_f64x4(simd.splat_f64x4(ellipses.x_weight), simd.mul_f64x4(dx, dx));
        let q = simd.add_f64x4(across, simd.mul_f64x4(dy, dy));
        [simd.cmp_le_f64x4(q, simd.splat_f64x4(ellipses.outer)), simd.cmp_le_f64x4(q, simd.splat_f64x4(ellipses.inner))]
    }

    #[inline(always)]
    pub fn may_differ<T>(simd: V3, points: &[PointLanes<T>], [old, new]: &[Ellipses; 2]) -> u64 {
        let mut all = 0;
        for lanes in points.iter().rev() {
            for half in [1, 0] {
                let (x, y) = (halves(&lanes.x)[half], halves(&lanes.y)[half]);
                let (before, after) = (within(simd, x, y, old), within(simd, x, y, new));
                let in_either = simd.or_m64x4(before[0], after[0]);
                let in_both = simd.and_m64x4(before[1], after[1]);
                all = all << 4 | bits(simd, simd.andnot_m64x4(in_both, in_either));
            }
        }
        all
    }

    #[inline(always)]
    pub fn stab(simd: V3, boxes: &[BoxLanes], points: [[f32; 2]; 2]) -> u64 {
        let mut all = 0;
        for (block, lanes) in boxes.iter().enumerate() {
            let [left, bottom, right, top]: [f32x8; 4] = cast(lanes.sides);
            for [x, y] in points {
                let (x, y) = (simd.splat_f32x8(x), simd.splat_f32x8(y));
                let across = simd.and_m32x8(simd.cmp_le_f32x8(left, x), simd.cmp_le_f32x8(x, right));
                let up = simd.and_m32x8(simd.cmp_le_f32x8(bottom, y), simd.cmp_le_f32x8(y, top));
                all |= (simd.avx._mm256_movemask_ps(cast(simd.and_m32x8(across, up))) as u64) << (block * LANES);
            }
        }
        all
    }
}
