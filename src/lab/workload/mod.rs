//! Seeded streams of positions and queries, of any length, made faster than an engine can take them.

mod crowd;
mod encoding;
mod options;
mod queries;
mod scatter;
#[cfg(test)]
mod tests;

pub(crate) use encoding::Encoding;
pub(crate) use options::WorkloadOptions;

use super::projection::Projection;
use crate::geometry::{Point, Space};
use crate::model::{Block, Id, Span, Time, Value};
use anyhow::ensure;
use crowd::Crowd;
use fastrand::Rng;
use options::Timing;
use queries::Queries;

const OWNER: &str = "owner";
/// Beyond this, a square on the globe would be badly distorted.
const MAX_LATITUDE: f64 = 85.0;

/// Goes in rounds. Each begins with its replacements of queries, and then every object reports once.
pub(crate) struct Workload {
    options: WorkloadOptions,
    projection: Projection,
    crowd: Crowd,
    ids: Vec<Id>,
    queries: Queries,
    /// The share of a replacement that earlier rounds left over.
    churn_due: f64,
    round_start: Time,
    /// The object that reports next.
    turn: usize,
    is_first_round: bool,
}

fn object_id(number: u32) -> Id {
    itoa::Buffer::new().format(number).into()
}

impl Workload {
    pub fn new(options: &WorkloadOptions) -> anyhow::Result<Workload> {
        let projection = match options.space {
            Space::Geo => on_the_globe(options)?,
            Space::Plane => Projection::plane(options.size),
        };
        // Each has its own stream, so that the objects move alike whatever the queries are.
        let mut rng = Rng::with_seed(options.seed);
        Ok(Workload {
            crowd: Crowd::new(options, rng.fork())?,
            queries: Queries::new(options, projection, rng.fork()),
            ids: (0..options.objects).map(object_id).collect(),
            options: options.clone(),
            projection,
            churn_due: 0.0,
            round_start: options.start,
            turn: 0,
            is_first_round: true,
        })
    }

    /// Appends the queries as they stand.
    pub fn register(&self, block: &mut Block) {
        (0..self.queries.count())
            .for_each(|number| block.push_query(self.queries.get(number), self.time_of(self.turn)));
    }

    /// Appends replacements for the queries that have stood longest, if there are any queries.
    pub fn churn(&mut self, block: &mut Block, count: usize) {
        for _ in 0..if self.queries.count() > 0 { count } else { 0 } {
            block.push_query(self.queries.replace_oldest(), self.time_of(self.turn));
        }
    }

    /// Appends the next reports, with the replacements and ticks that fall among them.
    pub fn fill(&mut self, block: &mut Block, mut reports: usize) {
        while reports > 0 {
            if self.turn == 0 && !self.is_first_round {
                let due = self.churn_due + self.options.churn * self.queries.count() as f64;
                self.churn_due = due.fract();
                self.churn(block, due as usize);
            }
            let turns = self.turn..self.ids.len().min(self.turn + reports);
            (self.turn, reports) = (turns.end, reports - turns.len());
            for object in turns {
                let at = self.projection.position(self.crowd.report(object));
                block.push_position(self.ids[object].clone(), self.time_of(object), at);
                if let Some(owners) = self.options.owners {
                    block.push_attr(OWNER.into(), Some(Value::Number((object as u32 % owners).into())));
                }
            }
            if self.turn == self.ids.len() {
                if self.options.ticks {
                    block.push_tick(self.time_of(self.turn - 1));
                }
                self.round_start = self.round_start.plus(self.options.interval.into());
                (self.turn, self.is_first_round) = (0, false);
            }
        }
    }

    #[inline]
    fn time_of(&self, object: usize) -> Time {
        if self.options.timing == Timing::Frames {
            return self.round_start;
        }
        let micros = self.options.interval.as_micros() as i64 as f64 * object as f64 / self.ids.len() as f64;
        self.round_start.plus(Span::from_micros(micros as i64))
    }
}

fn on_the_globe(options: &WorkloadOptions) -> anyhow::Result<Projection> {
    let WorkloadOptions { size, radius, center: [lon, lat], .. } = *options;
    let projection = Projection::globe(Point::new(lon, lat), size);
    // A polygon's corner lies at most this far from the square.
    let rim = 2.0 * radius;
    let [[west, south], [east, north]] = [-rim, size + rim].map(|metres| projection.vertex(Point::new(metres, metres)));
    ensure!(
        south >= -MAX_LATITUDE && north <= MAX_LATITUDE && east - west < 360.0,
        "--size {size} and --radius {radius} around --center {lon},{lat} reach past latitude ±{MAX_LATITUDE} \
         or round the globe; make them smaller, or use --space plane"
    );
    Ok(projection)
}
