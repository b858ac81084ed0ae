//! What a region server tells each client: all that its answers need, whenever what it holds no longer will do.
//!
//! The server keeps no answer, and no list of what a client holds, only a 64-bit sum over that list.

use super::grid::{Grid, Hints};
use super::server::{Record, Shadow};
use super::teller::Teller;
use crate::geometry::{Disc, Point, Space};
use crate::model::{Candidates, Id, Motion, Time};
use std::hint::select_unpredictable;

/// What the mobile regions say of a pair, for the radii of a client's queries.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Zone {
    /// Outside all of them.
    Out,
    /// Inside some, and in doubt about none.
    Sure,
    Doubtful,
}

#[inline]
fn zone(space: Space, radii: &[f64], measure: f64, doubt: f64) -> Zone {
    if doubt == 0.0 {
        return if radii.iter().any(|&radius| measure <= space.measure_of(radius)) { Zone::Sure } else { Zone::Out };
    }
    let distance = space.distance_of(measure);
    let doubt = doubt * (1.0 + 1e-7) + distance * 1e-7 + if space == Space::Geo { 1e-6 } else { 1e-150 };
    let of_radius = |&radius: &f64| {
        let settled = select_unpredictable(distance < radius, Zone::Sure, Zone::Out);
        select_unpredictable((distance - radius).abs() <= doubt, Zone::Doubtful, settled)
    };
    if let [only] = radii { of_radius(only) } else { radii.iter().map(of_radius).fold(Zone::Out, Zone::max) }
}

fn fingerprint(id: &Id, [x, y]: [f64; 2], t: Time) -> u64 {
    id.seeded_hash(x.to_bits() ^ y.to_bits().rotate_left(29) ^ (t.micros() as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15))
}

fn motion_print(id: &Id, Motion { at, velocity: [x, y], t }: &Motion) -> u64 {
    fingerprint(id, *at, *t).wrapping_mul(fingerprint(id, [*x, *y], Time::NEVER) | 1)
}

/// A server's own clients and the shadows of its neighbours', in the order of its grid.
pub(super) struct Scene<'a> {
    space: Space,
    now: Time,
    grid: &'a Grid,
    hints: Hints,
    shadows: &'a [Shadow],
    /// The middles of their mobile regions.
    middles: Vec<Point>,
    /// The fingerprints of their motions and fixes.
    prints: Vec<[u64; 2]>,
    /// The greatest radius of a mobile region among them.
    widest: f64,
    /// The places of those that must be probed.
    pub wanted: Vec<bool>,
    /// The places of those around the client at hand, with their measures; and of those that it must hold.
    near: Vec<(usize, f64)>,
    moving: Vec<usize>,
    located: Vec<(usize, Point)>,
}

