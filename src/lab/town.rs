//! A small made-up town, with a query of each kind and traffic to set them off.

use super::{projection::Projection, roads::Roads, traveller::Traveller};
use crate::geometry::Point;
use crate::model::{Id, Query, Record, Time};
use fastrand::Rng;
use std::time::Duration;

const CENTER: Point = Point::new(9.5, 51.0);
const BLOCKS: u32 = 12;
const BLOCK_METRES: f64 = 100.0;
/// Each kind of vehicle, how many there are, and their usual speed in metres a second.
const FLEET: [(&str, u32, f64); 5] =
    [("ambulance", 1, 15.0), ("bus", 6, 8.0), ("taxi", 10, 11.0), ("van", 8, 9.0), ("bike", 11, 5.0)];

struct Vehicle {
    id: Id,
    kind: &'static str,
    traveller: Traveller,
}

/// The town's coordinates are longitude and latitude.
pub(crate) struct Town {
    roads: Roads,
    projection: Projection,
    vehicles: Vec<Vehicle>,
    rng: Rng,
    now: Time,
}

impl Town {
    pub fn new(seed: u64, start: Time) -> Town {
        let mut rng = Rng::with_seed(seed);
        let side = f64::from(BLOCKS) * BLOCK_METRES;
        let roads = Roads::grid(BLOCKS, side, 0.0, &mut rng);
        let junctions: Vec<_> = roads.junctions().collect();
        let mut vehicles = Vec::new();
        for (kind, count, usual_speed) in FLEET {
            for number in 1..=count {
                let junction = junctions[rng.usize(..junctions.len())];
                let speed = usual_speed * (0.8 + 0.4 * rng.f64());
                let traveller = Traveller::on_road(&roads, junction, speed, &mut rng);
                vehicles.push(Vehicle { id: format!("{kind}-{number}").into(), kind, traveller });
            }
        }
        Town { roads, projection: Projection::globe(CENTER, side), vehicles, rng, now: start }
    }

    /// The town's queries, dated like the reports that come next.
    pub fn queries(&self) -> Vec<Record> {
        let at =
            |[east, north]: [f64; 2]| self.projection.vertex(Point::new(east * BLOCK_METRES, north * BLOCK_METRES));
        let walls = [[1.5, 6.5], [4.5, 5.6], [6.4, 7.5], [5.6, 10.4], [2.6, 10.7], [0.7, 8.6], [1.5, 6.5]];
        let taxis = r#"{"kind": "taxi"}"#.parse().expect("the filter is valid");
        let queries = [
            ("old-town", Query::polygon(vec![walls.map(at).into()])),
            ("market", Query::rect(at([6.5, 2.5]), at([10.5, 6.5])).dwell(Duration::from_secs(15))),
            ("school", Query::around(at([3.0, 2.5])).radius(170.0).margin(20.0)),
            ("near-ambulance", Query::follow("ambulance-1").radius(150.0)),
            ("taxis-for-station", Query::around(at([9.0, 9.0])).nearest(3).matching(taxis)),
        ];
        queries.into_iter().map(|(id, query)| Record::query(id, query).at(self.now)).collect()
    }

    /// The two ends of each street.
    pub fn streets(&self) -> Vec<[[f64; 2]; 2]> {
        let onward = |from| self.roads.neighbours(from).iter().filter(move |&&to| from < to).map(move |&to| [from, to]);
        let end = |junction| self.projection.vertex(self.roads.position(junction));
        self.roads.junctions().flat_map(onward).map(|ends| ends.map(end)).collect()
    }

    /// Gives a report of every vehicle, and then lets some time pass.
    pub fn advance(&mut self, by: Duration) -> Vec<Record> {
        let report = |Vehicle { id, kind, traveller }: &mut Vehicle| {
            let Point { x, y } = self.projection.position(traveller.position());
            traveller.drive(by.as_secs_f64(), &self.roads, &mut self.rng);
            Record::position_with(id.clone(), [x, y], vec![("kind".into(), Some((*kind).into()))]).at(self.now)
        };
        let reports = self.vehicles.iter_mut().map(report).collect();
        self.now = self.now.plus(by.into());
        reports
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Engine, EventKind};
    use hashbrown::HashSet;

    fn minute(seed: u64) -> Vec<Record> {
        let mut town = Town::new(seed, Time::from_seconds(1000.0));
        town.queries().into_iter().chain((0..60).flat_map(|_| town.advance(Duration::from_secs(1)))).collect()
    }

    #[test]
    fn a_minute_shows_every_query_and_every_kind_of_event() {
        for seed in 0..4 {
            let mut engine = Engine::builder().build().unwrap();
            for record in minute(seed) {
                engine.push(record).unwrap();
            }
            let (queries, kinds): (HashSet<Id>, HashSet<EventKind>) =
                engine.events().map(|it| (it.query, it.kind)).unzip();
            assert_eq!((queries.len(), kinds.len()), (5, 4), "seed {seed}");
        }
    }

    #[test]
    fn the_seed_decides_the_traffic() {
        assert_eq!(minute(1), minute(1));
        assert_ne!(minute(1), minute(2));
    }

    #[test]
    fn vehicles_keep_to_the_streets() {
        let mut town = Town::new(1, Time::from_seconds(0.0));
        let on_a_street = |metres: f64| (metres / BLOCK_METRES - (metres / BLOCK_METRES).round()).abs() < 1e-9;
        for _ in 0..300 {
            town.advance(Duration::from_secs(1));
            assert!(
                town.vehicles.iter().map(|it| it.traveller.position()).all(|p| on_a_street(p.x) || on_a_street(p.y))
            );
        }
    }
}
