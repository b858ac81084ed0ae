//! Fast paths for the parts of JSON records that come in millions: attributes, and queries for fences.
//!
//! Each gives up at anything unusual, and the general path then decides what the record means.

use super::schema::QueryRecord;
use crate::formats::fields::Decimal;
use crate::geometry::Kernels;
use crate::model::{Id, Query, Value};
use crate::text::find_special;

/// A longer whole number may have to be kept as text.
const EXACT_LENGTH: usize = 15;
/// More attributes are left to the general path, which knows the limits.
const MOST_ATTRS: usize = 64;
const LONGEST_TEXT: usize = 1024;

/// What is left of a record.
struct Scanner<'a> {
    kernels: Kernels,
    rest: &'a [u8],
}

impl<'a> Scanner<'a> {
    /// Takes a punctuation mark, and one space after it if there is one.
    #[inline(always)]
    fn mark(&mut self, mark: u8) -> Option<()> {
        let rest = self.rest.strip_prefix(&[mark])?;
        self.rest = rest.strip_prefix(b" ").unwrap_or(rest);
        Some(())
    }

    /// A string that has no escapes.
    #[inline(always)]
    fn text(&mut self) -> Option<Id> {
        let inner = self.rest.strip_prefix(b"\"")?;
        let length = find_special(inner, b'\\').filter(|&length| length <= LONGEST_TEXT)?;
        self.rest = inner[length..].strip_prefix(b"\"")?;
        Id::from_start(inner, length)
    }

    #[inline(always)]
    fn key(&mut self) -> Option<Id> {
        let key = self.text()?;
        self.mark(b':').map(|()| key)
    }

    /// A string that has no escapes, and is only to be compared.
    #[inline(always)]
    fn word(&mut self) -> Option<&'a [u8]> {
        let inner = self.rest.strip_prefix(b"\"")?;
        let (word, rest) = inner.split_at(find_special(inner, b'\\')?);
        self.rest = rest.strip_prefix(b"\"")?;
        Some(word)
    }

    #[inline(always)]
    fn number(&mut self) -> Option<f64> {
        let decimal = Decimal::read_with(self.kernels, self.rest)?;
        let value = decimal.value(self.rest).filter(|value| decimal.length <= EXACT_LENGTH || value.fract() != 0.0)?;
        self.rest = &self.rest[decimal.length..];
        Some(value)
    }

    #[inline(always)]
    fn numbers<const N: usize>(&mut self) -> Option<[f64; N]> {
        let mut numbers = [0.0; N];
        for (index, number) in numbers.iter_mut().enumerate() {
            self.mark(if index == 0 { b'[' } else { b',' })?;
            *number = self.number()?;
        }
        self.mark(b']').map(|()| numbers)
    }

    /// An array that is not empty.
    fn list<T>(&mut self, item: impl Fn(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        let mut items = Vec::new();
        while self.mark(if items.is_empty() { b'[' } else { b',' }).is_some() {
            items.push(item(self)?);
        }
        self.mark(b']').filter(|()| !items.is_empty())?;
        items.shrink_to_fit();
        Some(items)
    }

    /// The rings of a GeoJSON polygon that has its `type` first.
    fn polygon(&mut self) -> Option<Vec<Vec<[f64; 2]>>> {
        self.mark(b'{')?;
        let is_polygon = self.key()? == "type" && self.text()? == "Polygon";
        self.mark(b',').filter(|()| is_polygon)?;
        self.key().filter(|key| *key == "coordinates")?;
        // These loops are not compiled into the caller's vector code, and would call each instruction of it.
        let mut inner = Scanner { kernels: Kernels::Portable, rest: self.rest };
        let rings = inner.list(|scanner| scanner.list(Scanner::numbers))?;
        self.rest = inner.rest;
        self.mark(b'}').map(|()| rings)
    }

    /// The value of an attribute, which may be `null`.
    #[inline(always)]
    fn value(&mut self) -> Option<Option<Value>> {
        let (value, rest) = match self.rest {
            [b'"', ..] => return self.text().map(|text| Some(Value::Text(text))),
            [b't', b'r', b'u', b'e', rest @ ..] => (Some(Value::Bool(true)), rest),
            [b'f', b'a', b'l', b's', b'e', rest @ ..] => (Some(Value::Bool(false)), rest),
            [b'n', b'u', b'l', b'l', rest @ ..] => (None, rest),
            _ => return self.number().map(|number| Some(Value::Number(number))),
        };
        self.rest = rest;
        Some(value)
    }
}

