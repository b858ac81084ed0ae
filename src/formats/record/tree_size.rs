//! Tells how much memory a JSON or MessagePack value would take once parsed, which can be fifty times its text.

use serde::de::{DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};
use std::fmt;

/// No byte of either notation becomes more than this: an object with one empty key takes three.
pub(super) const MOST_PER_BYTE: u64 = 256;
const NODE_BYTES: u64 = size_of::<serde_json::Value>() as u64;
/// The least that a list or a map takes once it has an item.
const LIST_BYTES: u64 = 4 * NODE_BYTES;
const MAP_BYTES: u64 = 640;

/// Adds up the bytes of what it passes over. The sum holds for the part before a syntax error too.
pub(super) struct TreeSize<'a>(pub &'a mut u64);

impl<'de> DeserializeSeed<'de> for TreeSize<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        *self.0 += NODE_BYTES;
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for TreeSize<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("any value")
    }

    fn visit_unit<E>(self) -> Result<(), E> {
        Ok(())
    }

    fn visit_bool<E>(self, _: bool) -> Result<(), E> {
        Ok(())
    }

    fn visit_i64<E>(self, _: i64) -> Result<(), E> {
        Ok(())
    }

    fn visit_u64<E>(self, _: u64) -> Result<(), E> {
        Ok(())
    }

    fn visit_f64<E>(self, _: f64) -> Result<(), E> {
        Ok(())
    }

    fn visit_str<E: serde::de::Error>(self, text: &str) -> Result<(), E> {
        self.visit_bytes(text.as_bytes())
    }

    fn visit_bytes<E>(self, bytes: &[u8]) -> Result<(), E> {
        *self.0 += NODE_BYTES + bytes.len() as u64;
        Ok(())
    }

    /// MessagePack's extension types come as this.
    fn visit_newtype_struct<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        self.deserialize(deserializer)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        let mut count = 0;
        while items.next_element_seed(TreeSize(self.0))?.is_some() {
            count += 1;
        }
        if count > 0 {
            *self.0 += LIST_BYTES.saturating_sub(count * NODE_BYTES);
        }
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<(), A::Error> {
        *self.0 += MAP_BYTES;
        while entries.next_key_seed(TreeSize(self.0))?.is_some() {
            entries.next_value_seed(TreeSize(self.0))?;
        }
        Ok(())
    }
}
