//! A fast path for JSON reports under any names. One program writes all its records alike, so they differ only in their
//! values. Once the general path has made a row of one, the others are matched against its text, and fill in that row.

use super::OWN_KEYS;
use crate::formats::decoding::{DecodeResult, Decoder};
use crate::formats::fields::{Decimal, TypedCell};
use crate::formats::layouts::may_tell_layout;
use crate::formats::rows::{FlatRecord, Row, Table};
use crate::text::find_special;
use smallvec::SmallVec;

/// Each costs a little for every record that it does not fit, so only this many records are tried as templates.
const MOST_TRIES: usize = 8;
const LONGEST_RECORD: usize = 8192;

struct Template {
    /// Each value's field, with the text that comes before it. Nulls are a part of that text.
    slots: Vec<(Box<str>, usize)>,
    tail: Box<str>,
    table: Table,
    /// What the fields are that have no slot.
    cells: Vec<TypedCell<'static>>,
}

/// Those of the records that lie in one wrapper, or in none.
#[derive(Default)]
pub(crate) struct Templates {
    known: Vec<Template>,
    tries: usize,
}

/// The number, boolean or string without escapes that some text begins with, and its length.
#[inline]
fn read_value(text: &str) -> Option<(TypedCell<'_>, usize)> {
    match text.as_bytes() {
        [b'"', inner @ ..] => {
            let length = find_special(inner, b'\\').filter(|&length| inner[length] == b'"')?;
            Some((TypedCell::Text(text[1..=length].into()), length + 2))
        }
        [b't', b'r', b'u', b'e', ..] => Some((TypedCell::Bool(true), 4)),
        [b'f', b'a', b'l', b's', b'e', ..] => Some((TypedCell::Bool(false), 5)),
        bytes => {
            let decimal = Decimal::read(bytes)?;
            let cell = match decimal.whole() {
                Some(0) if bytes[0] == b'-' => return None,
                Some(whole) => TypedCell::Integer(whole),
                None if bytes[..decimal.length].contains(&b'.') => TypedCell::Float(decimal.value(bytes)?),
                None => return None,
            };
            Some((cell, decimal.length))
        }
    }
}

impl Template {
    /// `flat` is what the general path has made of the text. `None` unless each value in that is plainly one field.
    fn of(text: &str, flat: &FlatRecord) -> Option<Template> {
        let mut cells: Vec<_> = flat.cells.iter().map(TypedCell::to_static).collect();
        let (mut slots, mut is_seen) = (Vec::new(), vec![false; cells.len()]);
        let (mut keys, mut is_value_next) = (Vec::new(), false);
        let (mut at, mut copied) = (0, 0);
        while let Some(&byte) = text.as_bytes().get(at) {
            let mut length = 1;
            match byte {
                b' ' | b'\t' | b'\r' | b'\n' => {}
                b':' => is_value_next = true,
                b',' => is_value_next = false,
                b'{' => {
                    keys.push("");
                    is_value_next = false;
                }
                b'}' => drop(keys.pop()),
                b'n' => length = "null".len(),
                _ if !is_value_next => {
                    (_, length) = read_value(&text[at..])?;
                    *keys.last_mut()? = &text[at + 1..at + length - 1];
                }
                _ => {
                    let (cell, field);
                    ((cell, length), field) = (read_value(&text[at..])?, flat.table.index_of(&keys.join("."))?);
                    if flat.cells.get(field) != Some(&cell) || std::mem::replace(&mut is_seen[field], true) {
                        return None;
                    }
                    // Another value in such a field might make it another kind of record.
                    if flat.table.names[field] != "type" && !may_tell_layout(flat.row(), field) {
                        slots.push((text[copied..at].into(), field));
                        (cells[field], copied) = (TypedCell::Null, at + length);
                    }
                }
            }
            at += length;
        }
        Some(Template { slots, tail: text[copied..].into(), table: flat.table.clone(), cells })
    }

    fn fill<'t>(&self, mut text: &'t str) -> Option<SmallVec<[TypedCell<'t>; 16]>> {
        let mut cells: SmallVec<[TypedCell<'t>; 16]> = SmallVec::new();
        for (before, field) in &self.slots {
            text = text.strip_prefix(&**before)?;
            if cells.is_empty() {
                cells.extend(self.cells.iter().cloned());
            }
            let (cell, length) = read_value(text)?;
            (cells[*field], text) = (cell, &text[length..]);
        }
        (text == &*self.tail && !cells.is_empty()).then_some(cells)
    }
}

impl Decoder<'_> {
    /// For a report that is of no known layout, and not in rangewatch's own form.
    pub(super) fn learn_template(&mut self, text: &str, flat: &FlatRecord) {
        // A record with only these keys may be read in another way, by the types of its values.
        let own_names = &flat.table.names[..flat.table.width() - flat.table.hints.inherited.len()];
        let has_other_key = own_names.iter().any(|name| !OWN_KEYS.contains(&name.as_str()));
        if self.templates.tries < MOST_TRIES
            && text.len() <= LONGEST_RECORD
            && (has_other_key || !self.has_plain_names())
        {
            self.templates.tries += 1;
            self.templates.known.extend(Template::of(text, flat));
        }
    }

    /// `None` if no template fits.
    pub(super) fn decode_by_template(&mut self, text: &str) -> Option<DecodeResult> {
        if self.templates.known.is_empty() || text.len() > LONGEST_RECORD {
            return None;
        }
        let known = std::mem::take(&mut self.templates.known);
        let result = known.iter().find_map(|template| {
            let cells = template.fill(text)?;
            Some(self.decode_row(Row { table: &template.table, cells: &cells }, &mut []))
        });
        // The next record may be of another layout, and take a fast path.
        (self.templates.known, self.not_available) = (known, None);
        result
    }
}
