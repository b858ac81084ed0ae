//! Walks along tracks: finds their breaks, keeps their objects' attributes, and shows each leg to a fold.

use super::disk::Page;
use super::outcome::Error;
use super::progress::Progress;
use super::reports::{Report, Tracks};
use super::request::{MaxGap, TrackRules};
use super::row::{End, NOBODY, Start, UNDATED, elapsed, seconds};
use super::values::{Labels, changes_in, put_change};
use crate::geometry::{Point, Space};
use crate::model::{Attrs, Id};

/// By default a silence is a break only if it is longer than this, and than so many times the object's median gap.
const SHORTEST_BREAK: i64 = 15 * 60_000_000;
const MEDIAN_GAPS: i64 = 10;

#[derive(Clone, Copy, Debug)]
pub(super) struct Fix {
    pub t: i64,
    pub at: Point,
}

impl Fix {
    /// Where an object is at some time of a leg.
    pub fn on([from, to]: [Fix; 2], t: i64, space: Space) -> Fix {
        let share = elapsed(from.t, t) as f64 / elapsed(from.t, to.t).max(1) as f64;
        Fix { t, at: space.along([from.at, to.at], share) }
    }
}

/// Whether two positions are within a distance. Most pairs are far from that, and need no trigonometry.
#[inline]
pub(super) fn are_within(space: Space, a: Point, b: Point, distance: f64) -> bool {
    let (dx, dy) = ((a.x - b.x).abs() * space.unit(), (a.y - b.y).abs() * space.unit());
    dx + dy < 0.999 * distance || dy <= 1.001 * distance && space.measure(a, b) <= space.measure_of(distance)
}

/// What a fold may know of the object at hand.
pub(super) struct Track {
    pub object: u32,
    pub attrs: Attrs,
    pub labels: Labels,
    /// The reports at both ends of the leg at hand. At the start of a piece they are one.
    pub leg: [Fix; 2],
}

/// Makes rows of tracks. It sees one *piece* at a time, which is the part of a track between two breaks.
pub(super) trait Fold {
    /// Whether a `set` counts from its own time, and so cuts a leg in two. Otherwise it counts from the next report.
    const HEEDS_SETS: bool = true;

    /// Takes the first report of a piece.
    fn begin(&mut self, track: &Track, start: Start);

    /// Takes a leg, or a part of one, while the object still has its earlier attributes.
    fn travel(&mut self, track: &Track, way: [Fix; 2]);

    /// Takes the report at the end of a leg.
    fn arrive(&mut self, track: &Track);

    /// Tells that a `set` has changed the attributes.
    fn change(&mut self, _track: &Track, _t: i64) {}

    /// Tells that the object is still there at a time after its last report, since it is removed no earlier.
    fn linger(&mut self, _track: &Track, _until: i64) {}

    /// Ends the piece, at its last report or at a later `remove`.
    fn end(&mut self, track: &Track, t: i64, end: End);

    /// Fails if rows could not be kept.
    fn check(&mut self) -> Result<(), Error>;
}

/// What walking has shown of the tracks.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct TrackCounts {
    pub positions: u64,
    pub too_fast: u64,
    pub undated: u64,
    pub breaks: u64,
    /// The length of the longest, and its object.
    pub longest_break: (i64, u32),
}

impl TrackCounts {
    pub fn add(&mut self, other: &TrackCounts) {
        self.positions += other.positions;
        self.too_fast += other.too_fast;
        self.undated += other.undated;
        self.breaks += other.breaks;
        self.longest_break = self.longest_break.max(other.longest_break);
    }
}

impl TrackRules {
    fn has_expired(&self, gap: i64) -> bool {
        self.ttl.is_some_and(|ttl| gap >= ttl.micros())
    }

    #[inline]
    fn is_too_fast(&self, from: Fix, to: Fix) -> bool {
        self.skip_faster_than.is_some_and(|limit| {
            let gap = elapsed(from.t, to.t);
            gap > 0 && !self.has_expired(gap) && !are_within(self.space, from.at, to.at, limit * seconds(gap))
        })
    }
}

fn is_set(report: &Report) -> bool {
    !report.at.is_somewhere() && !report.at.y.is_nan()
}

/// Finds the longest gap that is no break, for each track in turn.
#[derive(Default)]
struct GapSurvey {
    number: Option<u32>,
    last: Option<Fix>,
    /// Short gaps are only counted, since a median among them changes nothing. A year has room for 350,000 of the others.
    short_gaps: usize,
    long_gaps: Vec<i64>,
    limits: Vec<i64>,
}

