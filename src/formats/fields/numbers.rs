//! Numbers, straight from bytes.

use crate::geometry::Kernels;
use crate::model::{Id, Value};

/// A number as JSON spells it, without an exponent.
#[derive(Clone, Copy)]
pub(crate) struct Decimal {
    /// All its digits as one integer, without the point.
    digits: u64,
    /// How many of them follow the point.
    decimals: u32,
    is_negative: bool,
    /// How many bytes its text takes.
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

impl Decimal {
    /// The number that the bytes begin with, if it has at most 19 digits. An exponent is left as the next byte.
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

    /// As [`read`](Self::read), but with a quarter of the instructions for a number of at most 15 bytes.
    #[inline(always)]
    pub fn read_with(kernels: Kernels, bytes: &[u8]) -> Option<Decimal> {
        #[cfg(target_arch = "x86_64")]
        if let Kernels::Avx2(simd) = kernels {
            #[cold]
            #[inline(never)]
            fn read_long(bytes: &[u8]) -> Option<Decimal> {
                Decimal::read(bytes)
            }
            if let Some(decimal) = bytes.first_chunk().and_then(|window| vectorized::read(simd, window)) {
                return Some(decimal);
            }
            // Passed on whole, this result would make the one above go through memory too, which doubles its time.
            let Decimal { digits, decimals, is_negative, length } = read_long(bytes)?;
            return Some(Decimal { digits, decimals, is_negative, length });
        }
        let _ = kernels;
        Decimal::read(bytes)
    }

    /// The number in millionths, if it has no more decimals and is small enough for a float to hold it as well.
    #[inline(always)]
    pub fn millionths(self) -> Option<i64> {
        const SCALES: [u64; 7] = [1_000_000, 100_000, 10_000, 1_000, 100, 10, 1];
        let scaled = self.digits.checked_mul(*SCALES.get(self.decimals as usize)?)?;
        (scaled < 4_000_000_000_000_000 && !self.is_negative).then_some(scaled as i64)
    }

    /// The nearest float. `bytes` are those that it was read from.
    #[inline(always)]
    pub fn value(self, bytes: &[u8]) -> Option<f64> {
        if self.digits > 1 << 53 {
            return parse_long(&bytes[..self.length]);
        }
        // Both numbers are exact, so the one division rounds correctly.
        let magnitude = self.digits as i64 as f64 / POWERS[self.decimals as usize];
        Some(if self.is_negative { -magnitude } else { magnitude })
    }

    /// The number as an integer, if it has no decimals.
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

/// Reads all digits of a short number at once, in one vector.
#[cfg(target_arch = "x86_64")]
mod vectorized {
    use super::Decimal;
    use pulp::{cast, x86::V3};

    /// The shuffle that drops a number's point and aligns its digits to the right, indexed by the place of the
    /// point and then by the number's length.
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

    /// `None` if the number has more than 15 bytes after its sign, or if there is no number.
    #[inline(always)]
    pub fn read(simd: V3, window: &[u8; 17]) -> Option<Decimal> {
        let start = usize::from(window[0] == b'-');
        let bytes: &[u8; 16] = window[start..].first_chunk()?;
        // Single bytes are tested by masks too. If one were read alone, the compiler would load all of them so.
        let text = cast(*bytes);
        let places_of = |byte: u8| simd.sse2._mm_movemask_epi8(simd.sse2._mm_cmpeq_epi8(text, cast([byte; 16]))) as u32;
        let values = simd.sse2._mm_sub_epi8(text, cast([b'0'; 16]));
        let others = simd.sse2._mm_movemask_epi8(simd.sse2._mm_adds_epu8(values, cast([118u8; 16]))) as u32 | 1 << 16;
        let point = others.trailing_zeros() as usize;
        let point_bit = places_of(b'.') & others & others.wrapping_neg();
        let (has_point, end) = (point_bit != 0, (others ^ point_bit).trailing_zeros() as usize);
        if (end > 15) | (point == 0) | (end == point + 1) | (places_of(b'0') & !(others >> 1) & 1 == 1) {
            return None;
        }
        let digits = simd.ssse3._mm_shuffle_epi8(values, cast(ALIGNMENTS[point % 16][end]));
        let pairs = simd.ssse3._mm_maddubs_epi16(digits, cast([[10u8, 1]; 8]));
        let quads = simd.sse2._mm_madd_epi16(pairs, cast([[100u16, 1]; 4]));
        let eights = simd.sse2._mm_madd_epi16(simd.sse4_1._mm_packus_epi32(quads, quads), cast([[10_000u16, 1]; 4]));
        let [both, _]: [u64; 2] = cast(eights);
        let (digits, decimals) =
            ((both & 0xffff_ffff) * 100_000_000 + (both >> 32), end - point - usize::from(has_point));
        Some(Decimal { digits, decimals: decimals as u32, is_negative: start == 1, length: start + end })
    }
}

/// A number as people write it: with a plus, a true minus sign, an exponent, a decimal comma or wide digits.
pub(crate) fn parse_lenient(text: &str) -> Option<f64> {
    let text = text.trim().trim_end_matches('°');
    text.parse().ok().or_else(|| text.chars().map(narrow).collect::<String>().replacen(',', ".", 1).parse().ok())
}

/// The ASCII that a true minus sign or an East Asian keyboard's full-width form stands for.
pub(crate) fn narrow(letter: char) -> char {
    match letter {
        '−' => '-',
        '！'..='～' => char::from((letter as u32 - 0xfee0) as u8),
        _ => letter,
    }
}

/// A table's cell as an attribute. An empty one has no value, and one spelt as a JSON number or boolean is that.
#[inline]
pub(crate) fn parse_attribute(cell: &str, has_decimal_commas: bool) -> Option<Value> {
    let number = |text: &str| match Decimal::read(text.as_bytes()).filter(|decimal| decimal.length == text.len()) {
        Some(decimal) => decimal.value(text.as_bytes()),
        None if text.starts_with(|c: char| c == '-' || c.is_ascii_digit()) => serde_json::from_str(text).ok(),
        None => None,
    };
    let with_comma =
        || if has_decimal_commas && cell.contains(',') { number(&cell.replacen(',', ".", 1)) } else { None };
    match cell {
        "" => None,
        "true" | "false" => Some(Value::Bool(cell == "true")),
        _ if crate::model::is_inexact_whole(cell) => Some(Value::Text(Id::new(cell))),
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
    fn a_cell_is_a_number_only_as_json_spells_one() {
        let values = ["7", "1e3", "007", "+1", "true", "True", "", "3,5"].map(|cell| parse_attribute(cell, false));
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
        assert_eq!(parse_attribute("3,5", true), Some(3.5.into()));
    }
}
