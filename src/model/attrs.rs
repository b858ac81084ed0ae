//! The attributes of an object.

use super::Id;
use super::numeric::Numeric;
use serde::{Deserialize, Deserializer, Serialize, de};
use std::{collections::BTreeMap, fmt, sync::Arc};

/// The most attributes of one object, and the most bytes of their names and values together.
const MAX_NAMES: usize = 1024;
const MAX_BYTES: usize = 64 << 10;
/// Messages name the two limits in these words.
pub(crate) const ATTR_LIMITS: &str = "1,024 attribute names and 64 KB of attributes";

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
    pub(crate) fn numeric(&self) -> Option<Numeric<'_>> {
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

/// A set of attributes. It is one pointer, and clones share their entries until one of them changes.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Attrs(Option<Arc<Entries>>);

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Entries {
    sorted: Vec<(Id, Value)>,
    /// The sum of their sizes.
    bytes: usize,
}

pub(crate) struct AttrsAsMap<'a>(&'a Attrs);

impl Serialize for AttrsAsMap<'_> {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.entries().iter().map(|(name, value)| (name, value)))
    }
}

/// What an attribute counts for against the limit of bytes.
fn size_of_entry(name: &Id, value: &Value) -> usize {
    name.as_bytes().len() + if let Value::Text(text) = value { text.as_bytes().len() } else { 8 }
}

impl Attrs {
    pub const NONE: &Attrs = &Attrs(None);

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    pub fn entries(&self) -> &[(Id, Value)] {
        self.0.as_deref().map_or(&[], |entries| &entries.sorted)
    }

    #[inline]
    pub fn get(&self, name: &Id) -> Option<&Value> {
        let entries = self.entries();
        entries.binary_search_by(|(key, _)| key.cmp(name)).ok().map(|index| &entries[index].1)
    }

    /// The attributes that these changes give an object that had none.
    pub fn from_changes(changes: &[(Id, Option<Value>)]) -> Attrs {
        let mut attrs = Attrs::default();
        for (index, (name, value)) in changes.iter().enumerate() {
            attrs.update(name, value.as_ref(), changes.len() - index, false);
        }
        attrs
    }

    /// Sets an attribute, or with `None` deletes it. `to_come` counts this and the report's later changes, for which
    /// it makes room. An object that is past the limits already may still change in ways that do not make it larger.
    /// False if the change is refused.
    pub fn update(&mut self, name: &Id, value: Option<&Value>, to_come: usize, is_bounded: bool) -> bool {
        let place = self.entries().binary_search_by(|(key, _)| key.cmp(name));
        let old = place.ok().map(|index| &self.entries()[index].1);
        if old == value {
            return true;
        }
        let [old_size, new_size] = [old, value].map(|value| value.map_or(0, |value| size_of_entry(name, value)));
        let bytes = self.0.as_ref().map_or(0, |entries| entries.bytes) + new_size - old_size;
        let has_too_many = old.is_none() && self.entries().len() >= MAX_NAMES;
        if is_bounded && (has_too_many || new_size > old_size && bytes > MAX_BYTES) {
            return false;
        }

        let entries = Arc::make_mut(self.0.get_or_insert_default());
        entries.bytes = bytes;
        match (place, value) {
            (Ok(index), Some(value)) => entries.sorted[index].1 = value.clone(),
            (Ok(index), None) => drop(entries.sorted.remove(index)),
            (Err(index), Some(value)) => {
                if entries.sorted.len() == entries.sorted.capacity() {
                    // Doubling would waste memory on each of millions of objects.
                    entries.sorted.reserve_exact(to_come.min(MAX_NAMES).max(entries.sorted.len() / 8));
                }
                entries.sorted.insert(index, (name.clone(), value.clone()));
            }
            (Err(_), None) => {}
        }
        if entries.sorted.is_empty() {
            self.0 = None;
        }
        true
    }

