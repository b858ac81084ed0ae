//! The words of the boundary bitmap, and for each the fences that have marked it.

use crate::dssp::QueryNo;
use crate::geometry::prefetch;
use crate::schemes::dis::counting_sort::counting_sort;

/// A size of square gets lists only if the typical fence shares its word with fewer than this many, and none with more
/// than `LONGEST_LIST`. The cells' vector kernels go through long lists faster.
const TYPICAL_LIST: usize = 32;
const LONGEST_LIST: usize = 128;

/// The place of its list lies beside the bits, so finding it is no further cache miss.
#[derive(Clone, Copy, Default)]
#[repr(align(16))]
struct Word {
    bits: u64,
    list_start: u32,
    list_end: u32,
}

/// The bits that one fence has set in one word.
#[derive(Clone, Copy)]
struct FenceBits {
    bits: u64,
    fence: QueryNo,
    word: u32,
}

/// The first bit is set, and has no list.
pub(super) struct Marks {
    words: Vec<Word>,
    lists: Vec<FenceBits>,
}

impl Marks {
    pub fn new() -> Marks {
        Marks { words: vec![Word { bits: 1, ..Word::default() }], lists: Vec::new() }
    }

    pub fn words(&self) -> usize {
        self.words.len()
    }

    /// Appends some words. `marks` has each of their set bits with a fence that sets it, and those of one fence
    /// together. False if the words get no lists, since those would be too long.
    pub fn add_words(&mut self, count: usize, marks: impl Iterator<Item = (usize, QueryNo)>) -> bool {
        let first_word = self.words.len();
        self.words.resize(first_word + count, Word::default());
        let mut listed = Vec::new();
        for (bit, fence) in marks {
            let mut mark = FenceBits { bits: 1 << (bit & 63), fence, word: (bit >> 6) as u32 };
            if !listed.last_mut().is_some_and(|last| merge(&mut mark, last)) {
                listed.push(mark);
            }
        }
        listed = counting_sort(&listed, count, |mark| mark.word as usize - first_word);
        listed.dedup_by(merge);

        let (mut longest, mut squares, mut start) = (0, 0, self.lists.len() as u32);
        for list in listed.chunk_by(|a, b| a.word == b.word) {
            let (bits, end) = (list.iter().fold(0, |all, mark| all | mark.bits), start + list.len() as u32);
            self.words[list[0].word as usize] = Word { bits, list_start: start, list_end: end };
            longest = list.len().max(longest);
            squares += list.len() * list.len();
            start = end;
        }
        let has_lists = longest <= LONGEST_LIST && squares <= TYPICAL_LIST * listed.len();
        if has_lists {
            self.lists.append(&mut listed);
        }
        has_lists
    }

    #[inline(always)]
    pub fn prefetch_word(&self, bit: usize) {
        prefetch(&self.words[bit >> 6]);
    }

    #[inline(always)]
    pub fn is_set(&self, bit: usize) -> bool {
        self.words[bit >> 6].bits >> (bit & 63) & 1 == 1
    }

    /// The fences that have marked the word of a bit, each once. That word must have been given a list.
    #[inline(always)]
    fn list(&self, bit: usize) -> &[FenceBits] {
        let word = self.words[bit >> 6];
        &self.lists[word.list_start as usize..word.list_end as usize]
    }

    #[inline(always)]
    pub fn prefetch_list(&self, bit: usize) {
        let list = self.list(bit);
        if let Some((first, last)) = list.first().zip(list.last()) {
            prefetch(first);
            prefetch(last);
        }
    }

    /// Appends the fences that have set either of two bits, each once and with `tag`.
    #[inline(always)]
    pub fn find_fences(&self, [one, other]: [usize; 2], tag: u32, found: &mut Vec<(u32, QueryNo)>) {
        let (first, is_one_word) = (found.len(), one >> 6 == other >> 6);
        let (list, wanted) = (self.list(one), 1 << (one & 63) | u64::from(is_one_word) << (other & 63));
        // The list is sifted into a mask first, since a branch for each fence would often be mispredicted.
        for chunk in list.chunks(64) {
            let mut hits = chunk.iter().rev().fold(0, |hits, mark| hits << 1 | u64::from(mark.bits & wanted != 0));
            while hits != 0 {
                found.push((tag, chunk[hits.trailing_zeros() as usize].fence));
                hits &= hits - 1;
            }
        }
        if !is_one_word {
            for mark in self.list(other) {
                if mark.bits >> (other & 63) & 1 == 1 && !found[first..].contains(&(tag, mark.fence)) {
                    found.push((tag, mark.fence));
                }
            }
        }
    }
}

/// Adds the bits of a mark to those of the one before it, if both are of one fence in one word.
fn merge(mark: &mut FenceBits, before: &mut FenceBits) -> bool {
    let is_same = (mark.fence, mark.word) == (before.fence, before.word);
    if is_same {
        before.bits |= mark.bits;
    }
    is_same
}
