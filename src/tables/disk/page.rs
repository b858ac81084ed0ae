//! Rows of one size, each of which may have a *tail* of any length.

use bytemuck::Pod;

const LENGTH_BYTES: usize = size_of::<u32>();

pub(crate) trait Stored: Pod + Send + Sync {
    /// Where its tail begins among those of its page. It is 0 for none.
    fn tail(&self) -> u32;

    fn with_tail(self, tail: u32) -> Self;
}

#[derive(Clone)]
pub(crate) struct Page<T> {
    pub rows: Vec<T>,
    /// Each tail has its length before it.
    pub(super) tails: Vec<u8>,
}

impl<T> Default for Page<T> {
    fn default() -> Page<T> {
        Page { rows: Vec::new(), tails: Vec::new() }
    }
}

impl<T: Stored> Page<T> {
    pub fn with_capacity(rows: usize) -> Page<T> {
        Page { rows: Vec::with_capacity(rows), tails: Vec::new() }
    }

    #[inline(always)]
    pub fn push(&mut self, row: T, tail: &[u8]) {
        let place = if tail.is_empty() { 0 } else { self.push_tail(tail) };
        self.rows.push(row.with_tail(place));
    }

    /// Rows in a row that have equal tails share one.
    fn push_tail(&mut self, tail: &[u8]) -> u32 {
        if let Some(last) = self.rows.last().filter(|last| self.tail_of(last) == tail) {
            return last.tail();
        }
        self.tails.extend((tail.len() as u32).to_ne_bytes());
        let place = self.tails.len() as u32;
        self.tails.extend(tail);
        place
    }

    #[inline(always)]
    pub fn tail_of(&self, row: &T) -> &[u8] {
        if row.tail() == 0 {
            return &[];
        }
        let (before, rest) = self.tails.split_at(row.tail() as usize);
        let length = before.last_chunk::<LENGTH_BYTES>().expect("a tail has its length before it");
        &rest[..u32::from_ne_bytes(*length) as usize]
    }

    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = (&T, &[u8])> {
        self.rows.iter().map(|row| (row, self.tail_of(row)))
    }

    pub fn append(&mut self, other: &Page<T>) {
        let shift = self.tails.len() as u32;
        let shifted = |row: &T| if row.tail() == 0 { *row } else { row.with_tail(row.tail() + shift) };
        if other.tails.is_empty() {
            self.rows.extend_from_slice(&other.rows);
        } else {
            self.rows.extend(other.rows.iter().map(shifted));
            self.tails.extend_from_slice(&other.tails);
        }
    }

    #[inline(always)]
    pub fn bytes(&self) -> usize {
        size_of_val(&self.rows[..]) + self.tails.len()
    }

    pub fn clear(&mut self) {
        self.rows.clear();
        self.tails.clear();
    }
}