    /// Whether all of some changes together keep them within the limits, or at least make them no larger.
    pub fn has_room_for(&self, changes: &[(Id, Option<Value>)]) -> bool {
        let size = |name: &Id, value: Option<&Value>| value.map_or(0, |value| size_of_entry(name, value));
        let (old_names, old_bytes) = (self.entries().len(), self.0.as_ref().map_or(0, |entries| entries.bytes));
        let most_added: usize = changes.iter().map(|(name, value)| size(name, value.as_ref())).sum();
        if old_names + changes.len() <= MAX_NAMES && old_bytes + most_added <= MAX_BYTES {
            return true;
        }
        let last_values: BTreeMap<&Id, Option<&Value>> =
            changes.iter().map(|(name, value)| (name, value.as_ref())).collect();
        let (mut names, mut bytes) = (old_names, old_bytes);
        for (name, new) in last_values {
            let old = self.get(name);
            names = names + usize::from(new.is_some()) - usize::from(old.is_some());
            bytes = bytes + size(name, new) - size(name, old);
        }
        names <= MAX_NAMES.max(old_names) && bytes <= MAX_BYTES.max(old_bytes)
    }

    /// Changes the value of an entry that is a number.
    #[inline]
    pub fn overwrite_number(&mut self, index: usize, number: f64) {
        if let Some(entries) = &mut self.0
            && let Value::Number(old) = &mut Arc::make_mut(entries).sorted[index].1
        {
            *old = number;
        }
    }

    /// About how many bytes it takes up.
    pub fn footprint(&self) -> usize {
        self.0.as_ref().map_or(0, |entries| size_of::<Entries>() + size_of_val(&entries.sorted[..]) + entries.bytes)
    }

    /// Gives the attributes that are in a short list of names.
    pub fn named(&self, names: &[Id]) -> Attrs {
        if self.entries().len() <= names.len() && self.entries().iter().all(|(name, _)| names.contains(name)) {
            return self.clone();
        }
        let mut named = Attrs::default();
        for (index, name) in names.iter().enumerate() {
            named.update(name, self.get(name), names.len() - index, false);
        }
        named
    }

    /// Writes them as a map by name.
    pub fn as_map(&self) -> AttrsAsMap<'_> {
        AttrsAsMap(self)
    }

    /// Gives the attributes that have one of these names. It takes time by the smaller of the two sets.
    pub fn only<T>(&self, names: &BTreeMap<Id, T>) -> Attrs {
        let entries = self.entries();
        let is_named = |entry: &&(Id, Value)| names.contains_key(&entry.0);
        let sorted: Vec<(Id, Value)> = if names.len() < entries.len() {
            names.keys().filter_map(|name| Some((name.clone(), self.get(name)?.clone()))).collect()
        } else if entries.iter().all(|entry| is_named(&entry)) {
            return self.clone();
        } else {
            entries.iter().filter(is_named).cloned().collect()
        };
        let bytes = sorted.iter().map(|(name, value)| size_of_entry(name, value)).sum();
        Attrs((!sorted.is_empty()).then(|| Arc::new(Entries { sorted: sorted.into_boxed_slice().into_vec(), bytes })))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_a_map_and_keeps_to_both_limits() {
        for (seed, names, longest) in [(1, 1_500, 4), (2, 40, 9_000)] {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (mut attrs, mut model, mut refusals) = (Attrs::default(), BTreeMap::new(), 0);
            for _ in 0..3_000 {
                let name = Id::new(&rng.u32(..names).to_string());
                let value = (rng.u8(..10) > 0).then(|| Value::from(&*"x".repeat(rng.usize(..longest))));
                let (before, old) = (attrs.clone(), model.remove(&name));
                model.extend(value.clone().map(|value| (name.clone(), value)));
                let fits = model.len() <= MAX_NAMES
                    && model.iter().map(|(name, value)| size_of_entry(name, value)).sum::<usize>() <= MAX_BYTES;
                assert_eq!(attrs.update(&name, value.as_ref(), 1, true), fits);
                assert_eq!(before.get(&name), old.as_ref(), "a clone must not change");
                if !fits {
                    refusals += 1;
                    model.remove(&name);
                    model.extend(old.map(|old| (name, old)));
                }
            }
            assert!(attrs.entries().iter().cloned().eq(model.clone()) && refusals > 50, "{refusals}");
            let odd: BTreeMap<Id, ()> = (1..names).step_by(2).map(|name| (name.to_string().into(), ())).collect();
            assert!(
                attrs
                    .only(&odd)
                    .entries()
                    .iter()
                    .cloned()
                    .eq(model.into_iter().filter(|(name, _)| odd.contains_key(name)))
            );
        }
    }
}
