//! What a region server tells each client: all that its answers need, whenever what it holds no longer will do.
//!
//! The server keeps no answer, and no list of what a client holds, only a 64-bit sum over that list.

use super::differ::AnswerDiffer;
use super::grid::{JoinGrid, RowCursors};
use super::record::{ClientRecord, ClientSnapshot};
use crate::geometry::{Disc, Point, Space};
use crate::model::{Candidates, Id, Motion, Time};
use std::hint::select_unpredictable;

/// What the mobile regions say of a pair, for the radii of a client's queries.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum PairStatus {
    /// Outside all of them.
    Out,
    /// Inside some, and in doubt about none.
    Sure,
    Doubtful,
}

#[inline]
fn pair_status(space: Space, radii: &[f64], measure: f64, doubt: f64) -> PairStatus {
    if doubt == 0.0 {
        return if radii.iter().any(|&radius| measure <= space.measure_of(radius)) {
            PairStatus::Sure
        } else {
            PairStatus::Out
        };
    }
    let distance = space.distance_of(measure);
    let doubt = doubt * (1.0 + 1e-7) + distance * 1e-7 + if space == Space::Geo { 1e-6 } else { 1e-150 };
    let of_radius = |&radius: &f64| {
        let settled = select_unpredictable(distance < radius, PairStatus::Sure, PairStatus::Out);
        select_unpredictable((distance - radius).abs() <= doubt, PairStatus::Doubtful, settled)
    };
    if let [only] = radii {
        of_radius(only)
    } else {
        radii.iter().map(of_radius).fold(PairStatus::Out, PairStatus::max)
    }
}

fn fingerprint(id: &Id, [x, y]: [f64; 2], t: Time) -> u64 {
    id.seeded_hash(x.to_bits() ^ y.to_bits().rotate_left(29) ^ (t.micros() as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15))
}

fn motion_fingerprint(id: &Id, Motion { at, velocity: [x, y], t }: &Motion) -> u64 {
    fingerprint(id, *at, *t).wrapping_mul(fingerprint(id, [*x, *y], Time::NEVER) | 1)
}

pub(super) enum JoinOutcome {
    /// Some pairs are in doubt until probes have been answered.
    AwaitsProbes,
    /// What the client holds will do.
    Unchanged,
    Send(Candidates),
}

/// A server's own clients and the snapshots of its neighbours', in the order of its grid.
pub(super) struct Join<'a> {
    space: Space,
    now: Time,
    grid: &'a JoinGrid,
    hints: RowCursors,
    snapshots: &'a [ClientSnapshot],
    /// The centres of their mobile regions.
    centers: Vec<Point>,
    /// The fingerprints of their motions and fixes.
    fingerprints: Vec<[u64; 2]>,
    /// The greatest radius of a mobile region among them.
    widest: f64,
    /// The places of those that must be probed.
    pub wanted: Vec<bool>,
    /// The places of those around the client at hand, with their measures; and of those that it must hold.
    near: Vec<(usize, f64)>,
    moving: Vec<usize>,
    located: Vec<(usize, Point)>,
}

