//! A node's lists: its objects (OL), and the queries that cover it partly (PL). Both lie in lanes for the kernels.

use crate::geometry::{
    BoxLanes, Disc, Kernels, LANES, Level, Point, PointLanes, PrefilterMasks, Rect, Shape, prefetch, prefetch_all,
};
use crate::model::{Attrs, Id};
use crate::schemes::dis::set_bits::set_bits;
use hashbrown::HashMap;

/// The kernels take this many blocks at once.
const BLOCKS: usize = 64 / LANES;
/// A list longer than this is searched by id, not by position: its objects may all be on one spot.
const LONG: usize = 256;

/// A shape as clipped to a node: it holds none of the node's objects, all, or those that a test finds.
#[derive(Clone, Copy)]
pub(in crate::schemes::dis) enum ClippedShape<'a> {
    Nothing,
    Everything,
    Within(&'a Shape),
}

impl ClippedShape<'_> {
    #[inline(always)]
    fn apply_prefilter(self, kernels: Kernels, blocks: &[PointLanes<Id>]) -> PrefilterMasks {
        match self {
            ClippedShape::Nothing => PrefilterMasks::default(),
            ClippedShape::Everything => PrefilterMasks { maybe: u64::MAX, sure: u64::MAX },
            ClippedShape::Within(shape) => kernels.apply_prefilter(blocks, &shape.prefilter()),
        }
    }

    #[inline(always)]
    fn level(self, masks: PrefilterMasks, bit: usize, at: Point) -> Level {
        match self {
            _ if masks.sure >> bit & 1 == 1 => Level::In,
            ClippedShape::Within(shape) if masks.maybe >> bit & 1 == 1 => shape.level(at),
            _ => Level::Out,
        }
    }
}

/// An object as a list shows it.
#[derive(Clone, Copy)]
pub(in crate::schemes::dis) struct ListedObject<'a> {
    pub id: &'a Id,
    pub at: Point,
    pub attrs: &'a Attrs,
}

/// The parts that few lists need, which are kept out of line.
#[derive(Default)]
struct Extra {
    /// The objects' attributes, up to the last object that has had any.
    attrs: Vec<Attrs>,
    /// In a long list, the index of each object.
    names: Option<HashMap<Id, u32>>,
}

#[derive(Default)]
pub(super) struct ObjectList {
    blocks: Vec<PointLanes<Id>>,
    extra: Option<Box<Extra>>,
    length: u32,
    /// No split is tried below this length, after one that would have parted nothing.
    pub split_from: u32,
}

impl ObjectList {
    #[inline]
    pub fn len(&self) -> usize {
        self.length as usize
    }

