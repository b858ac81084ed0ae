//! Tests moves against the fences that they may enter or leave, many at a time, so that their cache misses overlap.
//!
//! A test can wait for others until a fence changes, since QueryPE takes its changes in any order.

use crate::geometry::{Level, Point, Polygon};
use crate::model::CompiledQuery;

/// The fences of this many tests are prefetched together.
const GROUP: usize = 8;

/// Visits the tests in which the two ends of the move have different levels. It leaves `tests` in any order.
#[inline(always)]
pub(in crate::schemes::dis) fn find_level_changes<'a, Test: Copy>(
    tests: &mut [Test],
    query_of: impl Fn(Test) -> &'a CompiledQuery,
    ends_of: impl Fn(Test) -> [Point; 2],
    mut visit: impl FnMut(Test, [Level; 2]),
) {
    let shape_of = |test| query_of(test).fence().expect("moves are tested only against fences");
    for &test in tests.iter().take(GROUP) {
        query_of(test).prefetch_shape();
    }
    let mut polygon_tests = 0;
    for index in 0..tests.len() {
        if index % GROUP == 0 {
            for &later in tests.iter().skip(index + GROUP).take(GROUP) {
                query_of(later).prefetch_shape();
            }
        }
        let test = tests[index];
        let (shape, [from, to]) = (shape_of(test), ends_of(test));
        if shape.polygon().is_some() {
            tests[polygon_tests] = test;
            polygon_tests += 1;
        } else if shape.may_differ(from, to) {
            let levels = shape.levels(from, to);
            if levels[0] != levels[1] {
                visit(test, levels);
            }
        }
    }
    let polygon_of = |test| shape_of(test).polygon().expect("only polygons are set aside");
    Polygon::crossings(
        &tests[..polygon_tests],
        #[inline(always)]
        |test| (polygon_of(test), ends_of(test)),
        |test, inside| visit(test, inside.map(Level::of)),
    );
}
