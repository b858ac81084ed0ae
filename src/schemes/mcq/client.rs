//! A client in its mobile region, with its own answers.

use crate::geometry::{Point, Space};
use crate::model::{Candidates, ClientQueries, ClientQuery, Id, Motion, Span, Time, UplinkCause};
use smallvec::SmallVec;
use std::{cmp::Reverse, collections::BinaryHeap, sync::Arc};

/// An adaptive mobile region stays within this factor of its first radius.
pub(super) const ADAPTATION: f64 = 16.0;

/// Sorted by id. A simulated client shares them with the differ that turns them into events.
pub(in crate::schemes) type Members = Arc<[(Id, [f64; 2])]>;

#[derive(Debug)]
pub(crate) struct ClientAnswer {
    pub watch: ClientQuery,
    pub members: Members,
    /// Whether the last `update_answers` changed it.
    pub has_changed: bool,
}

#[derive(Debug)]
pub(crate) struct Client {
    /// What the server goes by, give or take `radius`.
    motion: Motion,
    radius: f64,
    /// The least and greatest radius, if it adapts.
    range: Option<(f64, f64)>,
    answers: SmallVec<[ClientAnswer; 1]>,
    held: Candidates,
    /// For each moving candidate, a time before which it cannot cross the edge of any query. They are worked
    /// out only once the answers have stood for a while, and hold as long as the client keeps to its motion.
    triggers: Option<BinaryHeap<Reverse<(Time, usize)>>>,
    /// Where it was when the answers were worked out; `None` if they are out of date anyway.
    updated_at: Option<Point>,
}

impl Client {
    pub fn new(list: ClientQueries, at: Point) -> Client {
        let radius = list.radius;
        let mut client = Client {
            motion: Motion { at: [at.x, at.y], velocity: [0.0; 2], t: Time::NONE },
            radius,
            range: list.adapts.then_some((radius / ADAPTATION, radius * ADAPTATION)),
            answers: SmallVec::new(),
            held: Candidates::default(),
            triggers: None,
            updated_at: None,
        };
        client.watch(list);
        client
    }

    pub fn adapts(&self) -> bool {
        self.range.is_some()
    }

    pub fn answers(&self) -> &[ClientAnswer] {
        &self.answers
    }

    pub fn held(&self) -> &Candidates {
        &self.held
    }

    pub fn watch(&mut self, list: ClientQueries) {
        self.answers = list
            .queries
            .into_iter()
            .map(|watch| ClientAnswer { watch, members: Members::default(), has_changed: true })
            .collect();
        self.updated_at = None;
    }

    pub fn hold(&mut self, candidates: Candidates) {
        self.held = candidates;
        self.updated_at = None;
    }

    /// Takes a new motion if it has left its mobile region, or is probed in one that adapts.
    #[inline]
    pub fn update_motion(
        &mut self,
        space: Space,
        now: Time,
        [earlier, (t, at)]: [(Time, Point); 2],
        is_probed: bool,
    ) -> Option<UplinkCause> {
        let expected = self.motion.predict(space, now);
        if !is_probed && (at == expected || self.radius > 0.0 && space.distance(expected, at) <= self.radius) {
            return None;
        }
        if let Some((least, most)) = self.range {
            self.radius = (self.radius * if is_probed { 0.5 } else { 2.0 }).clamp(least, most);
        }
        // Without a fresh fix it stands still, as far as anyone can tell.
        let seconds = if t == now { t.seconds_since(earlier.0) } else { 0.0 };
        let velocity = [at.x - earlier.1.x, at.y - earlier.1.y]
            .map(|way| Some(way / seconds).filter(|speed| speed.is_finite()).unwrap_or(0.0));
        self.motion = Motion { at: [at.x, at.y], velocity, t: now };
        self.triggers = None;
        Some(UplinkCause::Moved(velocity, self.radius, is_probed))
    }

