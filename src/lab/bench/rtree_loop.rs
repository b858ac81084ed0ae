//! The program that people write themselves: one thread, `serde_json`, an `rstar` tree, and the last answers.
//!
//! It is meant to be a fair opponent. It parses without copying, numbers the objects, buffers its output, picks the
//! usual index for each kind of query, and has the engine's own prepared shapes. It reads what `generate` writes, in
//! which an object reports at most once in a step.

use crate::geometry::{Point, Rect, Space, envelope};
use crate::model::{CompiledQuery, Id, Query};
use hashbrown::HashMap;
use rstar::RTree;
use rstar::primitives::{GeomWithData, Rectangle};
use serde::{Deserialize, Serialize};
use std::io::{BufRead, BufWriter, Write};

#[derive(Deserialize)]
struct Record<'a> {
    op: Option<&'a str>,
    id: &'a str,
    t: u64,
    #[serde(alias = "lon", default)]
    x: f64,
    #[serde(alias = "lat", default)]
    y: f64,
}

#[derive(Default, Serialize)]
struct Event<'a> {
    t: u64,
    event: &'a str,
    query: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    focal: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    object: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    at: Option<[f64; 2]>,
    #[serde(skip_serializing_if = "Option::is_none")]
    objects: Option<Vec<&'a str>>,
}

impl Event<'_> {
    fn write(&self, out: &mut impl Write) -> anyhow::Result<()> {
        serde_json::to_writer(&mut *out, self)?;
        Ok(out.write_all(b"\n")?)
    }
}

/// Queries and objects go by their numbers, in the order in which they first came.
#[derive(Default)]
struct World {
    queries: Vec<CompiledQuery>,
    query_numbers: HashMap<Id, usize>,
    objects: Vec<(Id, [f64; 2])>,
    object_numbers: HashMap<Id, usize>,
}

impl World {
    fn set_query(&mut self, id: &str, line: &str, space: Space) -> anyhow::Result<()> {
        let mut keys: serde_json::Map<_, _> = serde_json::from_str(line)?;
        keys.retain(|key, _| !["op", "id", "t"].contains(&key.as_str()));
        let query: Query = serde_json::from_value(keys.into())?;
        let query = CompiledQuery::new(id.into(), query, space).map_err(anyhow::Error::msg)?;
        match *self.query_numbers.entry(id.into()).or_insert(self.queries.len()) {
            number if number < self.queries.len() => self.queries[number] = query,
            _ => self.queries.push(query),
        }
        Ok(())
    }

    fn set_object(&mut self, id: &str, at: [f64; 2]) -> usize {
        let number = *self.object_numbers.entry(id.into()).or_insert(self.objects.len());
        match self.objects.get_mut(number) {
            Some(object) => object.1 = at,
            None => self.objects.push((id.into(), at)),
        }
        number
    }

    fn event<'a>(&'a self, t: u64, event: &'a str, query: usize, object: usize) -> Event<'a> {
        let (id, at) = &self.objects[object];
        Event {
            t,
            event,
            query: self.queries[query].id.as_str(),
            object: Some(id.as_str()),
            at: Some(*at),
            ..Event::default()
        }
    }
}

