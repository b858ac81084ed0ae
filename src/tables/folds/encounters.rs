//! The times in which two objects are near each other.
//!
//! The legs are cut into *slices* of time, each with a few legs for every object. In a slice, an R-tree of the objects'
//! boxes finds the pairs that may meet, and only their legs are compared. Two legs are compared once and as wholes, in
//! the slice in which the later one begins. So no row depends on where the slices end, and with that on other objects.

use super::legs::Leg;
use crate::geometry::{Motion, Point, Space};
use crate::tables::collector::{Collector, OpenRow};
use crate::tables::disk::{Page, Sorted};
use crate::tables::outcome::Error;
use crate::tables::progress::{Progress, Stage};
use crate::tables::row::{End, NOBODY, Places, Start};
use crate::tables::values::Labels;
use hashbrown::HashMap;
use rayon::prelude::*;
use rstar::primitives::{GeomWithData, Rectangle};
use rstar::{RTree, RTreeObject};
use std::ops::{ControlFlow, Range};

/// A slice takes this many new legs for each that it has carried over, and at least so many.
const LEGS_PER_OBJECT: usize = 4;
const FEWEST_LEGS: usize = 512;
/// Distances on the globe are right to within this many metres, and this share of the distance that is asked for.
const TOLERANCE: [f64; 2] = [0.01, 1e-4];
/// Two objects that keep just that distance must not part and meet again by rounding.
const ROUNDING: f64 = 1e-9;

struct Slice {
    /// The legs that were under way when it began, and then the new ones.
    legs: Page<Leg>,
    carried: usize,
    /// The legs of later slices begin at this time or after it.
    end: i64,
}

/// A time in which two objects were near each other, with the same labels.
struct Contact {
    pair: [u32; 2],
    times: [i64; 2],
    /// Whether they were seen to come near, and to part. Otherwise a leg began or ended.
    is_seen: [bool; 2],
    least_distance: f64,
    closest: Places,
    labels: Labels,
}

impl Contact {
    /// Of equal distances the first counts.
    fn is_closer_than(&self, distance: f64) -> bool {
        self.least_distance < distance * (1.0 - ROUNDING)
    }
}

struct Join<'a> {
    slice: &'a Slice,
    space: Space,
    within: f64,
    /// The legs' places in the slice, by object and then by time, each with its motion.
    moves: Vec<(usize, Motion)>,
    contacts: Vec<Contact>,
}

impl Slice {
    /// The contacts of each pair are in order of time.
    fn contacts(&self, space: Space, within: f64) -> Vec<Contact> {
        let legs = &self.legs.rows;
        let mut order = Vec::from_iter(legs.iter().zip(0u32..).map(|(leg, place)| (leg.object, place)));
        order.sort_unstable();
        let (mut moves, mut boxes) = (Vec::<(usize, Motion)>::with_capacity(legs.len()), Vec::new());
        for own in order.chunk_by(|a, b| a.0 == b.0) {
            let (first, mut low, mut high) = (moves.len(), [f64::INFINITY; 3], [f64::NEG_INFINITY; 3]);
            for &(_, place) in own {
                let line = legs[place as usize].line;
                let motion = match moves.last() {
                    Some((_, before)) if before.line()[1] == line[0] => before.on_to(line[1]),
                    _ => Motion::new(space, line),
                };
                let [min, max] = motion.bounds(within / 2.0);
                for axis in 0..3 {
                    // The R-tree multiplies the lengths of sides, which must not overflow.
                    low[axis] = low[axis].min(min[axis].clamp(-1e100, 1e100));
                    high[axis] = high[axis].max(max[axis].clamp(-1e100, 1e100));
                }
                moves.push((place as usize, motion));
            }
            boxes.push(GeomWithData::new(Rectangle::from_corners(low, high), first..moves.len()));
        }
        let mut join = Join { slice: self, space, within, moves, contacts: Vec::new() };
        let tree = RTree::bulk_load(boxes);
        for one in &tree {
            let _: ControlFlow<()> = tree.locate_in_envelope_intersecting_int(one.envelope(), |other| {
                if one.data.start < other.data.start {
                    join.compare_objects(one.data.clone(), other.data.clone());
                }
                ControlFlow::Continue(())
            });
        }
        join.contacts
    }
}

