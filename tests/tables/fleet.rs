//! Seeded fleets that drive, park and fall silent, and the tables' rules as brute force.

use super::T;
use fastrand::Rng;
use serde_json::{Value as Json, json};
use std::ops::Range;

const EARTH_RADIUS: f64 = 6_371_008.8;
const METRES_PER_DEGREE: f64 = EARTH_RADIUS * std::f64::consts::PI / 180.0;

/// The plane, or the longitude and latitude around which all takes place.
#[derive(Clone, Copy, Debug)]
pub struct World(Option<[f64; 2]>);

impl World {
    pub fn of_seed(seed: u64) -> World {
        World([None, Some([179.999, -17.0]), Some([13.4, 52.5]), Some([-180.0, 84.0])][seed as usize % 4])
    }

    pub fn flag(self) -> &'static str {
        if self.0.is_some() { "--space geo" } else { "--space plane" }
    }

    pub fn axes(self) -> [&'static str; 2] {
        if self.0.is_some() { ["lon", "lat"] } else { ["x", "y"] }
    }

    /// The coordinates at so many metres east and north. The longitude may be past ±180, as a shape's may.
    pub fn vertex(self, [east, north]: [f64; 2]) -> [f64; 2] {
        let Some([lon, lat]) = self.0 else { return [east, north] };
        [lon + east / METRES_PER_DEGREE / lat.to_radians().cos(), lat + north / METRES_PER_DEGREE]
    }

    pub fn position(self, metres: [f64; 2]) -> [f64; 2] {
        let [x, y] = self.vertex(metres);
        [if self.0.is_some() { (x + 180.0).rem_euclid(360.0) - 180.0 } else { x }, y]
    }

    pub fn distance(self, a: [f64; 2], b: [f64; 2]) -> f64 {
        if self.0.is_none() {
            return (a[0] - b[0]).hypot(a[1] - b[1]);
        }
        let [across, up] = [0, 1].map(|axis| ((a[axis] - b[axis]).to_radians() / 2.0).sin().powi(2));
        2.0 * EARTH_RADIUS * (up + a[1].to_radians().cos() * b[1].to_radians().cos() * across).sqrt().asin()
    }

    /// The distance between two places that are given in metres east and north.
    pub fn apart(self, a: [f64; 2], b: [f64; 2]) -> f64 {
        self.distance(self.vertex(a), self.vertex(b))
    }

    /// One zone of each kind of shape.
    pub fn zones(self) -> Vec<Json> {
        let line = |corners: &[[f64; 2]]| Vec::from_iter(corners.iter().map(|&corner| self.vertex(corner)));
        let outer = line(&[[-500.0, -450.0], [520.0, -300.0], [60.0, 0.0], [430.0, 510.0], [-380.0, 400.0]]);
        let hole = line(&[[-300.0, -200.0], [-60.0, -150.0], [-200.0, 180.0]]);
        let route = line(&[[-700.0, 100.0], [-100.0, -250.0], [150.0, 300.0], [800.0, 200.0]]);
        let ([west, south], [east, north]) = (self.position([-250.0, -600.0]), self.position([300.0, -80.0]));
        let circle = |at, radius| json!({"center": self.position(at), "radius": radius});
        let shapes = [
            ("circle", circle([100.0, 50.0], 260)),
            ("corridor", json!({"geometry": {"type": "LineString", "coordinates": route}, "radius": 70})),
            ("polygon", json!({"geometry": {"type": "Polygon", "coordinates": [outer, hole]}})),
            ("rect", json!({"rect": [west, south, east, north]})),
            ("union", json!({"union": [circle([-300.0, 0.0], 200), circle([-50.0, 100.0], 150)]})),
            ("widened", json!({"geometry": {"type": "Polygon", "coordinates": [hole]}, "radius": 90})),
        ];
        let record = |(id, mut shape): (&str, Json)| {
            (shape["op"], shape["id"]) = ("query".into(), id.into());
            shape
        };
        shapes.map(record).into()
    }
}

/// Its time is in seconds after [`T`], and its place in metres east and north.
#[derive(Clone, Copy, Debug)]
pub struct Fix {
    pub t: f64,
    pub at: [f64; 2],
    pub is_loaded: bool,
}

