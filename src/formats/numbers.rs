//! Numbers, straight from bytes.

use crate::geometry::Kernels;
use crate::model::{Id, Value};

/// A number as JSON spells it, without an exponent.
#[derive(Clone, Copy)]
pub(super) struct Decimal {
    digits: u64,
    decimals: u32,
    is_negative: bool,
    /// In bytes.
    pub length: usize,
}

const POWERS: [f64; 19] =
    [1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15, 1e16, 1e17, 1e18];

/// Appends the digits from `at` on to `digits`, and gives where they end. Up to seven are taken at once, since
/// a loop over single digits mispredicts its end.
#[inline(always)]
fn take_digits(bytes: &[u8], mut at: usize, digits: &mut u64) -> usize {
    while let Some(word) = bytes.get(at..).and_then(<[u8]>::first_chunk) {
        let values = u64::from_le_bytes(*word) ^ 0x3030_3030_3030_3030;
        let others = (values.wrapping_add(0x7676_7676_7676_7676) | values) & 0x8080_8080_8080_8080;
        let count = others.trailing_zeros() / 8;
        let pairs = values.unbounded_shl(64 - 8 * count).wrapping_mul(2561) >> 8 & 0x00ff_00ff_00ff_00ff;
        let quads = pairs.wrapping_mul(6_553_601) >> 16 & 0x0000_ffff_0000_ffff;
        const SCALES: [u64; 9] = [1, 10, 100, 1_000, 10_000, 100_000, 1_000_000, 10_000_000, 100_000_000];
        *digits =
            digits.wrapping_mul(SCALES[count as usize]).wrapping_add(quads.wrapping_mul(42_949_672_960_001) >> 32);
        at += count as usize;
        if count < 8 {
            return at;
        }
    }
    while let Some(digit @ b'0'..=b'9') = bytes.get(at) {
        (*digits, at) = (digits.wrapping_mul(10).wrapping_add((digit - b'0').into()), at + 1);
    }
    at
}

/// Its lowest bit that is set marks the first byte of a word that is a control character, a quote or `other`.
#[inline(always)]
pub(super) fn specials(word: u64, other: u8) -> u64 {
    const ONES: u64 = 0x0101_0101_0101_0101;
    let below = |word: u64, limit: u8| word.wrapping_sub(ONES * u64::from(limit)) & !word & ONES << 7;
    // With one bit flipped, the quote comes right after the control characters.
    below(word ^ (ONES * 2), b' ' + 1) | below(word ^ (ONES * u64::from(other)), 1)
}

/// Where the first control character, quote or `other` is. It looks at eight bytes at once, which for short
/// fields beats both a loop and `memchr`.
#[inline(always)]
pub(super) fn find_special(bytes: &[u8], other: u8) -> Option<usize> {
    let mut at = 0;
    while let Some(word) = bytes.get(at..).and_then(<[u8]>::first_chunk).map(|word| u64::from_le_bytes(*word)) {
        let found = specials(word, other);
        if found != 0 {
            return Some(at + found.trailing_zeros() as usize / 8);
        }
        at += 8;
    }
    bytes[at..].iter().position(|&byte| byte < b' ' || byte == b'"' || byte == other).map(|length| at + length)
}

/// A bit for each byte that is the delimiter, and one for each other that is a quote or not printable ASCII.
/// `None` if there is none of the latter, or without vector instructions.
#[inline(always)]
pub(super) fn classify(kernels: Kernels, bytes: &[u8; 64], delimiter: u8) -> Option<(u64, u64)> {
    #[cfg(target_arch = "x86_64")]
    if let Kernels::Avx2(pulp::x86::V3 { avx, avx2, .. }) = kernels {
        let (mut delimiters, mut specials, all) = (0, 0, |byte: u8| avx._mm256_set1_epi8(byte as i8));
        for (half, shift) in pulp::cast::<_, [_; 2]>(*bytes).into_iter().zip([0, 32]) {
            let odd =
                avx2._mm256_or_si256(avx2._mm256_cmpgt_epi8(all(b' '), half), avx2._mm256_cmpeq_epi8(half, all(b'"')));
            delimiters |=
                u64::from(avx2._mm256_movemask_epi8(avx2._mm256_cmpeq_epi8(half, all(delimiter))) as u32) << shift;
            specials |= u64::from(avx2._mm256_movemask_epi8(odd) as u32) << shift;
        }
        return (specials & !delimiters != 0).then_some((delimiters, specials & !delimiters));
    }
    let _ = (kernels, bytes, delimiter);
    None
}

impl Decimal {
    /// The one that the bytes begin with, if it has at most 19 digits. An exponent is left as the next byte.
    #[inline(always)]
    pub fn read(bytes: &[u8]) -> Option<Decimal> {
        let (start, mut digits) = (usize::from(bytes.first() == Some(&b'-')), 0);
        let point = take_digits(bytes, start, &mut digits);
        let length = if bytes.get(point) == Some(&b'.') { take_digits(bytes, point + 1, &mut digits) } else { point };
        let (whole, decimals) = (point - start, (length - point).saturating_sub(1));
        let is_valid =
            whole > 0 && length != point + 1 && (whole == 1 || bytes[start] != b'0') && whole + decimals <= 19;
        is_valid.then_some(Decimal { digits, decimals: decimals as u32, is_negative: start == 1, length })
    }

