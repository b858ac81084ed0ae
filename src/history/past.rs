//! Works out what objects were at some moment. The reports come in any order, so each fact keeps the time that it is from.

use super::segment::{HistoryError, Selection};
use super::snapshot::Snapshot;
use crate::dssp::ObjectState;
use crate::geometry::{Point, Space};
use crate::model::{Attrs, Block, Id, Span, Time, Value};
use hashbrown::HashMap;
use smallvec::SmallVec;

/// A report's time, and then its place among those of that time.
type Order = (Time, u64);

type AttrChanges = Vec<(Id, Option<Value>)>;

const NEVER: Order = (Time::NONE, 0);

struct Life {
    /// Its last position up to the moment.
    last: Option<(Time, Point)>,
    /// The ends of the move that gives its speed: the last position of an earlier time, and the first of that time.
    previous: Option<(Order, Point)>,
    reached: Point,
    last_order: Order,
    removal: Order,
    /// The first and the last report of each stretch in which it did not expire, in order.
    stretches: SmallVec<[[Time; 2]; 1]>,
    /// The last change of each attribute up to the moment. One that was changed only later has the order [`NEVER`].
    attrs: Vec<(Id, Order, Option<Value>)>,
    /// The time of its first position after the moment.
    next: Option<Time>,
    /// What the `set`s between the two have changed.
    later_sets: Vec<(Id, Order, Option<Value>)>,
}

impl Life {
    fn new() -> Life {
        let (stretches, attrs, later_sets) = Default::default();
        Life {
            last: None,
            previous: None,
            reached: Point::NOWHERE,
            last_order: NEVER,
            removal: NEVER,
            stretches,
            attrs,
            next: None,
            later_sets,
        }
    }

    fn add_position(&mut self, order @ (t, _): Order, at: Point, ttl: Option<Span>) {
        if order > self.last_order {
            if self.last_order.0 < t {
                (self.previous, self.reached) = (self.last.map(|(_, last)| (self.last_order, last)), at);
            }
            (self.last, self.last_order) = (Some((t, at)), order);
        } else if t < self.last_order.0 && self.previous.is_none_or(|(previous, _)| order > previous) {
            self.previous = Some((order, at));
        }

        // A report that comes just as its object would expire is in time.
        let are_joined = |earlier: Time, later: Time| ttl.is_none_or(|ttl| later <= earlier.plus(ttl));
        let place = self.stretches.partition_point(|[_, end]| !are_joined(*end, t));
        match self.stretches.get_mut(place).filter(|[start, _]| are_joined(t, *start)) {
            Some([start, end]) => (*start, *end) = (t.min(*start), t.max(*end)),
            None => self.stretches.insert(place, [t, t]),
        }
        if self.stretches.get(place + 1).is_some_and(|[start, _]| are_joined(t, *start)) {
            self.stretches[place][1] = self.stretches.remove(place + 1)[1];
        }
    }

    fn change(&mut self, name: &Id, order: Order, value: Option<&Value>) {
        match self.attrs.iter_mut().find(|(known, ..)| known == name) {
            Some((_, known, _)) if *known > order => {}
            Some(change) => (change.1, change.2) = (order, value.cloned()),
            None => self.attrs.push((name.clone(), order, value.cloned())),
        }
    }

    /// When it last came back after a remove or an expiry, which had taken its attributes.
    fn began(&self) -> Order {
        let after_expiry = self.stretches.get(1..).and_then(<[_]>::last).map_or(NEVER, |[start, _]| (*start, 0));
        self.removal.max(after_expiry)
    }

    fn exists_at(&self, t: Time, ttl: Option<Span>) -> bool {
        self.last_order > self.removal && ttl.is_none_or(|ttl| t < self.last_order.0.plus(ttl))
    }

    fn changes(&self) -> impl Iterator<Item = (Id, Option<Value>)> {
        let began = self.began();
        self.attrs
            .iter()
            .filter(move |(_, order, _)| *order >= began)
            .map(|(name, _, value)| (name.clone(), value.clone()))
    }
}

/// Some objects as of a moment.
pub(crate) struct Past {
    moment: Time,
    ttl: Option<Span>,
    lives: HashMap<Id, Life>,
}

