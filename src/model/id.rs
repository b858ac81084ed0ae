//! Names that travel by value.

use crate::geometry::prefetch_address;
use arcstr::ArcStr;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use std::{cmp::Ordering, fmt, hash, num::NonZeroU64};

const MAX_ID_BYTES: usize = 256;

/// The id of an object or a query, or other short text. It orders bytewise.
///
/// An `Id` is 16 bytes. Text of up to 15 bytes lies inline, and longer text is shared between clones.
#[derive(Clone)]
pub struct Id(Repr);

#[derive(Clone)]
enum Repr {
    Inline(Inline),
    Shared(ArcStr),
}

/// In memory: the text, zero padding, and a last byte of `0x80 | length`.
#[derive(Clone, Copy, PartialEq, bytemuck::NoUninit)]
#[repr(C)]
struct Inline {
    head: u64,
    tail: NonZeroU64,
}

const MARK: NonZeroU64 = NonZeroU64::new((0x80u64 << 56).to_le()).unwrap();

/// An [`Id`] of 1 to 15 bytes of ASCII. It owns no memory, so the compiler can keep it in registers.
#[derive(Clone, Copy)]
pub(crate) struct ShortId(Inline);

impl ShortId {
    /// The first `length` bytes, if they are such an id, and there are at least 16 bytes in all.
    #[inline(always)]
    pub fn from_start(bytes: &[u8], length: usize) -> Option<ShortId> {
        let window = bytes.first_chunk().filter(|_| (1..=Id::INLINE).contains(&length))?;
        let text = u128::from_le_bytes(*window) & Id::masks()[length];
        let tail = MARK | ((text >> 64) as u64 | (length as u64) << 56).to_le();
        let is_ascii = text & u128::from_ne_bytes([0x80; 16]) == 0;
        is_ascii.then_some(ShortId(Inline { head: (text as u64).to_le(), tail }))
    }

    /// As [`Id::key`].
    #[inline(always)]
    pub fn key(self) -> u32 {
        std::mem::ManuallyDrop::new(Id::from(self)).key()
    }
}

impl From<ShortId> for Id {
    #[inline(always)]
    fn from(ShortId(inline): ShortId) -> Id {
        Id(Repr::Inline(inline))
    }
}

impl Id {
    const INLINE: usize = 15;
    pub(crate) const EMPTY: &Id = &Id(Repr::Inline(Inline { head: 0, tail: MARK }));

    /// As [`new`](Self::new), for a constant of up to eight bytes.
    pub(crate) const fn of_word(text: &str) -> Id {
        let mut head = [0; 8];
        head.split_at_mut(text.len()).0.copy_from_slice(text.as_bytes());
        let tail = NonZeroU64::new(MARK.get() | ((text.len() as u64) << 56).to_le()).unwrap();
        Id(Repr::Inline(Inline { head: u64::from_ne_bytes(head), tail }))
    }

    /// The id with this text.
    #[inline]
    pub fn new(text: &str) -> Id {
        if text.len() > Id::INLINE { Id(Repr::Shared(text.into())) } else { Id::inline(text.as_bytes()) }
    }

    /// `None` if the bytes are not UTF-8.
    #[inline]
    pub(crate) fn from_utf8(bytes: &[u8]) -> Option<Id> {
        if bytes.len() <= Id::INLINE {
            let (head, tail) = words(bytes);
            if (head | tail) & 0x8080_8080_8080_8080 == 0 {
                return Some(Id::inline(bytes));
            }
        }
        str::from_utf8(bytes).ok().map(Id::new)
    }

    /// The first `length` bytes, as [`from_utf8`](Self::from_utf8) gives them. It is faster if more bytes follow.
    #[inline(always)]
    pub(crate) fn from_start(bytes: &[u8], length: usize) -> Option<Id> {
        if let Some(short) = ShortId::from_start(bytes, length) {
            return Some(short.into());
        }
        std::hint::cold_path();
        Id::from_utf8(&bytes[..length])
    }

