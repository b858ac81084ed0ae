//! The most memory that the values of a Parquet page can take once they are decoded.

use super::thrift::{malformed, read_varint};
use parquet::basic::{Encoding, Type};
use parquet::column::page::Page;
use parquet::schema::types::ColumnDescriptor;
use std::io;

/// What any value takes, with its offset and its levels. Each list around it adds as much.
const VALUE_BYTES: u64 = 16;

/// Follows the pages of one column in one row group.
pub(super) struct PageExpansion {
    /// The rows of a batch.
    batch_rows: u64,
    longest_in_dictionary: u64,
}

impl PageExpansion {
    pub fn new(batch_rows: usize) -> PageExpansion {
        PageExpansion { batch_rows: batch_rows as u64, longest_in_dictionary: 0 }
    }

    /// What decoding a page can add to one batch, beyond a copy of the page.
    pub fn of(&mut self, page: &Page, column: &ColumnDescriptor) -> io::Result<u64> {
        let is_text = column.physical_type() == Type::BYTE_ARRAY;
        let is_fixed = column.physical_type() == Type::FIXED_LEN_BYTE_ARRAY;
        let mut width = VALUE_BYTES * (1 + column.max_rep_level() as u64);
        width += if is_fixed { column.type_length() as u64 } else { 0 };
        let mut values = u64::from(page.num_values());
        if page.is_dictionary_page() {
            self.longest_in_dictionary = if is_text { longest_text(page.buffer()) } else { 0 };
            return Ok(values.saturating_mul(width));
        }

        // The delta encodings unpack the lengths of a whole page at once, and count those by themselves.
        let mut lengths = 0;
        match page.encoding() {
            Encoding::PLAIN_DICTIONARY | Encoding::RLE_DICTIONARY => width += self.longest_in_dictionary,
            Encoding::DELTA_LENGTH_BYTE_ARRAY => lengths = skip_deltas(&mut values_of(page, column)?)?,
            Encoding::DELTA_BYTE_ARRAY => {
                let mut rest = values_of(page, column)?;
                lengths = skip_deltas(&mut rest)?.saturating_add(skip_deltas(&mut rest)?);
                // A value repeats the start of the one before, so it is no longer than all the new bytes together.
                width += if is_text { rest.len() as u64 } else { 0 };
            }
            _ => {}
        }
        // Only a list can put more values into a batch than that has rows.
        if column.max_rep_level() == 0 {
            values = values.min(self.batch_rows);
        }
        Ok(values.saturating_mul(width).saturating_add(lengths.saturating_mul(4)))
    }
}

/// Each text of a dictionary follows its length.
fn longest_text(mut dictionary: &[u8]) -> u64 {
    let mut longest = 0;
    while let Some((&length, rest)) = dictionary.split_first_chunk()
        && let Some(rest) = rest.get(u32::from_le_bytes(length) as usize..)
    {
        longest = longest.max(u32::from_le_bytes(length));
        dictionary = rest;
    }
    longest.into()
}

/// What follows the levels of repetition and definition in a data page.
fn values_of<'a>(page: &'a Page, column: &ColumnDescriptor) -> io::Result<&'a [u8]> {
    let mut rest = &page.buffer()[..];
    match *page {
        Page::DataPage { rep_level_encoding, def_level_encoding, .. } => {
            for (levels, encoding) in
                [(column.max_rep_level(), rep_level_encoding), (column.max_def_level(), def_level_encoding)]
            {
                if levels > 0 {
                    // The other encoding of levels had been given up before the delta encodings came.
                    let (&length, after) =
                        rest.split_first_chunk().filter(|_| encoding == Encoding::RLE).ok_or_else(malformed)?;
                    rest = after.get(u32::from_le_bytes(length) as usize..).ok_or_else(malformed)?;
                }
            }
            Ok(rest)
        }
        Page::DataPageV2 { rep_levels_byte_len, def_levels_byte_len, .. } => {
            rest.get(rep_levels_byte_len as usize + def_levels_byte_len as usize..).ok_or_else(malformed)
        }
        Page::DictionaryPage { .. } => Ok(rest),
    }
}

/// Passes over a run of numbers in the encoding `DELTA_BINARY_PACKED`, and gives how many it says it has.
fn skip_deltas(rest: &mut &[u8]) -> io::Result<u64> {
    if rest.is_empty() {
        return Ok(0);
    }
    let [block, miniblocks, count, _first] = [(); 4].map(|()| read_varint(rest));
    let (miniblocks, count) = (miniblocks?, count?);
    let per_miniblock = block?.checked_div(miniblocks).filter(|&values| values > 0).ok_or_else(malformed)?;
    let mut left = count.saturating_sub(1);
    while left > 0 {
        let _least_delta = read_varint(rest)?;
        for &bits in rest.split_off(..miniblocks as usize).ok_or_else(malformed)? {
            if left > 0 {
                let length = per_miniblock.saturating_mul(bits.into()) / 8;
                *rest = rest.get(length as usize..).unwrap_or_default();
            }
            left = left.saturating_sub(per_miniblock);
        }
    }
    Ok(count)
}
