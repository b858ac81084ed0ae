//! For each marked bit of the boundary bitmap, the fences that have marked it.

use crate::dssp::QueryNo;
use crate::geometry::prefetch;
use crate::schemes::dis::schedule::counting_sort;
use std::ops::Range;

/// A size of square gets lists only if the typical mark shares its square with fewer fences than this, and none with
/// more than `LONGEST_LIST`. The cells' vector kernels go through long lists faster.
const TYPICAL_LIST: usize = 8;
const LONGEST_LIST: usize = 64;

/// The lists lie in the order of their bits, so a bit finds its own by counting the marks before it.
pub(super) struct FenceLists {
    /// For each word of the bitmap, how many lists belong to the words before it.
    lists_before: Vec<u32>,
    /// Where each list begins in `fences`, and where the last one ends.
    starts: Vec<u32>,
    fences: Vec<QueryNo>,
}

impl FenceLists {
    pub fn new() -> FenceLists {
        FenceLists { lists_before: Vec::new(), starts: vec![0], fences: Vec::new() }
    }

    /// Adds the lists of the words from `first_word` on, unless they are too long. `marks` has each set bit of those
    /// words with a fence that has set it, and those of one fence together.
    pub fn add_level(&mut self, words: &[u64], first_word: usize, marks: Vec<(u32, QueryNo)>) -> bool {
        let first_list = self.starts.len() - 1;
        let mut lists = first_list;
        self.lists_before.resize(first_word, 0);
        for word in &words[first_word..] {
            self.lists_before.push(lists as u32);
            lists += word.count_ones() as usize;
        }

        let mut marks = marks;
        for (bit, _) in &mut marks {
            *bit = (self.list_no(words, *bit as usize) - first_list) as u32;
        }
        let mut marks = counting_sort(marks, lists - first_list, |&(list, _)| list as usize);
        // Two squares of one fence may share a bit.
        marks.dedup();

        let by_list = || marks.chunk_by(|a, b| a.0 == b.0);
        let (mut longest, mut squares) = (0, 0);
        for list in by_list() {
            longest = list.len().max(longest);
            squares += list.len() * list.len();
        }
        if longest > LONGEST_LIST || squares > TYPICAL_LIST * marks.len() {
            return false;
        }
        let mut end = self.fences.len();
        for list in by_list() {
            end += list.len();
            self.starts.push(end as u32);
        }
        self.fences.extend(marks.iter().map(|&(_, fence)| fence));
        true
    }

    #[inline(always)]
    fn list_no(&self, words: &[u64], bit: usize) -> usize {
        let earlier_marks = words[bit >> 6] & ((1 << (bit & 63)) - 1);
        (self.lists_before[bit >> 6] + earlier_marks.count_ones()) as usize
    }

    /// Starts to load where the list of a bit lies, whose size of square has lists.
    #[inline(always)]
    pub fn prefetch(&self, words: &[u64], bit: usize) {
        prefetch(&self.starts[self.list_no(words, bit)]);
    }

    /// Where that list lies. It starts to load the list itself.
    #[inline(always)]
    pub fn find(&self, words: &[u64], bit: usize) -> Range<u32> {
        let (list, is_marked) = (self.list_no(words, bit), words[bit >> 6] >> (bit & 63) & 1);
        let range = self.starts[list]..self.starts[list + is_marked as usize];
        if let Some(first) = self.fences.get(range.start as usize) {
            prefetch(first);
        }
        range
    }

    #[inline(always)]
    pub fn get(&self, range: &Range<u32>) -> &[QueryNo] {
        &self.fences[range.start as usize..range.end as usize]
    }
}
