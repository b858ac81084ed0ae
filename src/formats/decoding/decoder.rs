//! The state with which a chunk is decoded, and the checks that reports of every format pass.
//!
//! Each format adds its own methods to [`Decoder`]. CSV and NDJSON have a fast path for clean records, which gives
//! up at anything unusual, and a general one that decides what the record means or what is wrong with it.

use super::budget::{Budget, Limits};
use super::dropped::DroppedCounts;
use super::rejects::{DecodeResult, Fault, Reject};
use crate::formats::fields::{ChosenFields, DateOrder, FieldHints, FieldMapping, TimeParser, XY_AS_DEGREES};
use crate::formats::options::{Context, InputOptions};
use crate::formats::sample::{Choices, Sample};
use crate::geometry::{Point, prefetch};
use crate::model::{Block, Id, RecordRules, ShortId, Time, Value, check_id};
use crate::text::{is_binary, text_of};
use std::{borrow::Cow, sync::Arc};

/// A bad record is kept for `--rejects` up to this size.
const KEPT_BYTES: usize = 64 << 10;
/// A chunk gives at most this many different notes.
const MAX_NOTES: usize = 16;

/// What all chunks of one input are decoded by.
#[derive(Clone)]
pub(crate) struct DecodeSettings {
    pub options: InputOptions,
    pub context: Context,
    /// The order of day and month, once a date of the input has shown it.
    pub date_order: Option<DateOrder>,
    /// Where the input's first values have overruled the names of its fields.
    pub choices: Choices,
    pub budget: Budget,
    /// The file's name without its extension, or the sender's address. It is the id where a format has none.
    pub source: String,
}

impl DecodeSettings {
    pub fn new(options: InputOptions, context: Context) -> DecodeSettings {
        let (choices, budget) = (Choices::default(), Budget::new(Limits::COMMAND));
        DecodeSettings { options, context, date_order: None, choices, budget, source: String::new() }
    }
}

/// All that decoding a chunk gives apart from the rows.
#[derive(Debug, Default)]
pub(crate) struct Decoded {
    /// What to add to the line numbers of later chunks.
    pub lines: u64,
    /// The file of an archive that begins with this chunk. Lines count from 1 again.
    pub member: Option<String>,
    pub rejects: Vec<Reject>,
    /// Records with the `op` of a request to a server. Each is a reject too, in case this is no server, and comes
    /// with its index in `rejects`.
    pub requests: Vec<(usize, serde_json::Value)>,
    pub notes: Vec<String>,
    pub dropped: DroppedCounts,
    /// The fields of the first report that did not have just rangewatch's own names.
    pub fields: Option<ChosenFields>,
    /// Whether a report under rangewatch's own names had `x` and `y`.
    pub has_xy: bool,
}

/// The bytes of a chunk were read on another core, and the processor does not fetch them early enough by itself.
#[inline(always)]
pub(crate) fn read_ahead(rest: &[u8]) {
    if let Some(byte) = rest.get(1024) {
        prefetch(byte);
    }
}

/// Appends the records of one chunk to a block.
pub(crate) struct Decoder<'a> {
    pub settings: &'a DecodeSettings,
    pub rules: RecordRules,
    pub times: TimeParser<'a>,
    pub block: &'a mut Block,
    pub decoded: Decoded,
    /// The keys of the last JSON report, and what they mean.
    pub last_mapping: Option<(Vec<String>, FieldHints, Arc<FieldMapping>)>,
    /// The request that the record at hand has turned out to be.
    pub request: Option<serde_json::Value>,
    /// While this is set, reports are added to it and not to the block, and other records are passed over.
    pub sample: Option<&'a mut Sample>,
}

