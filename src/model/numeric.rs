//! Numbers that are spelt as text, and whole numbers that are too long for a double, such as 19-digit ids.

use serde::de::DeserializeOwned;
use std::cmp::Ordering;

/// A whole number with at most this many digits is exact as a double.
const EXACT_DIGITS: usize = 15;
/// A JSON parser may round a whole number of this many digits before anyone sees it, since 64 bits may not hold it.
const ROUNDED_DIGITS: usize = 19;

/// A number as filters compare it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Numeric<'a> {
    rounded: f64,
    /// Its text, if it is a whole number that differs from `rounded`.
    digits: Option<&'a str>,
}

impl<'a> Numeric<'a> {
    #[inline]
    pub fn of(number: f64) -> Numeric<'a> {
        Numeric { rounded: number, digits: None }
    }

    /// `None` unless the text is spelt as a JSON number, so `007`, `+7` and `7.` are none.
    #[inline]
    pub fn parse(text: &'a str) -> Option<Numeric<'a>> {
        let bytes = text.as_bytes();
        if !matches!(bytes.first()?, b'-' | b'0'..=b'9') || !bytes.last()?.is_ascii_digit() {
            return None;
        }
        let rounded = serde_json::from_str(text).ok()?;
        Some(Numeric { rounded, digits: is_inexact_whole(text).then_some(text) })
    }

    /// The double that is nearest to it.
    pub fn rounded(self) -> f64 {
        self.rounded
    }

    /// The double that equals it, if there is one.
    pub fn exact(self) -> Option<f64> {
        self.digits.is_none().then_some(self.rounded)
    }

    #[inline]
    pub fn compare(self, other: Numeric) -> Option<Ordering> {
        let order = self.rounded.partial_cmp(&other.rounded)?;
        if order.is_ne() || self.digits.is_none() && other.digits.is_none() {
            return Some(order);
        }
        // Both are whole numbers of one sign that round alike, so their digits decide.
        let spell = |number: Numeric| number.digits.map_or_else(|| format!("{:.0}", number.rounded), String::from);
        let (own, others) = (spell(self), spell(other));
        let by_size = own.len().cmp(&others.len()).then_with(|| own.cmp(&others));
        Some(if self.rounded < 0.0 { by_size.reverse() } else { by_size })
    }
}

/// Whether text is the digits of a whole number that a double cannot hold exactly.
#[inline]
pub(crate) fn is_inexact_whole(text: &str) -> bool {
    let digits = text.strip_prefix('-').unwrap_or(text);
    if digits.len() <= EXACT_DIGITS || digits.starts_with('0') || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return false;
    }
    match digits.parse::<u64>() {
        Ok(number) => number as f64 as u128 != u128::from(number),
        Err(_) => digits.parse::<f64>().is_ok_and(|rounded| format!("{rounded:.0}") != digits),
    }
}

/// Parses JSON, and takes each whole number that the parser would round as text.
///
/// Where that is refused, as for a coordinate, the numbers are read as they stand.
pub(crate) fn from_json<T: DeserializeOwned>(text: &str) -> serde_json::Result<T> {
    if let Some(quoted) = quote_rounded_wholes(text)
        && let Ok(value) = serde_json::from_str(&quoted)
    {
        return Ok(value);
    }
    serde_json::from_str(text)
}

/// A quick test that most JSON fails. Any long run of digits covers one of the bytes that it looks at first.
fn has_long_digit_run(bytes: &[u8]) -> bool {
    (ROUNDED_DIGITS - 1..bytes.len()).step_by(ROUNDED_DIGITS).any(|at| {
        let after = bytes[at..].iter().take(ROUNDED_DIGITS).take_while(|byte| byte.is_ascii_digit()).count();
        after > 0 && bytes[at + after - ROUNDED_DIGITS..at].iter().all(u8::is_ascii_digit)
    })
}

/// `None` if there is no such number.
fn quote_rounded_wholes(json: &str) -> Option<String> {
    let bytes = json.as_bytes();
    if !has_long_digit_run(bytes) {
        return None;
    }
    let mut quoted = String::new();
    let mut copied = 0;
    let mut at = 0;
    let mut is_in_string = false;
    while let Some(&byte) = bytes.get(at) {
        let start = at;
        at += 1;
        match byte {
            b'"' => is_in_string = !is_in_string,
            b'\\' => at += 1,
            b'-' | b'0'..=b'9' if !is_in_string => {
                at += bytes[at..].iter().take_while(|byte| b"0123456789.eE+-".contains(byte)).count();
                let number = &json[start..at];
                if number.parse::<u64>().is_err() && number.parse::<i64>().is_err() && is_inexact_whole(number) {
                    quoted.extend([&json[copied..start], "\"", number, "\""]);
                    copied = at;
                }
            }
            _ => {}
        }
    }
    (copied > 0).then(|| quoted + &json[copied..])
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::{Value as Json, json};

    #[test]
    fn whole_numbers_compare_as_integers_do() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let near = (1i128 << rng.u32(50..100)) * [1, -1][rng.usize(..2)];
            let [a, b] = [(); 2].map(|()| near + rng.i128(-3..=3) * (1 << rng.u32(..14)));
            let (a_text, b_text) = (a.to_string(), b.to_string());
            let (one, other) = (Numeric::parse(&a_text).unwrap(), Numeric::parse(&b_text).unwrap());
            assert_eq!(one.compare(other), Some(a.cmp(&b)), "{a} and {b}");
            assert_eq!(one.compare(Numeric::of(b as f64)), Some(a.cmp(&(b as f64 as i128))), "{a} and {b}");
            assert_eq!(is_inexact_whole(&a_text), a as f64 as i128 != a, "{a}");
        }
    }

    #[test]
    fn only_the_spelling_of_json_is_a_number() {
        for (text, number) in [("1", 1.0), ("-0.5", -0.5), ("1.50", 1.5), ("1e3", 1000.0), ("-2E-1", -0.2)] {
            assert_eq!(Numeric::parse(text).and_then(Numeric::exact), Some(number), "{text}");
        }
        for text in ["", "007", "+7", "7.", ".7", " 7", "7 ", "1,5", "0x10", "NaN", "-", "1e999", "1-2"] {
            assert!(Numeric::parse(text).is_none(), "{text}");
        }
    }

    #[test]
    fn long_numbers_keep_their_digits_wherever_they_stand() {
        for number in ["89012345678901234567", "-9223372036854775809", "123456789012345678901234567890"] {
            for padding in 0..45 {
                let key = format!("{}\\\" {number}", "k".repeat(padding));
                let read: Json = from_json(&format!("{{\"{key}\":[{number},1.{0}]}}", "5".repeat(22))).unwrap();
                assert_eq!(read, json!({key.replace('\\', ""): [number, 1.5555555555555556]}));
                assert_eq!(from_json::<Json>(&format!("{}{number}", " ".repeat(padding))).unwrap(), json!(number));
            }
        }
        assert_eq!(from_json::<[f64; 1]>("[89012345678901234567]").unwrap(), [8.901234567890123e19]);
    }
}
