//! Collects what EntrancePE tells NearestPE, and packs the plain moves of a step together.

use crate::dssp::{Outbox, ShardSet};
use crate::schemes::dis::messages::{KnnCenter, KnnInput, PlainMove, ReplicaMove};
use crate::schemes::id_table::Slot;
use std::{mem, sync::Arc};

/// Fewer moves than this go one by one, since a list of their own would cost an allocation.
const FEWEST_PACKED: usize = 8;

pub(in crate::schemes::dis) struct KnnOutbox {
    /// It lacks the latest plain moves until a [`flush`](Self::flush).
    pub inputs: Outbox<KnnInput>,
    plain_moves: Vec<PlainMove>,
    /// The step of those moves.
    step: usize,
    shard: usize,
    /// Whether this shard's objects go only to its own NearestPE, and each centre to all. Otherwise it is the reverse.
    pub is_partitioned: bool,
}

impl KnnOutbox {
    pub fn new(inputs: Outbox<KnnInput>, shard: usize) -> KnnOutbox {
        KnnOutbox { inputs, plain_moves: Vec::new(), step: 0, shard, is_partitioned: false }
    }

    /// A small number for an object, which no other in the same replica has.
    #[inline(always)]
    pub fn key_of(&self, slot: Slot) -> u32 {
        if self.is_partitioned { slot } else { slot * self.inputs.width() as u32 + self.shard as u32 }
    }

    #[inline]
    fn replicas(&self) -> ShardSet {
        if self.is_partitioned { ShardSet::one(self.shard) } else { ShardSet::all(self.inputs.width()) }
    }

    #[inline(always)]
    pub fn send_plain_move(&mut self, step: usize, plain: PlainMove) {
        if step != self.step {
            self.flush();
            self.step = step;
        }
        self.plain_moves.push(plain);
    }

    /// The plain moves go first, since one of them may be of the same object.
    pub fn send_move(&mut self, object: ReplicaMove) {
        self.flush();
        self.inputs.multicast(self.replicas(), KnnInput::Move(object));
    }

    /// A centre takes effect after all moves of its step, so it may overtake those.
    #[inline]
    pub fn send_center(&mut self, center: KnnCenter) {
        if center.when.step() != self.step {
            self.flush();
        }
        if self.is_partitioned {
            self.inputs.broadcast(KnnInput::Center(center));
        } else {
            self.inputs.route(center.hash, KnnInput::Center(center));
        }
    }

    pub fn flush(&mut self) {
        let replicas = self.replicas();
        if self.plain_moves.len() >= FEWEST_PACKED {
            let room = Vec::with_capacity(self.plain_moves.len() * 9 / 8);
            let moves = Arc::new(mem::replace(&mut self.plain_moves, room));
            self.inputs.multicast(replicas, KnnInput::PlainMoves { step: self.step, moves });
        }
        for plain in self.plain_moves.drain(..) {
            self.inputs.multicast(replicas, KnnInput::Move(plain.in_step(self.step)));
        }
    }
}
