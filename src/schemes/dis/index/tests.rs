//! Every local index against a linear scan, through moves, reshapes and sweeps.

use super::*;
use crate::dssp::LogicalTime;
use crate::geometry::{Disc, Kernels, Space};
use crate::geometry::{Level, Point, Rect, Shape};
use crate::model::{Attrs, CompiledQuery, Id, Query};
use crate::schemes::dis::cells::Scale;
use crate::schemes::dis::layout::{Layout, Plan};
use crate::schemes::dis::messages::{CellOp, OpKind};
use fastrand::Rng;
use smallvec::smallvec;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

const QUERIES: usize = 60;

/// On a lattice, so that points often meet boundaries and each other. One in eight is on a single spot.
fn point(rng: &mut Rng) -> Point {
    let spread = [0, 3, 3, 20, 20, 20, 200, 200][rng.usize(..8)];
    Point::new(f64::from(rng.i32(-spread..=spread)) / 2.0, f64::from(rng.i32(-spread..=spread)) / 2.0)
}

fn shape(rng: &mut Rng) -> Shape {
    let (at, size) = (point(rng), f64::from([0, 1, 5, 30, 400][rng.usize(..5)]));
    match rng.u8(..5) {
        0 => Shape::NOTHING,
        1 | 2 => Shape::Rect(Rect::new(at.x - size, at.y - size, at.x + size, at.y + 1.0)),
        _ => Shape::Disc(Disc::new(Space::Plane, at, size, f64::from(rng.u8(..2)))),
    }
}

fn op(id: &Id, from: Point, to: Point) -> CellOp {
    let (attrs, old_attrs, leaves, enters) =
        (Attrs::default(), Attrs::default(), from.is_somewhere(), to.is_somewhere());
    let (when, id, kind) = (LogicalTime::record(0, 0), id.clone(), OpKind::Move);
    CellOp { when, id, from, to, attrs, old_attrs, attrs_changed: false, leaves, enters, kind, target: 0 }
}

type Differences<K> = BTreeSet<(K, [Level; 2])>;

fn scan(objects: &BTreeMap<Id, Point>, shapes: [&Shape; 2]) -> Differences<Id> {
    let levels = objects.iter().map(|(id, &at)| (id.clone(), shapes.map(|shape| shape.level(at))));
    levels.filter(|(_, [before, after])| before != after).collect()
}

fn hold_to_a_scan(local: LocalIndex, exponent: Option<i32>, kernels: Kernels, seed: u64) {
    let rng = &mut Rng::with_seed(seed);
    let scale = exponent.map(|cell| Scale { cell, tile: cell });
    let layout = Arc::new(Layout::initial(&[], 1).next(Plan { scale, ..Plan::default() }));
    let mut index = ShardIndex::new(layout, IndexPolicy { index: local, leaf_objects: 8, leaf_level: 3, kernels });
    let query = Arc::new(CompiledQuery::new("q".into(), Query::follow("a").radius(1.0), Space::Plane).unwrap());
    let circle =
        || MovingCircle::new(query.clone(), CircleKind::Single, Id::default(), Default::default(), smallvec![0]);
    let numbers: Vec<EntryNo> = (0..QUERIES).map(|_| index.queries.add_circle(circle())).collect();
    let mut objects = BTreeMap::<Id, Point>::new();
    for round in 0..12_000 {
        match rng.u8(..40) {
            0 | 1 => {
                let (no, new, mut seen) = (numbers[rng.usize(..QUERIES)], shape(rng), Differences::new());
                let expected = scan(&objects, [index.queries.get(no).shape, &new]);
                index.move_circle(no, new, |object, levels| assert!(seen.insert((object.id.clone(), levels))));
                assert_eq!(seen, expected);
            }
            2 => {
                let (shapes, mut seen) = ([shape(rng), shape(rng)], Differences::new());
                index.probe(
                    Kernels::detect(),
                    ProbeScope::Layers(&[0]),
                    shapes.each_ref().map(Some),
                    |other, levels| assert!(seen.insert((other.id.clone(), levels))),
                );
                assert_eq!(seen, scan(&objects, shapes.each_ref()));
            }
            4 => index.sweep(),
            _ => {
                // The crowd grows for most of the rounds, and then goes.
                let id = match objects.keys().next().filter(|_| round > 8000 && rng.bool()) {
                    Some(first) => first.clone(),
                    None => Id::new(&rng.u32(..2500).to_string()),
                };
                let from = objects.remove(&id).unwrap_or(Point::NOWHERE);
                let to =
                    if from.is_somewhere() && (round > 8000 || rng.u8(..9) == 0) { Point::NOWHERE } else { point(rng) };
                objects.extend(to.is_somewhere().then(|| (id.clone(), to)));
                let (op, mut seen) = (op(&id, from, to), Differences::new());
                let roots = index.roots(&op);
                index.apply_move(
                    Kernels::detect(),
                    &op,
                    index.locate(&op, roots),
                    |_| panic!("only fences are postponed"),
                    |no, _, levels| assert!(seen.insert((no, levels))),
                );
                let levels = numbers.iter().map(|&no| (no, [from, to].map(|at| index.queries.get(no).shape.level(at))));
                assert_eq!(seen, levels.filter(|(_, [before, after])| before != after).collect());
            }
        }
    }
    for (id, at) in objects {
        index.apply_move(Kernels::detect(), &op(&id, at, Point::NOWHERE), NodePair::default(), drop, |_, _, _| ());
    }
    index.departures = usize::MAX;
    index.sweep();
    assert_eq!(index.forest.live_nodes(), 0, "an empty index keeps no cells");
}

