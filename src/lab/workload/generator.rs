//! Puts a workload's reports and queries in order, and dates them.

use super::objects::{MovingObjects, OWNER, object_id};
use super::options::{Timing, WorkloadOptions};
use super::queries::QueryGenerator;
use crate::geometry::{Point, Space};
use crate::lab::projection::Projection;
use crate::model::{Block, Id, Span, Time, Value};
use anyhow::ensure;
use fastrand::Rng;

/// Beyond this, a square on the globe would be badly distorted.
const MAX_LATITUDE: f64 = 85.0;

/// A workload goes in rounds. Each begins with its replacements of queries, and then every object reports once.
pub(crate) struct Workload {
    options: WorkloadOptions,
    projection: Projection,
    objects: MovingObjects,
    ids: Vec<Id>,
    queries: QueryGenerator,
    /// The share of a replacement that earlier rounds left over.
    churn_due: f64,
    round_start: Time,
    next_object: usize,
    is_first_round: bool,
}

impl Workload {
    pub fn new(options: &WorkloadOptions) -> anyhow::Result<Workload> {
        let projection = match options.space {
            Space::Geo => globe_projection(options)?,
            Space::Plane => Projection::plane(options.size),
        };
        // Objects and queries have separate random numbers, so that the objects move alike whatever the queries are.
        let mut rng = Rng::with_seed(options.seed);
        Ok(Workload {
            objects: MovingObjects::new(options, rng.fork())?,
            queries: QueryGenerator::new(options, projection, rng.fork()),
            ids: (0..options.objects).map(object_id).collect(),
            options: options.clone(),
            projection,
            churn_due: 0.0,
            round_start: options.start,
            next_object: 0,
            is_first_round: true,
        })
    }

    /// How many objects there are, and so how many reports a round has.
    pub fn objects(&self) -> usize {
        self.ids.len()
    }

    /// Appends the queries as they stand.
    pub fn push_queries(&self, block: &mut Block) {
        for number in 0..self.queries.count() {
            block.push_query(self.queries.get(number), self.time_of(self.next_object));
        }
    }

    /// Appends replacements for the queries that have stood longest, if there are any queries.
    pub fn push_replacements(&mut self, block: &mut Block, count: usize) {
        if self.queries.count() == 0 {
            return;
        }
        for _ in 0..count {
            block.push_query(self.queries.replace_oldest(), self.time_of(self.next_object));
        }
    }

    /// Appends the next reports, with the replacements and ticks that fall among them.
    pub fn push_reports(&mut self, block: &mut Block, mut reports: usize) {
        while reports > 0 {
            if self.next_object == 0 && !self.is_first_round {
                let due = self.churn_due + self.options.churn * self.queries.count() as f64;
                self.churn_due = due.fract();
                self.push_replacements(block, due as usize);
            }
            let reporting = self.next_object..self.ids.len().min(self.next_object + reports);
            self.next_object = reporting.end;
            reports -= reporting.len();
            for object in reporting {
                let at = self.projection.position(self.objects.report(object));
                block.push_position(self.ids[object].clone(), self.time_of(object), at);
                if let Some(owners) = self.options.owners {
                    block.push_attr(OWNER.into(), Some(Value::Number((object as u32 % owners).into())));
                }
            }
            if self.next_object == self.ids.len() {
                if self.options.ticks {
                    block.push_tick(self.time_of(self.next_object - 1));
                }
                self.round_start = self.round_start.plus(self.options.interval.into());
                self.next_object = 0;
                self.is_first_round = false;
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

fn globe_projection(options: &WorkloadOptions) -> anyhow::Result<Projection> {
    let WorkloadOptions { size, radius, center: [lon, lat], .. } = *options;
    let projection = Projection::globe(Point::new(lon, lat), size);
    // A polygon's corner lies at most this far from the square.
    let overhang = 2.0 * radius;
    let [[west, south], [east, north]] =
        [-overhang, size + overhang].map(|metres| projection.vertex(Point::new(metres, metres)));
    ensure!(
        south >= -MAX_LATITUDE && north <= MAX_LATITUDE && east - west < 360.0,
        "--size {size} and --radius {radius} around --center {lon},{lat} reach past latitude ±{MAX_LATITUDE} \
         or round the globe; make them smaller, or use --space plane"
    );
    Ok(projection)
}
