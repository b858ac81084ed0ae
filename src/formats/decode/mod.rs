//! From a chunk of whole records to rows of a block.
//!
//! Each format has a fast path for clean records, which gives up at anything unusual, and a general one that
//! decides what the record means or what is wrong with it.

mod csv;
mod ndjson;
mod record;
mod report;
#[cfg(test)]
mod tests;

pub(super) use csv::Columns;
pub(super) use record::Encoded;

use super::names::Mapping;
use super::split::TrackPoint;
use super::times::{Evidence, Order, Times};
use super::{Context, Fault, InputOptions, Reject};
use crate::geometry::{Point, prefetch};
use crate::model::{Block, Id, RecordRules, Time, check_id};
use std::{borrow::Cow, ops::Range, sync::Arc};

/// A bad record is kept for `--rejects` up to this size.
const KEPT_BYTES: usize = 64 << 10;
const MOST_NOTES: usize = 16;

pub(super) type Outcome<T = ()> = Result<T, (Fault, String)>;

#[derive(Clone)]
pub(super) struct Reading {
    pub options: InputOptions,
    pub context: Context,
    pub order: Option<Order>,
}

/// A record in a chunk, with its line in the whole input.
pub(super) struct Span {
    pub bytes: Range<usize>,
    pub line: u64,
}

pub(super) enum Body {
    /// CSV if it has columns, else NDJSON.
    Lines(Vec<u8>, Option<Arc<Columns>>),
    Json(Vec<u8>, Vec<Span>),
    Msgpack(Vec<u8>, Vec<Span>),
    Track(Vec<TrackPoint>),
    Header {
        lines: u64,
    },
    Skipped {
        line: u64,
        lines: u64,
        cause: String,
    },
    Note(&'static str),
}

impl Body {
    pub fn bytes(&self) -> &[u8] {
        match self {
            Body::Lines(bytes, _) | Body::Json(bytes, _) | Body::Msgpack(bytes, _) => bytes,
            _ => &[],
        }
    }
}

pub(crate) struct Chunk {
    pub(super) body: Body,
    pub(super) reading: Arc<Reading>,
}

#[derive(Debug, Default)]
pub(crate) struct Decoded {
    /// What to add to the line numbers of later chunks.
    pub lines: u64,
    pub rejects: Vec<Reject>,
    /// For a server: records with the `op` of a request. As rejects they say that this is no server.
    pub requests: Vec<(usize, serde_json::Value)>,
    pub notes: Vec<String>,
    pub inaccurate: u64,
    pub null_island: u64,
}

/// The bytes of a chunk were read on another core, and the processor does not fetch them early enough by itself.
#[inline(always)]
fn read_ahead(rest: &[u8]) {
    rest.get(1024).inspect(|byte| prefetch(*byte));
}

impl Chunk {
    pub fn decode(self, block: &mut Block) -> Decoded {
        block.reserve(self.body.bytes().len() / 32);
        Decoder::new(&self.reading, block).run(&self.body).decoded
    }
}

impl Reading {
    pub fn survey_dates(&self, body: &Body) -> Evidence {
        Decoder::new(self, &mut Block::default()).run(body).times.evidence
    }
}

pub(super) struct Decoder<'a> {
    reading: &'a Reading,
    rules: RecordRules,
    times: Times<'a>,
    block: &'a mut Block,
    pub decoded: Decoded,
    /// The keys of the last JSON report, and what they mean.
    keys: Option<(Vec<String>, Arc<Mapping>)>,
    /// The request that the record at hand has turned out to be.
    request: Option<serde_json::Value>,
}

impl<'a> Decoder<'a> {
    pub fn new(reading: &'a Reading, block: &'a mut Block) -> Decoder<'a> {
        let (rules, times) = (reading.context.rules(), Times::new(&reading.options, reading.order));
        Decoder { reading, rules, times, block, decoded: Decoded::default(), keys: None, request: None }
    }

    fn run(mut self, body: &Body) -> Decoder<'a> {
        match body {
            Body::Lines(bytes, Some(columns)) => self.rows(bytes, columns),
            Body::Lines(bytes, None) => self.json_lines(bytes),
            Body::Json(bytes, spans) => spans.iter().for_each(|span| self.json(&bytes[span.bytes.clone()], span.line)),
            Body::Msgpack(bytes, spans) => {
                for Span { bytes: range, line } in spans {
                    let outcome = self.record(Encoded::Msgpack(&bytes[range.clone()]));
                    self.conclude(outcome, *line, &bytes[range.clone()]);
                }
            }
            Body::Track(points) => {
                for point in points {
                    let outcome = self.track_point(point);
                    self.conclude(
                        outcome,
                        point.line,
                        format!("{},{},{}", point.time, point.lon, point.lat).as_bytes(),
                    );
                }
            }
            Body::Header { lines } => self.decoded.lines = *lines,
            Body::Skipped { line, lines, cause } => {
                self.conclude(Err((Fault::Size, cause.clone())), *line, b"");
                self.decoded.lines = *lines;
            }
            Body::Note(note) => self.note(note),
        }
        self
    }

    pub fn conclude(&mut self, outcome: Outcome, line: u64, record: &[u8]) {
        if let Err((fault, cause)) = outcome {
            // A request may hold a token, which must not end up in a file.
            let record =
                if record.len() <= KEPT_BYTES && self.request.is_none() { record.to_vec() } else { Vec::new() };
            self.decoded.requests.extend(self.request.take().map(|request| (self.decoded.rejects.len(), request)));
            self.decoded.rejects.push(Reject { line, row: self.block.len(), fault, cause, record });
        }
    }

    fn note(&mut self, note: &str) {
        if self.decoded.notes.len() < MOST_NOTES && self.decoded.notes.iter().all(|known| known != note) {
            self.decoded.notes.push(note.into());
        }
    }

    pub fn text<'t>(&mut self, bytes: &'t [u8]) -> Outcome<Cow<'t, str>> {
        let text = super::unpack::text_of(bytes, self.reading.options.encoding.is_none());
        if let Some(Cow::Owned(_)) = text {
            self.note("text that is not UTF-8 is read as Windows-1252; --encoding changes that");
        }
        text.ok_or_else(|| {
            (Fault::Syntax, "the text is not valid in its encoding; give the right one with --encoding".into())
        })
    }

    /// Checks a report and appends it. False if it is one that the options drop.
    #[inline(always)]
    fn position(&mut self, id: Id, t: Time, [x, y]: [f64; 2], accuracy: Option<f64>) -> Outcome<bool> {
        check_id(&id).map_err(Fault::Id.because())?;
        let t = self.rules.time(t).map_err(Fault::Time.because())?;
        let (at, options) =
            (self.rules.space.position(x, y).map_err(Fault::Position.because())?, &self.reading.options);
        if options.skip_null_island && at == Point::new(0.0, 0.0) {
            self.decoded.null_island += 1;
        } else if accuracy.zip(options.max_accuracy).is_some_and(|(accuracy, limit)| accuracy > limit) {
            self.decoded.inaccurate += 1;
        } else {
            self.block.push_position(id, t, at);
            return Ok(true);
        }
        Ok(false)
    }

    fn track_point(&mut self, point: &TrackPoint) -> Outcome {
        let t = self.times.read(&point.time).map_err(Fault::Time.because())?;
        let at = [report::coordinate("lon", &point.lon)?, report::coordinate("lat", &point.lat)?];
        self.position(point.track.as_str().into(), t, at, None).map(drop)
    }
}
