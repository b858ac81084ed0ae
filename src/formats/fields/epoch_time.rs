//! Times that are numbers since 1970, for the fast paths.

use super::numbers::Decimal;
use crate::geometry::Kernels;
use crate::model::{Id, Time};

/// A number as a time, in the unit that its size implies. `bytes` are those that it was read from.
#[inline(always)]
pub(crate) fn epoch_time(decimal: Decimal, bytes: &[u8]) -> Option<Time> {
    match (decimal.millionths(), decimal.whole()) {
        (Some(micros), _) => Some(Time::from_micros(micros)),
        (_, Some(number)) => Some(Time::from_whole_epoch(number)),
        _ => Time::from_epoch(decimal.value(bytes)?),
    }
}

/// Reads epoch times, and recognises the last one by its text, since all records of a frame have the same time.
#[derive(Default)]
pub(crate) struct EpochTimeCache {
    /// The last time's text, with the byte that ended it.
    text: u128,
    /// The bits that `text` takes up.
    mask: u128,
    /// The time that it stands for, and its length.
    found: Option<(Time, usize)>,
}

impl EpochTimeCache {
    /// The time that the bytes begin with, and its length.
    #[inline(always)]
    pub fn read(&mut self, kernels: Kernels, bytes: &[u8]) -> Option<(Time, usize)> {
        let window = u128::from_le_bytes(*bytes.first_chunk()?);
        if window & self.mask == self.text && self.found.is_some() {
            return self.found;
        }
        let decimal = Decimal::read_with(kernels, bytes)?;
        let found = Some((epoch_time(decimal, bytes)?, decimal.length));
        if let Some(&mask) = Id::masks().get(decimal.length + 1) {
            *self = EpochTimeCache { text: window & mask, mask, found };
        }
        found
    }
}
