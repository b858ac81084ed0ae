//! The attributes of an object.

use super::Id;
use serde::{Deserialize, Deserializer, Serialize, de};
use std::{fmt, sync::Arc};

/// The value of an attribute.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(untagged)]
#[non_exhaustive]
pub enum Value {
    /// Text, compared bytewise.
    Text(Id),
    /// A finite number.
    Number(f64),
    /// True or false. Neither equals a number.
    Bool(bool),
}

impl Value {
    /// Equal for equal values, in every process.
    pub(crate) fn stable_hash(&self) -> u64 {
        match self {
            Value::Text(text) => text.stable_hash(),
            // Adding zero turns -0 into 0.
            Value::Number(number) => (number + 0.0).to_bits(),
            Value::Bool(truth) => 1 + u64::from(*truth),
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
                Ok(Value::Number(number as f64))
            }

            fn visit_u64<E>(self, number: u64) -> Result<Value, E> {
                Ok(Value::Number(number as f64))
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
