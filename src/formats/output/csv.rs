//! Events as rows of CSV that are safe to open in a spreadsheet.

use super::event::{ALL_FITS, EventView};
use crate::geometry::Space;
use crate::model::{EventKind, Time};
use std::io::Write;

pub(super) fn write_header(space: Space, has_extras: bool, out: &mut Vec<u8>) {
    let [x, y] = space.axes();
    let extras = if has_extras { ",meta,attrs" } else { "" };
    writeln!(out, "t,event,query,focal,object,{x},{y},reason,since,objects{extras},seen").expect(ALL_FITS);
}

pub(super) fn write_event(event: &EventView, has_extras: bool, out: &mut Vec<u8>) {
    let EventView { style, batch, row, .. } = *event;
    let time = |t: Option<Time>| t.map(|t| style.date(t).unwrap_or_else(|| t.to_string())).unwrap_or_default();
    let [x, y] = [row.at.x, row.at.y].map(|value| if value.is_nan() { String::new() } else { value.to_string() });
    let [query, focal, object] = [&row.query, &row.focal, &row.object].map(|id| text_cell(id.as_str()));
    let list = if row.kind == EventKind::Nearest {
        text_cell(&serde_json::to_string(batch.objects(row)).expect(ALL_FITS))
    } else {
        String::new()
    };
    let [t, since, seen] = [row.t.known(), batch.since(row), batch.seen(row)].map(time);
    let kind = row.kind.name();
    let reason = row.reason.map_or("", |reason| reason.name());
    write!(out, "{t},{kind},{query},{focal},{object},{x},{y},{reason},{since},{list}").expect(ALL_FITS);
    if has_extras {
        let extras = batch.extras(row);
        let meta = extras.and_then(|extras| extras.meta.as_ref()).map_or("", |meta| meta.as_json());
        let attrs = extras.and_then(|extras| extras.attrs.as_ref());
        let attrs = attrs.map(|attrs| serde_json::to_string(&attrs.as_map()).expect(ALL_FITS)).unwrap_or_default();
        write!(out, ",{},{}", text_cell(meta), text_cell(&attrs)).expect(ALL_FITS);
    }
    writeln!(out, ",{seen}").expect(ALL_FITS);
}

/// An apostrophe keeps a spreadsheet from taking text as a formula. It may split cells at semicolons and tabs
/// too, so it goes after those as well.
pub(super) fn text_cell(text: &str) -> String {
    let (mut guarded, mut may_begin_cell) = (String::new(), true);
    for character in text.chars() {
        if may_begin_cell && "=+-@＝＋－＠".contains(character) {
            guarded.push('\'');
        }
        may_begin_cell =
            ";\t\r\n".contains(character) || may_begin_cell && (character.is_whitespace() || character == '"');
        guarded.push(character);
    }
    let needs_quotes = guarded.contains([',', '"', '\n', '\r', ';', '\t']) || guarded.trim() != guarded;
    if needs_quotes { format!("\"{}\"", guarded.replace('"', "\"\"")) } else { guarded }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_stays_text_in_a_spreadsheet() {
        let cells = ["bus-7", "=1+1", "-5", " @x", "a;=b", "a,\"b\""].map(text_cell);
        assert_eq!(cells, ["bus-7", "'=1+1", "'-5", "\" '@x\"", "\"a;'=b\"", "\"a,\"\"b\"\"\""]);
    }
}
