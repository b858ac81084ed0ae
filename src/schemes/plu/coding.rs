//! How a table travels: differences along a Hilbert curve, runs of equal ones, and a Huffman code for both.
//!
//! The bytes are: the number of distinct symbols; each symbol with the length of its code; and the codes, first
//! bit highest. Codes are canonical: in order of length, then of symbol.

use std::{cmp::Reverse, collections::BinaryHeap, sync::OnceLock};

/// A cell's value is at most this, so that a difference fits below [`RUN`].
pub(super) const MAX_VALUE: u8 = 63;
/// Below this a symbol is a difference, zigzag coded. From it on, it repeats the last difference `symbol - RUN + 1` times.
const RUN: u8 = 128;

/// The cells of a square, as `row * side + column`, along the curve of the next power of two.
fn hilbert(side: u8) -> &'static [u16] {
    static CURVES: [OnceLock<Vec<u16>>; 256] = [const { OnceLock::new() }; 256];
    CURVES[usize::from(side)].get_or_init(|| {
        let (side, whole) = (u32::from(side), u32::from(side).next_power_of_two());
        let cell = |mut place: u32| {
            let (mut x, mut y) = (0, 0);
            for size in (0..whole.ilog2()).map(|level| 1 << level) {
                let (right, up) = (place >> 1 & 1, (place ^ place >> 1) & 1);
                (x, y) = match (up, right) {
                    (0, 0) => (y, x),
                    (0, _) => (size - 1 - y, size - 1 - x),
                    _ => (x, y),
                };
                (x, y, place) = (x + size * right, y + size * up, place >> 2);
            }
            (x < side && y < side).then(|| (y * side + x) as u16)
        };
        (0..whole * whole).filter_map(cell).collect()
    })
}

pub(super) fn encode(values: &[u8], side: u8) -> Vec<u8> {
    let (mut symbols, mut value, mut difference) = (Vec::<u8>::with_capacity(values.len()), 0i8, None);
    for &cell in hilbert(side) {
        let step = values[usize::from(cell)] as i8 - std::mem::replace(&mut value, values[usize::from(cell)] as i8);
        match (difference.replace(step) == Some(step), symbols.last_mut()) {
            (true, Some(run @ RUN..=254)) => *run += 1,
            (true, _) => symbols.push(RUN),
            (false, _) => symbols.push((step << 1 ^ step >> 7) as u8),
        }
    }
    let lengths = code_lengths(&symbols);
    let mut codes = [(0, 0); 256];
    for (symbol, length, code) in canonical(&lengths) {
        codes[usize::from(symbol)] = (code, length);
    }
    let mut bytes = vec![lengths.len() as u8];
    bytes.extend(lengths.iter().flat_map(|&(length, symbol)| [symbol, length]));
    let (mut pending, mut bits) = (0u64, 0);
    for (code, length) in symbols.into_iter().map(|symbol| codes[usize::from(symbol)]) {
        (pending, bits) = (pending << length | u64::from(code), bits + length);
        while bits >= 8 {
            bits -= 8;
            bytes.push((pending >> bits) as u8);
        }
    }
    if bits > 0 {
        bytes.push((pending << (8 - bits)) as u8);
    }
    bytes
}

/// The Huffman code's length for each symbol that occurs, as sorted pairs of length and symbol.
fn code_lengths(symbols: &[u8]) -> Vec<(u8, u8)> {
    let mut counts = [0u32; 256];
    for &symbol in symbols {
        counts[usize::from(symbol)] += 1;
    }
    let used: Vec<u8> = (0..=u8::MAX).filter(|&symbol| counts[usize::from(symbol)] > 0).collect();
    let mut trees: BinaryHeap<_> =
        used.iter().enumerate().map(|(node, &symbol)| Reverse((counts[usize::from(symbol)], node))).collect();
    let mut parents = vec![None; used.len()];
    while let (Some(Reverse(a)), Some(Reverse(b))) = (trees.pop(), trees.pop()) {
        (parents[a.1], parents[b.1]) = (Some(parents.len()), Some(parents.len()));
        trees.push(Reverse((a.0 + b.0, parents.len())));
        parents.push(None);
    }
    let depth = |leaf: usize| std::iter::successors(parents[leaf], |&node| parents[node]).count().max(1) as u8;
    let mut lengths: Vec<(u8, u8)> = used.iter().enumerate().map(|(leaf, &symbol)| (depth(leaf), symbol)).collect();
    lengths.sort_unstable();
    lengths
}

