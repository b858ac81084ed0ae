//! Writes coordinates fast.

use super::staging::Staging;

/// Puts the shortest text that reads back as a finite number. A coordinate mostly came with few decimals, and those
/// take half the time of the general method.
#[inline(always)]
pub(super) fn put_float(staging: &mut Staging, value: f64) {
    const ZEROS: u64 = 0x3030_3030_3030_3030;
    // Adding this leaves the nearest whole number in the low bits.
    const ROUNDER: f64 = (1u64 << 52) as f64;
    let (magnitude, rounded) = (value.abs(), value.abs() * 1e7 + ROUNDER);
    if !(1e-3..1e8).contains(&magnitude) || (rounded - ROUNDER) / 1e7 != magnitude {
        return staging.flushed().extend_from_slice(zmij::Buffer::new().format_finite(value).as_bytes());
    }
    let scaled = rounded.to_bits() - ROUNDER.to_bits();
    let (whole, decimals) = (eight_digits((scaled / 10_000_000) as u32), eight_digits((scaled % 10_000_000) as u32));
    let (leading, trailing) = ((whole | 1 << 56).trailing_zeros() / 8, (decimals | 1 << 8).leading_zeros() / 8);
    staging.put_start(b"-", usize::from(value < 0.0));
    staging.put_start(&((whole | ZEROS) >> (8 * leading)).to_le_bytes(), 8 - leading as usize);
    staging.put_start(&(decimals | ZEROS & !0xff | u64::from(b'.')).to_le_bytes(), 8 - trailing as usize);
}

/// The eight decimal digits of a number, one in each byte, with the first in the lowest.
#[inline(always)]
fn eight_digits(number: u32) -> u64 {
    let quads = u64::from(number / 10_000) | u64::from(number % 10_000) << 32;
    let hundreds = (quads * 10_486) >> 20 & 0x7f_0000_007f;
    let pairs = hundreds | (quads - 100 * hundreds) << 16;
    let tens = (pairs * 103) >> 10 & 0x000f_000f_000f_000f;
    tens | (pairs - 10 * tens) << 8
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn writes_what_serde_json_writes() {
        let mut rng = fastrand::Rng::with_seed(9);
        for _ in 0..300_000 {
            let value = (rng.i64(..) >> rng.u8(..64)) as f64 / 10u64.pow(rng.u32(..10)) as f64;
            let mut text = Vec::new();
            Staging::append_to(&mut text, |staging| put_float(staging, value));
            assert_eq!(String::from_utf8(text).unwrap(), serde_json::to_string(&value).unwrap());
        }
    }
}
