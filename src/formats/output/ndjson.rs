//! Events as lines of JSON, written by hand because that is most of the work of a run with many events.

use super::event::{ALL_FITS, EventView, StreamTag};
use super::floats::push_float;
use crate::geometry::Space;
use crate::model::{EventExtras, EventKind, Id, Time};
use crate::text::specials;
use std::io::Write;

/// Appends the same as serializing the event would, in a third of the time. Times are always written as seconds.
#[inline]
pub(super) fn write_event(event: &EventView, out: &mut Vec<u8>) {
    let EventView { style, batch, row, seq } = *event;
    out.push(b'{');
    if let Some(t) = row.t.known() {
        out.extend_from_slice(b"\"t\":");
        push_time(out, t);
        out.push(b',');
    }
    match row.kind {
        EventKind::Enter => push_id(out, br#""event":"enter","query":"#, &row.query),
        EventKind::Exit => push_id(out, br#""event":"exit","query":"#, &row.query),
        EventKind::Dwell => push_id(out, br#""event":"dwell","query":"#, &row.query),
        EventKind::Cross => push_id(out, br#""event":"cross","query":"#, &row.query),
        EventKind::Nearest => push_id(out, br#""event":"nearest","query":"#, &row.query),
    }
    if !row.focal.is_empty() {
        push_id(out, br#","focal":"#, &row.focal);
    }
    if row.kind == EventKind::Nearest {
        out.extend_from_slice(br#","objects":["#);
        for (index, id) in batch.objects(row).iter().enumerate() {
            // A comma goes before every id but the first.
            push_id(out, &b","[..index.min(1)], id);
        }
        out.push(b']');
    } else {
        push_id(out, br#","object":"#, &row.object);
    }
    if row.at.is_somewhere() {
        let keys: [&[u8]; 2] =
            if style.space == Space::Geo { [br#","lon":"#, br#","lat":"#] } else { [br#","x":"#, br#","y":"#] };
        for (key, value) in keys.into_iter().zip([row.at.x, row.at.y]) {
            out.extend_from_slice(key);
            push_float(out, value);
        }
    }
    if let Some(reason) = row.reason {
        push_id(out, br#","reason":"#, &reason.name().into());
    }
    if let Some(since) = batch.since(row) {
        out.extend_from_slice(br#","since":"#);
        push_time(out, since);
    }
    if let Some(extras) = batch.extras(row) {
        push_extras(out, extras);
    }
    match style.tag {
        StreamTag::None => {}
        StreamTag::Snapshot => out.extend_from_slice(br#","snapshot":true"#),
        StreamTag::Seq => {
            out.extend_from_slice(br#","seq":"#);
            out.extend_from_slice(itoa::Buffer::new().format(seq).as_bytes());
        }
    }
    out.extend_from_slice(b"}\n");
}

fn push_extras(out: &mut Vec<u8>, EventExtras { meta, attrs }: &EventExtras) {
    if let Some(meta) = meta {
        out.extend_from_slice(br#","meta":"#);
        out.extend_from_slice(meta.as_json().as_bytes());
    }
    if let Some(attrs) = attrs {
        out.extend_from_slice(br#","attrs":"#);
        serde_json::to_writer(out, &attrs.as_map()).expect(ALL_FITS);
    }
}

/// Appends `key` as it is, and then the id as a JSON string.
#[inline(always)]
fn push_id(out: &mut Vec<u8>, key: &[u8], id: &Id) {
    out.extend_from_slice(key);
    let is_plain = |bytes: &[u8; 16], length: usize| {
        let text = u128::from_le_bytes(*bytes) | !Id::masks()[length];
        specials(text as u64, b'\\') | specials((text >> 64) as u64, b'\\') == 0
    };
    match id.padded() {
        // Copies of a fixed size, and a test without branches, are several times faster on short text.
        Ok((bytes, length)) if is_plain(bytes, length) => {
            out.push(b'"');
            out.extend_from_slice(bytes);
            out.truncate(out.len() - bytes.len() + length);
            out.push(b'"');
        }
        _ => serde_json::to_writer(out, id).expect(ALL_FITS),
    }
}

#[inline(always)]
fn push_time(out: &mut Vec<u8>, t: Time) {
    let (seconds, micros, mut digits) = (t.micros() / 1_000_000, t.micros() % 1_000_000, itoa::Buffer::new());
    if micros < 0 {
        return write!(out, "{t}").expect(ALL_FITS);
    }
    out.extend_from_slice(digits.format(seconds).as_bytes());
    if micros > 0 {
        out.push(b'.');
        out.extend_from_slice(digits.format(1_000_000 + micros)[1..].trim_end_matches('0').as_bytes());
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::formats::output::event::EventStyle;
    use crate::geometry::Point;
    use crate::model::{EventBatch, EventRow, Reason};

    #[test]
    fn the_fast_writer_agrees_with_serde_json() {
        let (mut rng, mut batch) = (fastrand::Rng::with_seed(6), EventBatch::default());
        let id = |rng: &mut fastrand::Rng| {
            Id::from(
                (0..rng.usize(1..20))
                    .map(|_| ['a', 'b', 'c', 'é', '"', '\\', '\n', '\0'][rng.usize(..8).min(rng.usize(..8))])
                    .collect::<String>(),
            )
        };
        for _ in 0..5_000 {
            let t = [Time::NONE, Time::from_micros(rng.i64(-2_000_000..2_000_000_000_000_000) >> rng.u8(..50))]
                [rng.usize(..2)];
            let kind = [EventKind::Enter, EventKind::Exit, EventKind::Dwell, EventKind::Nearest, EventKind::Cross]
                [rng.usize(..5)];
            let (focal, at) = if rng.bool() {
                (id(&mut rng), Point::new(rng.f64() * 1e3, -1e-7))
            } else {
                (Id::default(), Point::NOWHERE)
            };
            let mut row = EventRow::new(t, kind, id(&mut rng), focal, id(&mut rng), at);
            row.reason = (kind == EventKind::Exit && rng.bool()).then_some(Reason::Expired);
            batch.push_with(row, t, &[id(&mut rng), id(&mut rng)][..rng.usize(..3)]);
        }
        for (space, tag) in
            [(Space::Geo, StreamTag::None), (Space::Plane, StreamTag::Seq), (Space::Geo, StreamTag::Snapshot)]
        {
            let style = EventStyle { space, rfc3339: false, tag };
            for row in batch.rows() {
                let event = EventView { style: &style, batch: &batch, row, seq: 7 };
                let mut line = Vec::new();
                write_event(&event, &mut line);
                assert_eq!(
                    serde_json::from_slice::<serde_json::Value>(&line).unwrap(),
                    serde_json::to_value(&event).unwrap()
                );
            }
        }
    }
}
