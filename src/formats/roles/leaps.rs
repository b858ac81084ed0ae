//! Whether reports form a track. Several objects under one id leap to and fro between their places.

use crate::model::{Block, Id, Time};
use crate::text::excerpt;
use hashbrown::HashMap;
use std::collections::VecDeque;

const METRES_PER_DEGREE: f64 = 111_195.0;
/// A shorter step may be the error of a fix.
const SHORTEST_LEAP: f64 = 200.0;
/// No airliner is faster than the first, in metres a second. Nothing goes there and back within minutes at the second.
const TOP_SPEEDS: [f64; 2] = [350.0, 70.0];
/// A track remembers this many of the places that it has leapt from.
const REMEMBERED: usize = 256;

/// What the steps of one or more objects were like.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Steps {
    pub all: usize,
    /// Those that are faster than anything travels.
    pub too_fast: usize,
    /// Those of them that end where the object has been.
    pub leaps: usize,
    /// Those that take no time, and yet move.
    pub clashes: usize,
}

impl Steps {
    /// Stray fixes leap too, but are few.
    pub fn leaps_to_and_fro(self) -> bool {
        self.leaps >= 6 && 10 * self.leaps >= 3 * self.all
    }

    pub fn add(&mut self, other: Steps) {
        self.all += other.all;
        self.too_fast += other.too_fast;
        self.leaps += other.leaps;
        self.clashes += other.clashes;
    }
}

/// One object's reports, which must come in order of time.
#[derive(Default)]
pub(super) struct Track {
    last: Option<(Time, [f64; 2])>,
    left: VecDeque<[f64; 2]>,
    pub steps: Steps,
}

impl Track {
    /// On the plane no speed is known to be too high.
    pub fn add(&mut self, t: Time, at: [f64; 2], is_on_globe: bool) {
        let Some((before, from)) = self.last.replace((t, at)) else { return };
        self.steps.all += 1;
        self.steps.clashes += usize::from(t == before && at != from);
        let seconds = t.seconds_since(before);
        let reach = (seconds * TOP_SPEEDS[usize::from(seconds <= 600.0)]).max(SHORTEST_LEAP) / METRES_PER_DEGREE;
        if !is_on_globe || (at[0] - from[0]).abs() + (at[1] - from[1]).abs() <= reach {
            return;
        }
        let narrowing = at[1].to_radians().cos();
        let squared =
            |[x, y]: [f64; 2]| ((180.0 - (180.0 - (x - at[0]).abs()).abs()) * narrowing).powi(2) + (y - at[1]).powi(2);
        let step = squared(from);
        if step > reach * reach {
            // The more places are compared, the nearer one must be, or chance would find one among scattered reports.
            let is_back = self.left.iter().zip(1..).any(|(&place, age)| squared(place) * f64::from(64 * age) < step);
            self.steps.too_fast += 1;
            self.steps.leaps += usize::from(is_back);
            self.left.truncate(REMEMBERED - 1);
            self.left.push_front(from);
        }
    }
}

/// The tracks of a whole input on the globe, for one whose id was guessed. It sees what no sample can: the same id in
/// two files, or far apart in one.
#[derive(Default)]
pub(crate) struct Tracks(HashMap<Id, Track>);

impl Tracks {
    /// The blocks must come in order of time.
    pub fn observe(&mut self, block: &Block) {
        for (row, &t) in block.rows().iter().zip(block.times()) {
            if row.at.is_somewhere() && t != Time::NONE {
                self.0.entry_ref(&row.id).or_default().add(t, [row.at.x, row.at.y], true);
            }
        }
    }

    /// Takes more reports of one object, in order of time.
    pub fn extend(&mut self, id: &Id, reports: impl Iterator<Item = (Time, [f64; 2])>) {
        let track = self.0.entry_ref(id).or_default();
        for (t, at) in reports {
            track.add(t, at, true);
        }
    }

    /// Takes the tracks of other objects.
    pub fn append(&mut self, other: Tracks) {
        self.0.extend(other.0);
    }

    /// Fails if ids that leap have a twentieth of the reports. Of fewer it only warns, since in any large feed of ships
    /// a few share a number.
    pub fn judge(&self) -> Result<Option<String>, String> {
        let leaping = || self.0.iter().filter(|(_, track)| track.steps.leaps_to_and_fro());
        let Some((id, track)) = leaping().max_by_key(|(id, track)| (track.steps.leaps, *id)) else { return Ok(None) };
        let message = format!(
            "{} leaps to and fro {} times, faster than anything travels, so it is the id of several objects; give --id \
             {{file}} if each file is one, or name the id's field with --columns id=NAME",
            excerpt(id.as_str()),
            track.steps.leaps
        );
        let all: usize = self.0.values().map(|track| track.steps.all).sum();
        if 20 * leaping().map(|(_, track)| track.steps.all).sum::<usize>() >= all {
            Err(message)
        } else {
            Ok(Some(message))
        }
    }
}
