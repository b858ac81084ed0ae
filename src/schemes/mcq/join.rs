//! What a region server tells each client: all that its answers need, whenever what it holds no longer will do.
//!
//! The server keeps no answer, and no list of what a client holds, only a 64-bit sum over that list.

use super::client::Members;
use super::grid::Grid;
use super::server::{Record, Shadow};
use super::teller::Teller;
use crate::geometry::{Disc, Point, Space};
use crate::model::{Candidates, Id, Motion, Time};

/// What the mobile regions say of a pair, for the radii of a client's queries.
#[derive(Clone, Copy, PartialEq)]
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
    radii.iter().fold(Zone::Out, |zone, &radius| match zone {
        _ if (distance - radius).abs() <= doubt => Zone::Doubtful,
        Zone::Out if distance < radius => Zone::Sure,
        _ => zone,
    })
}

fn fingerprint(id: &Id, [x, y]: [f64; 2], t: Time) -> u64 {
    id.seeded_hash(x.to_bits() ^ y.to_bits().rotate_left(29) ^ (t.micros() as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15))
}

fn motion_print(id: &Id, Motion { at, velocity: [x, y], t }: &Motion) -> u64 {
    fingerprint(id, *at, *t).wrapping_mul(fingerprint(id, [*x, *y], Time::NEVER) | 1)
}

/// A server's own clients and the shadows of its neighbours', in the order of its grid.
pub(super) struct Scene<'a> {
    pub space: Space,
    pub now: Time,
    pub grid: &'a Grid,
    pub shadows: &'a [Shadow],
    /// The greatest radius of a mobile region among them.
    pub widest: f64,
    /// The places of those that must be probed.
    pub wanted: Vec<bool>,
}

impl Scene<'_> {
    #[inline]
    fn around(&self, own: usize, reach: f64, mut visit: impl FnMut(usize, &Shadow, f64)) {
        let (center, reach) = (self.shadows[own].at, reach * (1.0 + 1e-6) + 1e-5);
        let limit = self.space.measure_of(reach);
        self.grid.runs(&Disc::new(self.space, center, reach, 0.0).bounds(), |run| {
            for (place, other) in run.clone().zip(&self.shadows[run]) {
                let measure = self.space.measure(center, other.at);
                if measure <= limit && place != own {
                    visit(place, other, measure);
                }
            }
        });
    }

    /// `None` if the client must wait for probes. Else the new candidates, unless it can work them out itself.
    pub fn candidates(
        &mut self,
        own: usize,
        record: &mut Record,
        scratch: &mut Candidates,
    ) -> Option<Option<Candidates>> {
        let (space, client, radii) = (self.space, &self.shadows[own], &record.radii);
        let (widest, mut wanted) = (radii.iter().copied().fold(0.0, f64::max), std::mem::take(&mut self.wanted));
        let (mut sum, mut dropped, mut is_ready) = (0u64, 0u64, true);
        scratch.moving.clear();
        scratch.located.clear();
        // Without mobile regions, it looks a little further for those that have just left on their known course.
        let reach = widest + (client.radius + self.widest).max(if record.told_moving { widest / 2.0 } else { 0.0 });
        self.around(own, reach, |place, other, measure| {
            let doubt = client.radius + other.radius;
            match (zone(space, radii, measure, doubt), other.fix) {
                (Zone::Sure, _) => {
                    sum = sum.wrapping_add(motion_print(&other.id, &other.motion));
                    scratch.moving.push((other.id.clone(), other.motion));
                }
                (Zone::Out, _) => {
                    let (then, there) = record.joined;
                    let was_sure = || {
                        zone(space, radii, space.measure(there, other.motion.predict(space, then)), doubt) == Zone::Sure
                    };
                    if other.motion.t <= then && record.told_moving && was_sure() {
                        dropped = dropped.wrapping_add(motion_print(&other.id, &other.motion));
                    }
                }
                // The client knows where it is itself, so an exact position settles the pair.
                (Zone::Doubtful, fix) => match fix
                    .map(|(at, age)| (at, age, zone(space, radii, space.measure(client.at, at), client.radius + age)))
                {
                    Some((_, _, Zone::Out)) => {}
                    Some((at, 0.0, _) | (at, _, Zone::Sure)) => {
                        sum = sum.wrapping_add(fingerprint(&other.id, [at.x, at.y], Time::NONE));
                        scratch.located.push((other.id.clone(), [at.x, at.y]));
                    }
                    _ => (wanted[place], is_ready) = (true, false),
                },
            }
        });
        self.wanted = wanted;
        is_ready.then(|| {
            let is_known = record.told == Some(sum.wrapping_add(dropped));
            (record.told, record.told_moving, record.joined) =
                (Some(sum), !scratch.moving.is_empty(), (self.now, client.at));
            (!is_known).then(|| scratch.clone())
        })
    }

    /// For RMD: works out a client's answers here. False if it must wait for probes.
    pub fn answer(&mut self, own: usize, record: &mut Record, teller: &mut Teller) -> bool {
        let (space, client, mut wanted) = (self.space, &self.shadows[own], std::mem::take(&mut self.wanted));
        let known = |shadow: &Shadow| shadow.fix.filter(|&(_, age)| age == 0.0).unwrap_or((shadow.at, shadow.radius));
        let ((center, own_doubt), mut is_ready): ((Point, f64), _) = (known(client), true);
        let mut answers = Vec::new();
        for (&radius, no) in record.radii.iter().zip(teller.circles.of(&client.id).map(|(no, _)| no)) {
            let mut members = Members::new();
            self.around(own, radius + client.radius + self.widest, |place, other, _| {
                let (at, doubt) = known(other);
                match zone(space, &[radius], space.measure(center, at), own_doubt + doubt) {
                    Zone::Out => {}
                    Zone::Sure => members.push((other.id.clone(), [at.x, at.y])),
                    // The less certain of the two is probed first, which may spare the other.
                    Zone::Doubtful => (wanted[if doubt >= own_doubt { place } else { own }], is_ready) = (true, false),
                }
            });
            answers.push((no, members));
        }
        self.wanted = wanted;
        answers
            .iter()
            .filter(|_| is_ready)
            .for_each(|(no, members)| teller.take_report(&client.id, &mut record.answers, *no, members));
        is_ready
    }
}
