//! Reads Arrow's two formats message by message, so that each is held to a limit before it is unpacked.

use super::{BatchReader, TableSchema, find_geometry};
use crate::formats::decoding::{Budget, WholeFile, damaged, guarded, unpacks_past};
use arrow_array::RecordBatch;
use arrow_buffer::Buffer;
use arrow_ipc::reader::{FileDecoder, StreamDecoder, read_footer_length};
use arrow_ipc::{Block, Message, convert::try_fb_to_schema, root_as_footer_with_opts, root_as_message_with_opts};
use arrow_schema::SchemaRef;
use flatbuffers::{InvalidFlatbuffer, VerifierOptions};
use std::collections::{HashMap, VecDeque};
use std::mem;

const KIND: &str = "Arrow data";
/// It stands before the length of each message, except in files from before Arrow 0.15.
const CONTINUATION: [u8; 4] = [0xff; 4];

/// Where the metadata of the first message lies. It is empty at the end of a stream. `None` if more bytes are needed.
fn metadata_range(bytes: &[u8]) -> Option<std::ops::Range<usize>> {
    let start = if bytes.starts_with(&CONTINUATION) { 8 } else { 4 };
    Some(start..start + u32::from_le_bytes(*bytes.get(start - 4..)?.first_chunk()?) as usize)
}

/// Any number of fields may share one name or one child, so a small schema can stand for a huge one.
fn bounds_for(metadata: &[u8]) -> VerifierOptions {
    VerifierOptions { max_tables: 1 << 17, max_apparent_size: (4 << 20) + 4 * metadata.len(), ..Default::default() }
}

fn read_message(metadata: &[u8]) -> Result<Message<'_>, String> {
    root_as_message_with_opts(&bounds_for(metadata), metadata).map_err(unreadable)
}

fn unreadable(error: InvalidFlatbuffer) -> String {
    match error {
        InvalidFlatbuffer::DepthLimitReached => {
            "its columns are nested deeper than the limit of about 60 levels".into()
        }
        InvalidFlatbuffer::TooManyTables | InvalidFlatbuffer::ApparentSizeTooLarge => {
            "its list of columns is larger than the limit".into()
        }
        _ => damaged(KIND, "a message cannot be read"),
    }
}

/// For the Arrow schema that a Parquet file keeps beside its own.
pub(super) fn check_schema_message(bytes: &[u8]) -> Result<(), String> {
    let is_framed = bytes.len() > 8 && bytes.starts_with(&CONTINUATION);
    read_message(if is_framed { &bytes[8..] } else { bytes }).map(drop)
}

/// Holds each message to a budget before it is unpacked, together with the dictionaries that are kept.
struct MessageMeter {
    budget: Budget,
    dictionaries: HashMap<i64, u64>,
}

impl MessageMeter {
    fn new(budget: Budget) -> MessageMeter {
        MessageMeter { budget, dictionaries: HashMap::new() }
    }

    /// Each compressed buffer of a body begins with the size that it unpacks to. Buffers may overlap.
    fn admit(&mut self, message: Message, body: &[u8]) -> Result<(), String> {
        let dictionary = message.header_as_dictionary_batch();
        let Some(batch) = message.header_as_record_batch().or_else(|| dictionary?.data()) else { return Ok(()) };
        let mut bytes: u64 = 0;
        for buffer in batch.buffers().iter().flatten().filter(|buffer| buffer.length() > 0) {
            let prefix = body.get(buffer.offset() as usize..).and_then(<[u8]>::first_chunk);
            let unpacked =
                prefix.filter(|_| batch.compression().is_some()).map_or(0, |prefix| i64::from_le_bytes(*prefix));
            bytes = bytes.saturating_add(unpacked.max(buffer.length()) as u64);
        }
        self.budget.spend(bytes)?;
        if let Some(dictionary) = dictionary {
            let kept = self.dictionaries.entry(dictionary.id()).or_default();
            *kept = mem::take(&mut bytes) + if dictionary.isDelta() { *kept } else { 0 };
        }
        if bytes + self.dictionaries.values().sum::<u64>() > self.budget.at_once() {
            return Err(format!("{}, in one batch; write smaller batches", unpacks_past(self.budget.at_once())));
        }
        Ok(())
    }
}

pub(super) struct ArrowFile {
    file: WholeFile,
    meter: MessageMeter,
    /// The top-level columns that are wanted, unless all are.
    roots: Option<Vec<usize>>,
    schema: SchemaRef,
    decoder: FileDecoder,
    batches: VecDeque<Block>,
}

impl ArrowFile {
    pub fn open(file: WholeFile, budget: Budget) -> Result<ArrowFile, String> {
        guarded(KIND, || ArrowFile::read_index(file, budget))
    }

