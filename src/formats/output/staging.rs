//! Gathers short pieces of text before they are appended to a vector.
//!
//! Each append to a vector reads its length from memory and checks its capacity. Here the length stays in a register,
//! and a piece is copied with a fixed size, whatever part of that it uses.

const ROOM: usize = 1024;
/// The most bytes that may be put between two calls of [`make_room`](Staging::make_room).
const MOST_AT_ONCE: usize = 288;
const LONGEST_PIECE: usize = 32;

pub(super) struct Staging<'a> {
    room: &'a mut [u8; ROOM + LONGEST_PIECE],
    length: usize,
    out: &'a mut Vec<u8>,
}

impl Staging<'_> {
    /// Appends to `out` all that `write` puts.
    #[inline(always)]
    pub fn append_to(out: &mut Vec<u8>, write: impl FnOnce(&mut Staging)) {
        let mut staging = Staging { room: &mut [0; _], length: 0, out };
        write(&mut staging);
        staging.flushed();
    }

    #[inline(always)]
    pub fn make_room(&mut self) {
        if self.length > ROOM - MOST_AT_ONCE {
            self.flushed();
        }
    }

    #[inline(always)]
    pub fn put<const N: usize>(&mut self, piece: &[u8; N]) {
        self.put_start(piece, N);
    }

    /// Puts the first `length` bytes of a piece.
    #[inline(always)]
    pub fn put_start<const N: usize>(&mut self, piece: &[u8; N], length: usize) {
        debug_assert!(self.length < ROOM && length <= N && N <= LONGEST_PIECE);
        // The remainder changes nothing, but spares a check of the bounds.
        self.room[self.length % ROOM..][..N].copy_from_slice(piece);
        self.length += length;
    }

    /// The vector with all that has been put, to append longer text to.
    #[inline(always)]
    pub fn flushed(&mut self) -> &mut Vec<u8> {
        self.out.extend_from_slice(&self.room[..self.length]);
        self.length = 0;
        self.out
    }
}