    /// As [`read`](Self::read), in a quarter of the instructions where it has at most 15 bytes.
    #[inline(always)]
    pub fn read_with(kernels: Kernels, bytes: &[u8]) -> Option<Decimal> {
        #[cfg(target_arch = "x86_64")]
        if let Kernels::Avx2(simd) = kernels {
            #[cold]
            #[inline(never)]
            fn read_long(bytes: &[u8]) -> Option<Decimal> {
                Decimal::read(bytes)
            }
            return match bytes.first_chunk().and_then(|window| short::read(simd, window)) {
                None => read_long(bytes),
                found => found,
            };
        }
        let _ = kernels;
        Decimal::read(bytes)
    }

    /// As a count of millionths, if it has no more decimals and is small enough for a float to hold it as well.
    #[inline(always)]
    pub fn millionths(self) -> Option<i64> {
        const SCALES: [u64; 7] = [1_000_000, 100_000, 10_000, 1_000, 100, 10, 1];
        let scaled = self.digits.checked_mul(*SCALES.get(self.decimals as usize)?)?;
        (scaled < 4_000_000_000_000_000 && !self.is_negative).then_some(scaled as i64)
    }

    /// Correctly rounded. `bytes` are those that it was read from.
    #[inline(always)]
    pub fn value(self, bytes: &[u8]) -> Option<f64> {
        if self.digits > 1 << 53 {
            return parse_long(&bytes[..self.length]);
        }
        // Both numbers are exact, so the one division rounds correctly.
        let magnitude = self.digits as i64 as f64 / POWERS[self.decimals as usize];
        Some(if self.is_negative { -magnitude } else { magnitude })
    }

    #[inline]
    pub fn whole(self) -> Option<i64> {
        let magnitude = i64::try_from(self.digits).ok().filter(|_| self.decimals == 0)?;
        Some(if self.is_negative { -magnitude } else { magnitude })
    }
}

#[inline(never)]
fn parse_long(bytes: &[u8]) -> Option<f64> {
    str::from_utf8(bytes).ok()?.parse().ok()
}

/// All digits at once, in one vector.
#[cfg(target_arch = "x86_64")]
mod short {
    use super::Decimal;
    use pulp::{cast, x86::V3};

    /// By where the point is and where the number ends: the shuffle that puts its digits at the right end.
    static ALIGNMENTS: [[[u8; 16]; 16]; 16] = {
        let (mut table, mut index) = ([[[0x80; 16]; 16]; 16], 0);
        while index < 256 {
            let (point, end) = (index / 16, index % 16);
            let (mut from, mut to) = (end, 16);
            while from > 0 {
                from -= 1;
                if from != point {
                    to -= 1;
                    table[point][end][to] = from as u8;
                }
            }
            index += 1;
        }
        table
    };

    /// `None` if it is longer, or no number.
    #[inline(always)]
    pub fn read(simd: V3, window: &[u8; 17]) -> Option<Decimal> {
        let start = usize::from(window[0] == b'-');
        let bytes: &[u8; 16] = window[start..].first_chunk()?;
        let values = simd.sse2._mm_sub_epi8(cast(*bytes), cast([b'0'; 16]));
        let others = simd.sse2._mm_movemask_epi8(simd.sse2._mm_adds_epu8(values, cast([118u8; 16]))) as u32;
        let point = others.trailing_zeros() as usize;
        let has_point = *bytes.get(point)? == b'.';
        let end = (others & others.wrapping_sub(has_point.into()) | 1 << 16).trailing_zeros() as usize;
        if (end > 15) | (point == 0) | (end == point + 1) | (point > 1) & (bytes[0] == b'0') {
            return None;
        }
        let digits = simd.ssse3._mm_shuffle_epi8(values, cast(ALIGNMENTS[point][end]));
        let pairs = simd.ssse3._mm_maddubs_epi16(digits, cast([[10u8, 1]; 8]));
        let quads = simd.sse2._mm_madd_epi16(pairs, cast([[100u16, 1]; 4]));
        let eights = simd.sse2._mm_madd_epi16(simd.sse4_1._mm_packus_epi32(quads, quads), cast([[10_000u16, 1]; 4]));
        let [both, _]: [u64; 2] = cast(eights);
        let (digits, decimals) =
            ((both & 0xffff_ffff) * 100_000_000 + (both >> 32), end - point - usize::from(has_point));
        Some(Decimal { digits, decimals: decimals as u32, is_negative: start == 1, length: start + end })
    }
}

