//! Bands of a numeric attribute, which do for filters with narrow ranges what values do for those that ask for equality.

use crate::model::{Attrs, Filter, Id};
use serde::{Deserialize, Serialize};
use std::ops::RangeInclusive;

/// A range that meets more bands than this is not served by them.
const MOST_MET: u64 = 4;
/// Two to any of these powers is a normal number.
const EXPONENTS: RangeInclusive<i32> = -1000..=1000;

/// The numbers of one attribute, cut at each multiple of a power of two.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Bands {
    name: Id,
    exponent: i32,
}

impl Bands {
    /// Bands that are about as wide as a filter's first range, and of which it therefore meets one or two.
    pub fn suiting(filter: &Filter) -> Option<Bands> {
        let (name, [low, high]) = filter.ranges().find(|(_, [low, high])| low < high)?;
        let exponent = ((high - low).log2().ceil() as i32).clamp(*EXPONENTS.start(), *EXPONENTS.end());
        Some(Bands { name: name.clone(), exponent }).filter(|bands| bands.met_by(filter).is_some())
    }

    /// It never falls as the number grows, and is the same in every process.
    #[inline]
    fn band(&self, number: f64) -> i64 {
        let per_band = f64::from_bits(((1023 - self.exponent) as u64) << 52);
        (number * per_band).floor() as i64
    }

    #[inline]
    pub fn band_of(&self, attrs: &Attrs) -> Option<i64> {
        Some(self.band(attrs.get(&self.name)?.numeric()?.rounded()))
    }

    /// The bands in which all matches of a filter lie, if those are few.
    pub fn met_by(&self, filter: &Filter) -> Option<RangeInclusive<i64>> {
        let (_, ends) = filter.ranges().find(|(name, _)| **name == self.name)?;
        let [first, last] = ends.map(|end| self.band(end));
        (first.abs_diff(last) < MOST_MET).then_some(first..=last)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::{Value as Json, json};

    /// The numbers lie on the sides of bands, at every size, and some are text that a double would round.
    #[test]
    fn every_match_of_a_filter_lies_in_a_band_that_it_meets() {
        let (rng, mut matches) = (&mut fastrand::Rng::with_seed(1), 0);
        for _ in 0..20_000 {
            let (scale, offset) = ([1.0, 0.1, 1e-310, 1e307][rng.usize(..4)], [0.0, 0.0, -3e15][rng.usize(..3)]);
            let is_long = rng.u8(..5) == 0;
            let number = |rng: &mut fastrand::Rng| -> Json {
                if is_long {
                    return ((1i128 << 63) + rng.i128(-3000..3000)).to_string().into();
                }
                let number = offset + scale * f64::from(rng.i32(-9..9));
                if rng.bool() { number.into() } else { json!(number).to_string().into() }
            };
            let filter = |rng: &mut fastrand::Rng| -> Filter {
                let (lower, upper) = (["gt", "gte"][rng.usize(..2)], ["lt", "lte"][rng.usize(..2)]);
                serde_json::from_value(json!({"a": {lower: number(rng), upper: number(rng)}})).unwrap()
            };
            let (own, other) = (filter(rng), filter(rng));
            let Some(bands) = Bands::suiting(&own) else { continue };
            for _ in 0..10 {
                let attrs = Attrs::from_changes(&[("a".into(), serde_json::from_value(number(rng)).ok())]);
                for filter in [&own, &other].into_iter().filter(|filter| filter.matches(&attrs)) {
                    let Some(met) = bands.met_by(filter) else { continue };
                    assert!(met.contains(&bands.band_of(&attrs).unwrap()), "{filter:?} {attrs:?}");
                    matches += 1;
                }
            }
        }
        assert!(matches > 10_000, "{matches}");
    }
}