impl Past {
    /// Goes through the reports of a selection, which may concern up to `most` objects. If it needs their attributes,
    /// it must have all times.
    pub fn read(
        snapshot: &Snapshot,
        selection: &Selection,
        moment: Time,
        ttl: Option<Span>,
        most: usize,
    ) -> Result<Past, HistoryError> {
        let (mut lives, mut count) = (HashMap::<Id, Life>::new(), 0);
        snapshot.scan(selection, |block| {
            let mut index = 0;
            for run in block.rows().chunk_by(|a, b| a.id == b.id) {
                let life = lives.entry(run[0].id.clone()).or_insert_with(Life::new);
                for row in run {
                    count += 1;
                    let (t, changes) = (block.times()[index], block.attrs(index));
                    index += 1;
                    for (name, value) in changes {
                        if t <= moment {
                            life.change(name, (t, count), value.as_ref())
                        } else {
                            life.change(name, NEVER, None)
                        }
                    }
                    match (row.at.is_somewhere(), t <= moment) {
                        (true, true) => life.add_position((t, count), row.at, ttl),
                        (true, false) => life.next = Some(life.next.map_or(t, |next| next.min(t))),
                        (false, true) if !row.is_set() => life.removal = life.removal.max((t, count)),
                        (false, false) if row.is_set() && life.next.is_none_or(|next| t < next) => {
                            life.later_sets
                                .extend(changes.iter().map(|(name, value)| (name.clone(), (t, count), value.clone())));
                        }
                        (false, _) => {}
                    }
                }
            }
            if lives.len() > most { Err(HistoryError::TooManyObjects(most)) } else { Ok(()) }
        })?;
        Ok(Past { moment, ttl, lives })
    }

    pub fn ids(&self) -> Vec<Id> {
        self.lives.keys().cloned().collect()
    }

    /// Adds what only the engine still knows, as it came before the history begins: the last position of an object that
    /// has been silent since, and the attributes that no kept report names.
    pub fn complete(&mut self, present: &[ObjectState]) {
        for object in present {
            let life = self.lives.entry(object.id.clone()).or_insert_with(Life::new);
            if let Some(t) = object.last_report().filter(|t| *t <= self.moment && life.last.is_none()) {
                life.add_position((t, u64::MAX), object.at, self.ttl);
            }
            for (name, value) in object.attrs.entries() {
                if life.attrs.iter().all(|(known, ..)| known != name) {
                    life.attrs.push((name.clone(), (Selection::END, 0), Some(value.clone())));
                }
            }
        }
    }

    /// Those that existed then.
    pub fn into_objects(self, space: Space) -> Vec<ObjectState> {
        let mut objects = Vec::new();
        for (id, life) in self.lives.into_iter().filter(|(_, life)| life.exists_at(self.moment, self.ttl)) {
            let Some((t, at)) = life.last else { continue };
            let previous = life.previous.filter(|(previous, _)| *previous > life.began());
            objects.push(ObjectState {
                age: self.moment.since(t),
                speed: previous
                    .map(|((previous, _), from)| space.distance(from, life.reached) / t.seconds_since(previous)),
                attrs: Attrs::from_changes(&life.changes().collect::<Vec<_>>()),
                ..ObjectState::reported(id, at, t)
            });
        }
        objects
    }

    pub fn into_attrs_at_start(self) -> AttrsAtStart {
        let mut starts = HashMap::new();
        for (id, mut life) in self.lives {
            let Some(next) = life.next else { continue };
            for (name, order, value) in std::mem::take(&mut life.later_sets).iter().filter(|(_, (t, _), _)| *t < next) {
                life.change(name, *order, value.as_ref());
            }
            // An object with no earlier report in the history may have had some before that begins.
            if life.exists_at(next, self.ttl) || life.last.is_none() && life.removal == NEVER {
                starts.insert(id, (next, life.changes().filter(|(_, value)| value.is_some()).collect()));
            }
        }
        AttrsAtStart(starts)
    }
}

/// For each object, the time of its first position in a span, and the attributes that it had before that.
#[derive(Default)]
pub(crate) struct AttrsAtStart(HashMap<Id, (Time, AttrChanges)>);

impl AttrsAtStart {
    /// A copy of some reports, in which each object's first has those attributes too. `None` if none of them is a first.
    pub fn add_to(&mut self, block: &Block) -> Option<Block> {
        let is_first = |starts: &HashMap<Id, (Time, _)>, index: usize| {
            let row = &block.rows()[index];
            row.at.is_somewhere() && starts.get(&row.id).is_some_and(|(t, _)| *t == block.times()[index])
        };
        (0..block.len()).find(|&index| !self.0.is_empty() && is_first(&self.0, index))?;
        let mut copy = Block::default();
        for (index, row) in block.rows().iter().enumerate() {
            copy.push_copy(block, index);
            if is_first(&self.0, index) {
                for (name, value) in self.0.remove(&row.id).into_iter().flat_map(|(_, attrs)| attrs) {
                    if block.attrs(index).iter().all(|(own, _)| *own != name) {
                        copy.push_attr(name, value);
                    }
                }
            }
        }
        Some(copy)
    }
}