#[test]
fn the_quadtree_agrees_with_a_scan() {
    hold_to_a_scan(LocalIndex::Quadtree, Some(4), Kernels::detect(), 1);
    hold_to_a_scan(LocalIndex::Quadtree, Some(-1), Kernels::Portable, 2);
    hold_to_a_scan(LocalIndex::Quadtree, None, Kernels::detect(), 3);
}

#[test]
fn the_vr_tree_agrees_with_a_scan() {
    hold_to_a_scan(LocalIndex::VrTree, Some(5), Kernels::detect(), 4);
    hold_to_a_scan(LocalIndex::VrTree, Some(1), Kernels::Portable, 5);
    hold_to_a_scan(LocalIndex::VrTree, None, Kernels::detect(), 6);
}

#[test]
fn cells_without_an_index_agree_with_a_scan() {
    hold_to_a_scan(LocalIndex::None, Some(3), Kernels::detect(), 7);
    hold_to_a_scan(LocalIndex::None, None, Kernels::Portable, 8);
}

#[test]
fn cells_at_the_ends_of_the_plane_are_unbounded() {
    // With cells this small, nearly every position lies beyond the last one.
    hold_to_a_scan(LocalIndex::Quadtree, Some(-26), Kernels::detect(), 9);
    hold_to_a_scan(LocalIndex::VrTree, Some(-26), Kernels::detect(), 10);
}

/// Applies a move as CellPE does, and gives the fences in which the object's level changes.
fn move_among_fences(index: &mut ShardIndex, kernels: Kernels, op: &CellOp) -> Differences<EntryNo> {
    let (roots, mut postponed) = (index.roots(op), Vec::new());
    let hint = index.locate(op, roots);
    let only_leaf = hint[0].filter(|_| hint[0] == hint[1]);
    if !only_leaf.is_some_and(|leaf| index.try_move_within_leaf(kernels, op, leaf, |no| postponed.push(no))) {
        index.apply_move(kernels, op, hint, |no| postponed.push(no), |_, _, _| panic!("a fence can wait"));
    }
    let mut seen = Differences::new();
    for no in postponed {
        assert!(seen.insert((no, index.queries.get(no).shape.levels(op.from, op.to))), "{no} is tested twice");
    }
    seen.retain(|(_, [before, after])| before != after);
    seen
}

fn check_moved_circle(index: &ShardIndex, kernels: Kernels, objects: &BTreeMap<Id, Point>, op: &CellOp, radius: f64) {
    let [old, new] = [op.from, op.to].map(|center| Disc::new(Space::Plane, center, radius, 0.0));
    let (bounds, mut seen) = (old.bounds().union(&new.bounds()), Differences::new());
    index.cells.for_each_in(&index.layout.grid(0).cell_range(0, &bounds).unwrap(), |_, root| {
        let likely_leaf = if index.cells.root(index.layout.grid(0).point(op.to).cell(0)) == Some(root) {
            index.locate(op, [None, Some(root)])[1]
        } else {
            None
        };
        index.probe_moved_circle(kernels, root, likely_leaf, [&old, &new], |other, levels| {
            assert!(seen.insert((other.id.clone(), levels)));
        });
    });
    assert_eq!(seen, scan(objects, [&Shape::Disc(old), &Shape::Disc(new)]));
}

#[test]
fn short_moves_among_fences_agree_with_a_scan() {
    for (seed, local) in (0..).zip([LocalIndex::Quadtree, LocalIndex::Quadtree, LocalIndex::VrTree, LocalIndex::None]) {
        let (rng, kernels) = (&mut Rng::with_seed(seed), [Kernels::detect(), Kernels::Portable][seed as usize % 2]);
        let plan = Plan { scale: Some(Scale { cell: 4, tile: 4 }), ..Plan::default() };
        let policy = IndexPolicy { index: local, leaf_objects: 8, leaf_level: 3, kernels };
        let mut index = ShardIndex::new(Arc::new(Layout::initial(&[], 1).next(plan)), policy);
        let fences = 0..QUERIES as EntryNo;
        for no in fences.clone() {
            let center = point(rng);
            let query = Query::around([center.x, center.y]).radius([0.5, 2.5, 30.0][rng.usize(..3)]);
            let query = Arc::new(CompiledQuery::new("q".into(), query, Space::Plane).unwrap());
            index.refile(no, &[0], [&Shape::NOTHING, query.fence().unwrap()], |_, _| ());
            index.queries.set_range(no, Some(query));
        }
        let mut objects = BTreeMap::<Id, Point>::new();
        for _ in 0..4000 {
            let (id, step) = (Id::new(&rng.u32(..200).to_string()), [0; 2].map(|_| f64::from(rng.i8(-2..=2)) / 4.0));
            let to = objects.get(&id).map_or_else(|| point(rng), |at| Point::new(at.x + step[0], at.y + step[1]));
            let op = op(&id, objects.insert(id.clone(), to).unwrap_or(Point::NOWHERE), to);
            let levels = fences.clone().map(|no| (no, index.queries.get(no).shape.levels(op.from, op.to)));
            let expected: Differences<_> = levels.filter(|(_, [before, after])| before != after).collect();
            assert_eq!(move_among_fences(&mut index, kernels, &op), expected);
            if op.leaves {
                check_moved_circle(&index, kernels, &objects, &op, [0.25, 1.25, 10.0][rng.usize(..3)]);
            }
        }
    }
}
