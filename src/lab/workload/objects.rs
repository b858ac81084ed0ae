//! The moving objects of a workload.

use super::options::{Movement, Placement, WorkloadOptions};
use super::scatter::Scatter;
use crate::geometry::{Point, Space};
use crate::lab::{roads::Junction, roads::Roads, travel::Traveller};
use anyhow::bail;
use fastrand::Rng;
use rstar::{RTree, primitives::GeomWithData};

/// The generated road network has this many blocks along each side.
const BLOCKS: u32 = 100;

enum Course {
    Roads(Roads),
    Waypoint,
    Walk,
}

pub(super) struct Crowd {
    travellers: Vec<Traveller>,
    course: Course,
    scatter: Scatter,
    /// Between two reports of an object.
    seconds: f64,
    rng: Rng,
}

impl Crowd {
    pub fn new(options: &WorkloadOptions, mut rng: Rng) -> anyhow::Result<Crowd> {
        let course = match (options.movement, options.nodes.as_ref().zip(options.edges.as_ref())) {
            (None | Some(Movement::Roads), Some((nodes, edges))) => {
                Course::Roads(Roads::read(nodes, edges, options.size)?)
            }
            (_, Some(_)) => bail!("--nodes and --edges go only with --movement roads"),
            (Some(Movement::Roads), None) => Course::Roads(Roads::grid(BLOCKS, options.size, 1.0, &mut rng)),
            (None | Some(Movement::Waypoint), None) => Course::Waypoint,
            (Some(Movement::Walk), None) => Course::Walk,
        };
        let scatter = Scatter::new(options.placement, options.size, options.seed);
        let draw = |rng: &mut Rng| (scatter.draw(rng), options.speed * (0.2 + 0.8 * rng.f64()));
        let travellers = if let (Course::Roads(roads), Placement::Uniform) = (&course, options.placement) {
            // By length of road. The junctions nearest to empty land would otherwise get crowds.
            let mut total = 0.0;
            let ways = roads.junctions().flat_map(|from| roads.neighbours(from).iter().map(move |&to| [from, to]));
            let measure = |road: [Junction; 2]| {
                total += Space::Plane.distance(roads.place(road[0]), roads.place(road[1]));
                (total, road)
            };
            let ways: Vec<(f64, [Junction; 2])> = ways.map(measure).collect();
            let start = |_| {
                let ((_, speed), along) = (draw(&mut rng), total * rng.f64());
                let (_, road) = ways[ways.partition_point(|&(end, _)| end < along)];
                Traveller::between(roads, road, speed, &mut rng)
            };
            (0..options.objects).map(start).collect()
        } else if let Course::Roads(roads) = &course {
            let entry = |junction| GeomWithData::new([roads.place(junction).x, roads.place(junction).y], junction);
            let junctions = RTree::bulk_load(roads.junctions().map(entry).collect());
            let start = |_| {
                let (at, speed) = draw(&mut rng);
                let nearest = junctions.nearest_neighbor([at.x, at.y]).expect("a network has a road");
                Traveller::on_road(roads, nearest.data, speed, &mut rng)
            };
            (0..options.objects).map(start).collect()
        } else {
            (0..options.objects).map(|_| draw(&mut rng)).map(|(at, speed)| Traveller::new(at, speed)).collect()
        };
        Ok(Crowd { travellers, course, scatter, seconds: options.interval.as_secs_f64(), rng })
    }

    /// Where an object is. It then moves on to where it reports next.
    #[inline]
    pub fn report(&mut self, object: usize) -> Point {
        let Crowd { scatter, seconds, rng, .. } = self;
        let traveller = &mut self.travellers[object];
        let place = traveller.place();
        match &self.course {
            Course::Roads(roads) => traveller.drive(*seconds, roads, rng),
            Course::Waypoint => traveller.advance(*seconds, |_| scatter.draw(rng)),
            Course::Walk => {
                *traveller = Traveller::new(scatter.stray(place, traveller.speed() * *seconds, rng), traveller.speed());
            }
        }
        place
    }
}
