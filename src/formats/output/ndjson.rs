//! Events as lines of JSON, written by hand because that is most of the work of a run with many events.

use super::event::{ALL_FITS, EventView, StreamTag};
use super::floats::put_float;
use super::staging::Staging;
use crate::geometry::Space;
use crate::model::{EventExtras, EventKind, Id, Time};
use crate::text::specials;
use std::io::Write;

/// Appends the same as serializing the events would, several times as fast. Times are always written as seconds.
#[inline]
pub(super) fn write_events<'a>(events: impl Iterator<Item = EventView<'a>>, out: &mut Vec<u8>) {
    Staging::append_to(
        out,
        #[inline(always)]
        |staging| {
            let mut time = TimeText::new(Time::NONE);
            for event in events {
                staging.make_room();
                staging.put(b"{");
                if let Some(t) = event.row.t.known() {
                    if t != time.of {
                        time = TimeText::new(t);
                    }
                    staging.put(b"\"t\":");
                    staging.put_start(&time.bytes, time.length);
                    staging.put(b",");
                }
                put_subject(staging, &event);
                put_details(staging, &event);
                staging.put(b"}\n");
            }
        },
    );
}

/// Puts what has happened, in which answer, and to which objects.
#[inline(always)]
fn put_subject(staging: &mut Staging, &EventView { batch, row, .. }: &EventView) {
    match row.kind {
        EventKind::Enter => staging.put(br#""event":"enter","query":"#),
        EventKind::Exit => staging.put(br#""event":"exit","query":"#),
        EventKind::Dwell => staging.put(br#""event":"dwell","query":"#),
        EventKind::Cross => staging.put(br#""event":"cross","query":"#),
        EventKind::Nearest => staging.put(br#""event":"nearest","query":"#),
    }
    put_id(staging, &row.query);
    if !row.focal.is_empty() {
        staging.put(br#","focal":"#);
        put_id(staging, &row.focal);
    }
    if row.kind == EventKind::Nearest {
        staging.put(br#","objects":["#);
        for (index, id) in batch.objects(row).iter().enumerate() {
            staging.make_room();
            // A comma goes before every id but the first.
            staging.put_start(b",", index.min(1));
            put_id(staging, id);
        }
        staging.put(b"]");
    } else {
        staging.put(br#","object":"#);
        put_id(staging, &row.object);
    }
}

#[inline(always)]
fn put_details(staging: &mut Staging, &EventView { style, batch, row, seq }: &EventView) {
    if row.at.is_somewhere() {
        let is_geo = style.space == Space::Geo;
        if is_geo {
            staging.put(br#","lon":"#)
        } else {
            staging.put(br#","x":"#)
        }
        put_float(staging, row.at.x);
        if is_geo {
            staging.put(br#","lat":"#)
        } else {
            staging.put(br#","y":"#)
        }
        put_float(staging, row.at.y);
    }
    if let Some(reason) = row.reason {
        staging.put(br#","reason":"#);
        put_id(staging, &reason.name().into());
    }
    if let Some(since) = batch.since(row) {
        let time = TimeText::new(since);
        staging.put(br#","since":"#);
        staging.put_start(&time.bytes, time.length);
    }
    if let Some(seen) = batch.seen(row) {
        let time = TimeText::new(seen);
        staging.put(br#","seen":"#);
        staging.put_start(&time.bytes, time.length);
    }
    if let Some(extras) = batch.extras(row) {
        push_extras(staging.flushed(), extras);
    }
    match style.tag {
        StreamTag::None => {}
        StreamTag::Snapshot => staging.put(br#","snapshot":true"#),
        StreamTag::Seq => {
            staging.put(br#","seq":"#);
            staging.flushed().extend_from_slice(itoa::Buffer::new().format(seq).as_bytes());
        }
    }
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

/// Puts an id as a JSON string.
#[inline(always)]
fn put_id(staging: &mut Staging, id: &Id) {
    #[inline(always)]
    fn is_plain(bytes: &[u8; 16], length: usize) -> bool {
        let text = u128::from_le_bytes(*bytes) | !Id::masks()[length];
        specials(text as u64, b'\\') == 0 && (length <= 8 || specials((text >> 64) as u64, b'\\') == 0)
    }
    match id.padded() {
        // Copies of a fixed size, and a test of whole words, are several times faster on short text.
        Ok((bytes, length)) if is_plain(bytes, length) => {
            staging.put(b"\"");
            staging.put_start(bytes, length);
            staging.put(b"\"");
        }
        _ => serde_json::to_writer(staging.flushed(), id).expect(ALL_FITS),
    }
}

/// A time in seconds. All events of a step share one.
struct TimeText {
    of: Time,
    bytes: [u8; 32],
    length: usize,
}

impl TimeText {
    #[inline]
    fn new(of: Time) -> TimeText {
        let (seconds, micros, mut digits) = (of.micros() / 1_000_000, of.micros() % 1_000_000, itoa::Buffer::new());
        let mut bytes = [0; 32];
        let mut rest = &mut bytes[..];
        if micros >= 0 {
            rest.write_all(digits.format(seconds).as_bytes()).expect(ALL_FITS);
        } else if of != Time::NONE {
            write!(rest, "{of}").expect(ALL_FITS);
        }
        if micros > 0 {
            rest.write_all(b".").expect(ALL_FITS);
            rest.write_all(digits.format(1_000_000 + micros)[1..].trim_end_matches('0').as_bytes()).expect(ALL_FITS);
        }
        TimeText { of, length: 32 - rest.len(), bytes }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::formats::output::event::EventStyle;
    use crate::geometry::Point;
    use crate::model::{EventBatch, EventRow, Reason};

    fn assert_agrees(batch: &EventBatch, style: &EventStyle) {
        let events = batch.rows().iter().map(|row| EventView { style, batch, row, seq: 7 });
        let mut text = Vec::new();
        write_events(events.clone(), &mut text);
        let lines: Vec<&str> = str::from_utf8(&text).unwrap().lines().collect();
        assert_eq!(lines.len(), batch.rows().len());
        for (line, event) in lines.into_iter().zip(events) {
            assert_eq!(serde_json::from_str::<serde_json::Value>(line).unwrap(), serde_json::to_value(&event).unwrap());
        }
    }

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
            batch.push_with(
                row,
                crate::model::StayTimes { since: t, seen: t },
                &[id(&mut rng), id(&mut rng)][..rng.usize(..3)],
            );
        }
        for (space, tag) in
            [(Space::Geo, StreamTag::None), (Space::Plane, StreamTag::Seq), (Space::Geo, StreamTag::Snapshot)]
        {
            let style = EventStyle { space, rfc3339: false, tag };
            assert_agrees(&batch, &style);
        }
    }

    #[test]
    fn a_list_may_be_longer_than_the_room_for_staging() {
        let ids: Vec<Id> = (0..3_000).map(|number| Id::new(&format!("{number:015}"))).collect();
        let mut batch = EventBatch::default();
        for length in [1, 80, 100, 3_000, 0, 113] {
            batch.push_nearest(Time::from_micros(-1), "q".into(), ids[7].clone(), &ids[..length]);
        }
        assert_agrees(&batch, &EventStyle { space: Space::Geo, rfc3339: false, tag: StreamTag::None });
    }
}