impl<'a> Scene<'a> {
    pub fn new(space: Space, now: Time, grid: &'a Grid, shadows: &'a [Shadow]) -> Scene<'a> {
        let prints = |Shadow { id, motion, fix, .. }: &Shadow| {
            [motion_print(id, motion), fix.map_or(0, |(at, _)| fingerprint(id, [at.x, at.y], Time::NONE))]
        };
        Scene {
            space,
            now,
            grid,
            hints: Hints::default(),
            shadows,
            middles: shadows.iter().map(|shadow| shadow.at).collect(),
            prints: shadows.iter().map(prints).collect(),
            widest: shadows.iter().map(|shadow| shadow.radius).fold(0.0, f64::max),
            wanted: vec![false; shadows.len()],
            near: vec![(0, 0.0); shadows.len()],
            moving: Vec::new(),
            located: Vec::new(),
        }
    }

    /// Puts the others within reach at the start of `near`, and gives their number.
    #[inline]
    fn gather(&mut self, own: usize, reach: f64) -> usize {
        let (space, center, reach) = (self.space, self.middles[own], reach * (1.0 + 1e-6) + 1e-5);
        let (limit, near, mut count) = (space.measure_of(reach), &mut self.near[..], 0);
        self.grid.runs(&Disc::new(space, center, reach, 0.0).bounds(), &mut self.hints, |run| {
            // Without a branch, which would go at random.
            for (place, &middle) in run.clone().zip(&self.middles[run]) {
                let measure = space.measure(center, middle);
                near[count] = (place, measure);
                count += usize::from((measure <= limit) & (place != own));
            }
        });
        count
    }

    /// `None` if the client must wait for probes. Else the new candidates, unless it can work them out itself.
    pub fn candidates(&mut self, own: usize, record: &mut Record) -> Option<Option<Candidates>> {
        let (space, shadows, radii) = (self.space, self.shadows, &record.radii[..]);
        let (client, widest) = (&shadows[own], radii.iter().copied().fold(0.0, f64::max));
        let (mut dropped, mut is_ready) = (0u64, true);
        self.moving.clear();
        self.located.clear();
        // Without mobile regions, it looks a little further for those that have just left on their known course.
        let reach = widest + (client.radius + self.widest).max(if record.told_moving { widest / 2.0 } else { 0.0 });
        let count = self.gather(own, reach);
        for &(place, measure) in &self.near[..count] {
            let other = &shadows[place];
            let is_exact = other.fix.is_some_and(|(_, age)| age == 0.0);
            // All that is left to find out is who else must be probed.
            if !is_ready && (self.wanted[place] | is_exact) {
                continue;
            }
            let doubt = client.radius + other.radius;
            match (zone(space, radii, measure, doubt), other.fix) {
                (Zone::Sure, _) => self.moving.push(place),
                (Zone::Out, _) => {
                    let (then, there) = record.joined;
                    let was_sure = || {
                        zone(space, radii, space.measure(there, other.motion.predict(space, then)), doubt) == Zone::Sure
                    };
                    if other.motion.t <= then && record.told_moving && was_sure() {
                        dropped = dropped.wrapping_add(self.prints[place][0]);
                    }
                }
                // The client knows where it is itself, so an exact position settles the pair.
                (Zone::Doubtful, Some((at, 0.0))) => {
                    let is_out = zone(space, radii, space.measure(client.at, at), client.radius) == Zone::Out;
                    self.located.push((place, at));
                    self.located.truncate(self.located.len() - usize::from(is_out));
                }
                (Zone::Doubtful, fix) => {
                    match fix
                        .map(|(at, age)| (at, zone(space, radii, space.measure(client.at, at), client.radius + age)))
                    {
                        Some((_, Zone::Out)) => {}
                        Some((at, Zone::Sure)) => self.located.push((place, at)),
                        _ => (self.wanted[place], is_ready) = (true, false),
                    }
                }
            }
        }
        is_ready.then(|| {
            let prints = self.moving.iter().map(|&place| self.prints[place][0]);
            let sum =
                prints.chain(self.located.iter().map(|&(place, _)| self.prints[place][1])).fold(0, u64::wrapping_add);
            let is_known = record.told == Some(sum.wrapping_add(dropped));
            (record.told, record.told_moving, record.joined) =
                (Some(sum), !self.moving.is_empty(), (self.now, client.at));
            (!is_known).then(|| Candidates {
                moving: self.moving.iter().map(|&place| (shadows[place].id.clone(), shadows[place].motion)).collect(),
                located: self.located.iter().map(|&(place, at)| (shadows[place].id.clone(), [at.x, at.y])).collect(),
            })
        })
    }

    /// For RMD: works out a client's answers here. False if it must wait for probes.
    pub fn answer(&mut self, own: usize, record: &mut Record, teller: &mut Teller) -> bool {
        let (space, shadows) = (self.space, self.shadows);
        let client = &shadows[own];
        let known = |shadow: &Shadow| shadow.fix.filter(|&(_, age)| age == 0.0).unwrap_or((shadow.at, shadow.radius));
        let ((center, own_doubt), mut is_ready): ((Point, f64), _) = (known(client), true);
        let mut answers = Vec::new();
        for (&radius, no) in record.radii.iter().zip(teller.circles.of(&client.id).map(|(no, _)| no)) {
            let mut members = Vec::new();
            let count = self.gather(own, radius + client.radius + self.widest);
            for &(place, _) in &self.near[..count] {
                let other = &shadows[place];
                let (at, doubt) = known(other);
                match zone(space, &[radius], space.measure(center, at), own_doubt + doubt) {
                    Zone::Out => {}
                    Zone::Sure => members.push((other.id.clone(), [at.x, at.y])),
                    // The less certain of the two is probed first, which may spare the other.
                    Zone::Doubtful => {
                        (self.wanted[if doubt >= own_doubt { place } else { own }], is_ready) = (true, false)
                    }
                }
            }
            answers.push((no, members));
        }
        answers
            .into_iter()
            .filter(|_| is_ready)
            .for_each(|(no, members)| teller.take_report(&client.id, &mut record.answers, no, members));
        is_ready
    }
}
