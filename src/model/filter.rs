//! Conditions on attributes, for `where` and `each`.

use super::{Attrs, Id, Value, suggestion};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use serde_json::Value as Json;
use std::{collections::BTreeMap, slice, str::FromStr};

/// Conditions on an object's attributes, all of which must hold. The default matches every object.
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
    lt: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    lte: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    gt: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    gte: Option<f64>,
}

impl Filter {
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

    /// The attributes that it looks at.
    pub(crate) fn names(&self) -> impl Iterator<Item = &Id> {
        self.conditions.iter().map(|(name, _)| name)
    }

    /// The attributes that it pins to one of a list of values, in order of name.
    pub(crate) fn pinned(&self) -> impl Iterator<Item = (&Id, &[Value])> {
        self.conditions.iter().filter_map(|(name, condition)| match condition {
            Condition::Equal(value) => Some((name, slice::from_ref(value))),
            Condition::Operators(operators) => Some((name, operators.among.as_deref()?)),
        })
    }
}

impl Condition {
    fn holds(&self, value: &Value) -> bool {
        let operators = match self {
            Condition::Equal(wanted) => return wanted == value,
            Condition::Operators(operators) => operators,
        };
        // NaN fails every comparison, as a value that is no number must.
        let number = if let Value::Number(number) = value { *number } else { f64::NAN };
        operators.among.as_ref().is_none_or(|values| values.contains(value))
            && operators.ne.as_ref() != Some(value)
            && operators.lt.is_none_or(|bound| number < bound)
            && operators.lte.is_none_or(|bound| number <= bound)
            && operators.gt.is_none_or(|bound| number > bound)
            && operators.gte.is_none_or(|bound| number >= bound)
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
                "lt" => f64::deserialize(operand).map(|bound| operators.lt = Some(bound)),
                "lte" => f64::deserialize(operand).map(|bound| operators.lte = Some(bound)),
                "gt" => f64::deserialize(operand).map(|bound| operators.gt = Some(bound)),
                "gte" => f64::deserialize(operand).map(|bound| operators.gte = Some(bound)),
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

impl Serialize for Filter {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.conditions.iter().map(|(name, condition)| (name, condition)))
    }
}

impl<'de> Deserialize<'de> for Filter {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Filter, D::Error> {
        let condition = |(name, json): (Id, Json)| match Condition::from_json(&json) {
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
        serde_json::from_str(json)
    }
}
