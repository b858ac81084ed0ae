//! Events as NDJSON, CSV, GeoJSON or MessagePack.

use super::numbers::{push_float, specials};
use crate::geometry::Space;
use crate::model::{EventBatch, EventKind, EventRow, Id, Time};
use serde::{Serialize, Serializer, ser::SerializeMap};
use std::{io::Write, ops::Range};

#[derive(Clone, Copy, Debug, Default, PartialEq, clap::ValueEnum)]
pub(crate) enum OutputFormat {
    #[default]
    Ndjson,
    Csv,
    Geojson,
    Msgpack,
}

#[derive(Clone, Debug, Default, clap::Args)]
pub(crate) struct OutputOptions {
    /// The format of the events
    #[arg(long, value_name = "FORMAT", default_value = "ndjson")]
    output: OutputFormat,
    /// Write times as RFC 3339 dates in UTC, not as seconds
    #[arg(long)]
    rfc3339: bool,
}

/// What a server adds to an event.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Mark {
    None,
    Seq,
    Snapshot,
}

#[derive(Clone, Debug)]
pub(crate) struct Encoder {
    options: OutputOptions,
    space: Space,
    mark: Mark,
}

const ALL_FITS: &str = "a Vec takes any bytes";

impl Encoder {
    pub fn new(options: &OutputOptions, space: Space) -> Encoder {
        Encoder { options: options.clone(), space, mark: Mark::None }
    }

    /// For a subscriber: each event has its `seq`, or says that it is part of a snapshot.
    pub fn for_stream(is_msgpack: bool, is_snapshot: bool, space: Space) -> Encoder {
        let output = if is_msgpack { OutputFormat::Msgpack } else { OutputFormat::Ndjson };
        Encoder {
            options: OutputOptions { output, rfc3339: false },
            space,
            mark: if is_snapshot { Mark::Snapshot } else { Mark::Seq },
        }
    }

    pub fn header(&self, out: &mut Vec<u8>) {
        let [x, y] = self.space.axes();
        match self.options.output {
            OutputFormat::Csv => {
                writeln!(out, "t,event,query,focal,object,{x},{y},reason,since,objects").expect(ALL_FITS)
            }
            OutputFormat::Geojson => out.extend(br#"{"type":"FeatureCollection","features":["#),
            OutputFormat::Ndjson | OutputFormat::Msgpack => {}
        }
    }

    pub fn footer(&self, out: &mut Vec<u8>) {
        if self.options.output == OutputFormat::Geojson {
            out.extend(b"\n]}\n");
        }
    }

    /// `before` events have been written before these.
    pub fn encode(&self, batch: &EventBatch, rows: Range<usize>, before: u64, out: &mut Vec<u8>) {
        let events =
            batch.rows()[rows].iter().zip(before + 1..).map(|(row, seq)| Fields { encoder: self, batch, row, seq });
        match self.options.output {
            OutputFormat::Ndjson if !self.options.rfc3339 => events.for_each(|event| event.write_json(out)),
            OutputFormat::Ndjson => events.for_each(|event| {
                serde_json::to_writer(&mut *out, &event).expect(ALL_FITS);
                out.push(b'\n');
            }),
            OutputFormat::Msgpack => {
                events.for_each(|event| rmp_serde::encode::write_named(out, &event).expect(ALL_FITS))
            }
            OutputFormat::Csv => events.for_each(|event| event.write_csv(out)),
            OutputFormat::Geojson => events.for_each(|event| event.write_feature(out)),
        }
    }

    fn date(&self, t: Time) -> Option<String> {
        jiff::Timestamp::from_microsecond(t.micros()).ok().filter(|_| self.options.rfc3339).map(|date| date.to_string())
    }
}

/// An event with its keys.
struct Fields<'a> {
    encoder: &'a Encoder,
    batch: &'a EventBatch,
    row: &'a EventRow,
    seq: u64,
}

#[derive(Serialize)]
#[serde(untagged)]
enum Field<'a> {
    Time(Time),
    Date(String),
    Word(&'a str),
    Number(f64),
    Count(u64),
    Flag(bool),
    Ids(&'a [Id]),
}

impl Serialize for Fields<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let (Fields { encoder, batch, row, seq }, [x, y]) = (self, self.encoder.space.axes());
        let time = |t: Time| encoder.date(t).map_or(Field::Time(t), Field::Date);
        let fields = [
            ("t", row.t.known().map(time)),
            ("event", Some(Field::Word(row.kind.name()))),
            ("query", Some(Field::Word(row.query.as_str()))),
            ("focal", (!row.focal.is_empty()).then(|| Field::Word(row.focal.as_str()))),
            ("object", (!row.object.is_empty()).then(|| Field::Word(row.object.as_str()))),
            (x, row.at.is_somewhere().then_some(Field::Number(row.at.x))),
            (y, row.at.is_somewhere().then_some(Field::Number(row.at.y))),
            ("reason", row.reason.map(|reason| Field::Word(reason.name()))),
            ("since", batch.since(row).map(time)),
            ("objects", (row.kind == EventKind::Nearest).then(|| Field::Ids(batch.objects(row)))),
            ("seq", (encoder.mark == Mark::Seq).then_some(Field::Count(*seq))),
            ("snapshot", (encoder.mark == Mark::Snapshot).then_some(Field::Flag(true))),
        ];
        let mut map = serializer.serialize_map(Some(fields.iter().filter(|(_, field)| field.is_some()).count()))?;
        fields
            .iter()
            .filter(|(_, field)| field.is_some())
            .try_for_each(|(key, field)| map.serialize_entry(key, field))?;
        map.end()
    }
}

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