    #[inline(always)]
    pub fn get(&self, index: usize) -> ListedObject<'_> {
        let (block, lane) = (&self.blocks[index / LANES], index % LANES);
        let attrs = self.extra.as_ref().and_then(|extra| extra.attrs.get(index)).unwrap_or(Attrs::NONE);
        ListedObject { id: &block.items[lane], at: Point::new(block.x[lane], block.y[lane]), attrs }
    }

    pub fn iter(&self) -> impl Iterator<Item = ListedObject<'_>> {
        (0..self.len()).map(|index| self.get(index))
    }

    #[inline]
    pub fn prefetch(&self) {
        for block in self.blocks.iter().take(BLOCKS) {
            prefetch(&block.x);
        }
    }

    /// Prefetches the place of an object that is about to be added, and the last one, which would fill a gap.
    #[inline]
    pub fn prefetch_end(&self) {
        if let Some(block) = self.blocks.last() {
            prefetch(&block.x);
            prefetch(&block.y);
            prefetch(&block.items[0]);
            prefetch(&block.items[LANES / 2]);
        }
    }

    /// Prefetches the ids too, since a probe is likely to need one or two.
    #[inline]
    pub fn prefetch_whole(&self) {
        prefetch_all(&self.blocks[..]);
    }

    /// Prefetches both coordinates, for a test against a shape.
    #[inline]
    pub fn prefetch_positions(&self) {
        for block in self.blocks.iter().take(BLOCKS) {
            prefetch(&block.x);
            prefetch(&block.y);
        }
    }

    /// The index of an object that is known to be `at`. If no other has its `x`, its id need not be fetched from memory.
    #[inline(always)]
    pub fn find(&self, kernels: Kernels, id: &Id, at: Point) -> usize {
        let found = if self.blocks.len() <= BLOCKS { kernels.at_x(&self.blocks, at.x) } else { 0 };
        let index =
            if found.is_power_of_two() { found.trailing_zeros() as usize } else { self.search(kernels, id, at) };
        debug_assert_eq!(self.get(index).id, id);
        index
    }

    fn search(&self, kernels: Kernels, id: &Id, at: Point) -> usize {
        let candidates = |(chunk, blocks)| set_bits(kernels.at_x(blocks, at.x)).map(move |bit| chunk * 64 + bit);
        let found = match self.extra.as_ref().and_then(|extra| extra.names.as_ref()) {
            Some(names) => names.get(id).map(|&index| index as usize),
            None => self.blocks.chunks(BLOCKS).enumerate().flat_map(candidates).find(|&index| self.get(index).id == id),
        };
        found.expect("an object is where it was last put")
    }

    #[inline]
    pub fn set_position(&mut self, index: usize, at: Point) {
        let (block, lane) = (&mut self.blocks[index / LANES], index % LANES);
        block.x[lane] = at.x;
        block.y[lane] = at.y;
    }

    #[inline]
    pub fn set_attrs(&mut self, index: usize, attrs: Attrs) {
        if let Some(held) = self.extra.as_mut().and_then(|extra| extra.attrs.get_mut(index)) {
            *held = attrs;
        } else if !attrs.is_empty() {
            let column = &mut self.extra.get_or_insert_default().attrs;
            column.resize(index, Attrs::default());
            column.push(attrs);
        }
    }

    #[inline]
    pub fn push(&mut self, id: Id, at: Point, attrs: Attrs) {
        let index = self.len();
        if index == self.blocks.len() * LANES {
            push_with_little_spare(&mut self.blocks, PointLanes::default());
        }
        if let Some(names) = self.extra.as_mut().and_then(|extra| extra.names.as_mut()) {
            names.insert(id.clone(), self.length);
        }
        self.blocks[index / LANES].items[index % LANES] = id;
        self.length += 1;
        self.set_position(index, at);
        self.set_attrs(index, attrs);
        if index == LONG && self.extra.as_ref().is_none_or(|extra| extra.names.is_none()) {
            let names = self.iter().map(|object| object.id.clone()).zip(0..).collect();
            self.extra.get_or_insert_default().names = Some(names);
        }
    }

    pub fn pop(&mut self) -> Option<(Id, Point, Attrs)> {
        let index = self.len().checked_sub(1)?;
        let (at, mut attrs) = (self.get(index).at, None);
        let id = std::mem::take(&mut self.blocks[index / LANES].items[index % LANES]);
        self.set_position(index, Point::NOWHERE);
        self.length -= 1;
        if index % LANES == 0 {
            self.blocks.pop();
        }
        if let Some(extra) = &mut self.extra {
            attrs = extra.attrs.drain(index.min(extra.attrs.len())..).next();
            if let Some(names) = &mut extra.names {
                names.remove(&id);
            }
        }
        Some((id, at, attrs.unwrap_or_default()))
    }

    /// The last object takes the place of the one at `index`, whose id is `gone`.
    pub fn remove(&mut self, index: usize, gone: &Id) {
        let Some((id, at, attrs)) = self.pop().filter(|_| index < self.len()) else { return };
        let removed = &mut self.blocks[index / LANES].items[index % LANES];
        if let Some(names) = self.extra.as_mut().and_then(|extra| extra.names.as_mut()) {
            names.remove(gone);
            names.insert(id.clone(), index as u32);
        }
        if gone.padded().is_ok() {
            // A short id has nothing to free, so it need not be fetched from memory.
            std::mem::forget(std::mem::replace(removed, id));
        } else {
            *removed = id;
        }
        self.set_position(index, at);
        self.set_attrs(index, attrs);
    }

    /// Gives back the room that a crowd has left.
    pub fn trim(&mut self) {
        if self.blocks.capacity() > 2 * self.blocks.len() {
            self.blocks.shrink_to_fit();
            if let Some(extra) = &mut self.extra {
                extra.attrs.shrink_to_fit();
                if (self.length as usize) < LONG / 2 {
                    extra.names = None;
                }
            }
        }
    }

    /// Visits the objects whose level differs between two regions.
    #[inline(always)]
    pub fn compare<'a>(
        &'a self,
        kernels: Kernels,
        old: ClippedShape,
        new: ClippedShape,
        visit: &mut impl FnMut(ListedObject<'a>, [Level; 2]),
    ) {
        if let (ClippedShape::Within(Shape::Disc(old)), ClippedShape::Within(Shape::Disc(new))) = (old, new) {
            return self.compare_circles(kernels, [old, new], visit);
        }
        for (chunk, blocks) in self.blocks.chunks(BLOCKS).enumerate() {
            let (before, after) = (old.apply_prefilter(kernels, blocks), new.apply_prefilter(kernels, blocks));
            let present = u64::MAX >> (64 - (self.len() - chunk * 64).min(64));
            for bit in set_bits((before.maybe | after.maybe) & !(before.sure & after.sure) & present) {
                let object = self.get(chunk * 64 + bit);
                let levels = [old.level(before, bit, object.at), new.level(after, bit, object.at)];
                if levels[0] != levels[1] {
                    visit(object, levels);
                }
            }
        }
    }

    /// As [`compare`](Self::compare), in one pass for a circle that has moved.
    #[inline(always)]
    pub fn compare_circles<'a>(
        &'a self,
        kernels: Kernels,
        [old, new]: [&Disc; 2],
        visit: &mut impl FnMut(ListedObject<'a>, [Level; 2]),
    ) {
        let circles = [old.ellipses(), new.ellipses()];
        for (chunk, blocks) in self.blocks.chunks(BLOCKS).enumerate() {
            for bit in set_bits(kernels.may_differ(blocks, &circles)) {
                let object = self.get(chunk * 64 + bit);
                let levels = [old.level(object.at), new.level(object.at)];
                if levels[0] != levels[1] {
                    visit(object, levels);
                }
            }
        }
    }
}

