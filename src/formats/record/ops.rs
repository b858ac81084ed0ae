//! Decodes any record by its `op`. That key may come last, so an unusual record is parsed twice.

use super::encoded::Encoded;
use super::report::read_id;
use super::schema::{PlainReport, QueryRecord, RecordHead};
use crate::formats::decoding::{DecodeResult, Decoder, Fault};
use crate::model::{check_id, suggestion};
use crate::text::excerpt;

/// The size limit of every record but a query.
const MAX_REPORT: usize = 1 << 20;

impl Decoder<'_> {
    /// Decodes the text of one JSON record, and lists it if it is bad. Blank text is passed over.
    pub fn decode_json(&mut self, bytes: &[u8], line: u64) {
        // Files that were joined keep their byte-order marks, and an array with a record on each line its commas.
        let bare = bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(bytes).trim_ascii();
        if !bare.is_empty() && bare != b"\x1a" {
            let bare = bare.strip_suffix(b"},").map_or(bare, |_| &bare[..bare.len() - 1]);
            let result = self.text(bare).and_then(|text| self.decode_record(Encoded::Json(&text)));
            self.reject_if_failed(result, line, bytes);
        }
    }

    /// Tries the two usual records first, each in one pass: a query that begins with its `op`, and a plain report.
    pub fn decode_record(&mut self, encoded: Encoded) -> DecodeResult {
        let is_array = matches!(encoded, Encoded::Json(text) if text.starts_with('['))
            || matches!(encoded, Encoded::Msgpack([0x90..=0x9f | 0xdc, ..]));
        if matches!(encoded, Encoded::Json(text) if text.starts_with("{\"op\"")) {
            if let Ok(record @ QueryRecord { is_query: true, .. }) = encoded.read() {
                return self.push_query(record);
            }
        } else if encoded.len() <= MAX_REPORT && (is_array || self.has_plain_names()) {
            match encoded.read() {
                Ok(PlainReport {
                    id,
                    t,
                    axes: axes @ ([Some(x), Some(y), None, None] | [None, None, Some(x), Some(y)]),
                    attrs,
                }) => {
                    self.note_axes(axes[2].is_some());
                    let t = self.read_time(t.as_ref())?;
                    return self.push_report(id, t, [x, y], None, attrs);
                }
                Err(cause) if is_array => return Err((Fault::Syntax, cause)),
                _ => {}
            }
        }
        self.decode_by_op(encoded)
    }

    fn decode_by_op(&mut self, encoded: Encoded) -> DecodeResult {
        let head: RecordHead = encoded.read().map_err(Fault::Syntax.with_cause())?;
        if head.op.as_ref().is_some_and(|op| op == "query") {
            return self.decode_as_query(encoded, &head);
        } else if encoded.len() > MAX_REPORT {
            return Err((Fault::Size, "the record is larger than 1 MB, the limit for all but queries".into()));
        }
        let Some(op) = &head.op else { return self.decode_report(encoded.read().map_err(Fault::Syntax.with_cause())?) };
        match op.as_str().unwrap_or_default() {
            "position" => self.decode_report(encoded.read().map_err(Fault::Syntax.with_cause())?)?,
            "remove" | "cancel" => {
                let id = read_id(head.id.as_ref())?;
                let t = self.read_time(head.t.as_ref())?;
                check_id(&id).map_err(Fault::Id.with_cause())?;
                if op == "remove" { self.block.push_remove(id, t) } else { self.block.push_cancel(id, t) }
            }
            "tick" => {
                let t = self.read_time(head.t.as_ref())?.known().ok_or((Fault::Time, "a tick needs a \"t\"".into()))?;
                self.block.push_tick(t);
            }
            word @ ("auth" | "sync" | "subscribe") => {
                self.request = Some(encoded.read().map_err(Fault::Syntax.with_cause())?);
                return Err((Fault::Syntax, format!("{word:?} is only for a TCP or WebSocket connection to a server")));
            }
            word => {
                let hint = suggestion(word, ["remove", "query", "cancel", "tick", "sync", "subscribe", "auth"]);
                return Err((
                    Fault::Syntax,
                    format!("unknown op {}{hint}", excerpt(op.as_str().unwrap_or(&op.to_string()))),
                ));
            }
        }
        Ok(())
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
            self.note(&warning);
        }
        self.block.push_query(query, t);
        Ok(())
    }
}
