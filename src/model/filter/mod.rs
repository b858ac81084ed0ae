//! Conditions on attributes, for `where` and `each`.

mod implication;

use super::{Attrs, Id, Span, Value, from_json, parse_duration, suggestion};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use serde_json::Value as Json;
use std::{cmp::Ordering, collections::BTreeMap, slice, str::FromStr};

/// The seconds since an object's last report.
pub(crate) const AGE: &Id = &Id::of_word("@age");
/// The distance between an object's last two positions, over the seconds between them.
pub(crate) const SPEED: &Id = &Id::of_word("@speed");

/// Whether the engine works out the value of a name, whatever the reports say.
#[inline]
pub(crate) fn is_derived(name: &Id) -> bool {
    name == AGE || name == SPEED
}

/// Conditions on an object's attributes, all of which must hold. The default matches every object.
///
/// The engine works out two of them: `@age`, the seconds since the last report, and `@speed`, in units of distance a
/// second between the last two.
///
/// ```
/// let filter: rangewatch::Filter = r#"{"kind": "taxi", "speed": {"lt": 30}}"#.parse()?;
/// # Ok::<(), serde_json::Error>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Filter {
    /// Sorted by name.
    conditions: Vec<(Id, Condition)>,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(untagged)]
enum Condition {
    Equal(Value),
    Operators(Box<Operators>),
}

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
struct Operators {
    #[serde(rename = "in", skip_serializing_if = "Option::is_none")]
    among: Option<Vec<Value>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    ne: Option<Value>,
    #[serde(skip_serializing_if = "Option::is_none")]
    lt: Option<Value>,
    #[serde(skip_serializing_if = "Option::is_none")]
    lte: Option<Value>,
    #[serde(skip_serializing_if = "Option::is_none")]
    gt: Option<Value>,
    #[serde(skip_serializing_if = "Option::is_none")]
    gte: Option<Value>,
}

impl Filter {
    /// The default, as a constant.
    pub(crate) const ANY: Filter = Filter { conditions: Vec::new() };

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.conditions.is_empty()
    }

    #[inline(always)]
    pub(crate) fn matches(&self, attrs: &Attrs) -> bool {
        self.is_empty() || self.all_hold(attrs)
    }

    fn all_hold(&self, attrs: &Attrs) -> bool {
        self.conditions.iter().all(|(name, condition)| attrs.get(name).is_some_and(|value| condition.holds(value)))
    }

    /// As [`matches`](Self::matches), for values that are read only when they are needed.
    pub(crate) fn matches_fields(&self, field: impl Fn(&Id) -> Option<Value>) -> bool {
        self.conditions.iter().all(|(name, condition)| field(name).is_some_and(|value| condition.holds(&value)))
    }

    /// As [`matches`](Self::matches), for an object whose age and speed are worked out only if they are needed.
    #[inline]
    pub(crate) fn matches_object(
        &self,
        attrs: &Attrs,
        age: impl Fn() -> Span,
        speed: impl Fn() -> Option<f64>,
    ) -> bool {
        self.conditions.iter().all(|(name, condition)| {
            let holds = |number| condition.holds(&Value::Number(number));
            if name == AGE {
                holds(age().seconds())
            } else if name == SPEED {
                speed().is_some_and(holds)
            } else {
                attrs.get(name).is_some_and(|value| condition.holds(value))
            }
        })
    }

    /// The attributes that it looks at.
    pub(crate) fn names(&self) -> impl Iterator<Item = &Id> {
        self.conditions.iter().map(|(name, _)| name)
    }

    /// The numbers at which its verdict on an attribute may change, each with that attribute's name. All numbers
    /// that lie strictly between two neighbouring ones get the same verdict.
    pub(crate) fn thresholds(&self) -> impl Iterator<Item = (&Id, f64)> {
        self.conditions.iter().flat_map(|(name, condition)| {
            let singles = condition.operators().map(|all| [&all.ne, &all.lt, &all.lte, &all.gt, &all.gte]);
            let operands = condition.among().into_iter().flatten().chain(singles.into_iter().flatten().flatten());
            operands.filter_map(move |operand| Some((name, operand.numeric()?.rounded())))
        })
    }

    /// The attributes that it pins to one of a list of values, in order of name.
    pub(crate) fn pinned(&self) -> impl Iterator<Item = (&Id, &[Value])> {
        self.conditions.iter().filter_map(|(name, condition)| Some((name, condition.among()?)))
    }
}