/// Appends the attributes of the map that the bytes begin with, and gives its length.
#[inline(always)]
pub(crate) fn clean_attrs(kernels: Kernels, bytes: &[u8], attrs: &mut Vec<(Id, Option<Value>)>) -> Option<usize> {
    let mut scanner = Scanner { kernels, rest: bytes };
    scanner.mark(b'{')?;
    while attrs.len() < MOST_ATTRS {
        attrs.push((scanner.key()?, scanner.value()?));
        if scanner.mark(b',').is_none() {
            return scanner.rest.strip_prefix(b"}").map(|rest| bytes.len() - rest.len());
        }
    }
    None
}

/// A query record that has only numbers and a polygon besides its id.
pub(super) fn clean_query(text: &str) -> Option<QueryRecord> {
    Kernels::detect().within(
        #[inline(always)]
        |kernels| scan_query(Scanner { kernels, rest: text.as_bytes() }),
    )
}

#[inline(always)]
fn scan_query(mut scanner: Scanner) -> Option<QueryRecord> {
    let mut record = QueryRecord { is_query: false, id: None, t: None, query: Query::BLANK };
    scanner.mark(b'{')?;
    loop {
        let key = scanner.word()?;
        scanner.mark(b':')?;
        match key {
            b"op" => record.is_query = scanner.word()? == b"query",
            b"id" => record.id = Some(scanner.text()?),
            b"t" => {
                let t = scanner.number()?;
                record.t = Some(if t.fract() == 0.0 { (t as i64).into() } else { t.into() });
            }
            b"center" => record.query.center = Some(scanner.numbers()?),
            b"rect" => record.query.rect = Some(scanner.numbers()?),
            b"geometry" => record.query.geometry = Some(vec![scanner.polygon()?]),
            b"radius" => record.query.radius = Some(scanner.number()?),
            b"margin" => record.query.margin = Some(scanner.number()?),
            b"dwell" => record.query.dwell = Some(scanner.number()?),
            _ => return None,
        }
        if scanner.mark(b',').is_none() {
            return (scanner.rest == b"}" && record.is_query).then_some(record);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::formats::record::schema::AttrUpdates;
    use crate::model::from_json;

    const SCALARS: [&str; 20] = [
        "0",
        "-0",
        "7",
        "-12.5",
        "0.1",
        "13.404954000000002",
        "1700000000.25",
        "1700000000250",
        "1e3",
        "01",
        "1.",
        "9007199254740993",
        "123456789012345678901",
        "true",
        "null",
        "nul",
        "\"é\"",
        "\"a\\\"b\"",
        "\"7\"",
        "[1]",
    ];

    #[test]
    fn whatever_a_fast_path_takes_it_reads_as_serde_does() {
        let (mut rng, mut taken) = (fastrand::Rng::with_seed(1), [0, 0]);
        for _ in 0..20_000 {
            let (space, mut fields) = (["", " ", "  "][rng.usize(..3)], Vec::new());
            for _ in 0..rng.u8(1..4) {
                let key = ["id", "t", "center", "radius", "margin", "dwell", "k", "geometry"][rng.usize(..8)];
                let [one, other] = [(); 2].map(|()| SCALARS[rng.usize(..SCALARS.len())]);
                let pair = format!("[{one},{space}{other}]");
                let value = match key {
                    "center" => pair,
                    "geometry" => format!(r#"{{"type":{space}"Polygon","coordinates":[[{pair},{pair}],[{pair}]]}}"#),
                    _ => one.into(),
                };
                fields.push(format!("\"{key}\":{space}{value}"));
            }
            let text = format!("{{\"op\":\"query\",{}{}", fields.join(","), ["}", "}", ",}", "}x"][rng.usize(..4)]);

            let mut attrs = Vec::new();
            if let Some(length) = clean_attrs(Kernels::detect(), text.as_bytes(), &mut attrs) {
                let wanted: AttrUpdates = from_json(&text[..length]).unwrap();
                assert_eq!(format!("{attrs:?}"), format!("{:?}", wanted.0), "{text}");
                taken[0] += 1;
            }
            if let Some(found) = clean_query(&text) {
                let parts = |record: QueryRecord| (record.id, record.t.and_then(|t| t.as_f64()), record.query);
                assert_eq!(parts(found), parts(from_json(&text).unwrap()), "{text}");
                taken[1] += 1;
            }
        }
        assert!(taken.iter().all(|&count| count > 300), "{taken:?}");
    }
}
