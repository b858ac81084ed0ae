//! Decodes any record by its `op`. That key may come last, so an unusual record is parsed twice.

use super::clean::clean_query;
use super::enclosing::Enclosing;
use super::encoded::Encoded;
use super::lists::FieldsAndLists;
use super::report::read_id;
use super::schema::{PlainReport, QueryRecord, RecordHead, SetRecord};
use crate::formats::decoding::{DecodeResult, Decoder, Fault, NOT_TEXT};
use crate::formats::fields::may_be_date_digits;
use crate::formats::layouts::Surroundings;
use crate::formats::roles::Finding;
use crate::formats::rows::FlatRecord;
use crate::model::{check_id, suggestion};
use crate::text::{count_lines, excerpt};
use serde_json::{Map, Value as Json};

/// The size limit of every record but a query and a wrapper.
const MAX_REPORT: usize = 1 << 20;
/// A wrapper is given up once its chunk has this many bad records, since each is held until the chunk is done.
const MAX_REJECTS: usize = 100_000;

/// The `op` of each record that asks something of a server.
const REQUESTS: [&str; 5] = ["sync", "get", "search", "subscribe", "auth"];

impl Decoder<'_> {
    /// Decodes the text of one JSON record or wrapper, and lists it if it is bad. Blank text is passed over.
    pub fn decode_json(&mut self, bytes: &[u8], line: u64, outer: &Enclosing) {
        // Files that were joined keep their byte-order marks, and an array with a record on each line its commas.
        let bare = bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(bytes).trim_ascii();
        if !bare.is_empty() && bare != b"\x1a" {
            let bare = bare.strip_suffix(b"},").map_or(bare, |_| &bare[..bare.len() - 1]);
            let result = str::from_utf8(bare).map_err(|_| (Fault::Syntax, NOT_TEXT.into()));
            let result = result.and_then(|text| self.decode_within(Encoded::Json(text), line, outer));
            self.reject_text_if_failed(result, line, bytes);
        }
    }

    /// Decodes a record that is no wrapper, and lies in none.
    pub fn decode_record(&mut self, encoded: Encoded) -> DecodeResult {
        let alone = Enclosing::default();
        if !self.decode_usual(encoded, &alone)? {
            self.decode_by_op(encoded, &alone)?;
        }
        Ok(())
    }

    /// Decodes a record or a wrapper. The bad records in a wrapper are listed one by one, by their own lines.
    pub fn decode_within(&mut self, encoded: Encoded, line: u64, outer: &Enclosing) -> DecodeResult {
        if let Encoded::Json(text) = encoded
            && let Some(result) = self.decode_by_template(text)
        {
            return result;
        } else if self.decode_usual(encoded, outer)? {
            return Ok(());
        }
        let is_wrapper = match encoded {
            Encoded::Json(text) => self.decode_wrapper(text, line, outer)?,
            Encoded::Msgpack(bytes) if bytes.len() <= MAX_REPORT => match encoded.read::<Map<String, Json>>() {
                Ok(record) if has_list(&record) => {
                    self.decode_wrapper(&Json::Object(record).to_string(), line, outer)?
                }
                Ok(record) if !record.contains_key("op") => return self.decode_report(&record, encoded, outer),
                _ => false,
            },
            Encoded::Msgpack(_) => false,
        };
        if is_wrapper { Ok(()) } else { self.decode_by_op(encoded, outer) }
    }

    /// Tries the two usual records, each in one pass: a query that begins with its `op`, and a plain report.
    /// Gives false if it is neither.
    fn decode_usual(&mut self, encoded: Encoded, outer: &Enclosing) -> DecodeResult<bool> {
        let is_array = matches!(encoded, Encoded::Json(text) if text.starts_with('['))
            || matches!(encoded, Encoded::Msgpack([0x90..=0x9f | 0xdc, ..]));
        if let Encoded::Json(text) = encoded
            && text.starts_with("{\"op\"")
        {
            if self.sample.is_some() {
                return Ok(true);
            } else if is_request(encoded) {
                return self.take_request(encoded).map(|()| true);
            }
            self.check_size(encoded)?;
            if let Ok(record @ QueryRecord { is_query: true, .. }) =
                clean_query(text).map_or_else(|| encoded.read(), Ok)
            {
                return self.push_query(record).map(|()| true);
            }
        } else if encoded.len() <= MAX_REPORT && (is_array || self.has_plain_names()) {
            match encoded.read() {
                Ok(report) => return self.decode_plain(report, is_array, outer),
                Err(cause) if is_array => return Err((Fault::Syntax, cause)),
                Err(_) => {}
            }
        }
        Ok(false)
    }

    /// False if the report lacks something that only the general path can find or name.
    fn decode_plain(&mut self, report: PlainReport, is_array: bool, outer: &Enclosing) -> DecodeResult<bool> {
        let PlainReport { id, t, axes, mut attrs } = report;
        let ([Some(x), Some(y), None, None] | [None, None, Some(x), Some(y)]) = axes else { return Ok(false) };
        if !is_array && (id.is_empty() || t.is_none() && outer.time.is_some()) {
            return Ok(false);
        }
        if let Some(sample) = &mut self.sample {
            let number = t.as_ref().and_then(|t| t.as_f64().or_else(|| t.as_str()?.parse().ok()));
            let is_local_date = |text: &str| number.is_none() && text.as_bytes().get(4) != Some(&b'-');
            let needs_look =
                number.is_some_and(may_be_date_digits) || t.as_ref().and_then(Json::as_str).is_some_and(is_local_date);
            let is_trusted = is_array || sample.trusts_own_names() && !needs_look;
            if is_trusted {
                sample.close();
            }
            return Ok(is_trusted);
        }
        self.note_axes(axes[2].is_some());
        let t = self.read_time(t.as_ref())?;
        self.push_plain_report(id, t, [x, y], &mut attrs.0).map(|()| true)
    }

    /// Decodes the records in an object. Gives false if it is no wrapper.
    fn decode_wrapper(&mut self, text: &str, mut line: u64, outer: &Enclosing) -> DecodeResult<bool> {
        let Some(object) = FieldsAndLists::of(text) else { return Ok(false) };
        let Some(index) = self.choose_list(text, &object, outer)? else { return Ok(false) };
        let list = &object.lists[index];
        let around = Surroundings { list: list.path.clone(), wrapper: FlatRecord::new(&object.fields).into_static() };
        let inner = outer.enter(around, &text[..list.content.start], &self.settings.options);
        // A template has what its records inherit.
        let of_outer = std::mem::take(&mut self.templates);
        let (mut counted, mut outcome) = (0, Ok(true));
        for item in list.items(text) {
            if self.decoded.rejects.len() >= MAX_REJECTS {
                outcome =
                    Err((Fault::Size, format!("after {MAX_REJECTS} bad records, the rest of its list is skipped")));
                break;
            }
            line += count_lines(&text.as_bytes()[counted..item.start]);
            counted = item.start;
            let item = &text[item];
            let result = self.decode_within(Encoded::Json(item), line, &inner);
            self.reject_text_if_failed(result, line, item.as_bytes());
            if self.fills_sample(item.as_bytes()) {
                break;
            }
        }
        self.templates = of_outer;
        outcome
    }

    fn decode_by_op(&mut self, encoded: Encoded, outer: &Enclosing) -> DecodeResult {
        self.check_size(encoded)?;
        let head: RecordHead = encoded.read().map_err(Fault::Syntax.with_cause())?;
        if self.sample.is_some() && head.op.is_some() {
            return Ok(());
        } else if head.op.as_ref().is_some_and(|op| op == "query") {
            return self.decode_as_query(encoded, &head);
        } else if encoded.len() > MAX_REPORT {
            return Err((Fault::Size, "the record is larger than 1 MB, the limit for all but queries".into()));
        }
        let Some(op) = head.op.as_ref().filter(|op| *op != "position") else {
            return self.decode_report(&encoded.read().map_err(Fault::Syntax.with_cause())?, encoded, outer);
        };
        match op.as_str().unwrap_or_default() {
            "remove" | "cancel" if head.has_condition => {
                return Err((Fault::Syntax, "only a \"set\" takes \"if\"".into()));
            }
            "remove" | "cancel" => {
                let id =
                    if op == "remove" { self.read_object_id(head.id.as_ref()) } else { read_id(head.id.as_ref()) }?;
                let t = self.read_time(head.t.as_ref())?;
                check_id(&id).map_err(Fault::Id.with_cause())?;
                if op == "remove" { self.block.push_remove(id, t) } else { self.block.push_cancel(id, t) }
            }
            "tick" => {
                let t = self.read_time(head.t.as_ref())?.known().ok_or((Fault::Time, "a tick needs a \"t\"".into()))?;
                self.block.push_tick(t);
            }
            "set" => self.decode_set(encoded)?,
            word if REQUESTS.contains(&word) => return self.take_request(encoded),
            word => {
                let hint = suggestion(word, ["set", "remove", "query", "cancel", "tick"].into_iter().chain(REQUESTS));
                return Err((
                    Fault::Syntax,
                    format!("unknown op {}{hint}", excerpt(op.as_str().unwrap_or(&op.to_string()))),
                ));
            }
        }
        Ok(())
    }

    #[inline]
    fn check_size(&self, encoded: Encoded) -> DecodeResult {
        if encoded.len() <= MAX_REPORT {
            return Ok(());
        } else if self.settings.budget.limits.is_device {
            return Err((Fault::Size, "the record is larger than 1 MB, the limit for a device".into()));
        }
        encoded.check_size().map_err(Fault::Size.with_cause())
    }

    fn decode_set(&mut self, encoded: Encoded) -> DecodeResult {
        let SetRecord { id, t, attrs, has_condition, .. } =
            encoded.read().map_err(|cause| (Fault::Syntax, format!("\"set\": {cause}")))?;
        if has_condition {
            // Its sender must hear the outcome.
            let cause = "a \"set\" with \"if\" is only for a TCP or WebSocket connection to a server, or a PATCH";
            return self.take_request(encoded).map_err(|(fault, _)| (fault, cause.into()));
        }
        let id = self.read_object_id(id.as_ref())?;
        let t = self.read_time(t.as_ref())?;
        check_id(&id).map_err(Fault::Id.with_cause())?;
        self.block.push_set(id, t);
        for (name, value) in attrs.0 {
            self.block.push_attr(name, value);
        }
        Ok(())
    }

    /// Keeps a request for a server to take. For anyone else it is a bad record.
    fn take_request(&mut self, encoded: Encoded) -> DecodeResult {
        let request: Json = encoded.read().map_err(Fault::Syntax.with_cause())?;
        let word = request["op"].as_str().unwrap_or_default();
        let cause = ["\"", word, "\" is only for a TCP or WebSocket connection to a server"].concat();
        self.request = Some(request);
        Err((Fault::Syntax, cause))
    }

    /// Takes a record as a query, whatever its `op`.
    pub fn decode_as_query(&mut self, encoded: Encoded, head: &RecordHead) -> DecodeResult {
        let with_id = |cause| {
            let id = read_id(head.id.as_ref()).map_or("?".into(), |id| excerpt(id.as_str()));
            (Fault::Query, format!("query {id}: {cause}"))
        };
        self.push_query(encoded.read().map_err(with_id)?)
    }

    fn push_query(&mut self, QueryRecord { id, t, query, .. }: QueryRecord) -> DecodeResult {
        let id = id.ok_or((Fault::Query, "the query has no \"id\"".into()))?;
        let t = self.read_time(t.as_ref())?;
        let query = self.rules.query(id, query).map_err(Fault::Query.with_cause())?;
        if let Some(warning) = query.warning(self.rules.space) {
            self.note(Finding::Query(warning));
        }
        self.block.push_query(query, t);
        Ok(())
    }
}

/// Whether a record plainly begins as a request does. Others are found by the general path.
fn is_request(encoded: Encoded) -> bool {
    let Encoded::Json(text) = encoded else { return false };
    let word = text.strip_prefix("{\"op\":\"").and_then(|rest| rest.split_once('"'));
    text.len() <= MAX_REPORT && word.is_some_and(|(word, _)| REQUESTS.contains(&word))
}

/// Whether an object holds a list of objects, or an empty one, at any depth.
fn has_list(object: &Map<String, Json>) -> bool {
    object.values().any(|value| match value {
        Json::Array(items) => items.first().is_none_or(Json::is_object),
        Json::Object(inner) => has_list(inner),
        _ => false,
    })
}
