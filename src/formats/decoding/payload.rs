//! The source of rows that every format implements. Reports, samples and zones all read from it.

use super::decoder::{DecodeSettings, Decoder};
use super::rejects::{DecodeResult, Fault};
use super::room::Room;
use crate::formats::fields::TypedCell;
use crate::formats::roles::Finding;
use crate::formats::rows::{Row, Table};
use std::{collections::VecDeque, sync::Arc};

/// A longer record is skipped without being held.
pub(crate) const MAX_RECORD: usize = 32 << 20;
/// An input's format and header must show within this many bytes.
pub(crate) const SNIFFED_BYTES: usize = 256 << 10;
/// The rows of a file that has been read at once are handed on in payloads of this many.
const PAYLOAD_ROWS: usize = 32 << 10;

/// `None` if more text is needed. An error ends the input.
pub(crate) type SplitResult = Result<Option<Box<dyn Payload>>, String>;

/// Finds where records end. It runs on the one thread that reads the input, so it should do little else.
pub(crate) trait Splitter: Send + Sync {
    /// Takes whole records off the front of the text so far. With `is_all` no more will come, so it takes the rest.
    fn next(&mut self, text: &mut Vec<u8>, is_all: bool) -> SplitResult;

    /// Tells it which fields are used, once the sample has been judged. It may then leave the others unread.
    fn settle(&mut self, _settings: &DecodeSettings) {}
}

/// One thing in a payload.
pub(crate) enum Item<'a> {
    Row(Row<'a>),
    /// A record whose bytes have yet to be parsed. It may be the rest of a wrapper that has been cut.
    Json {
        is_rest: bool,
    },
    Msgpack,
    Bad(Fault, &'a str),
    /// So many records were good, and had no position.
    NoPosition(u64),
    Finding(&'a Finding),
    /// A file of an archive begins.
    Member(&'a str),
}

/// It is given an item's line, the item, and its bytes if the format has any. It tells whether it wants more.
pub(crate) type Visitor<'a> = &'a mut dyn FnMut(u64, Item, &[u8]) -> bool;

/// What a splitter has taken off the input. It can be decoded on any thread.
pub(crate) trait Payload: Send + Sync {
    /// Goes through its items. It gives what to add to the line numbers of later payloads.
    fn visit(&self, visitor: Visitor) -> u64;

    /// Appends the records to the decoder's block, and gives it the bad ones. A format may have a faster way.
    fn decode(&self, decoder: &mut Decoder) {
        decoder.decoded.lines = self.visit(&mut |line, item, raw| decoder.take(line, item, raw));
    }

    /// About how many bytes its records would take as CSV.
    fn size(&self) -> usize;

    /// The memory of its text, if that can serve for another read.
    fn into_buffer(self: Box<Self>) -> Option<Vec<u8>> {
        None
    }
}

type OwnedRow = (Arc<Table>, Vec<TypedCell<'static>>);

/// The payload of a splitter that has to parse its records anyway, and of one that only has something to say.
#[derive(Default)]
pub(crate) struct Items {
    /// Each record with its line, and with its bytes for `--rejects`.
    pub records: Vec<(u64, DecodeResult<OwnedRow>, Vec<u8>)>,
    pub no_position: u64,
    pub findings: Vec<Finding>,
    pub member: Option<String>,
    /// See [`Decoded::lines`](super::Decoded::lines).
    pub lines: u64,
}

impl Items {
    pub fn of_findings(findings: impl IntoIterator<Item = Finding>) -> Box<dyn Payload> {
        Box::new(Items { findings: findings.into_iter().collect(), ..Items::default() })
    }

    /// Stands in for a record that was too large to hold, so that it is rejected in its turn.
    pub fn oversized(line: u64) -> Items {
        let cause = format!("the record is larger than the limit of {} MB", MAX_RECORD >> 20);
        Items { records: vec![(line, Err((Fault::Size, cause)), Vec::new())], ..Items::default() }
    }

    pub fn push(&mut self, line: u64, table: &Arc<Table>, cells: Vec<TypedCell<'static>>) {
        self.records.push((line, Ok((table.clone(), cells)), Vec::new()));
    }

    /// As [`push`](Self::push), for a file whose rows are all held at once.
    pub fn hold(
        &mut self,
        line: u64,
        table: &Arc<Table>,
        cells: Vec<TypedCell<'static>>,
        room: &Room,
    ) -> Result<(), String> {
        room.take(96 + cells.iter().map(TypedCell::size).sum::<u64>())?;
        self.push(line, table, cells);
        Ok(())
    }

    pub fn into_payload(self) -> Option<Box<dyn Payload>> {
        let is_empty = self.records.is_empty() && self.no_position == 0 && self.findings.is_empty();
        if is_empty { None } else { Some(Box::new(self)) }
    }
}

impl Payload for Items {
    fn visit(&self, visitor: Visitor) -> u64 {
        let summary =
            self.member.as_deref().map(Item::Member).into_iter().chain(self.findings.iter().map(Item::Finding));
        for item in summary.chain((self.no_position > 0).then_some(Item::NoPosition(self.no_position))) {
            visitor(0, item, b"");
        }
        for (line, record, raw) in &self.records {
            let item = match record {
                Ok((table, cells)) => Item::Row(Row { table, cells }),
                Err((fault, cause)) => Item::Bad(*fault, cause),
            };
            if !visitor(*line, item, raw) {
                break;
            }
        }
        self.lines
    }

    fn size(&self) -> usize {
        32 * self.records.len()
    }
}

/// A file that has been read at once, with the rows of each of its tables.
impl Splitter for VecDeque<Items> {
    fn next(&mut self, _: &mut Vec<u8>, _: bool) -> SplitResult {
        let Some(mut items) = self.pop_front() else { return Ok(None) };
        while items.records.len() > PAYLOAD_ROWS {
            let records = items.records.split_off(items.records.len() - PAYLOAD_ROWS);
            self.push_front(Items { records, ..Items::default() });
        }
        Ok(Some(Box::new(items)))
    }
}

/// Records of JSON or MessagePack that lie in some bytes, each with its line in the whole input.
pub(crate) struct Documents {
    pub bytes: Vec<u8>,
    pub ranges: Vec<(std::ops::Range<usize>, u64)>,
    pub is_msgpack: bool,
    /// Whether the first is the rest of a wrapper that has been cut.
    pub begins_with_rest: bool,
}

impl Payload for Documents {
    fn visit(&self, visitor: Visitor) -> u64 {
        for (index, (range, line)) in self.ranges.iter().enumerate() {
            let item = if self.is_msgpack {
                Item::Msgpack
            } else {
                Item::Json { is_rest: index == 0 && self.begins_with_rest }
            };
            if !visitor(*line, item, &self.bytes[range.clone()]) {
                break;
            }
        }
        0
    }

    fn size(&self) -> usize {
        self.bytes.len()
    }
}

/// Removes the first `length` bytes and gives them. They keep the buffer, and only the short rest is copied.
pub(crate) fn take_front(text: &mut Vec<u8>, length: usize) -> Vec<u8> {
    let rest = text.split_off(length);
    std::mem::replace(text, rest)
}
