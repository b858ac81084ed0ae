use super::table::FenceTable;
use crate::geometry::{Point, Shape, Space};
use crate::model::{CompiledQuery, Query};
use std::collections::BTreeSet;

/// Whole numbers put corners and positions right on the sides of squares. The tables are small, so that blocks collide.
#[test]
fn a_table_names_every_fence_that_a_move_enters_leaves_or_crosses() {
    let (mut spared, mut changes, mut crossings) = (0, 0, 0);
    for seed in 0..60 {
        let (rng, space) = (&mut fastrand::Rng::with_seed(seed), [Space::Plane, Space::Geo][seed as usize % 2]);
        let metres = if space == Space::Geo { 1e5 } else { 1.0 };
        let place = |rng: &mut fastrand::Rng| [(); 2].map(|()| f64::from(rng.i32(-32..32)));
        let shape = |rng: &mut fastrand::Rng| -> Shape {
            let ([x, y], size) = (place(rng), f64::from(1 << rng.u32(..4)));
            let query = match rng.u32(..4) {
                0 => Query::around([x, y]).radius(size * metres),
                1 => Query::around([x, y]).radius(size * metres).margin(metres),
                2 => Query::polygon(vec![vec![[x, y], [x + size, y], [x, y + size]]]),
                _ => Query::rect([x, y], [x + size, y + size]),
            };
            CompiledQuery::new("q".into(), query, space).unwrap().fence().unwrap().clone()
        };
        let mut shapes: Vec<Shape> = (0..6).map(|_| shape(rng)).collect();
        let mut table = FenceTable::new(Some(rng.i32(1..6)), seed % 4 < 2, 0, |visit| {
            for (no, shape) in (0..).zip(&shapes) {
                visit(no, shape, &shape.bounds(), 0);
            }
        });
        for round in 0..3_000 {
            if round % 10 == 0 {
                let (no, new) = (rng.usize(..shapes.len()), shape(rng));
                table.remove(no as u32, &shapes[no].bounds(), 0);
                table.insert(no as u32, &new, &new.bounds(), 0);
                shapes[no] = new;
            }
            let ([x, y], stride) = (place(rng), 0.5f64.powi(rng.i32(-3..6)));
            let mut near = |around: f64| around + stride * f64::from(rng.i32(-2..=2));
            let ends @ [from, to] = [(); 2].map(|()| Point::new(near(x), near(y)));
            let (squares, is_short) = table.locate(0, ends);
            let (mut named, mut along) = (BTreeSet::new(), BTreeSet::new());
            for square in squares {
                let mut listed = Vec::new();
                if is_short {
                    table.visit_edges(square, None, |no| listed.push(no));
                    assert_eq!(table.has_edge(square), !listed.is_empty());
                } else {
                    table.visit_boxes(square, |no| listed.push(no));
                }
                assert_eq!(BTreeSet::from_iter(&listed).len(), listed.len(), "a list names a fence twice");
                named.extend(listed);
            }
            table.visit_along(0, ends, &mut |no| along.extend([no]));
            for (no, shape) in (0..).zip(&shapes) {
                let (differs, crosses) =
                    (shape.level(from) != shape.level(to), !shape.holds(from) && shape.touches(ends));
                assert!(!differs || named.contains(&no), "seed {seed}: from {from:?} to {to:?}");
                assert!(!crosses || along.contains(&no), "seed {seed}: from {from:?} to {to:?}");
                (changes, crossings) = (changes + u32::from(differs), crossings + u32::from(crosses));
            }
            spared += u32::from(named.is_empty());
        }
        assert_eq!(table.fences(), [0, 1, 2, 3, 4, 5]);
    }
    assert!(spared > 50_000 && changes > 3_000 && crossings > 3_000, "{spared}, {changes}, {crossings}");
}
