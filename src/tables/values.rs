//! Attributes as bytes, for the tails of rows. Equal values have equal bytes, so groups are found by comparing those.

use crate::model::{Attrs, Id, Value};
use serde_json::Value as Json;
use std::sync::Arc;

const MISSING: u8 = 0;
const FALSE: u8 = 1;
const TRUE: u8 = 2;
const NUMBER: u8 = 3;
const TEXT: u8 = 4;

/// An object's values for the columns that a table repeats, or is grouped by. Without such columns it is empty.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Labels(Option<Arc<[u8]>>);

impl Labels {
    pub fn of(attrs: &Attrs, columns: &[Id]) -> Labels {
        let mut bytes = Vec::new();
        for name in columns {
            put_value(attrs.get(name), &mut bytes);
        }
        Labels::from_bytes(&bytes)
    }

    pub fn from_bytes(bytes: &[u8]) -> Labels {
        Labels((!bytes.is_empty()).then(|| bytes.into()))
    }

    #[inline]
    pub fn bytes(&self) -> &[u8] {
        self.0.as_deref().unwrap_or_default()
    }
}

fn put_text(text: &Id, out: &mut Vec<u8>) {
    out.push(TEXT);
    out.extend((text.as_bytes().len() as u32).to_ne_bytes());
    out.extend(text.as_bytes());
}

fn put_value(value: Option<&Value>, out: &mut Vec<u8>) {
    match value {
        None => out.push(MISSING),
        Some(Value::Bool(truth)) => out.push(if *truth { TRUE } else { FALSE }),
        Some(Value::Number(number)) => {
            out.push(NUMBER);
            // Adding zero turns -0 into 0.
            out.extend((number + 0.0).to_ne_bytes());
        }
        Some(Value::Text(text)) => put_text(text, out),
    }
}

/// Takes the first of some values that were put one after another.
pub(super) fn take_value(bytes: &mut &[u8]) -> Option<Value> {
    fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
        bytes.split_off(..N)?.try_into().ok()
    }
    match *bytes.split_off_first()? {
        MISSING => None,
        NUMBER => Some(Value::Number(f64::from_ne_bytes(take(bytes)?))),
        TEXT => {
            let length = u32::from_ne_bytes(take(bytes)?) as usize;
            Id::from_utf8(bytes.split_off(..length)?).map(Value::Text)
        }
        tag => Some(Value::Bool(tag == TRUE)),
    }
}

pub(super) fn put_change(name: &Id, value: Option<&Value>, out: &mut Vec<u8>) {
    put_text(name, out);
    put_value(value, out);
}

pub(super) fn changes_in(mut bytes: &[u8]) -> impl Iterator<Item = (Id, Option<Value>)> {
    std::iter::from_fn(move || {
        let Value::Text(name) = take_value(&mut bytes)? else { return None };
        Some((name, take_value(&mut bytes)))
    })
}

/// A whole number is written as one, as it was typed.
pub(super) fn as_json(value: Option<Value>) -> Json {
    match value {
        None => Json::Null,
        Some(Value::Number(number)) if number.fract() == 0.0 && number.abs() <= (1u64 << 53) as f64 => {
            (number as i64).into()
        }
        Some(Value::Number(number)) => number.into(),
        Some(Value::Bool(truth)) => truth.into(),
        Some(Value::Text(text)) => text.as_str().into(),
    }
}
