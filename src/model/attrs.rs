//! The attributes of an object.

use super::Id;
use super::numeric::Numeric;
use serde::{Deserialize, Deserializer, Serialize, de};
use std::{fmt, sync::Arc};

/// The value of an attribute.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(untagged)]
#[non_exhaustive]
pub enum Value {
    /// Text. It is compared bytewise with text, and as the number that it spells, if any, with a number.
    ///
    /// A whole number that an `f64` cannot hold exactly, such as a 19-digit id, is read as text too.
    Text(Id),
    /// A finite number.
    Number(f64),
    /// True or false. Neither equals a number.
    Bool(bool),
}

impl Value {
    /// The number that it is, or spells.
    #[inline]
    pub(super) fn numeric(&self) -> Option<Numeric<'_>> {
        match self {
            Value::Number(number) => Some(Numeric::of(*number)),
            Value::Text(text) => Numeric::parse(text.as_str()),
            Value::Bool(_) => None,
        }
    }

    /// Whether a filter takes the two for equal.
    #[inline]
    pub(super) fn is_equivalent(&self, other: &Value) -> bool {
        match (self, other) {
            (Value::Text(_), Value::Number(number)) => self.numeric().and_then(Numeric::exact) == Some(*number),
            (Value::Number(number), Value::Text(_)) => other.numeric().and_then(Numeric::exact) == Some(*number),
            _ => self == other,
        }
    }

    /// It is the same for values that a filter takes for equal, in every process.
    pub(crate) fn stable_hash(&self) -> u64 {
        // Adding zero turns -0 into 0.
        let of_number = |number: f64| (number + 0.0).to_bits();
        match self {
            Value::Text(text) => self.numeric().and_then(Numeric::exact).map_or_else(|| text.stable_hash(), of_number),
            Value::Number(number) => of_number(*number),
            Value::Bool(truth) => 1 + u64::from(*truth),
        }
    }

    fn from_whole(number: i128) -> Value {
        if number as f64 as i128 == number {
            Value::Number(number as f64)
        } else {
            Value::Text(Id::new(itoa::Buffer::new().format(number)))
        }
    }
}

impl From<&str> for Value {
    fn from(text: &str) -> Value {
        Value::Text(text.into())
    }
}

impl From<f64> for Value {
    fn from(number: f64) -> Value {
        Value::Number(number)
    }
}

impl From<bool> for Value {
    fn from(truth: bool) -> Value {
        Value::Bool(truth)
    }
}

impl<'de> Deserialize<'de> for Value {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Value, D::Error> {
        struct Visitor;
        impl de::Visitor<'_> for Visitor {
            type Value = Value;

            fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
                f.write_str("text, a number, true or false")
            }

            fn visit_str<E>(self, text: &str) -> Result<Value, E> {
                Ok(text.into())
            }

            fn visit_bool<E>(self, truth: bool) -> Result<Value, E> {
                Ok(truth.into())
            }

            fn visit_i64<E>(self, number: i64) -> Result<Value, E> {
                Ok(Value::from_whole(number.into()))
            }

            fn visit_u64<E>(self, number: u64) -> Result<Value, E> {
                Ok(Value::from_whole(number.into()))
            }

            fn visit_f64<E: de::Error>(self, number: f64) -> Result<Value, E> {
                let unexpected = || E::invalid_value(de::Unexpected::Float(number), &"a finite number");
                number.is_finite().then_some(Value::Number(number)).ok_or_else(unexpected)
            }
        }
        deserializer.deserialize_any(Visitor)
    }
}

/// An immutable set of attributes, sorted by name. It is one pointer, and clones share their entries.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Attrs(Option<Arc<Vec<(Id, Value)>>>);

impl Attrs {
    pub const NONE: &Attrs = &Attrs(None);

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    pub fn entries(&self) -> &[(Id, Value)] {
        self.0.as_deref().map_or(&[], Vec::as_slice)
    }

    #[inline]
    pub fn get(&self, name: &Id) -> Option<&Value> {
        let entries = self.entries();
        entries.binary_search_by(|(key, _)| key.cmp(name)).ok().map(|index| &entries[index].1)
    }

    /// The attributes after a report's changes, in which `None` deletes; or `None` if they stay as they are.
    pub fn changed_by(&self, changes: &[(Id, Option<Value>)]) -> Option<Attrs> {
        if changes.iter().all(|(name, value)| self.get(name) == value.as_ref()) {
            return None;
        }
        let added = changes.iter().filter(|(name, value)| value.is_some() && self.get(name).is_none()).count();
        let mut entries = Vec::with_capacity(self.entries().len() + added);
        entries.extend_from_slice(self.entries());
        for (name, value) in changes {
            match (entries.binary_search_by(|(key, _)| key.cmp(name)), value) {
                (Ok(index), Some(value)) => entries[index].1 = value.clone(),
                (Ok(index), None) => drop(entries.remove(index)),
                (Err(index), Some(value)) => entries.insert(index, (name.clone(), value.clone())),
                (Err(_), None) => {}
            }
        }
        Some(Attrs((!entries.is_empty()).then(|| Arc::new(entries))))
    }
}