impl GapSurvey {
    fn add(&mut self, page: &Page<Report>, rules: &TrackRules) {
        for report in &page.rows {
            if self.number != Some(report.number) {
                self.end_track();
                self.number = Some(report.number);
            }
            let fix = Fix { t: report.t, at: report.at };
            if !fix.at.is_somewhere() {
                self.last.take_if(|_| !is_set(report));
                continue;
            }
            if let Some(last) = self.last {
                if rules.is_too_fast(last, fix) {
                    continue;
                }
                match elapsed(last.t, fix.t) {
                    gap if gap > SHORTEST_BREAK / MEDIAN_GAPS => self.long_gaps.push(gap),
                    gap => self.short_gaps += usize::from(gap > 0),
                }
            }
            self.last = Some(fix);
        }
    }

    fn end_track(&mut self) {
        if self.number.take().is_none() {
            return;
        }
        let middle = (self.short_gaps + self.long_gaps.len()).saturating_sub(1) / 2;
        let among_long = middle.checked_sub(self.short_gaps).filter(|_| !self.long_gaps.is_empty());
        let median = among_long.map_or(0, |index| *self.long_gaps.select_nth_unstable(index).1);
        self.limits.push(median.saturating_mul(MEDIAN_GAPS).max(SHORTEST_BREAK));
        (self.last, self.short_gaps) = (None, 0);
        self.long_gaps.clear();
    }
}

pub(super) struct Walker<'a, F> {
    pub fold: F,
    pub counts: TrackCounts,
    rules: TrackRules,
    /// See [`Objects::ranks`](super::reports::Objects::ranks).
    ranks: &'a [u32],
    label_columns: &'a [Id],
    keeps_undated: bool,
    track: Track,
    number: u32,
    max_gap: i64,
    /// How the next piece will begin. It is `None` within a piece.
    next_start: Option<Start>,
    /// The `set`s since the last report, and the time of a `remove`. What they mean depends on the next report.
    sets: Vec<(i64, Vec<u8>)>,
    removal: Option<i64>,
    /// The changes that were applied last. Most reports repeat them.
    last_changes: Vec<u8>,
}

impl<'a, F: Fold> Walker<'a, F> {
    pub fn new(fold: F, rules: TrackRules, ranks: &'a [u32], label_columns: &'a [Id], keeps_undated: bool) -> Self {
        let leg = [Fix { t: UNDATED, at: Point::NOWHERE }; 2];
        Walker {
            fold,
            counts: TrackCounts::default(),
            rules,
            ranks,
            label_columns,
            keeps_undated,
            track: Track { object: NOBODY, attrs: Attrs::default(), labels: Labels::default(), leg },
            number: NOBODY,
            max_gap: i64::MAX,
            next_start: Some(Start::FirstSeen),
            sets: Vec::new(),
            removal: None,
            last_changes: Vec::new(),
        }
    }

    pub fn walk(&mut self, tracks: &Tracks, progress: &Progress) -> Result<(), Error> {
        let mut survey = GapSurvey::default();
        if self.rules.max_gap == MaxGap::Usual {
            tracks.for_each_page(|page| {
                survey.add(page, &self.rules);
                progress.check()
            })?;
            survey.end_track();
        }
        let given = if let MaxGap::Given(gap) = self.rules.max_gap { gap.micros() } else { i64::MAX };
        let mut limits = survey.limits.into_iter();
        tracks.for_each_page(|page| {
            for (report, changes) in page.iter() {
                if report.number != self.number {
                    self.end_track();
                    (self.number, self.track.object) = (report.number, self.ranks[report.number as usize]);
                    self.max_gap = limits.next().unwrap_or(given);
                }
                if report.at.is_somewhere() {
                    self.take_position(Fix { t: report.t, at: report.at }, changes);
                } else {
                    self.take_set_or_removal(report, changes);
                }
            }
            self.fold.check()?;
            progress.advance(page.rows.len())
        })?;
        self.end_track();
        self.fold.check()
    }

    #[inline(always)]
    fn take_position(&mut self, fix: Fix, changes: &[u8]) {
        if fix.t == UNDATED && !self.keeps_undated {
            self.counts.undated += 1;
            return;
        }
        let last = self.track.leg[1];
        if let Some(t) = self.removal {
            self.settle_removal(t, fix.t);
        } else if self.next_start.is_none() && self.rules.is_too_fast(last, fix) {
            self.counts.too_fast += 1;
            return;
        }
        self.counts.positions += 1;
        let gap = elapsed(last.t, fix.t);
        if self.next_start.is_none() && (gap > self.max_gap || self.rules.has_expired(gap)) {
            self.break_unless_parked(fix, gap);
        }
        if let Some(start) = self.next_start.take() {
            self.track.leg = [fix; 2];
            self.apply(changes);
            return self.fold.begin(&self.track, start);
        }
        self.track.leg = [last, fix];
        if self.sets.is_empty() {
            self.fold.travel(&self.track, [last, fix]);
        } else {
            self.travel_with_sets();
        }
        self.apply(changes);
        self.fold.arrive(&self.track);
    }