impl Join<'_> {
    /// Goes through two ranges of `moves` together.
    fn compare_objects(&mut self, mut ones: Range<usize>, mut others: Range<usize>) {
        while !ones.is_empty() && !others.is_empty() {
            let places = [ones.start, others.start].map(|index| self.moves[index].0);
            let [one, other] = places.map(|place| self.slice.legs.rows[place].times);
            let times = [one[0].max(other[0]), one[1].min(other[1])];
            if times[0] < times[1] && places[0].max(places[1]) >= self.slice.carried {
                self.compare_legs([ones.start, others.start], times);
            }
            if one[1] <= other[1] { ones.start += 1 } else { others.start += 1 }
        }
    }

    /// `times` are those that both legs share.
    #[inline]
    fn compare_legs(&mut self, indexes: [usize; 2], times: [i64; 2]) {
        let Join { slice, space, within, moves, contacts } = self;
        let legs = indexes.map(|index| &slice.legs.rows[moves[index].0]);
        let shares = legs.map(|leg| times.map(|t| (t - leg.times[0]) as f64 / (leg.times[1] - leg.times[0]) as f64));
        let [one, other] = indexes.map(|index| &moves[index].1);
        if !one.may_approach(shares[0], other, shares[1], *within) {
            return;
        }
        let tolerance = TOLERANCE[0] + TOLERANCE[1] * *within;
        let [one, other] = [one.part(shares[0], tolerance), other.part(shares[1], tolerance)];
        let time_at = |share: f64| times[0] + (share * (times[1] - times[0]) as f64).round() as i64;
        one.approaches(&other, *within * (1.0 + ROUNDING), tolerance, |approach| {
            let places: [Point; 2] = [one, other].map(|motion| space.along(motion.line(), approach.closest_share));
            let contact = Contact {
                pair: legs.map(|leg| leg.object),
                times: approach.shares.map(time_at),
                is_seen: [approach.shares[0] > 0.0, approach.shares[1] < 1.0],
                least_distance: approach.least_distance,
                closest: Places { moment: time_at(approach.closest_share), ..Places::at(space.along(places, 0.5)) },
                labels: Labels::from_bytes(&legs.map(|leg| slice.legs.tail_of(leg)).concat()),
            };
            match contacts.last_mut() {
                Some(last)
                    if (last.pair, last.times[1], &last.labels)
                        == (contact.pair, contact.times[0], &contact.labels) =>
                {
                    (last.times[1], last.is_seen[1]) = (contact.times[1], contact.is_seen[1]);
                    if contact.is_closer_than(last.least_distance) {
                        (last.least_distance, last.closest) = (contact.least_distance, contact.closest);
                    }
                }
                _ => contacts.push(contact),
            }
        });
    }
}

/// Joins the contacts of each pair that follow each other without a gap.
struct Meetings<'a, 'b> {
    collector: &'a mut Collector<'b>,
    /// Each has its least distance so far, and how it would end.
    open: HashMap<[u32; 2], (OpenRow, f64, End)>,
}

impl Meetings<'_, '_> {
    fn add(&mut self, contact: &Contact) {
        if self.open.get(&contact.pair).is_some_and(|(row, ..)| row.until != contact.times[0]) {
            let meeting = self.open.remove(&contact.pair).expect("it is open");
            close(self.collector, contact.pair, meeting);
        }
        let start = if contact.is_seen[0] { Start::Entered } else { Start::Found };
        let (row, least, end) = self.open.entry(contact.pair).or_insert_with(|| {
            (OpenRow::new(contact.times[0], start, contact.closest, &contact.labels), contact.least_distance, End::Lost)
        });
        if contact.is_closer_than(*least) {
            (*least, row.places) = (contact.least_distance, contact.closest);
        }
        *end = if contact.is_seen[1] { End::Left } else { End::Lost };
        self.collector.extend(row, contact.times[1], 0.0, &contact.labels);
    }

    fn join(&mut self, slices: &mut Vec<Slice>, space: Space, within: f64) -> Result<(), Error> {
        let contacts: Vec<Vec<Contact>> = slices.par_iter().map(|slice| slice.contacts(space, within)).collect();
        for contact in contacts.iter().flatten() {
            self.add(contact);
        }
        let end = slices.last().map_or(i64::MAX, |slice| slice.end);
        for (pair, meeting) in self.open.extract_if(|_, (row, ..)| row.until < end) {
            close(self.collector, pair, meeting);
        }
        slices.clear();
        self.collector.check()
    }
}

fn close(collector: &mut Collector, [object, other]: [u32; 2], (mut row, least, end): (OpenRow, f64, End)) {
    row.metres = least;
    if row.until > row.began {
        collector.add(row, [object, other, NOBODY], end);
    }
}

pub(crate) fn find_encounters(
    legs: &Sorted<Leg>,
    space: Space,
    within: f64,
    collector: &mut Collector,
    progress: &Progress,
) -> Result<(), Error> {
    progress.begin(Stage::Joining, legs.rows);
    let mut meetings = Meetings { collector, open: HashMap::new() };
    let (mut slices, mut slice) = (Vec::new(), Slice { legs: Page::default(), carried: 0, end: i64::MAX });
    legs.for_each(|leg, labels| {
        let new_legs = slice.legs.rows.len() - slice.carried;
        if new_legs >= FEWEST_LEGS.max(LEGS_PER_OBJECT * slice.carried) {
            slice.end = leg.times[0];
            let mut legs = Page::default();
            for (carried, labels) in slice.legs.iter().filter(|(carried, _)| carried.times[1] > slice.end) {
                legs.push(*carried, labels);
            }
            slices.push(std::mem::replace(&mut slice, Slice { carried: legs.rows.len(), legs, end: i64::MAX }));
            if slices.len() == 2 * rayon::current_num_threads() {
                meetings.join(&mut slices, space, within)?;
            }
            progress.advance(new_legs)?;
        }
        slice.legs.push(*leg, labels);
        Ok(())
    })?;
    slices.push(slice);
    meetings.join(&mut slices, space, within)
}