impl Condition {
    /// The values of which the attribute must have one, if it names any.
    fn among(&self) -> Option<&[Value]> {
        match self {
            Condition::Equal(value) => Some(slice::from_ref(value)),
            Condition::Operators(operators) => operators.among.as_deref(),
        }
    }

    fn operators(&self) -> Option<&Operators> {
        if let Condition::Operators(operators) = self { Some(operators) } else { None }
    }

    fn holds(&self, value: &Value) -> bool {
        let operators = match self {
            Condition::Equal(wanted) => return wanted.is_equivalent(value),
            Condition::Operators(operators) => operators,
        };
        let is_within = |bound: &Option<Value>, allows: fn(Ordering) -> bool| {
            let Some(bound) = bound else { return true };
            value.numeric().zip(bound.numeric()).and_then(|(number, bound)| number.compare(bound)).is_some_and(allows)
        };
        operators.among.as_ref().is_none_or(|values| values.iter().any(|one| one.is_equivalent(value)))
            && operators.ne.as_ref().is_none_or(|other| !other.is_equivalent(value))
            && is_within(&operators.lt, Ordering::is_lt)
            && is_within(&operators.lte, Ordering::is_le)
            && is_within(&operators.gt, Ordering::is_gt)
            && is_within(&operators.gte, Ordering::is_ge)
    }

    /// An age runs on, so it passes a bound at one moment, and is never equal to one for any length of time.
    fn on_age(json: &Json) -> Result<Condition, String> {
        let is_allowed = |key: &String| key == "lt" || key == "gte";
        let Some(mut bounds) = json.as_object().filter(|bounds| bounds.keys().all(is_allowed)).cloned() else {
            return Err("it takes only \"lt\" and \"gte\", as in {\"gte\": 600}".into());
        };
        for bound in bounds.values_mut() {
            if let Some(text) = bound.as_str() {
                *bound = parse_duration(text)?.as_secs_f64().into();
            }
        }
        Condition::from_json(&Json::Object(bounds))
    }

    fn from_json(json: &Json) -> Result<Condition, String> {
        let map = match json {
            Json::Object(map) => map,
            Json::Array(_) => return Err("to match any of several values, write {\"in\": [...]}".into()),
            value => return Value::deserialize(value).map(Condition::Equal).map_err(|error| error.to_string()),
        };
        let mut operators = Operators::default();
        for (operator, operand) in map {
            let read = match operator.as_str() {
                "in" => Vec::deserialize(operand).map(|values| operators.among = Some(values)),
                "ne" => Value::deserialize(operand).map(|value| operators.ne = Some(value)),
                "lt" => read_bound(operand).map(|bound| operators.lt = Some(bound)),
                "lte" => read_bound(operand).map(|bound| operators.lte = Some(bound)),
                "gt" => read_bound(operand).map(|bound| operators.gt = Some(bound)),
                "gte" => read_bound(operand).map(|bound| operators.gte = Some(bound)),
                "eq" => return Err("unknown operator \"eq\"; for equality, give the value itself".into()),
                _ => {
                    let hint = suggestion(operator, ["in", "ne", "lt", "lte", "gt", "gte"]);
                    return Err(format!("unknown operator {operator:?}{hint}"));
                }
            };
            read.map_err(|error| format!("{operator:?}: {error}"))?;
        }
        Ok(Condition::Operators(Box::new(operators)))
    }
}