    #[inline(never)]
    fn break_unless_parked(&mut self, next: Fix, gap: i64) {
        let last = self.track.leg[1];
        if self.rules.has_expired(gap) {
            self.end_piece(last.t, End::Expired);
        } else if !are_within(self.rules.space, last.at, next.at, self.rules.stop_radius) {
            self.end_piece(last.t, End::Lost);
            self.counts.breaks += 1;
            self.counts.longest_break = self.counts.longest_break.max((gap, self.track.object));
        }
    }

    #[cold]
    fn travel_with_sets(&mut self) {
        let leg @ [mut from, to] = self.track.leg;
        if !F::HEEDS_SETS {
            self.fold.travel(&self.track, leg);
            return self.apply_sets();
        }
        for sets in std::mem::take(&mut self.sets).chunk_by(|a, b| a.0 == b.0) {
            let then = if sets[0].0 < to.t { Fix::on(leg, sets[0].0, self.rules.space) } else { to };
            self.fold.travel(&self.track, [from, then]);
            sets.iter().for_each(|(_, changes)| self.apply(changes));
            // A report of the same time has the last word.
            if then.t == to.t {
                return;
            }
            self.fold.change(&self.track, then.t);
            from = then;
        }
        self.fold.travel(&self.track, [from, to]);
    }

    #[cold]
    fn take_set_or_removal(&mut self, report: &Report, changes: &[u8]) {
        if self.next_start.is_some() || self.removal.is_some() {
            return;
        }
        if is_set(report) {
            self.sets.push((report.t, changes.to_vec()));
        } else {
            self.removal = Some(report.t);
        }
    }

    /// A removal that a report of the same time undoes ends nothing, but the object's attributes are gone.
    #[cold]
    fn settle_removal(&mut self, t: i64, next_report: i64) {
        self.removal = None;
        let last = self.track.leg[1].t;
        if next_report == t && t != UNDATED {
            let mut deletions = Vec::new();
            self.sets.clear();
            for (name, _) in self.track.attrs.entries() {
                put_change(name, None, &mut deletions);
            }
            self.sets.push((t, deletions));
        } else if self.rules.has_expired(elapsed(last, t)) {
            self.end_piece(last, End::Expired);
        } else if elapsed(last, t) > self.max_gap {
            self.end_piece(last, End::Lost);
            self.forget_attrs();
        } else {
            for (t, changes) in std::mem::take(&mut self.sets) {
                self.fold.linger(&self.track, t);
                self.apply(&changes);
                self.fold.change(&self.track, t);
            }
            self.fold.linger(&self.track, t);
            self.end_piece(t, End::Removed);
        }
    }

    fn end_piece(&mut self, t: i64, end: End) {
        self.fold.end(&self.track, t, end);
        self.next_start = Some(Start::Found);
        if end == End::Lost { self.apply_sets() } else { self.forget_attrs() }
    }

    fn end_track(&mut self) {
        if let Some(t) = self.removal {
            self.settle_removal(t, UNDATED);
        } else if self.next_start.is_none() {
            self.end_piece(self.track.leg[1].t, End::Open);
        }
        self.forget_attrs();
        (self.number, self.next_start) = (NOBODY, Some(Start::FirstSeen));
    }

    fn apply_sets(&mut self) {
        for (_, changes) in std::mem::take(&mut self.sets) {
            self.apply(&changes);
        }
    }

    #[inline(always)]
    fn apply(&mut self, changes: &[u8]) {
        if !changes.is_empty() && changes != self.last_changes {
            self.apply_new(changes);
        }
    }

    #[inline(never)]
    fn apply_new(&mut self, changes: &[u8]) {
        for (name, value) in changes_in(changes) {
            self.track.attrs.update(&name, value.as_ref(), 1, true);
        }
        self.track.labels = Labels::of(&self.track.attrs, self.label_columns);
        changes.clone_into(&mut self.last_changes);
    }

    fn forget_attrs(&mut self) {
        self.track.attrs = Attrs::default();
        self.track.labels = Labels::of(&self.track.attrs, self.label_columns);
        self.sets.clear();
        self.last_changes.clear();
    }
}