/// Tells the difference between an answer and what `found` has, and then makes that the answer.
fn update(
    answer: &mut Vec<usize>,
    found: &mut [usize],
    mut tell: impl FnMut(&'static str, usize) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    found.sort_unstable();
    if answer != found {
        for (event, these, not_in) in [("exit", &answer[..], &*found), ("enter", &*found, &answer[..])] {
            for &number in these.iter().filter(|number| not_in.binary_search(number).is_err()) {
                tell(event, number)?;
            }
        }
        found.clone_into(answer);
    }
    Ok(())
}

/// For fences that come first and stay: a tree of the fences, which each report is looked up in.
pub(crate) fn with_fence_tree(mut input: impl BufRead, space: Space, out: impl Write) -> anyhow::Result<()> {
    let (mut world, mut out, mut line) = (World::default(), BufWriter::new(out), String::new());
    let (mut tree, mut answers, mut found) = (None, Vec::new(), Vec::new());
    while input.read_line(&mut line)? > 0 {
        let Record { op, id, t, x, y } = serde_json::from_str(&line)?;
        if op.is_some() {
            world.set_query(id, &line, space)?;
        } else {
            let (object, at) = (world.set_object(id, [x, y]), Point::new(x, y));
            let tree = tree.get_or_insert_with(|| {
                let boxes = world.queries.iter().enumerate().filter_map(|(number, query)| {
                    Some(GeomWithData::new(Rectangle::from_aabb(envelope(&query.fence()?.bounds())), number))
                });
                RTree::bulk_load(boxes.collect())
            });
            let near = tree.locate_in_envelope_intersecting(envelope(&Rect::at(at))).map(|entry| entry.data);
            found.clear();
            found.extend(near.filter(|&query| world.queries[query].fence().is_some_and(|shape| shape.holds(at))));
            answers.resize_with(world.objects.len(), Vec::new);
            update(&mut answers[object], &mut found, |event, query| {
                world.event(t, event, query, object).write(&mut out)
            })?;
        }
        line.clear();
    }
    Ok(out.flush()?)
}

/// For queries that move or relate objects, on the plane: a tree of the objects, which is built anew for each step.
/// Where all objects move in each step, that is faster than moving them within it.
pub(crate) fn with_object_tree(mut input: impl BufRead, out: impl Write) -> anyhow::Result<()> {
    let (mut world, mut out, mut line) = (World::default(), BufWriter::new(out), String::new());
    let (mut answers, mut step) = (Vec::new(), None);
    while input.read_line(&mut line)? > 0 {
        let Record { op, id, t, x, y } = serde_json::from_str(&line)?;
        if let Some(ended) = step.replace(t).filter(|before| *before != t) {
            answer_all(&world, ended, &mut answers, &mut out)?;
        }
        match op {
            Some(_) => world.set_query(id, &line, Space::Plane)?,
            None => drop(world.set_object(id, [x, y])),
        }
        line.clear();
    }
    answer_all(&world, step.unwrap_or_default(), &mut answers, &mut out)?;
    Ok(out.flush()?)
}

/// `answers` has, for each query, its one answer or that of each object.
fn answer_all(world: &World, t: u64, answers: &mut Vec<Vec<Vec<usize>>>, out: &mut impl Write) -> anyhow::Result<()> {
    let points = world.objects.iter().enumerate().map(|(number, (_, at))| GeomWithData::new(*at, number));
    let tree = RTree::bulk_load(points.collect());
    let name = |object: usize| world.objects[object].0.as_str();
    let mut found = Vec::new();
    answers.resize_with(world.queries.len(), Vec::new);
    for (number, (query, answers)) in world.queries.iter().zip(answers).enumerate() {
        let Query { center, radius, k, .. } = *query.definition();
        let square = radius.unwrap_or_default().powi(2);
        answers.resize_with(if center.is_some() { 1 } else { world.objects.len() }, Vec::new);
        match (center, k) {
            (Some(center), Some(k)) => {
                let mut nearest: Vec<(f64, usize)> = Vec::new();
                for (point, square) in tree.nearest_neighbor_iter_with_distance_2(center) {
                    // Those that tie with the last one are needed too, since their ids decide.
                    if nearest.get(k as usize - 1).is_some_and(|last| square > last.0) {
                        break;
                    }
                    nearest.push((square, point.data));
                }
                nearest.sort_by(|a, b| a.0.total_cmp(&b.0).then_with(|| name(a.1).cmp(name(b.1))));
                let list: Vec<usize> = nearest.iter().take(k as usize).map(|(_, object)| *object).collect();
                if answers[0] != list {
                    let objects = Some(list.iter().map(|&object| name(object)).collect());
                    Event { t, event: "nearest", query: query.id.as_str(), objects, ..Event::default() }.write(out)?;
                    answers[0] = list;
                }
            }
            (Some(center), None) => {
                found.clear();
                found.extend(tree.locate_within_distance(center, square).map(|point| point.data));
                update(&mut answers[0], &mut found, |event, object| world.event(t, event, number, object).write(out))?;
            }
            (None, _) => {
                // In the tree's own order, one search finds most of its nodes in the cache from the last.
                for focal in tree.iter() {
                    let near = tree.locate_within_distance(*focal.geom(), square).map(|point| point.data);
                    found.clear();
                    found.extend(near.filter(|&object| object != focal.data));
                    update(&mut answers[focal.data], &mut found, |event, object| {
                        Event { focal: Some(name(focal.data)), ..world.event(t, event, number, object) }.write(out)
                    })?;
                }
            }
        }
    }
    Ok(())
}