/// A number, or text that spells one, as a whole number too long for a double does.
fn read_bound(json: &Json) -> serde_json::Result<Value> {
    match Value::deserialize(json) {
        Ok(bound) if bound.numeric().is_some() => Ok(bound),
        _ => Err(de::Error::custom("expected a number")),
    }
}

impl Serialize for Filter {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.conditions.iter().map(|(name, condition)| (name, condition)))
    }
}

impl<'de> Deserialize<'de> for Filter {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Filter, D::Error> {
        let condition = |(name, json): (Id, Json)| match if name == *AGE {
            Condition::on_age(&json)
        } else {
            Condition::from_json(&json)
        } {
            Ok(condition) => Ok((name, condition)),
            Err(cause) => Err(de::Error::custom(format!("attribute {name:?}: {cause}"))),
        };
        let conditions = BTreeMap::deserialize(deserializer)?.into_iter().map(condition).collect::<Result<_, _>>()?;
        Ok(Filter { conditions })
    }
}

/// From JSON.
impl FromStr for Filter {
    type Err = serde_json::Error;

    fn from_str(json: &str) -> Result<Filter, serde_json::Error> {
        from_json(json)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn passes(condition: &str, value: &str) -> bool {
        let filter: Filter = format!(r#"{{"a":{condition}}}"#).parse().unwrap();
        // A filter is stored and read again at every restart.
        assert_eq!(rmp_serde::from_slice::<Filter>(&rmp_serde::to_vec_named(&filter).unwrap()).unwrap(), filter);
        let value: Value = from_json(value).unwrap();
        let matches = filter.matches(&Attrs::from_changes(&[("a".into(), Some(value.clone()))]));
        for (_, values) in filter.pinned().filter(|_| matches) {
            assert!(values.iter().any(|pinned| pinned.stable_hash() == value.stable_hash()), "it would miss its layer");
        }
        matches
    }

    #[test]
    fn text_that_spells_a_number_is_that_number_against_a_number() {
        let passing = [
            (r#""1""#, "1"),
            ("1", r#""1.0""#),
            ("0", r#""-0""#),
            (r#"{"in":["x",1500]}"#, r#""1.5e3""#),
            (r#"{"gte":1000}"#, r#""1200.5""#),
            (r#"{"lt":"10"}"#, "9"),
            (r#"{"ne":"1.0"}"#, r#""1""#),
        ];
        for (condition, value) in passing {
            assert!(passes(condition, value), "{value} must pass {condition}");
        }
        let failing = [
            (r#""01""#, "1"),
            (r#""1""#, r#""1.0""#),
            ("1", "true"),
            ("true", r#""true""#),
            (r#"{"ne":7}"#, r#""7""#),
            (r#"{"gte":0}"#, r#""1,5""#),
            (r#"{"gte":0}"#, "true"),
        ];
        for (condition, value) in failing {
            assert!(!passes(condition, value), "{value} must fail {condition}");
        }
    }

    #[test]
    fn long_whole_numbers_differ_in_their_last_digit() {
        // The first of the last pair is a double, and the second rounds to it.
        let neighbours = [
            ("1234567890123456788", "1234567890123456789"),
            ("89012345678901234566", "89012345678901234567"),
            ("-9223372036854775811", "-9223372036854775810"),
            ("9007199254740992", "9007199254740993"),
        ];
        for (less, more) in neighbours {
            assert!(passes(more, more) && passes(more, &format!("\"{more}\"")) && passes(&format!("\"{less}\""), less));
            assert!(!passes(less, more) && !passes(more, less) && !passes(&format!(r#"{{"in":[{less}]}}"#), more));
            assert!(passes(&format!(r#"{{"gt":{less},"lte":{more},"ne":{less}}}"#), more));
            assert!(!passes(&format!(r#"{{"gte":{more}}}"#), less));
        }
    }
}