    /// For each length of short text, the bits that it takes up.
    #[inline(always)]
    pub(crate) const fn masks() -> &'static [u128; 16] {
        &const {
            let (mut masks, mut length) = ([0; 16], 0);
            while length < 16 {
                masks[length] = (1 << (8 * length)) - 1;
                length += 1;
            }
            masks
        }
    }

    #[inline]
    fn inline(bytes: &[u8]) -> Id {
        let (head, tail) = words(bytes);
        Id(Repr::Inline(Inline { head: head.to_le(), tail: MARK | (tail | (bytes.len() as u64) << 56).to_le() }))
    }

    /// The text.
    #[inline]
    pub fn as_str(&self) -> &str {
        match &self.0 {
            // SAFETY: inline text is a copy of a whole `str`, or of bytes that were checked to be ASCII.
            Repr::Inline(_) => unsafe { str::from_utf8_unchecked(self.as_bytes()) },
            Repr::Shared(text) => text,
        }
    }

    #[inline]
    pub(crate) fn as_bytes(&self) -> &[u8] {
        match self.padded() {
            Ok((bytes, length)) => &bytes[..length],
            Err(long) => long,
        }
    }

    /// Short text as a fixed block and the length used, for copies of constant size; else the long text.
    #[inline]
    pub(crate) fn padded(&self) -> Result<(&[u8; 16], usize), &[u8]> {
        match &self.0 {
            Repr::Inline(inline) => {
                let bytes: &[u8; 16] = bytemuck::cast_ref(inline);
                Ok((bytes, usize::from(bytes[15] & 0x0f)))
            }
            Repr::Shared(text) => Err(text.as_bytes()),
        }
    }

    /// Starts to load a long id's count of clones, and its text.
    #[inline]
    pub(crate) fn prefetch_text(&self) {
        if let Repr::Shared(text) = &self.0 {
            // The count lies just before the text.
            prefetch_address(text.as_ptr().wrapping_sub(16));
            prefetch_address(text.as_ptr().wrapping_add(35));
        }
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        *self == Id::default()
    }

    /// The same in every build and process. It partitions keys and orders a step's events, so it must not change.
    #[inline]
    pub(crate) fn stable_hash(&self) -> u64 {
        self.seeded_hash(0)
    }

    /// The part of the stable hash that picks an object's shard.
    #[inline]
    pub(crate) fn key(&self) -> u32 {
        (self.stable_hash() >> 32) as u32
    }

    /// With a secret seed, senders cannot pick ids that collide in a table.
    #[inline(always)]
    pub(crate) fn seeded_hash(&self, seed: u64) -> u64 {
        #[inline(always)]
        fn absorb(seed: u64, state: u64, (head, tail): (u64, u64)) -> u64 {
            fold(head ^ state ^ 0x243f_6a88_85a3_08d3, tail ^ seed.rotate_left(32) ^ 0x1319_8a2e_0370_7344)
        }
        #[inline(never)]
        fn absorb_all(seed: u64, text: &[u8]) -> u64 {
            text.chunks(Id::INLINE).fold(seed ^ text.len() as u64, |state, chunk| absorb(seed, state, words(chunk)))
        }
        let state = match &self.0 {
            Repr::Inline(inline) => absorb(seed, seed, (u64::from_le(inline.head), u64::from_le(inline.tail.get()))),
            Repr::Shared(text) => absorb_all(seed, text.as_bytes()),
        };
        fold(state, 0x9e37_79b9_7f4a_7c15)
    }
}

#[inline]
pub(crate) fn check_id(id: &Id) -> Result<(), String> {
    match id.as_bytes().len() {
        1..=MAX_ID_BYTES => Ok(()),
        0 => Err("the id is empty".into()),
        length => Err(format!("the id has {length} bytes, and the limit is {MAX_ID_BYTES}")),
    }
}

#[inline]
fn fold(a: u64, b: u64) -> u64 {
    let product = u128::from(a) * u128::from(b);
    product as u64 ^ (product >> 64) as u64
}

