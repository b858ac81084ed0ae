//! The state with which a chunk is decoded, and the checks that reports of every format pass.
//!
//! CSV, NDJSON and Arrow have fast paths for clean records, which give up at anything unusual. All else comes here as
//! [`Item`]s.

use super::budget::{Budget, Limits};
use super::dropped::DroppedCounts;
use super::payload::Item;
use super::rejects::{DecodeResult, Fault, Reject};
use crate::formats::fields::{Fold, Notation, TimeParser, TimeStyle, TypedCell};
use crate::formats::options::{Context, FieldRole, InputOptions};
use crate::formats::record::{Enclosing, Encoded, OWN_KEYS, Templates};
use crate::formats::roles::{ChosenFields, Finding, Reading, Sample};
use crate::geometry::{Point, Space, prefetch};
use crate::model::{Block, Id, RecordRules, ShortId, Time, Value, check_id};
use crate::text::is_binary;
use std::sync::Arc;

/// A bad record is kept for `--rejects` up to this size.
const KEPT_BYTES: usize = 64 << 10;
/// A chunk gives at most this many different findings.
const MAX_FINDINGS: usize = 16;

/// The cause for a record with bytes that its input's encoding does not have.
pub(crate) const NOT_TEXT: &str = "the text is not valid in its encoding; give the right one with --encoding";

/// What all chunks of one input are decoded by.
#[derive(Clone)]
pub(crate) struct DecodeSettings {
    pub options: InputOptions,
    pub context: Context,
    /// What the input's first rows have shown its fields to mean.
    pub reading: Option<Arc<Reading>>,
    pub budget: Budget,
    /// The file's name without its extension, or the sender's address. It is the id where a format has none.
    pub source: String,
    /// The fields that the folders of its path give every row.
    pub path_fields: Vec<(String, TypedCell<'static>)>,
}

impl DecodeSettings {
    pub fn new(options: InputOptions, context: Context) -> DecodeSettings {
        let budget = Budget::new(Limits::COMMAND);
        DecodeSettings { options, context, reading: None, budget, source: String::new(), path_fields: Vec::new() }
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
    pub findings: Vec<Finding>,
    /// The hours that repeat, in or near which its times lie. [`RepeatedHours`](super::RepeatedHours) settles those.
    pub folds: Vec<Fold>,
    /// Whether the tracks are worth a look once the input is sorted, as their id was guessed.
    pub is_id_guessed: bool,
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
    pub times: TimeParser,
    /// How the key `t` of a record in rangewatch's own form is read.
    pub own_time: TimeStyle,
    pub block: &'a mut Block,
    pub decoded: Decoded,
    /// The readings of the last few kinds of row, the latest first.
    pub(super) readings: Vec<Arc<Reading>>,
    pub(super) last_table: Option<usize>,
    pub templates: Templates,
    skips_null_island: bool,
    /// The coordinates that the layout at hand has for "not available".
    pub not_available: Option<[f64; 2]>,
    /// The request that the record at hand has turned out to be.
    pub request: Option<serde_json::Value>,
    /// While this is set, reports are added to it and not to the block, and other records are passed over.
    pub sample: Option<&'a mut Sample>,
}

impl<'a> Decoder<'a> {
    pub fn new(settings: &'a DecodeSettings, block: &'a mut Block) -> Decoder<'a> {
        let DecodeSettings { options, context, reading, .. } = settings;
        let of_t =
            reading.as_ref().filter(|it| it.roles.get(FieldRole::Time).is_some_and(|t| it.table.names[t] == "t"));
        let mut times = TimeParser::default();
        times.pass = options.repeated_hour;
        Decoder {
            settings,
            rules: context.rules(),
            times,
            own_time: of_t.map_or_else(|| TimeStyle::new(options), |reading| reading.time.clone()),
            block,
            decoded: Decoded::default(),
            readings: Vec::new(),
            last_table: None,
            templates: Templates::default(),
            skips_null_island: options.skip_null_island.unwrap_or(context.space == Space::Geo),
            not_available: None,
            request: None,
            sample: None,
        }
    }