pub struct Fleet {
    pub world: World,
    pub tracks: Vec<(String, Vec<Fix>)>,
}

impl Fleet {
    pub fn new(seed: u64, objects: usize, reports: usize) -> Fleet {
        let mut rng = Rng::with_seed(seed);
        let mut track = || {
            let (mut fix, mut is_parked) = (Fix { t: rng.u32(..60).into(), at: [0.0; 2], is_loaded: false }, false);
            let pace = [8, 30, 110][rng.usize(..3)];
            let step = |_| {
                is_parked ^= rng.f64() < 0.1;
                fix.is_loaded ^= rng.f64() < 0.2;
                fix.t += f64::from(if rng.f64() < 0.03 { rng.u32(800..2000) } else { rng.u32(pace / 2..pace * 2) });
                let (pull, reach) = if is_parked { (1.0, 30.0) } else { (0.8, 700.0) };
                fix.at = fix.at.map(|metres| metres * pull + reach * (rng.f64() - 0.5));
                fix
            };
            (0..reports).map(step).collect()
        };
        Fleet {
            world: World::of_seed(seed),
            tracks: (0..objects).map(|number| (format!("v{number}"), track())).collect(),
        }
    }

    /// The rows are in no order.
    pub fn csv(&self) -> String {
        let mut rows = Vec::new();
        for (id, track) in &self.tracks {
            for fix in track {
                let [x, y] = self.world.position(fix.at);
                rows.push(format!("{id},{},{x},{y},{}\n", T as f64 + fix.t, fix.is_loaded));
            }
        }
        Rng::with_seed(1).shuffle(&mut rows);
        format!("id,t,{},loaded\n{}", self.world.axes().join(","), rows.concat())
    }

    /// The ranges of a track's reports between its breaks.
    pub fn pieces(&self, track: &[Fix]) -> Vec<Range<usize>> {
        let mut gaps = Vec::from_iter(track.windows(2).map(|leg| leg[1].t - leg[0].t));
        gaps.sort_by(f64::total_cmp);
        let limit = (10.0 * gaps[(gaps.len() - 1) / 2]).max(900.0);
        let is_break = |&end: &usize| {
            track[end].t - track[end - 1].t > limit && self.world.apart(track[end - 1].at, track[end].at) > 100.0
        };
        let cuts = Vec::from_iter([0].into_iter().chain((1..track.len()).filter(is_break)).chain([track.len()]));
        cuts.windows(2).map(|cut| cut[0]..cut[1]).collect()
    }

    /// The ranges of a track's reports that are stops.
    pub fn stops(&self, track: &[Fix]) -> Vec<Range<usize>> {
        let (mut stops, mut first) = (Vec::new(), 0);
        while first < track.len() {
            let end = first
                + track[first..].iter().take_while(|fix| self.world.apart(track[first].at, fix.at) <= 100.0).count();
            if track[end - 1].t - track[first].t >= 300.0 {
                stops.push(first..end);
            }
            first = end;
        }
        stops
    }

    /// The fleet with a report every `step` seconds along its lines. Each piece of a track is an object of its own,
    /// whose id has a `/` and a number after the true one.
    pub fn resampled(&self, step: f64) -> Fleet {
        let mut tracks = Vec::new();
        for (id, track) in &self.tracks {
            for (number, piece) in self.pieces(track).into_iter().enumerate() {
                let mut dense = Vec::new();
                for leg in track[piece.clone()].windows(2) {
                    let count = ((leg[1].t - leg[0].t) / step) as u32;
                    dense.extend((0..count).map(|index| {
                        let share = f64::from(index) / f64::from(count);
                        let at = [0, 1].map(|axis| leg[0].at[axis] + share * (leg[1].at[axis] - leg[0].at[axis]));
                        Fix { t: leg[0].t + f64::from(index) * step, at, ..leg[0] }
                    }));
                }
                dense.push(track[piece.end - 1]);
                tracks.push((format!("{id}/{number}"), dense));
            }
        }
        Fleet { world: self.world, tracks }
    }
}