    /// Works out its answers from the candidates that it holds.
    pub fn update_answers(&mut self, space: Space, now: Time, at: Point) {
        let is_new = self.updated_at.is_none();
        for answer in &mut self.answers {
            answer.has_changed &= is_new;
        }
        let keeps_course = !is_new && at == self.motion.predict(space, now);
        let is_steady = (self.held.located.is_empty() || self.updated_at == Some(at)) && keeps_course;
        if is_steady && self.triggers.is_some() && !self.has_crossing(space, now, at) {
            self.updated_at = Some(at);
            return;
        }
        let widest = space.measure_of(self.answers.iter().map(|answer| answer.watch.radius).fold(0.0, f64::max));
        self.held.moving.retain(|(_, motion)| space.measure(at, motion.predict(space, now)) <= widest);
        for answer in &mut self.answers {
            let moving = self.held.moving.iter().map(|(id, motion)| (id, motion.predict(space, now)));
            let all = moving.chain(self.held.located.iter().map(|(id, at)| (id, Point::from(*at))));
            let limit = space.measure_of(answer.watch.radius);
            let mut members = SmallVec::<[(&Id, Point); 64]>::new();
            for member in all.filter(|(_, other)| space.measure(at, *other) <= limit) {
                members.push(member);
            }
            members.sort_unstable_by_key(|(id, _)| *id);
            answer.has_changed |= !members.iter().map(|(id, _)| *id).eq(answer.members.iter().map(|(id, _)| id));
            if answer.has_changed {
                answer.members = members.iter().map(|&(id, at)| (id.clone(), [at.x, at.y])).collect();
            }
        }
        let trigger = |index| Reverse((self.trigger(space, now, at, index), index));
        self.triggers = is_steady.then(|| (0..self.held.moving.len()).map(trigger).collect());
        self.updated_at = Some(at);
    }

    /// Looks at the candidates whose time has come. Those that have crossed no edge get a new time.
    fn has_crossing(&mut self, space: Space, now: Time, at: Point) -> bool {
        while let Some(&Reverse((_, index))) =
            self.triggers.as_ref().and_then(BinaryHeap::peek).filter(|first| first.0.0 <= now)
        {
            let (id, motion) = &self.held.moving[index];
            let measure = space.measure(at, motion.predict(space, now));
            let has_crossed = |answer: &ClientAnswer| {
                (measure <= space.measure_of(answer.watch.radius))
                    != answer.members.binary_search_by(|(member, _)| member.cmp(id)).is_ok()
            };
            if self.answers.iter().any(has_crossed) {
                return true;
            }
            let next = self.trigger(space, now, at, index);
            if let Some(triggers) = &mut self.triggers
                && let Some(mut first) = triggers.peek_mut()
            {
                first.0.0 = next;
            }
        }
        false
    }

    fn trigger(&self, space: Space, now: Time, at: Point, index: usize) -> Time {
        let ([own_x, own_y], other) = (self.motion.velocity, &self.held.moving[index].1);
        let [x, y] = other.velocity;
        // On the globe, two that keep the same course in degrees may still draw apart.
        let speed = if space == Space::Geo {
            (own_x.hypot(own_y) + x.hypot(y)) * space.unit()
        } else {
            (x - own_x).hypot(y - own_y)
        };
        let distance = space.distance(at, other.predict(space, now));
        let gap =
            self.answers.iter().map(|answer| (answer.watch.radius - distance).abs()).fold(f64::INFINITY, f64::min);
        let slack = 1e-6 * distance + 1e-9 * (1.0 + at.x.abs() + at.y.abs());
        // A motion stops at the edge of the world, so on the globe it is looked at now and then regardless.
        let near_edge = space == Space::Geo && space.distance_to_antimeridian(at) < 4.0 * (distance + gap);
        let seconds = if gap > slack && !near_edge { ((gap - slack) / speed).min(3600.0) } else { 0.0 };
        now.plus(Span::from_seconds(seconds).max(Span::from_micros(1)))
    }

    /// The answers that the last `update_answers` changed, for the queries that ask for them.
    pub fn reports(&self) -> impl Iterator<Item = UplinkCause> {
        let changed = self.answers.iter().filter(|answer| answer.has_changed && answer.watch.reports);
        changed.map(|answer| UplinkCause::Answer(answer.watch.no, answer.members.to_vec()))
    }
}