    /// Decodes an item, or shows it to the sample. It tells whether more are wanted. `raw` is kept if the item is bad.
    pub fn take(&mut self, line: u64, item: Item, raw: &[u8]) -> bool {
        match item {
            Item::Row(row) => self.take_row(line, row, raw),
            Item::Json { is_rest: true } => self.decode_json(raw, line, &Enclosing::rest_of_document()),
            Item::Json { is_rest: false } => self.decode_json(raw, line, &Enclosing::default()),
            Item::Msgpack => {
                let result = self.decode_within(Encoded::Msgpack(raw), line, &Enclosing::default());
                self.reject_if_failed(result, line, raw);
            }
            Item::Bad(fault, cause) => self.reject_text_if_failed(Err((fault, cause.into())), line, raw),
            Item::NoPosition(count) => self.decoded.dropped.no_position += count,
            Item::Finding(finding) => self.note(finding.clone()),
            Item::Member(name) => self.decoded.member = Some(name.into()),
        }
        !self.fills_sample(raw) && self.decoded.rejects.last().is_none_or(|reject| reject.fault != Fault::Fatal)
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

    /// The id that `--id` gives every report.
    pub fn given_id(&self) -> Option<Id> {
        self.settings.options.id.as_deref().map(Id::new)
    }

    /// Adds a finding, unless this chunk has given it already.
    pub fn note(&mut self, finding: Finding) {
        if self.decoded.findings.len() < MAX_FINDINGS && !self.decoded.findings.contains(&finding) {
            self.decoded.findings.push(finding);
        }
    }

    /// Warns of fields named `x` and `y` if the user has not said what space they are in.
    #[inline(always)]
    pub fn note_axes(&mut self, are_xy: bool) {
        if are_xy && !self.decoded.has_xy {
            self.decoded.has_xy = true;
            if !self.settings.context.space_given {
                self.note(Finding::XyAsDegrees);
            }
        }
    }

    /// Whether `id`, `t` and the coordinates' own names mean what they do without options.
    pub fn has_plain_names(&self) -> bool {
        let options = &self.settings.options;
        // The fast paths show `--skip` only a report's attributes.
        let is_own_key = |name: &Id| OWN_KEYS.contains(&name.as_str());
        let skips_by_own_key = options.skip.as_ref().is_some_and(|filter| filter.names().any(is_own_key));
        let has_flags = options.columns.is_some() || options.id.is_some() || options.coordinate_unit.is_some();
        !has_flags
            && self.own_time.notation == Notation::Usual
            && !skips_by_own_key
            && self.settings.path_fields.is_empty()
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

    /// Checks a report and appends it. False if it is one that the options drop.
    #[inline(always)]
    pub fn push_position(&mut self, id: Id, t: Time, [x, y]: [f64; 2], accuracy: Option<f64>) -> DecodeResult<bool> {
        if self.not_available.is_some_and(|[no_x, no_y]| x == no_x || y == no_y) {
            self.decoded.dropped.no_position += 1;
            return Ok(false);
        }
        check_id(&id).map_err(Fault::Id.with_cause())?;
        let t = self.rules.time(t).map_err(Fault::Time.with_cause())?;
        let at = self.rules.space.position(x, y).map_err(Fault::Position.with_cause())?;
        if self.skips_null_island && at == Point::new(0.0, 0.0) {
            self.decoded.dropped.null_island += 1;
        } else if accuracy.zip(self.settings.options.max_accuracy).is_some_and(|(accuracy, limit)| accuracy > limit) {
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
            // Both kinds of no fix are left to the slower check.
            && (x != 0.0 && x != 181.0)
        {
            self.block.push_short_position(id, t, at);
            return Some(());
        }
        self.push_position(Id::from_utf8(&text[..length])?, t, [x, y], None).ok().map(drop)
    }
}