/// Assigns the canonical codes. Each item is a symbol, its length and its code.
fn canonical(lengths: &[(u8, u8)]) -> impl Iterator<Item = (u8, u8, u32)> {
    lengths.iter().scan((0u32, 0), |(next, last_length), &(length, symbol)| {
        let code = next.checked_shl(length.checked_sub(*last_length)?.into())?;
        (*next, *last_length) = (code.checked_add(1)?, length);
        Some((symbol, length, code))
    })
}

/// `None` if the bytes are not a table of this side.
pub(super) fn decode(bytes: &[u8], side: u8) -> Option<Vec<u8>> {
    let (&count, rest) = bytes.split_first()?;
    let (header, body) = rest.split_at_checked(2 * usize::from(count))?;
    let lengths: Vec<(u8, u8)> = header.as_chunks::<2>().0.iter().map(|&[symbol, length]| (length, symbol)).collect();
    let codes: Vec<(u8, u8, u32)> = canonical(&lengths).collect();
    let mut bits = body.iter().flat_map(|byte| (0..8).rev().map(move |bit| u32::from(byte >> bit & 1)));
    let mut next_symbol = || {
        let (mut read, mut length) = (0u32, 0);
        for &(symbol, own_length, code) in &codes {
            while length < own_length {
                (read, length) = (read << 1 | bits.next()?, length + 1);
            }
            if read == code {
                return Some(symbol);
            }
        }
        None
    };
    let (mut values, mut value, mut step, mut repeats) = (vec![0; hilbert(side).len()], 0u8, 0i8, 0);
    for &cell in hilbert(side) {
        if repeats == 0 {
            match next_symbol()? {
                run @ RUN.. => repeats = run - RUN + 1,
                zigzag => (step, repeats) = ((zigzag >> 1) as i8 ^ -((zigzag & 1) as i8), 1),
            }
        }
        (value, repeats) = (value.checked_add_signed(step)?, repeats - 1);
        values[usize::from(cell)] = value;
    }
    Some(values)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_table_comes_back() {
        let mut rng = fastrand::Rng::with_seed(2);
        for _ in 0..400 {
            let (side, spread) = (rng.u8(1..40), [0, 1, 3, MAX_VALUE][rng.usize(..4)]);
            let values: Vec<u8> = (0..usize::from(side).pow(2)).map(|_| MAX_VALUE - rng.u8(..=spread)).collect();
            let code = encode(&values, side);
            assert_eq!(decode(&code, side).as_ref(), Some(&values));
            assert_eq!(decode(&code[..code.len() - 1], side), None);
        }
    }

    #[test]
    fn the_curve_goes_from_neighbour_to_neighbour() {
        let is_step = |pair: &[u16]| (pair[0] % 16).abs_diff(pair[1] % 16) + (pair[0] / 16).abs_diff(pair[1] / 16) == 1;
        assert!(hilbert(16).len() == 256 && hilbert(16).windows(2).all(is_step));
    }

    #[test]
    fn a_table_of_distances_shrinks_to_a_packet() {
        let values: Vec<u8> =
            (0..63 * 63u32).map(|cell| (cell % 63).abs_diff(20).max((cell / 63).abs_diff(33)) as u8).collect();
        assert!(encode(&values, 63).len() < 1500);
    }
}
