//! Simplifies the shapes of queries to no more vertices than a screen can show.

use crate::model::{Line, Query};

/// A query that has more is drawn more coarsely.
const MOST_VERTICES: usize = 20_000;

/// Leaves out the vertices that lie within `tolerance` of the last one kept.
pub(super) fn simplified(query: &Query, mut tolerance: f64) -> Query {
    let mut query = query.clone();
    loop {
        thin(&mut query, tolerance);
        if query.vertices() <= MOST_VERTICES || tolerance == f64::INFINITY {
            return query;
        }
        tolerance = (tolerance * 4.0).max(1e-9);
    }
}

fn thin(query: &mut Query, tolerance: f64) {
    for shape in query.union.iter_mut().flatten() {
        thin(shape, tolerance);
    }
    for ring in query.geometry.iter_mut().flatten().flatten() {
        thin_line(ring, tolerance);
    }
    for line in query.lines.iter_mut().flatten() {
        let end = line.pop();
        thin_line(line, tolerance);
        line.extend(end);
    }
}

fn thin_line(line: &mut Line, tolerance: f64) {
    line.dedup_by(|next, kept| (next[0] - kept[0]).abs().max((next[1] - kept[1]).abs()) < tolerance);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keeps_what_shows_and_no_more_than_the_limit() {
        let ring = (0..100_000).map(|i| f64::from(i) * 1e-5 * std::f64::consts::TAU).map(|a| [a.cos(), a.sin()]);
        let circle = Query::polygon(vec![ring.collect()]);
        assert!((500..700).contains(&simplified(&circle, 0.01).vertices()));
        assert!((MOST_VERTICES / 5..=MOST_VERTICES).contains(&simplified(&circle, 0.0).vertices()));
    }
}
