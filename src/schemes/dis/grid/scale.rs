//! Chooses the sizes of a layer's cells and tiles.
//!
//! A cell that is too large costs a few more steps down its tree. One that is too small costs a query all the cells
//! under it. So tiles follow the typical density, to share out the work, and cells the sparse places.

use crate::geometry::Point;
use crate::schemes::dis::cells::{EXPONENTS, Scale};

/// Density is measured around this many of the sample, out to their `NEIGHBOUR`-th neighbour.
const PROBES: usize = 192;
const NEIGHBOUR: usize = 4;
/// Small crowds are still cut this finely, so that every worker gets tiles.
const FEWEST_TILES: f64 = 16.0;
/// Large crowds are cut no finer, since a large query visits every cell that it meets.
const MOST_TILES: f64 = 8192.0;
/// A cell in a sparse place may have this much less of a side than would fill it.
const SPARSE_SHORTFALL: f64 = 4.0;
/// A cell is at least this many radii of a moving circle wide, so that one seldom meets several.
const RADII_ACROSS: f64 = 8.0;
/// A small crowd's tiles are not thinned to fewer radii than this, or most circles would go to several shards.
const RADII_ACROSS_THINNED_TILE: f64 = 16.0;
/// A tile is a cell halved at most this often, which leaves the tree enough depth below it.
const MOST_HALVINGS: i32 = 14;
/// Beyond this many doublings of a tile, sparse places count as outliers.
const MOST_DOUBLINGS: i32 = 20;

/// The side of a square that holds the wanted number of things.
#[derive(Clone, Copy)]
pub(super) struct Spacing {
    /// Where the typical one is.
    pub typical: f64,
    /// Where the loneliest fiftieth are.
    pub sparse: f64,
    /// At most 1. A small crowd is shared out in tiles whose side is this much of the typical one.
    pub thinning: f64,
}

impl Spacing {
    /// Each of the points stands for `weight` things. `None` if all coincide.
    pub fn measure(points: &[Point], weight: f64, wanted: f64) -> Option<Spacing> {
        let population = points.len() as f64 * weight;
        let wanted = wanted.max(population / MOST_TILES);
        let thinning = ((population / FEWEST_TILES).max(1.0) / wanted).min(1.0).sqrt();
        let (mut sides, mut lone_sides) = (Vec::new(), Vec::new());
        for probe in points.iter().take(PROBES) {
            let (mut nearest, mut coincident) = ([f64::INFINITY; NEIGHBOUR], 0);
            for other in points {
                let gap = (other.x - probe.x).abs().max((other.y - probe.y).abs());
                if gap == 0.0 {
                    coincident += 1;
                } else if gap < nearest[NEIGHBOUR - 1] {
                    nearest[NEIGHBOUR - 1] = gap;
                    nearest.sort_unstable_by(f64::total_cmp);
                }
            }
            let Some(rank) = nearest.iter().rposition(|gap| gap.is_finite()) else { continue };
            let side = 2.0 * nearest[rank] * (wanted / ((rank + 1) as f64 * weight)).sqrt();
            sides.push(side);
            // A pile is dense, however far it is from all else.
            if coincident <= NEIGHBOUR {
                lone_sides.push(side);
            }
        }
        let typical = quantile(&mut sides, 0.5)?;
        Some(Spacing { typical, sparse: quantile(&mut lone_sides, 0.98).unwrap_or(typical), thinning })
    }
}

pub(super) fn quantile(numbers: &mut [f64], share: f64) -> Option<f64> {
    numbers.sort_unstable_by(f64::total_cmp);
    numbers.get((numbers.len() as f64 * share) as usize).copied()
}

pub(super) fn exponent_of(side: f64) -> i32 {
    (side.log2().round() as i32).clamp(*EXPONENTS.start(), *EXPONENTS.end())
}

/// What the queries of a layer ask of its scale.
#[derive(Clone, Copy, Default)]
pub(super) struct QuerySizes {
    /// Where the fences lie thicker than the objects, cells must be small enough for those.
    pub fences: Option<Spacing>,
    /// The radius of the typical circle that moves with an object.
    pub radius: Option<f64>,
}

pub(super) fn choose_scale(objects: Option<Spacing>, queries: QuerySizes) -> Option<Scale> {
    let spacing = [objects, queries.fences].into_iter().flatten().min_by(|a, b| a.typical.total_cmp(&b.typical))?;
    let radius = queries.radius.unwrap_or(0.0);
    let thinned = objects.map_or(spacing.typical, |it| it.typical * it.thinning);
    let tile = exponent_of(spacing.typical.min(thinned.max(RADII_ACROSS_THINNED_TILE * radius)));
    let side = spacing.typical.max(spacing.sparse / SPARSE_SHORTFALL).max(RADII_ACROSS * radius);
    let cell = exponent_of(side).clamp(tile, tile + MOST_DOUBLINGS);
    Some(Scale { cell, tile: tile.max(cell - MOST_HALVINGS) })
}

/// Whether a scale is so far from the best that it is worth filing everything anew. Sparse places are measured roughly,
/// so cells get more slack.
pub(super) fn is_outgrown(now: Option<Scale>, best: Option<Scale>, slack: i32) -> bool {
    match (now, best) {
        (Some(now), Some(best)) => (now.tile - best.tile).abs() > slack || (now.cell - best.cell).abs() > slack + 1,
        (now, best) => now.is_none() && best.is_some(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parked_vehicles_make_the_tiles_small_but_not_the_cells() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut scale = |parked: u32| {
            let mut point = |index: u32| {
                let side = if index % 10 < parked { 40.0 } else { 50_000.0 };
                Point::new(rng.f64() * side, rng.f64() * side)
            };
            let points: Vec<Point> = (0..2000).map(&mut point).collect();
            choose_scale(Spacing::measure(&points, 50.0, 256.0), QuerySizes::default()).unwrap()
        };
        assert_eq!(scale(0), Scale { cell: 11, tile: 11 });
        let Scale { cell, tile } = scale(9);
        assert!((11..=12).contains(&cell) && tile == 1, "{cell}, {tile}");
    }
}