/// Up to 15 bytes as two little-endian words, by overlapping loads: a `memcpy` would stall the read after it.
#[inline]
fn words(bytes: &[u8]) -> (u64, u64) {
    let length = bytes.len() as u32;
    if let (Some(first), Some(last)) = (bytes.first_chunk(), bytes.last_chunk()) {
        (u64::from_le_bytes(*first), u64::from_le_bytes(*last).unbounded_shr(8 * (16 - length)))
    } else if let (Some(first), Some(last)) = (bytes.first_chunk(), bytes.last_chunk()) {
        (u64::from(u32::from_le_bytes(*first)) | u64::from(u32::from_le_bytes(*last)) << (8 * (length - 4)), 0)
    } else {
        (bytes.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte)), 0)
    }
}

impl Default for Id {
    #[inline]
    fn default() -> Id {
        Id(Repr::Inline(Inline { head: 0, tail: MARK }))
    }
}

impl PartialEq for Id {
    #[inline]
    fn eq(&self, other: &Id) -> bool {
        match (&self.0, &other.0) {
            (Repr::Inline(a), Repr::Inline(b)) => (a.head == b.head) & (a.tail == b.tail),
            (Repr::Shared(a), Repr::Shared(b)) => a == b,
            _ => false,
        }
    }
}

impl Eq for Id {}

impl Ord for Id {
    #[inline]
    fn cmp(&self, other: &Id) -> Ordering {
        let key = |inline: &Inline| (u64::from_be(inline.head), u64::from_be(inline.tail.get()));
        match (&self.0, &other.0) {
            (Repr::Inline(a), Repr::Inline(b)) => key(a).cmp(&key(b)),
            _ => self.as_bytes().cmp(other.as_bytes()),
        }
    }
}

impl PartialOrd for Id {
    fn partial_cmp(&self, other: &Id) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl hash::Hash for Id {
    #[inline]
    fn hash<H: hash::Hasher>(&self, state: &mut H) {
        match self.padded() {
            Ok((bytes, _)) => state.write_u128(u128::from_ne_bytes(*bytes)),
            Err(long) => long.hash(state),
        }
    }
}

impl From<&str> for Id {
    fn from(text: &str) -> Id {
        Id::new(text)
    }
}

impl From<String> for Id {
    fn from(text: String) -> Id {
        Id::new(&text)
    }
}

impl PartialEq<&str> for Id {
    fn eq(&self, other: &&str) -> bool {
        self.as_bytes() == other.as_bytes()
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(self.as_str(), f)
    }
}

impl fmt::Debug for Id {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        fmt::Debug::fmt(self.as_str(), f)
    }
}

impl Serialize for Id {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.as_str())
    }
}

/// From text or a number: `7` is the id `"7"`.
impl<'de> Deserialize<'de> for Id {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Id, D::Error> {
        struct Visitor;
        impl de::Visitor<'_> for Visitor {
            type Value = Id;

            fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
                f.write_str("text or a whole number")
            }

            fn visit_str<E>(self, text: &str) -> Result<Id, E> {
                Ok(Id::new(text))
            }

            fn visit_u64<E>(self, number: u64) -> Result<Id, E> {
                Ok(Id::new(itoa::Buffer::new().format(number)))
            }

            fn visit_i64<E>(self, number: i64) -> Result<Id, E> {
                Ok(Id::new(itoa::Buffer::new().format(number)))
            }
        }
        deserializer.deserialize_any(Visitor)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn behaves_as_its_text() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut text = || (0..rng.usize(..20)).map(|_| ['a', 'b', '\0', 'é'][rng.usize(..4)]).collect::<String>();
        for _ in 0..20_000 {
            let (a, b) = (text(), text());
            let (one, other) = (Id::new(&a), Id::from_utf8(b.as_bytes()).unwrap());
            assert_eq!(Id::from_start(format!("{a}{b}").as_bytes(), a.len()).as_ref(), Some(&one));
            assert_eq!((one.as_str(), other.as_str()), (&*a, &*b));
            assert_eq!((one.cmp(&other), one == other), (a.cmp(&b), a == b));
            assert_eq!(one.stable_hash() == other.stable_hash(), a == b);
        }
        assert_eq!(Id::from_utf8(b"caf\xe9"), None);
        assert_eq!(size_of::<Id>(), 16);
    }
}