impl<'a> Join<'a> {
    pub fn new(space: Space, now: Time, grid: &'a JoinGrid, snapshots: &'a [ClientSnapshot]) -> Join<'a> {
        let fingerprints = |ClientSnapshot { id, motion, fix, .. }: &ClientSnapshot| {
            [motion_fingerprint(id, motion), fix.map_or(0, |(at, _)| fingerprint(id, [at.x, at.y], Time::NONE))]
        };
        Join {
            space,
            now,
            grid,
            hints: RowCursors::default(),
            snapshots,
            centers: snapshots.iter().map(|snapshot| snapshot.at).collect(),
            fingerprints: snapshots.iter().map(fingerprints).collect(),
            widest: snapshots.iter().map(|snapshot| snapshot.radius).fold(0.0, f64::max),
            wanted: vec![false; snapshots.len()],
            near: vec![(0, 0.0); snapshots.len()],
            moving: Vec::new(),
            located: Vec::new(),
        }
    }

    /// Puts the others within reach at the start of `near`, and gives their number.
    #[inline]
    fn gather(&mut self, own: usize, reach: f64) -> usize {
        let (space, center, reach) = (self.space, self.centers[own], reach * (1.0 + 1e-6) + 1e-5);
        let (limit, near, mut count) = (space.measure_of(reach), &mut self.near[..], 0);
        self.grid.runs(&Disc::new(space, center, reach, 0.0).bounds(), &mut self.hints, |run| {
            // Counting avoids a branch, which would go at random.
            for (place, &middle) in run.clone().zip(&self.centers[run]) {
                let measure = space.measure(center, middle);
                near[count] = (place, measure);
                count += usize::from((measure <= limit) & (place != own));
            }
        });
        count
    }

    /// Works out the candidates that a client must hold.
    pub fn candidates(&mut self, own: usize, record: &mut ClientRecord) -> JoinOutcome {
        let (space, snapshots, radii) = (self.space, self.snapshots, &record.radii[..]);
        let (client, widest) = (&snapshots[own], radii.iter().copied().fold(0.0, f64::max));
        let (mut dropped, mut is_ready) = (0u64, true);
        self.moving.clear();
        self.located.clear();
        // Without mobile regions, it looks a little further for those that have just left on their known course.
        let reach = widest + (client.radius + self.widest).max(if record.holds_moving { widest / 2.0 } else { 0.0 });
        let count = self.gather(own, reach);
        for &(place, measure) in &self.near[..count] {
            let other = &snapshots[place];
            let is_exact = other.fix.is_some_and(|(_, age)| age == 0.0);
            // All that is left to find out is who else must be probed.
            if !is_ready && (self.wanted[place] | is_exact) {
                continue;
            }
            let doubt = client.radius + other.radius;
            match (pair_status(space, radii, measure, doubt), other.fix) {
                (PairStatus::Sure, _) => self.moving.push(place),
                (PairStatus::Out, _) => {
                    let (then, there) = record.joined;
                    let was_sure = || {
                        pair_status(space, radii, space.measure(there, other.motion.predict(space, then)), doubt)
                            == PairStatus::Sure
                    };
                    if other.motion.t <= then && record.holds_moving && was_sure() {
                        dropped = dropped.wrapping_add(self.fingerprints[place][0]);
                    }
                }
                // The client knows where it is itself, so an exact position settles the pair.
                (PairStatus::Doubtful, Some((at, 0.0))) => {
                    let is_out =
                        pair_status(space, radii, space.measure(client.at, at), client.radius) == PairStatus::Out;
                    // Pushing and truncating avoids a branch, which would go at random.
                    self.located.push((place, at));
                    self.located.truncate(self.located.len() - usize::from(is_out));
                }
                (PairStatus::Doubtful, fix) => {
                    match fix.map(|(at, age)| {
                        (at, pair_status(space, radii, space.measure(client.at, at), client.radius + age))
                    }) {
                        Some((_, PairStatus::Out)) => {}
                        Some((at, PairStatus::Sure)) => self.located.push((place, at)),
                        _ => {
                            self.wanted[place] = true;
                            is_ready = false;
                        }
                    }
                }
            }
        }
        if is_ready { self.compare_with_held(own, record, dropped) } else { JoinOutcome::AwaitsProbes }
    }

    /// Tells whether the client can arrive at the candidates just found by itself. `dropped` is the sum over those that
    /// it will drop without being told.
    fn compare_with_held(&self, own: usize, record: &mut ClientRecord, dropped: u64) -> JoinOutcome {
        let snapshots = self.snapshots;
        let fingerprints = self.moving.iter().map(|&place| self.fingerprints[place][0]);
        let sum = fingerprints
            .chain(self.located.iter().map(|&(place, _)| self.fingerprints[place][1]))
            .fold(0, u64::wrapping_add);
        let is_known = record.held_sum == Some(sum.wrapping_add(dropped));
        record.held_sum = Some(sum);
        record.holds_moving = !self.moving.is_empty();
        record.joined = (self.now, snapshots[own].at);
        if is_known {
            return JoinOutcome::Unchanged;
        }
        JoinOutcome::Send(Candidates {
            moving: self.moving.iter().map(|&place| (snapshots[place].id.clone(), snapshots[place].motion)).collect(),
            located: self.located.iter().map(|&(place, at)| (snapshots[place].id.clone(), [at.x, at.y])).collect(),
        })
    }

    /// For RMD: works out a client's answers here. False if it must wait for probes.
    pub fn answer(&mut self, own: usize, record: &mut ClientRecord, differ: &mut AnswerDiffer) -> JoinOutcome {
        let (space, snapshots) = (self.space, self.snapshots);
        let client = &snapshots[own];
        let known = |snapshot: &ClientSnapshot| {
            snapshot.fix.filter(|&(_, age)| age == 0.0).unwrap_or((snapshot.at, snapshot.radius))
        };
        let (center, own_doubt) = known(client);
        let mut is_ready = true;
        let mut answers = Vec::new();
        for (&radius, no) in record.radii.iter().zip(differ.circles.of(&client.id).map(|(no, _)| no)) {
            let mut members = Vec::new();
            let count = self.gather(own, radius + client.radius + self.widest);
            for &(place, _) in &self.near[..count] {
                let other = &snapshots[place];
                let (at, doubt) = known(other);
                match pair_status(space, &[radius], space.measure(center, at), own_doubt + doubt) {
                    PairStatus::Out => {}
                    PairStatus::Sure => members.push((other.id.clone(), [at.x, at.y])),
                    // The less certain of the two is probed first, which may spare the other.
                    PairStatus::Doubtful => {
                        let less_certain = if doubt >= own_doubt { place } else { own };
                        self.wanted[less_certain] = true;
                        is_ready = false;
                    }
                }
            }
            answers.push((no, members));
        }
        if !is_ready {
            return JoinOutcome::AwaitsProbes;
        }
        // The client is sent its members whenever any of its answers has changed. The widest answer has them all.
        let (mut sum, mut located) = (0u64, Vec::new());
        for (no, members) in answers {
            sum = members.iter().fold(sum, |sum, (id, _)| sum.wrapping_add(id.seeded_hash(no.into())));
            if members.len() > located.len() {
                located.clone_from(&members);
            }
            differ.take_answer(&client.id, &mut record.answers, no, members);
        }
        if record.held_sum.replace(sum) == Some(sum) || !record.is_reachable {
            return JoinOutcome::Unchanged;
        }
        JoinOutcome::Send(Candidates { moving: Vec::new(), located })
    }
}
