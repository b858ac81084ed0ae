//! The moving objects of a workload.

use super::options::{Movement, Placement, WorkloadOptions};
use super::sampler::PositionSampler;
use crate::geometry::{Point, Space};
use crate::lab::{roads::Junction, roads::Roads, traveller::Traveller};
use crate::model::Id;
use anyhow::bail;
use fastrand::Rng;
use rstar::{RTree, primitives::GeomWithData};

/// The attribute that `--owners` gives each object.
pub(super) const OWNER: &str = "owner";
/// The generated road network has this many blocks along each side.
const BLOCKS: u32 = 100;

pub(super) fn object_id(number: u32) -> Id {
    itoa::Buffer::new().format(number).into()
}

/// A [`Movement`], with the roads if it needs them.
enum MovementModel {
    Roads(Roads),
    Waypoint,
    Walk,
}

pub(super) struct MovingObjects {
    travellers: Vec<Traveller>,
    movement: MovementModel,
    sampler: PositionSampler,
    /// The time between two reports of an object.
    seconds: f64,
    rng: Rng,
}

impl MovingObjects {
    pub fn new(options: &WorkloadOptions, mut rng: Rng) -> anyhow::Result<MovingObjects> {
        let movement = match (options.movement, options.nodes.as_ref().zip(options.edges.as_ref())) {
            (None | Some(Movement::Roads), Some((nodes, edges))) => {
                MovementModel::Roads(Roads::read(nodes, edges, options.size)?)
            }
            (_, Some(_)) => bail!("--nodes and --edges go only with --movement roads"),
            (Some(Movement::Roads), None) => MovementModel::Roads(Roads::grid(BLOCKS, options.size, 1.0, &mut rng)),
            (None | Some(Movement::Waypoint), None) => MovementModel::Waypoint,
            (Some(Movement::Walk), None) => MovementModel::Walk,
        };
        let sampler = PositionSampler::new(options.placement, options.size, options.seed);
        let travellers = match &movement {
            MovementModel::Roads(roads) if options.placement == Placement::Uniform => {
                start_along_roads(roads, options, &sampler, &mut rng)
            }
            MovementModel::Roads(roads) => start_at_nearest_junctions(roads, options, &sampler, &mut rng),
            MovementModel::Waypoint | MovementModel::Walk => {
                let starts = (0..options.objects).map(|_| draw_start(options, &sampler, &mut rng));
                starts.map(|(at, speed)| Traveller::new(at, speed)).collect()
            }
        };
        Ok(MovingObjects { travellers, movement, sampler, seconds: options.interval.as_secs_f64(), rng })
    }

    /// Gives an object's position, and then moves it on to where it reports next.
    #[inline]
    pub fn report(&mut self, object: usize) -> Point {
        let MovingObjects { sampler, seconds, rng, .. } = self;
        let traveller = &mut self.travellers[object];
        let place = traveller.position();
        match &self.movement {
            MovementModel::Roads(roads) => traveller.drive(*seconds, roads, rng),
            MovementModel::Waypoint => traveller.advance(*seconds, |_| sampler.draw(rng)),
            MovementModel::Walk => {
                *traveller =
                    Traveller::new(sampler.random_step(place, traveller.speed() * *seconds, rng), traveller.speed());
            }
        }
        place
    }
}

/// A random position and speed.
fn draw_start(options: &WorkloadOptions, sampler: &PositionSampler, rng: &mut Rng) -> (Point, f64) {
    (sampler.draw(rng), options.speed * (0.2 + 0.8 * rng.f64()))
}

/// Spreads the objects evenly by length of road. The junctions nearest to empty land would otherwise get crowds.
fn start_along_roads(
    roads: &Roads,
    options: &WorkloadOptions,
    sampler: &PositionSampler,
    rng: &mut Rng,
) -> Vec<Traveller> {
    // Each direction of each road, with the sum of the lengths up to its end.
    let mut ways: Vec<(f64, [Junction; 2])> = Vec::new();
    let mut total = 0.0;
    for from in roads.junctions() {
        for &to in roads.neighbours(from) {
            total += Space::Plane.distance(roads.position(from), roads.position(to));
            ways.push((total, [from, to]));
        }
    }
    let start = |_| {
        let (_, speed) = draw_start(options, sampler, rng);
        let along = total * rng.f64();
        let (_, road) = ways[ways.partition_point(|&(end, _)| end < along)];
        Traveller::between(roads, road, speed, rng)
    };
    (0..options.objects).map(start).collect()
}

fn start_at_nearest_junctions(
    roads: &Roads,
    options: &WorkloadOptions,
    sampler: &PositionSampler,
    rng: &mut Rng,
) -> Vec<Traveller> {
    let entry = |junction| GeomWithData::new([roads.position(junction).x, roads.position(junction).y], junction);
    let junctions = RTree::bulk_load(roads.junctions().map(entry).collect());
    let start = |_| {
        let (at, speed) = draw_start(options, sampler, rng);
        let nearest = junctions.nearest_neighbor([at.x, at.y]).expect("a network has a road");
        Traveller::on_road(roads, nearest.data, speed, rng)
    };
    (0..options.objects).map(start).collect()
}
