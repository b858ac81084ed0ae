//! CellPE's side of nearest queries: it watches their circles, and searches when they need more candidates.

use crate::dssp::{LogicalTime, Outbox};
use crate::geometry::{Level, Point, Space};
use crate::model::Id;
use crate::schemes::dis::index::{CircleKind, EntryNo, MovingCircle, Neighbour, Neighbourhood, NodeNo, ShardIndex};
use crate::schemes::dis::messages::{
    AnswerAddress, CandidateCircle, CellOp, KnnCandidate, KnnRequest, OpKind, UpdateKind,
};
use hashbrown::HashMap;

pub(in crate::schemes::dis) struct KnnSearch {
    space: Space,
    circles: HashMap<AnswerAddress, EntryNo>,
    /// Circles whose count the move at hand has changed, and by how much.
    count_changes: Vec<(EntryNo, i32)>,
    /// The epoch's moves after its first step, which let a search look back.
    log: Vec<CellOp>,
    /// Each end of a logged move: its leaf, its place in the log, and whether it is the arrival.
    /// Sorted, and made only once a search needs it. No leaf is split or merged from then until the epoch ends.
    ends: Vec<(NodeNo, u32, bool)>,
    neighbourhood: Neighbourhood,
    pub candidate_updates: Outbox<KnnCandidate>,
}

impl KnnSearch {
    pub fn new(space: Space, candidate_updates: Outbox<KnnCandidate>) -> KnnSearch {
        KnnSearch {
            space,
            circles: Default::default(),
            count_changes: Default::default(),
            log: Default::default(),
            ends: Default::default(),
            neighbourhood: Default::default(),
            candidate_updates,
        }
    }

    /// Reports a move that a circle counts before or after, as `levels` say.
    #[inline]
    pub fn note_move(&mut self, no: EntryNo, entry: &MovingCircle, op: &CellOp, levels: [Level; 2]) {
        let admits = |level: Level, at: Point| {
            let beyond = |tied: &CandidateCircle| !tied.bound.admits(self.space.measure(tied.center, at), &op.id);
            level == Level::In && !entry.tied.as_deref().is_some_and(beyond)
        };
        let (was, is) = (admits(levels[0], op.from), admits(levels[1], op.to));
        if was != is {
            self.count_changes.push((no, if is { 1 } else { -1 }));
        }
        if was != is || is && op.from != op.to {
            let (kind, at) = if is { (UpdateKind::Came, op.to) } else { (UpdateKind::Left, op.from) };
            self.send_update(entry.address, kind, op.when, op.id.clone(), at);
        }
    }

    #[inline]
    fn send_update(&mut self, to: AnswerAddress, kind: UpdateKind, when: LogicalTime, id: Id, at: Point) {
        self.candidate_updates.route(to.hash, KnnCandidate { slot: to.slot, kind, when, id, at });
    }

    /// Gives up on the circles that a move has overfilled: a new search is cheaper than following a crowd.
    #[inline(always)]
    pub fn after_move(&mut self, index: &mut ShardIndex, when: LogicalTime) {
        while let Some((no, cost)) = self.count_changes.pop() {
            let entry = index.queries.circle_mut(no);
            entry.budget -= cost;
            if entry.budget < 0 {
                let address = entry.address;
                self.send_update(address, UpdateKind::Lost, when, Id::default(), Point::NOWHERE);
                self.unwatch(index, address);
            }
        }
    }

    pub fn remember(&mut self, ops: &[&CellOp]) {
        self.log.extend(
            ops.iter().filter(|op| op.is_move() && op.kind != OpKind::Load && op.when.step() > 0).map(|&op| op.clone()),
        );
    }

    pub fn end_epoch(&mut self) {
        self.log.clear();
        self.ends.clear();
    }

    pub fn serve(&mut self, index: &mut ShardIndex, request: KnnRequest) {
        match request {
            KnnRequest::Search { from, circle, count, step } => self.search(index, from, circle, count, step),
            KnnRequest::Unwatch { from } => self.unwatch(index, from),
            KnnRequest::Watch { from, circle, budget } => {
                let layers = index.layout.cell_layers(circle.query.filter());
                if self.circles.get(&from).is_some_and(|&no| index.queries.circle(no).layers != layers) {
                    self.unwatch(index, from);
                }
                let no = *self.circles.entry(from).or_insert_with(|| {
                    index.queries.add_circle(MovingCircle::new(
                        circle.query.clone(),
                        CircleKind::Single,
                        Id::default(),
                        from,
                        layers,
                    ))
                });
                let (shape, entry) = (circle.shape(self.space), index.queries.circle_mut(no));
                entry.budget = budget;
                entry.tied = circle.bound.last.is_some().then(|| Box::new(circle.clone()));
                entry.except = circle.except;
                entry.set_query(circle.query);
                index.move_circle(no, shape, |_, _| ());
            }
        }
    }

    fn unwatch(&mut self, index: &mut ShardIndex, address: AnswerAddress) {
        if let Some(no) = self.circles.remove(&address) {
            index.remove_circle(no, |_, _| ());
        }
    }

    /// The index is at the end of the epoch, so the answer gets what is there now and the moves that led to it.
    fn search(
        &mut self,
        index: &ShardIndex,
        to: AnswerAddress,
        mut circle: CandidateCircle,
        count: usize,
        step: usize,
    ) {
        let layers = index.layout.cell_layers(circle.query.filter());
        circle.bound = index.nearest(self.space, &layers, &circle, count, &mut self.neighbourhood);
        let (last, measure) = (circle.bound.last.clone().unwrap_or_default(), circle.bound.measure);
        self.send_update(to, UpdateKind::Reached, LogicalTime::RELOAD_QUERIES, last, Point::new(measure, 0.0));
        while let Some(Neighbour { id, at, .. }) = self.neighbourhood.found.pop() {
            self.send_update(to, UpdateKind::Present, LogicalTime::RELOAD_OBJECTS, id, at);
        }
        if self.log.last().is_none_or(|op| op.when.step() <= step) {
            return;
        }
        if self.ends.is_empty() {
            for (place, op) in self.log.iter().enumerate() {
                if op.leaves
                    && let Some(leaf) = index.leaf(op.layer(), op.from)
                {
                    self.ends.push((leaf, place as u32, false));
                }
                if op.enters
                    && let Some(leaf) = index.leaf(op.layer(), op.to)
                {
                    self.ends.push((leaf, place as u32, true));
                }
            }
            self.ends.sort_unstable();
        }
        let (shape, later) = (circle.shape(self.space), self.log.partition_point(|op| op.when.step() <= step) as u32);
        for &leaf in &self.neighbourhood.leaves {
            let first = self.ends.partition_point(|&end| end < (leaf, later, false));
            for &(_, place, arrives) in self.ends[first..].iter().take_while(|end| end.0 == leaf) {
                let op = &self.log[place as usize];
                let (kind, at, attrs) = if arrives {
                    (UpdateKind::Came, op.to, &op.attrs)
                } else {
                    (UpdateKind::Left, op.from, op.attrs_before())
                };
                if shape.level(at) == Level::In && op.id != circle.except && circle.query.filter().matches(attrs) {
                    self.candidate_updates
                        .route(to.hash, KnnCandidate { slot: to.slot, kind, when: op.when, id: op.id.clone(), at });
                }
            }
        }
    }
}
