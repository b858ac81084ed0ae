//! A network of straight two-way roads.

use crate::geometry::{Point, Rect};
use anyhow::{Context, bail, ensure};
use fastrand::Rng;
use hashbrown::HashMap;
use std::{fs, path::Path};

pub(super) type Junction = u32;

#[derive(Debug)]
pub(super) struct Roads {
    junctions: Vec<Point>,
    /// The neighbours of each junction in turn.
    neighbours: Vec<Junction>,
    /// Where each junction's neighbours begin.
    starts: Vec<u32>,
}

impl Roads {
    fn new(junctions: Vec<Point>, roads: Vec<[Junction; 2]>) -> Roads {
        let mut ways: Vec<[Junction; 2]> = roads.into_iter().flat_map(|[a, b]| [[a, b], [b, a]]).collect();
        ways.retain(|[from, to]| from != to);
        ways.sort_unstable();
        ways.dedup();
        let start = |junction| ways.partition_point(|[from, _]| (*from as usize) < junction) as u32;
        let starts = (0..=junctions.len()).map(start).collect();
        Roads { junctions, neighbours: ways.iter().map(|[_, to]| *to).collect(), starts }
    }

    /// A square of `blocks` × `blocks`. As `disorder` goes from 0 to 1, junctions shift and side streets close.
    pub fn grid(blocks: u32, side: f64, disorder: f64, rng: &mut Rng) -> Roads {
        let per_row = blocks + 1;
        let (mut junctions, mut roads) = (Vec::new(), Vec::new());
        for junction in 0..per_row * per_row {
            let (column, row) = (junction % per_row, junction / per_row);
            let shifted = |line: u32| (f64::from(line) + disorder * (rng.f64() - 0.5) * 0.7) * side / f64::from(blocks);
            junctions.push([column, row].map(shifted).map(|value| value.clamp(0.0, side)).into());
            if column < blocks {
                roads.push([junction, junction + 1]);
            }
            // Every fourth street runs through, which keeps the network in one piece.
            if row < blocks && (column % 4 == 0 || rng.f64() >= disorder / 3.0) {
                roads.push([junction, junction + per_row]);
            }
        }
        Roads::new(junctions, roads)
    }

    /// Reads a network from lines of `id x y` and of `id from to [length]`, scaled to fit a square of that side.
    pub fn read(nodes: &Path, edges: &Path, side: f64) -> anyhow::Result<Roads> {
        let (mut numbers, mut junctions, mut roads) = (HashMap::new(), Vec::new(), Vec::new());
        read_lines(nodes, "id x y", |[id, x, y]| {
            let number = |text: &str| {
                text.parse()
                    .ok()
                    .filter(|it: &f64| it.abs() < 1e300)
                    .with_context(|| format!("{text:?} is not a coordinate"))
            };
            ensure!(numbers.insert(id.to_owned(), junctions.len() as Junction).is_none(), "node {id} is listed twice");
            junctions.push(Point::new(number(x)?, number(y)?));
            Ok(())
        })?;
        read_lines(edges, "id from to", |[_, from, to]| {
            let junction =
                |id: &str| numbers.get(id).copied().with_context(|| format!("{} has no node {id}", nodes.display()));
            roads.push([junction(from)?, junction(to)?]);
            Ok(())
        })?;
        let has_length = |&[a, b]: &[Junction; 2]| junctions[a as usize] != junctions[b as usize];
        ensure!(roads.iter().any(has_length), "{}: no edge joins two different places", edges.display());

        let Rect { min, max } = junctions.iter().fold(Rect::EMPTY, |all, &p| all.union(&Rect::at(p)));
        let extent = (max.x - min.x).max(max.y - min.y);
        let fitted = |p: Point| Point::new((p.x - min.x) / extent * side, (p.y - min.y) / extent * side);
        Ok(Roads::new(junctions.into_iter().map(fitted).collect(), roads))
    }

    #[inline]
    pub fn position(&self, junction: Junction) -> Point {
        self.junctions[junction as usize]
    }