/// Grows by a block and a quarter of its length. Doubling would waste a quarter of the engine's memory.
#[inline]
fn push_with_little_spare<T>(blocks: &mut Vec<T>, block: T) {
    if blocks.len() == blocks.capacity() {
        blocks.reserve_exact(1 + blocks.len() / 4);
    }
    blocks.push(block);
}

/// Queries with their bounding boxes. Only the last block has vacant lanes.
#[derive(Default)]
pub(super) struct QueryList {
    blocks: Vec<BoxLanes>,
}

impl QueryList {
    #[inline]
    pub fn len(&self) -> usize {
        let vacant = |block: &BoxLanes| block.items.iter().filter(|&&item| item == u32::MAX).count();
        self.blocks.len() * LANES - self.blocks.last().map_or(0, vacant)
    }

    /// About [`len`](Self::len), without reading the list.
    #[inline]
    pub fn lanes(&self) -> usize {
        self.blocks.len() * LANES
    }

    pub fn iter(&self) -> impl Iterator<Item = u32> {
        self.blocks.iter().flat_map(|block| block.items).filter(|&item| item != u32::MAX)
    }

    #[inline]
    pub fn prefetch(&self) {
        for block in self.blocks.iter().take(2) {
            block.prefetch();
        }
    }

    pub fn push(&mut self, item: u32, bounds: &Rect) {
        let index = self.len();
        if index == self.lanes() {
            push_with_little_spare(&mut self.blocks, BoxLanes::EMPTY);
        }
        self.blocks[index / LANES].set(index % LANES, item, bounds);
    }

    #[inline]
    fn find(&self, item: u32) -> Option<(usize, usize)> {
        let block = self.blocks.iter().position(|block| block.items.contains(&item))?;
        Some((block, self.blocks[block].items.iter().position(|&other| other == item)?))
    }

    /// Gives a query another box, and adds it if it is not there.
    #[inline]
    pub fn update(&mut self, item: u32, bounds: &Rect) {
        match self.find(item) {
            Some((block, lane)) => self.blocks[block].set(lane, item, bounds),
            None => self.push(item, bounds),
        }
    }

    pub fn remove(&mut self, item: u32) {
        let Some((block, lane)) = self.find(item) else { return };
        let last = self.len() - 1;
        let moved = self.blocks[last / LANES].take(last % LANES);
        if moved.0 != item {
            self.blocks[block].put(lane, moved);
        }
        if last.is_multiple_of(LANES) {
            self.blocks.pop();
        }
    }

    pub fn trim(&mut self) {
        if self.blocks.capacity() > 2 * self.blocks.len() {
            self.blocks.shrink_to_fit();
        }
    }

    /// Visits the queries whose box may hold `a` or `b`.
    #[inline(always)]
    pub fn stab(&self, kernels: Kernels, a: Point, b: Point, mut visit: impl FnMut(u32)) {
        for blocks in self.blocks.chunks(BLOCKS) {
            for bit in set_bits(kernels.stab(blocks, a, b)) {
                visit(blocks[bit / LANES].items[bit % LANES]);
            }
        }
    }
}