    fn read_index(file: WholeFile, budget: Budget) -> Result<ArrowFile, String> {
        let footer = read_footer(&file).map_err(|error| damaged(KIND, error))?;
        let footer = root_as_footer_with_opts(&bounds_for(&footer), &footer).map_err(unreadable)?;
        let schema = footer.schema().ok_or_else(|| damaged(KIND, "it has no schema"))?;
        let schema = SchemaRef::new(try_fb_to_schema(schema).map_err(|error| damaged(KIND, error))?);
        let decoder = FileDecoder::new(schema.clone(), footer.version());
        let batches = footer.recordBatches().iter().flatten().copied().collect();
        let mut arrow = ArrowFile { file, meter: MessageMeter::new(budget), roots: None, schema, decoder, batches };
        for block in footer.dictionaries().iter().flatten() {
            let buffer = arrow.read_block(block)?;
            arrow.decoder.read_dictionary(block, &buffer).map_err(|error| damaged(KIND, error))?;
        }
        Ok(arrow)
    }

    fn read_block(&mut self, block: &Block) -> Result<Buffer, String> {
        let length = (block.metaDataLength() as u64).saturating_add(block.bodyLength() as u64);
        let bytes = self.file.read_range(block.offset() as u64, length).map_err(|error| damaged(KIND, error))?;
        let metadata = metadata_range(&bytes).and_then(|range| bytes.get(range));
        let message = read_message(metadata.ok_or_else(|| damaged(KIND, "a batch cannot be read"))?)?;
        self.meter.admit(message, &bytes[block.metaDataLength() as usize..])?;
        Ok(Buffer::from_vec(bytes))
    }

    fn read_batch(&mut self, block: &Block) -> Result<RecordBatch, String> {
        let buffer = self.read_block(block)?;
        let batch = self.decoder.read_record_batch(block, &buffer).map_err(|error| damaged(KIND, error))?;
        let batch = batch.ok_or_else(|| damaged(KIND, "a batch is missing"))?;
        match &self.roots {
            Some(roots) => batch.project(roots).map_err(|error| damaged(KIND, error)),
            None => Ok(batch),
        }
    }
}

fn read_footer(file: &WholeFile) -> anyhow::Result<Vec<u8>> {
    let end = file.size().saturating_sub(10);
    let length = read_footer_length(file.read_range(end, 10)?[..].try_into()?)? as u64;
    Ok(file.read_range(end.saturating_sub(length), length)?)
}

impl BatchReader for ArrowFile {
    fn schema(&self) -> TableSchema {
        TableSchema::new(&self.schema, find_geometry(&self.schema))
    }

    fn next_batch(&mut self) -> Result<Option<RecordBatch>, String> {
        let Some(block) = self.batches.pop_front() else { return Ok(None) };
        guarded(KIND, || self.read_batch(&block)).map(Some)
    }

    fn project(&mut self, roots: &[usize]) {
        self.roots = Some(roots.to_vec());
    }
}

pub(super) struct ArrowStream {
    decoder: StreamDecoder,
    meter: MessageMeter,
}

impl ArrowStream {
    pub fn new(budget: Budget) -> ArrowStream {
        ArrowStream { decoder: StreamDecoder::new(), meter: MessageMeter::new(budget) }
    }

    /// Takes whole messages off the front, up to the first that is a batch. Another stream may follow one's end.
    pub fn next_batch(&mut self, bytes: &mut Vec<u8>, is_all: bool) -> Result<Option<RecordBatch>, String> {
        while let Some(metadata) = metadata_range(bytes).filter(|range| range.end <= bytes.len()) {
            if metadata.is_empty() {
                bytes.drain(..metadata.end);
                *self = ArrowStream::new(self.meter.budget.clone());
                continue;
            }
            let message = read_message(&bytes[metadata.clone()])?;
            let end = metadata.end.saturating_add(message.bodyLength() as usize);
            let Some(body) = bytes.get(metadata.end..end) else { break };
            self.meter.admit(message, body)?;
            let mut buffer = Buffer::from_vec(crate::formats::decoding::take_front(bytes, end));
            let batch = guarded(KIND, || self.decoder.decode(&mut buffer).map_err(|error| damaged(KIND, error)))?;
            if batch.is_some() {
                return Ok(batch);
            }
        }
        let limit = self.meter.budget.limits.held;
        if bytes.len() as u64 > limit {
            return Err(format!("a batch is larger than the limit of {} MB", limit >> 20));
        }
        if is_all && !bytes.is_empty() { Err(damaged(KIND, "it ends within a message")) } else { Ok(None) }
    }
}