impl<'a> Decoder<'a> {
    pub fn new(settings: &'a DecodeSettings, block: &'a mut Block) -> Decoder<'a> {
        Decoder {
            settings,
            rules: settings.context.rules(),
            times: TimeParser::new(&settings.options, settings.date_order),
            block,
            decoded: Decoded::default(),
            last_mapping: None,
            request: None,
            sample: None,
        }
    }

    /// Ends a record. If decoding it failed, it is listed as a bad one.
    pub fn reject_if_failed(&mut self, result: DecodeResult, line: u64, record: &[u8]) {
        if let Err((fault, cause)) = result {
            // A request may hold a token, which must not end up in a file.
            let record =
                if record.len() <= KEPT_BYTES && self.request.is_none() { record.to_vec() } else { Vec::new() };
            if let Some(request) = self.request.take() {
                self.decoded.requests.push((self.decoded.rejects.len(), request));
            }
            self.decoded.rejects.push(Reject { line, row: self.block.len(), fault, cause, record });
        }
    }

    /// As [`reject_if_failed`](Self::reject_if_failed), for a record that should be text. Its cause may quote it.
    pub fn reject_text_if_failed(&mut self, mut result: DecodeResult, line: u64, record: &[u8]) {
        if let Err((_, cause)) = &mut result
            && is_binary(record)
        {
            *cause = "the record has binary data in it".into();
        }
        self.reject_if_failed(result, line, record);
    }

    /// Counts a record that has been shown to the sample, and tells whether that wants no more.
    pub fn fills_sample(&mut self, record: &[u8]) -> bool {
        self.sample.as_mut().is_some_and(|sample| {
            sample.count_record(record.len());
            sample.is_full()
        })
    }

    /// Tells the user what a mapping has chosen.
    pub fn describe(&mut self, mapping: &FieldMapping) {
        self.decoded.fields.get_or_insert_with(|| mapping.chosen.clone());
        for note in &mapping.notes {
            self.note(note);
        }
    }

    /// The id that `--id` gives every report.
    pub fn given_id(&self) -> Option<Id> {
        self.settings.options.id.as_deref().map(Id::new)
    }

    /// Adds a message for the user, unless this chunk has given it already.
    pub fn note(&mut self, note: &str) {
        if self.decoded.notes.len() < MAX_NOTES && self.decoded.notes.iter().all(|known| known != note) {
            self.decoded.notes.push(note.into());
        }
    }

    /// Warns of fields named `x` and `y` if the user has not said what space they are in.
    #[inline(always)]
    pub fn note_axes(&mut self, are_xy: bool) {
        if are_xy && !self.decoded.has_xy {
            self.decoded.has_xy = true;
            if !self.settings.context.space_given {
                self.note(XY_AS_DEGREES);
            }
        }
    }

    /// Whether `id`, `t` and the coordinates' own names mean what they do without options.
    pub fn has_plain_names(&self) -> bool {
        let options = &self.settings.options;
        // The fast paths show `--skip` only a report's attributes.
        let is_own_key = |name: &Id| ["id", "t", "lon", "lat", "x", "y"].contains(&name.as_str());
        let skips_by_own_key = options.skip.as_ref().is_some_and(|filter| filter.names().any(is_own_key));
        options.columns.is_none() && options.time_format.is_none() && options.id.is_none() && !skips_by_own_key
    }

    /// Whether `--skip` drops a report, which is then counted. `field` gives the report's own values by name.
    ///
    /// This comes before the report is checked, since one that calls itself invalid often has no usable position.
    #[inline]
    pub fn skips(&mut self, field: impl Fn(&Id) -> Option<Value>) -> bool {
        let is_skipped = self.settings.options.skip.as_ref().is_some_and(|filter| filter.matches_fields(field));
        self.decoded.dropped.skipped += u64::from(is_skipped);
        is_skipped
    }

    /// A record's bytes as text.
    pub fn text<'t>(&mut self, bytes: &'t [u8]) -> DecodeResult<Cow<'t, str>> {
        let text = text_of(bytes, self.settings.options.text.encoding.is_none());
        if let Some(Cow::Owned(_)) = text {
            self.note("text that is not UTF-8 is read as Windows-1252; --encoding changes that");
        }
        text.ok_or_else(|| {
            (Fault::Syntax, "the text is not valid in its encoding; give the right one with --encoding".into())
        })
    }

    /// Checks a report and appends it. False if it is one that the options drop.
    #[inline(always)]
    pub fn push_position(&mut self, id: Id, t: Time, [x, y]: [f64; 2], accuracy: Option<f64>) -> DecodeResult<bool> {
        check_id(&id).map_err(Fault::Id.with_cause())?;
        let t = self.rules.time(t).map_err(Fault::Time.with_cause())?;
        let at = self.rules.space.position(x, y).map_err(Fault::Position.with_cause())?;
        let options = &self.settings.options;
        if options.skip_null_island && at == Point::new(0.0, 0.0) {
            self.decoded.dropped.null_island += 1;
        } else if accuracy.zip(options.max_accuracy).is_some_and(|(accuracy, limit)| accuracy > limit) {
            self.decoded.dropped.inaccurate += 1;
        } else {
            self.block.push_position(id, t, at);
            return Ok(true);
        }
        Ok(false)
    }

    /// As [`push_position`](Self::push_position), for an id that is the first `length` bytes of some text. `None` if
    /// the report is bad. The usual report then stays in registers.
    #[inline(always)]
    pub fn push_clean_position(&mut self, text: &[u8], length: usize, t: Time, [x, y]: [f64; 2]) -> Option<()> {
        if let Some(id) = ShortId::from_start(text, length)
            && let Some(at) = self.rules.space.valid_position(x, y)
            && self.rules.time(t).is_ok()
            && !(self.settings.options.skip_null_island && at == Point::new(0.0, 0.0))
        {
            self.block.push_short_position(id, t, at);
            return Some(());
        }
        self.push_position(Id::from_utf8(&text[..length])?, t, [x, y], None).ok().map(drop)
    }
}
