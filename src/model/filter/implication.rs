//! Which filters match all that others do, so that one index of objects can serve many queries.
//!
//! It goes by the form of the conditions, and may miss an implication. It never claims one that does not hold.

use super::{Condition, Filter, Operators};
use crate::model::{Id, Value};
use std::cmp::Ordering;
use std::hash::{Hash, Hasher};

/// A hull lists at most this many values of an attribute. Beyond that it allows any.
const MOST_LISTED: usize = 8;

/// One end of a range of numbers.
#[derive(Clone, Copy)]
struct Bound<'a> {
    value: &'a Value,
    is_strict: bool,
}

/// The side of a range, as the order in which a tighter bound stands to a looser one.
const UPPER: Ordering = Ordering::Less;
const LOWER: Ordering = Ordering::Greater;

impl Bound<'_> {
    fn implies(self, other: Bound, side: Ordering) -> bool {
        let order = self.value.numeric().zip(other.value.numeric()).and_then(|(own, others)| own.compare(others));
        order == Some(side) || order == Some(Ordering::Equal) && (self.is_strict || !other.is_strict)
    }
}

impl Condition {
    fn bounds(&self, side: Ordering) -> impl Iterator<Item = Bound<'_>> {
        let given = self.operators().map(|all| if side == UPPER { [&all.lt, &all.lte] } else { [&all.gt, &all.gte] });
        let with_strictness = given.into_iter().flatten().zip([true, false]);
        with_strictness.filter_map(|(value, is_strict)| Some(Bound { value: value.as_ref()?, is_strict }))
    }

    fn excluded(&self) -> Option<&Value> {
        self.operators()?.ne.as_ref()
    }

    fn implies(&self, other: &Condition) -> bool {
        let is_listed = |listed: &[Value]| {
            self.among().is_some_and(|own| own == listed || own.iter().all(|value| listed.contains(value)))
        };
        let is_within = |side| other.bounds(side).all(|limit| self.bounds(side).any(|own| own.implies(limit, side)));
        other.among().is_none_or(is_listed)
            && other.excluded().is_none_or(|value| self.excluded() == Some(value))
            && is_within(UPPER)
            && is_within(LOWER)
    }

    fn hull(&self, other: &Condition) -> Condition {
        let mut hull = Operators::default();
        if let Some((own, others)) = self.among().zip(other.among())
            && own.len().max(others.len()) <= MOST_LISTED
        {
            let both: Vec<Value> = own.iter().chain(others.iter().filter(|it| !own.contains(it))).cloned().collect();
            hull.among = (both.len() <= MOST_LISTED).then_some(both);
        }
        hull.ne = self.excluded().filter(|&value| other.excluded() == Some(value)).cloned();
        for (side, [strict, lax]) in [(UPPER, [&mut hull.lt, &mut hull.lte]), (LOWER, [&mut hull.gt, &mut hull.gte])] {
            if let Some((own, others)) = self.bounds(side).next().zip(other.bounds(side).next()) {
                let looser = if own.implies(others, side) { others } else { own };
                *if looser.is_strict { strict } else { lax } = Some(looser.value.clone());
            }
        }
        Condition::Operators(Box::new(hull))
    }
}

impl Filter {
    fn condition_on(&self, name: &Id) -> Option<&Condition> {
        self.conditions.iter().find(|(own, _)| own == name).map(|(_, condition)| condition)
    }

    /// The attributes that it compares. Each has two numbers, maybe infinite, between which all its matches round.
    pub(crate) fn bounds(&self) -> impl Iterator<Item = (&Id, [f64; 2])> {
        self.conditions.iter().filter_map(|(name, condition)| {
            let end = |side| Some(condition.bounds(side).next()?.value.numeric()?.rounded());
            let (low, high) = (end(LOWER), end(UPPER));
            low.or(high).map(|_| (name, [low.unwrap_or(f64::NEG_INFINITY), high.unwrap_or(f64::INFINITY)]))
        })
    }

    /// The attributes that it bounds on both sides.
    pub(crate) fn ranges(&self) -> impl Iterator<Item = (&Id, [f64; 2])> {
        self.bounds().filter(|(_, ends)| ends.iter().all(|end| end.is_finite()))
    }

    /// True only if `other` matches every object that this does.
    pub(crate) fn implies(&self, other: &Filter) -> bool {
        other.conditions.iter().all(|(name, wanted)| self.condition_on(name).is_some_and(|own| own.implies(wanted)))
    }

    /// Widens it as far as needed for `other` to imply it.
    pub(crate) fn widen_to(&mut self, other: &Filter) {
        self.conditions.retain_mut(|(name, own)| {
            let Some(others) = other.condition_on(name) else { return false };
            if !others.implies(own) {
                *own = own.hull(others);
            }
            true
        });
    }

    /// A hash that filters share if they have the same operators on the same names, with bounds of about one size.
    /// The hull of such filters matches not many more objects than each of them.
    pub(crate) fn likeness(&self) -> u64 {
        let mut hasher = std::hash::DefaultHasher::new();
        for (name, condition) in &self.conditions {
            (name, condition.among().is_some(), condition.excluded().map(Value::stable_hash)).hash(&mut hasher);
            for side in [UPPER, LOWER] {
                // These bits are the sign and the power of two.
                let size = |bound: Bound| bound.value.numeric().map(|number| number.rounded().to_bits() >> 52);
                condition.bounds(side).next().and_then(size).hash(&mut hasher);
            }
        }
        hasher.finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Attrs;
    use serde_json::{Value as Json, json};

    fn value(rng: &mut fastrand::Rng) -> Json {
        [json!(rng.u8(..4)), json!(rng.u8(..12)), json!("1"), json!("1.0"), json!("x"), json!(true)][rng.usize(..6)]
            .clone()
    }

    fn filter(rng: &mut fastrand::Rng) -> Filter {
        let mut filter = json!({});
        for _ in 0..rng.u8(1..4) {
            let name = ["a", "a", "a", "b"][rng.usize(..4)];
            match ["in", "ne", "lt", "lte", "gt", "gte"][rng.usize(..6)] {
                "in" => filter[name]["in"] = (0..rng.u8(..7)).map(|_| value(rng)).collect(),
                "ne" => filter[name]["ne"] = value(rng),
                bound => filter[name][bound] = rng.u8(..4).into(),
            }
        }
        if rng.u8(..6) == 0 {
            filter["a"] = value(rng);
        }
        serde_json::from_value(filter).unwrap()
    }

    #[test]
    fn what_is_implied_matches_no_less_and_a_hull_is_implied_by_all_its_filters() {
        let (rng, mut implied) = (&mut fastrand::Rng::with_seed(1), 0);
        for _ in 0..3_000 {
            let filters = [filter(rng), filter(rng), filter(rng)];
            let mut hull = filters[0].clone();
            hull.widen_to(&filters[1]);
            hull.widen_to(&filters[2]);
            assert!(filters.iter().all(|filter| filter.implies(&hull)), "{filters:?}: {hull:?}");
            let is_implied = filters[0].implies(&filters[1]);
            implied += u32::from(is_implied);
            for _ in 0..20 {
                let changes = ["a", "b"].map(|name| (name.into(), serde_json::from_value(value(rng)).ok()));
                let attrs = Attrs::from_changes(&changes[..rng.usize(1..=2)]);
                assert!(hull.matches(&attrs) || !filters.iter().any(|filter| filter.matches(&attrs)));
                assert!(!is_implied || !filters[0].matches(&attrs) || filters[1].matches(&attrs), "{filters:?}");
            }
        }
        assert!(implied > 50, "{implied}");
    }
}
