//! The queries of a workload, and what replaces them.

use super::objects::{OWNER, object_id};
use super::options::{QueryKind, WorkloadOptions};
use super::sampler::PositionSampler;
use crate::geometry::Point;
use crate::lab::projection::Projection;
use crate::model::{CompiledQuery, Filter, Query};
use fastrand::Rng;
use std::{f64::consts::TAU, sync::Arc};

/// All that is needed to build a query again.
struct QuerySpec {
    kind: QueryKind,
    at: Point,
    /// Decides all else, so that a query keeps its size and outline as it moves.
    seed: u64,
}

pub(super) struct QueryGenerator {
    options: WorkloadOptions,
    projection: Projection,
    sampler: PositionSampler,
    specs: Vec<QuerySpec>,
    /// The query to replace next.
    oldest: usize,
    rng: Rng,
}

impl QueryGenerator {
    pub fn new(options: &WorkloadOptions, projection: Projection, mut rng: Rng) -> QueryGenerator {
        let sampler =
            PositionSampler::new(options.query_placement.unwrap_or(options.placement), options.size, options.seed);
        let repeatable = options.kinds.iter().filter(|kind| !matches!(kind, QueryKind::Each | QueryKind::EachNearest));
        let kinds = options.kinds.iter().chain(repeatable.cycle()).take(options.queries as usize);
        let specs = kinds.map(|&kind| QuerySpec { kind, at: sampler.draw(&mut rng), seed: rng.u64(..) }).collect();
        QueryGenerator { options: options.clone(), projection, sampler, specs, oldest: 0, rng }
    }

    pub fn count(&self) -> usize {
        self.specs.len()
    }

    /// A replacement for the query that has stood longest.
    pub fn replace_oldest(&mut self) -> Arc<CompiledQuery> {
        let number = self.oldest;
        let spec = &mut self.specs[number];
        match self.options.query_step {
            Some(length) => spec.at = self.sampler.random_step(spec.at, length, &mut self.rng),
            None => {
                spec.at = self.sampler.draw(&mut self.rng);
                spec.seed = self.rng.u64(..);
            }
        }
        self.oldest = (number + 1) % self.specs.len();
        self.get(number)
    }

    pub fn get(&self, number: usize) -> Arc<CompiledQuery> {
        let options = &self.options;
        let QuerySpec { kind, at, seed } = self.specs[number];
        let mut rng = Rng::with_seed(seed);
        let radius = (options.radius * (0.5 + rng.f64()) * 1e3).round() / 1e3;
        let focal = object_id(rng.u32(..options.objects));
        let vertex = |dx: f64, dy: f64| self.projection.vertex(Point::new(at.x + dx, at.y + dy));
        let mut query = match kind {
            QueryKind::Rect => Query::rect(vertex(-radius, -radius), vertex(radius, radius)),
            QueryKind::Circle => Query::around(vertex(0.0, 0.0)).radius(radius),
            QueryKind::Polygon => {
                let corner = |corner: u32| {
                    let (sin, cos) = (TAU * f64::from(corner) / f64::from(options.corners)).sin_cos();
                    let reach = radius * (0.7 + 0.6 * rng.f64());
                    vertex(reach * cos, reach * sin)
                };
                let mut ring: Vec<[f64; 2]> = (0..options.corners).map(corner).collect();
                ring.push(ring[0]);
                Query::polygon(vec![ring])
            }
            QueryKind::Follow => Query::follow(focal).radius(radius),
            QueryKind::Each => Query::each(Filter::default()).radius(options.radius),
            QueryKind::Nearest => Query::around(vertex(0.0, 0.0)).nearest(options.k),
            QueryKind::FollowNearest => Query::follow(focal).nearest(options.k),
            QueryKind::EachNearest => Query::each(Filter::default()).nearest(options.k),
        };
        if query.k.is_none() {
            query.margin = options.margin;
            query.dwell = options.dwell.map(|dwell| dwell.as_secs_f64());
        }
        if let Some(owners) = options.owners {
            let filter = serde_json::json!({OWNER: rng.u32(..owners)});
            query.filter = serde_json::from_value(filter).expect("a name and a number are a filter");
        }
        let compiled = CompiledQuery::new(format!("q{number}").into(), query, options.space);
        Arc::new(compiled.expect("the options were checked to keep every shape clear of the poles"))
    }
}
