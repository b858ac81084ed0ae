//! CellPE's side of nearest queries: it watches their circles, and searches for those that run short.

use super::index::{CIRCLE, Index, Neighbour, NodeNo, Watch, WatchNo};
use super::messages::{Address, Circle, Op, OpKind, Request, Seen, Sighting};
use crate::dssp::{Outlet, When};
use crate::geometry::{Level, Point, Shape, Space};
use crate::model::Id;
use hashbrown::HashMap;

pub(super) struct Survey {
    space: Space,
    circles: HashMap<Address, WatchNo>,
    numbers: WatchNo,
    free: Vec<WatchNo>,
    /// Circles whose count the move at hand has changed, and by how much.
    spent: Vec<(WatchNo, i32)>,
    /// The epoch's moves after its first step, which let a search look back.
    log: Vec<Op>,
    /// Each end of a logged move: its cell's root, its place in the log, and whether it is the arrival.
    /// Sorted, and made only once a search needs it.
    ends: Vec<(NodeNo, u32, bool)>,
    found: Vec<Neighbour>,
    pub sightings: Outlet<Sighting>,
}

impl Survey {
    pub fn new(space: Space, sightings: Outlet<Sighting>) -> Survey {
        let (circles, free, spent, log, ends, found) = Default::default();
        Survey { space, circles, numbers: 0, free, spent, log, ends, found, sightings }
    }

    /// Reports a move that a circle counts before or after, as `levels` say.
    #[inline]
    pub fn sight(&mut self, no: WatchNo, watch: &Watch, op: &Op, levels: [Level; 2]) {
        let admits = |level: Level, at: Point| {
            let beyond = |tied: &Circle| !tied.bound.admits(self.space.measure(tied.center, at), &op.id);
            level == Level::In && !watch.tied.as_deref().is_some_and(beyond)
        };
        let (was, is) = (admits(levels[0], op.from), admits(levels[1], op.to));
        if was != is {
            self.spent.push((no, if is { 1 } else { -1 }));
        }
        if was != is || is && op.from != op.to {
            let (kind, at) = if is { (Seen::Came, op.to) } else { (Seen::Left, op.from) };
            self.tell(watch.address, kind, op.when, op.id.clone(), at);
        }
    }

    #[inline]
    fn tell(&mut self, to: Address, kind: Seen, when: When, id: Id, at: Point) {
        self.sightings.route(to.hash, Sighting { slot: to.slot, kind, when, id, at });
    }

    /// Gives up on the circles that a move has overfilled: a new search is cheaper than following a crowd.
    #[inline(always)]
    pub fn after_move(&mut self, index: &mut Index, when: When) {
        while let Some((no, cost)) = self.spent.pop() {
            let watch = index.watches.entry(no);
            watch.budget -= cost;
            if watch.budget < 0 {
                let address = watch.address;
                self.tell(address, Seen::Lost, when, Id::default(), Point::NOWHERE);
                self.unwatch(index, address);
            }
        }
    }

    pub fn remember(&mut self, ops: &[&Op]) {
        self.log.extend(
            ops.iter().filter(|op| op.is_move() && op.kind != OpKind::Load && op.when.step() > 0).map(|&op| op.clone()),
        );
    }

    pub fn end_epoch(&mut self) {
        self.log.clear();
        self.ends.clear();
    }

    pub fn serve(&mut self, index: &mut Index, request: Request) {
        match request {
            Request::Search { from, circle, count, step } => self.search(index, from, circle, count, step),
            Request::Unwatch { from } => self.unwatch(index, from),
            Request::Watch { from, circle, budget } => {
                let layers = index.layout.layers_of_filter(circle.query.filter());
                if self.circles.get(&from).is_some_and(|&no| index.watches[no].layers != layers) {
                    self.unwatch(index, from);
                }
                let no = *self.circles.entry(from).or_insert_with(|| {
                    self.free.pop().unwrap_or_else(|| {
                        self.numbers += 1;
                        CIRCLE | (self.numbers - 1)
                    })
                });
                let (shape, watch) = (circle.shape(self.space), index.watches.entry(no));
                (watch.address, watch.budget, watch.layers) = (from, budget, layers);
                watch.filtered = !circle.query.filter().is_empty();
                watch.tied = circle.bound.last.is_some().then(|| Box::new(circle.clone()));
                (watch.except, watch.query) = (circle.except, Some(circle.query));
                index.reshape(no, shape, |_, _, _| ());
            }
        }
    }

    fn unwatch(&mut self, index: &mut Index, address: Address) {
        if let Some(no) = self.circles.remove(&address) {
            index.reshape(no, Shape::NOTHING, |_, _, _| ());
            *index.watches.entry(no) = Watch::default();
            self.free.push(no);
        }
    }

    /// The index is at the end of the epoch, so the answer gets what is there now and the moves that led to it.
    fn search(&mut self, index: &Index, to: Address, mut circle: Circle, count: usize, step: usize) {
        let layers = index.layout.layers_of_filter(circle.query.filter());
        circle.bound = index.nearest(self.space, &layers, &circle, count, &mut self.found);
        let (last, measure) = (circle.bound.last.clone().unwrap_or_default(), circle.bound.measure);
        self.tell(to, Seen::Reached, When::RELOAD_QUERIES, last, Point::new(measure, 0.0));
        while let Some(Neighbour { id, at, .. }) = self.found.pop() {
            self.tell(to, Seen::Present, When::RELOAD_OBJECTS, id, at);
        }
        if self.log.last().is_none_or(|op| op.when.step() <= step) {
            return;
        }
        if self.ends.is_empty() {
            for (place, op) in self.log.iter().enumerate() {
                for (arrives, at) in
                    [op.leaves.then_some((false, op.from)), op.enters.then_some((true, op.to))].into_iter().flatten()
                {
                    self.ends.extend(index.root(op.layer(), at).map(|root| (root, place as u32, arrives)));
                }
            }
            self.ends.sort_unstable();
        }
        let (shape, later) = (circle.shape(self.space), self.log.partition_point(|op| op.when.step() <= step) as u32);
        index.roots_in(&layers, &shape.bounds(), |root| {
            let first = self.ends.partition_point(|&end| end < (root, later, false));
            for &(_, place, arrives) in self.ends[first..].iter().take_while(|end| end.0 == root) {
                let op = &self.log[place as usize];
                let (kind, at, attrs) =
                    if arrives { (Seen::Came, op.to, &op.attrs) } else { (Seen::Left, op.from, op.attrs_before()) };
                if shape.level(at) == Level::In && op.id != circle.except && circle.query.filter().matches(attrs) {
                    self.sightings
                        .route(to.hash, Sighting { slot: to.slot, kind, when: op.when, id: op.id.clone(), at });
                }
            }
        });
    }
}