/// Appends the shortest text that reads back as a finite number. A coordinate mostly came with few decimals, and
/// those take half the time of the general method.
#[inline(always)]
pub(super) fn push_float(out: &mut Vec<u8>, value: f64) {
    const ZEROS: u64 = 0x3030_3030_3030_3030;
    let (magnitude, scaled) = (value.abs(), (value.abs() * 1e7 + 0.5) as i64);
    if !(1e-3..1e8).contains(&magnitude) || scaled as f64 / 1e7 != magnitude {
        return out.extend_from_slice(zmij::Buffer::new().format_finite(value).as_bytes());
    }
    let (whole, decimals) = (eight_digits(scaled as u64 / 10_000_000), eight_digits(scaled as u64 % 10_000_000));
    let (leading, trailing) = ((whole | 1 << 56).trailing_zeros() / 8, (decimals | 1 << 8).leading_zeros() / 8);
    if value < 0.0 {
        out.push(b'-');
    }
    out.extend_from_slice(&((whole | ZEROS) >> (8 * leading)).to_le_bytes());
    out.truncate(out.len() - leading as usize);
    out.extend_from_slice(&(decimals | ZEROS & !0xff | u64::from(b'.')).to_le_bytes());
    out.truncate(out.len() - trailing as usize);
}

/// A digit in each byte, the first in the lowest.
#[inline(always)]
fn eight_digits(number: u64) -> u64 {
    let quads = (number / 10_000) | (number % 10_000) << 32;
    let hundreds = (quads * 10_486) >> 20 & 0x7f_0000_007f;
    let pairs = hundreds | (quads - 100 * hundreds) << 16;
    let tens = (pairs * 103) >> 10 & 0x000f_000f_000f_000f;
    tens | (pairs - 10 * tens) << 8
}

/// A number as people write it: with a plus, a true minus sign, an exponent or a decimal comma.
pub(super) fn lenient(text: &str) -> Option<f64> {
    let text = text.trim().trim_end_matches('°');
    text.parse().ok().or_else(|| text.replacen('−', "-", 1).replacen(',', ".", 1).parse().ok())
}

/// A cell as an attribute: empty is none, and what is spelt as a JSON number or boolean is one.
#[inline]
pub(super) fn attribute(cell: &str, has_decimal_commas: bool) -> Option<Value> {
    let number = |text: &str| match Decimal::read(text.as_bytes()).filter(|decimal| decimal.length == text.len()) {
        Some(decimal) => decimal.value(text.as_bytes()),
        None => text.starts_with(|c: char| c == '-' || c.is_ascii_digit()).then(|| serde_json::from_str(text).ok())?,
    };
    let with_comma = || (has_decimal_commas && cell.contains(',')).then(|| number(&cell.replacen(',', ".", 1)))?;
    match cell {
        "" => None,
        "true" | "false" => Some(Value::Bool(cell == "true")),
        _ => Some(number(cell).or_else(with_comma).map_or_else(|| Value::Text(Id::new(cell)), Value::Number)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_what_serde_json_reads() {
        let mut rng = fastrand::Rng::with_seed(8);
        let mut agreed = 0;
        for _ in 0..300_000 {
            let text: String = (0..rng.usize(1..22))
                .map(|_| char::from(b"01234567890123456789012345678.-"[rng.usize(..31)]))
                .collect();
            let padded = format!("{text}{}", &",9.9999999,9999999,99"[..rng.usize(..21)]);
            let kernels = [Kernels::Portable, Kernels::detect()][rng.usize(..2)];
            let ours = Decimal::read_with(kernels, padded.as_bytes()).filter(|decimal| decimal.length == text.len());
            let theirs = serde_json::from_str::<f64>(&text)
                .ok()
                .filter(|_| text.bytes().filter(u8::is_ascii_digit).count() <= 19);
            assert_eq!(ours.and_then(|decimal| decimal.value(padded.as_bytes())), theirs, "{text}");
            assert_eq!(
                ours.and_then(Decimal::whole),
                theirs.and(text.parse().ok().filter(|&n| n != i64::MIN)),
                "{text}"
            );
            if let Some(millionths) = ours.and_then(Decimal::millionths) {
                assert_eq!(Some(millionths), theirs.map(|number| (number * 1e6).round() as i64), "{text}");
            }
            agreed += u32::from(theirs.is_some());
        }
        assert!(agreed > 100_000);
    }

    #[test]
    fn writes_what_serde_json_writes() {
        let mut rng = fastrand::Rng::with_seed(9);
        for _ in 0..300_000 {
            let value = (rng.i64(..) >> rng.u8(..64)) as f64 / POWERS[rng.usize(..10)];
            let mut text = Vec::new();
            push_float(&mut text, value);
            assert_eq!(String::from_utf8(text).unwrap(), serde_json::to_string(&value).unwrap());
        }
    }

    #[test]
    fn a_cell_is_a_number_only_as_json_spells_one() {
        let values = ["7", "1e3", "007", "+1", "true", "True", "", "3,5"].map(|cell| attribute(cell, false));
        let text = |text: &str| Some(Value::from(text));
        assert_eq!(
            values,
            [
                Some(7.0.into()),
                Some(1e3.into()),
                text("007"),
                text("+1"),
                Some(true.into()),
                text("True"),
                None,
                text("3,5")
            ]
        );
        assert_eq!(attribute("3,5", true), Some(3.5.into()));
    }
}
