//! The covers of a raster's tiles, in two bits each, so that the rasters of many polygons stay in the cache.

use super::{Cover, prefetch};
use std::ops::Range;

const PER_WORD: usize = 32;

#[derive(Debug)]
pub(super) struct Tiles(Vec<u64>);

/// A word in which all tiles have one cover.
fn all(cover: Cover) -> u64 {
    cover as u64 * 0x5555_5555_5555_5555
}

impl Tiles {
    /// All tiles begin as [`Cover::None`].
    pub fn new(count: usize) -> Tiles {
        Tiles(vec![0; count.div_ceil(PER_WORD)])
    }

    #[inline(always)]
    pub fn prefetch(&self, index: usize) {
        prefetch(&self.0[index / PER_WORD]);
    }

    /// A [`Cover`] as its number.
    #[inline(always)]
    pub fn code(&self, index: usize) -> u8 {
        (self.0[index / PER_WORD] >> (index % PER_WORD * 2)) as u8 & 3
    }

    #[inline]
    pub fn get(&self, index: usize) -> Cover {
        match self.code(index) {
            0 => Cover::None,
            1 => Cover::Partial,
            _ => Cover::Full,
        }
    }

    /// Sets the cover of some tiles, which must still be `None` or have this cover already.
    pub fn set(&mut self, Range { mut start, end }: Range<usize>, cover: Cover) {
        while start < end {
            let count = (end - start).min(PER_WORD - start % PER_WORD);
            self.0[start / PER_WORD] |= all(cover) >> (2 * (PER_WORD - count)) << (start % PER_WORD * 2);
            start += count;
        }
    }

    /// The first tile of a range that has another cover than this, or else the range's end.
    #[inline]
    pub fn end_of_run(&self, Range { mut start, end }: Range<usize>, cover: Cover) -> usize {
        while start < end {
            let others = (self.0[start / PER_WORD] ^ all(cover)) >> (start % PER_WORD * 2);
            if others != 0 {
                return end.min(start + others.trailing_zeros() as usize / 2);
            }
            start += PER_WORD - start % PER_WORD;
        }
        end
    }
}
