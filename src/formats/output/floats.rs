//! Writes coordinates fast.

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

/// The eight decimal digits of a number, one in each byte, with the first in the lowest.
#[inline(always)]
fn eight_digits(number: u64) -> u64 {
    let quads = (number / 10_000) | (number % 10_000) << 32;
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
            push_float(&mut text, value);
            assert_eq!(String::from_utf8(text).unwrap(), serde_json::to_string(&value).unwrap());
        }
    }
}