    #[inline]
    pub fn neighbours(&self, junction: Junction) -> &[Junction] {
        &self.neighbours[self.starts[junction as usize] as usize..self.starts[junction as usize + 1] as usize]
    }

    /// The junctions that have a road.
    pub fn junctions(&self) -> impl Iterator<Item = Junction> {
        (0..self.junctions.len() as Junction).filter(|&junction| !self.neighbours(junction).is_empty())
    }

    /// A random neighbour of `at` to drive to next. It is `came_from` only at a dead end.
    #[inline]
    pub fn random_turn(&self, came_from: Junction, at: Junction, rng: &mut Rng) -> Junction {
        let ways = self.neighbours(at);
        match ways.iter().position(|&way| way == came_from) {
            Some(back) if ways.len() > 1 => ways[(back + rng.u32(1..ways.len() as u32) as usize) % ways.len()],
            _ => ways[rng.u32(..ways.len() as u32) as usize],
        }
    }
}

/// Hands over the first three fields of each line, apart from blank lines and `#` comments.
fn read_lines(path: &Path, layout: &str, mut take: impl FnMut([&str; 3]) -> anyhow::Result<()>) -> anyhow::Result<()> {
    let text = fs::read_to_string(path).with_context(|| path.display().to_string())?;
    for (line, number) in text.lines().zip(1..).filter(|(line, _)| !line.trim().is_empty() && !line.starts_with('#')) {
        let mut fields = line.split([' ', '\t', ',']).filter(|field| !field.is_empty());
        let [Some(a), Some(b), Some(c)] = [(); 3].map(|()| fields.next()) else {
            bail!("{}:{number}: expected \"{layout}\"", path.display());
        };
        take([a, b, c]).with_context(|| format!("{}:{number}", path.display()))?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(nodes: &str, edges: &str) -> Result<Roads, String> {
        let folder = tempfile::tempdir().unwrap();
        let paths = [("nodes", nodes), ("edges", edges)].map(|(name, text)| {
            fs::write(folder.path().join(name), text).unwrap();
            folder.path().join(name)
        });
        Roads::read(&paths[0], &paths[1], 100.0).map_err(|error| format!("{error:#}"))
    }

    #[test]
    fn files_are_scaled_to_the_square() {
        let roads =
            read("# id x y\n7 10 10\r\n8 30 10\n\n9 30 20\nlonely 15 15\n", "0 7 8 20.0\n1,8,9\n2 9 8\n3 9 9").unwrap();
        assert_eq!(roads.junctions().collect::<Vec<_>>(), [0, 1, 2]);
        assert_eq!(roads.position(2), Point::new(100.0, 50.0));
        let mut rng = Rng::with_seed(1);
        assert!((0..20).all(|_| roads.random_turn(0, 1, &mut rng) == 2 && roads.random_turn(1, 2, &mut rng) == 1));
    }

    #[test]
    fn a_fault_names_its_file_and_line() {
        for (nodes, edges, wanted) in [
            ("0 1 2\n1 3\n", "", "nodes:2: expected \"id x y\""),
            ("0 1 NaN\n", "", "nodes:1: \"NaN\" is not a coordinate"),
            ("0 1 2\n0 3 4\n", "", "nodes:2: node 0 is listed twice"),
            ("0 1 2\n1 3 4\n", "0 0 1\n1 1 5\n", "nodes has no node 5"),
            ("0 1 2\n1 1 2\n", "0 0 1\n", "edges: no edge joins two different places"),
        ] {
            let error = read(nodes, edges).unwrap_err();
            assert!(error.ends_with(wanted), "{error}");
        }
    }

    #[test]
    fn a_disordered_grid_is_in_one_piece() {
        let roads = Roads::grid(10, 1000.0, 1.0, &mut Rng::with_seed(3));
        let (mut reached, mut frontier) = (hashbrown::HashSet::new(), vec![0]);
        while let Some(junction) = frontier.pop() {
            frontier.extend(roads.neighbours(junction).iter().filter(|&&next| reached.insert(next)));
        }
        assert_eq!(reached.len(), 121);
        assert!(roads.neighbours.len() < 4 * 110, "no street is closed");
    }
}