impl Fields<'_> {
    /// The same as serializing it, which is most of the work of a run with many events, in a third of the time.
    #[inline]
    fn write_json(&self, out: &mut Vec<u8>) {
        let Fields { encoder, batch, row, seq } = *self;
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
            EventKind::Nearest => push_id(out, br#""event":"nearest","query":"#, &row.query),
        }
        if !row.focal.is_empty() {
            push_id(out, br#","focal":"#, &row.focal);
        }
        if row.kind == EventKind::Nearest {
            out.extend_from_slice(br#","objects":["#);
            batch.objects(row).iter().enumerate().for_each(|(index, id)| push_id(out, &b","[..index.min(1)], id));
            out.push(b']');
        } else {
            push_id(out, br#","object":"#, &row.object);
        }
        if row.at.is_somewhere() {
            let keys: [&[u8]; 2] =
                if encoder.space == Space::Geo { [br#","lon":"#, br#","lat":"#] } else { [br#","x":"#, br#","y":"#] };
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
        match encoder.mark {
            Mark::None => {}
            Mark::Snapshot => out.extend_from_slice(br#","snapshot":true"#),
            Mark::Seq => {
                out.extend_from_slice(br#","seq":"#);
                out.extend_from_slice(itoa::Buffer::new().format(seq).as_bytes());
            }
        }
        out.extend_from_slice(b"}\n");
    }

    fn write_feature(&self, out: &mut Vec<u8>) {
        let at = self.row.at;
        let geometry = at.is_somewhere().then(|| serde_json::json!({"type": "Point", "coordinates": [at.x, at.y]}));
        let separator = if self.seq > 1 { "," } else { "" };
        write!(
            out,
            "{separator}\n{{\"type\":\"Feature\",\"geometry\":{},\"properties\":",
            geometry.unwrap_or_default()
        )
        .expect(ALL_FITS);
        serde_json::to_writer(&mut *out, self).expect(ALL_FITS);
        out.push(b'}');
    }

    fn write_csv(&self, out: &mut Vec<u8>) {
        let Fields { encoder, batch, row, .. } = *self;
        let time = |t: Option<Time>| t.map(|t| encoder.date(t).unwrap_or_else(|| t.to_string())).unwrap_or_default();
        let [x, y] = [row.at.x, row.at.y].map(|value| if value.is_nan() { String::new() } else { value.to_string() });
        let [query, focal, object] = [&row.query, &row.focal, &row.object].map(|id| text_cell(id.as_str()));
        let list = (row.kind == EventKind::Nearest)
            .then(|| text_cell(&serde_json::to_string(batch.objects(row)).expect(ALL_FITS)));
        let (t, event, since, list) =
            (time(row.t.known()), row.kind.name(), time(batch.since(row)), list.unwrap_or_default());
        let reason = row.reason.map_or("", |reason| reason.name());
        writeln!(out, "{t},{event},{query},{focal},{object},{x},{y},{reason},{since},{list}").expect(ALL_FITS);
    }
}

/// An apostrophe keeps a spreadsheet from taking text as a formula. It may split cells at semicolons and tabs
/// too, so it goes after those as well.
fn text_cell(text: &str) -> String {
    let (mut guarded, mut may_begin_cell) = (String::new(), true);
    for character in text.chars() {
        guarded.extend((may_begin_cell && "=+-@＝＋－＠".contains(character)).then_some('\''));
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
    use crate::geometry::Point;
    use crate::model::Reason;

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
            let kind = [EventKind::Enter, EventKind::Exit, EventKind::Dwell, EventKind::Nearest][rng.usize(..4)];
            let (focal, at) = if rng.bool() {
                (id(&mut rng), Point::new(rng.f64() * 1e3, -1e-7))
            } else {
                (Id::default(), Point::NOWHERE)
            };
            let mut row = EventRow::new(t, kind, id(&mut rng), focal, id(&mut rng), at);
            row.reason = (kind == EventKind::Exit && rng.bool()).then_some(Reason::Expired);
            batch.push_with(row, t, &[id(&mut rng), id(&mut rng)][..rng.usize(..3)]);
        }
        for encoder in [
            Encoder::new(&OutputOptions::default(), Space::Geo),
            Encoder::for_stream(false, false, Space::Plane),
            Encoder::for_stream(false, true, Space::Geo),
        ] {
            for row in batch.rows() {
                let (fields, mut line) = (Fields { encoder: &encoder, batch: &batch, row, seq: 7 }, Vec::new());
                fields.write_json(&mut line);
                assert_eq!(
                    serde_json::from_slice::<serde_json::Value>(&line).unwrap(),
                    serde_json::to_value(&fields).unwrap()
                );
            }
        }
    }

    #[test]
    fn text_stays_text_in_a_spreadsheet() {
        let cells = ["bus-7", "=1+1", "-5", " @x", "a;=b", "a,\"b\""].map(text_cell);
        assert_eq!(cells, ["bus-7", "'=1+1", "'-5", "\" '@x\"", "\"a;'=b\"", "\"a,\"\"b\"\"\""]);
    }
}
