//! Reads Arrow's two formats message by message, so that each is held to a limit before it is unpacked.

use super::{BatchReader, TableSchema};
use crate::formats::decoding::{Limits, WholeFile, damaged, guarded, unpacks_past};
use arrow_array::RecordBatch;
use arrow_buffer::Buffer;
use arrow_ipc::reader::{FileDecoder, StreamDecoder, read_footer_length};
use arrow_ipc::{Block, Message, convert::try_fb_to_schema, root_as_footer, root_as_message};
use arrow_schema::SchemaRef;
use std::collections::VecDeque;

const KIND: &str = "Arrow data";
/// It stands before the length of each message, except in files from before Arrow 0.15.
const CONTINUATION: [u8; 4] = [0xff; 4];

/// Where the metadata of the first message lies. It is empty at the end of a stream. `None` if more bytes are needed.
fn metadata_range(bytes: &[u8]) -> Option<std::ops::Range<usize>> {
    let start = if bytes.starts_with(&CONTINUATION) { 8 } else { 4 };
    Some(start..start + u32::from_le_bytes(*bytes.get(start - 4..)?.first_chunk()?) as usize)
}

/// Each compressed buffer of a body begins with the size that it unpacks to.
fn check_unpacked_size(message: Message, body: &[u8], limits: Limits) -> Result<(), String> {
    let batch = message.header_as_record_batch().or_else(|| message.header_as_dictionary_batch()?.data());
    let mut total: u64 = 0;
    for buffer in batch.filter(|batch| batch.compression().is_some()).and_then(|batch| batch.buffers()).iter().flatten()
    {
        let prefix = body.get(buffer.offset() as usize..).and_then(<[u8]>::first_chunk).filter(|_| buffer.length() > 0);
        total = total.saturating_add(prefix.map_or(0, |prefix| i64::from_le_bytes(*prefix).max(0) as u64));
    }
    if total > limits.unpacked {
        return Err(format!("{}, in one batch; write smaller batches", unpacks_past(limits.unpacked)));
    }
    Ok(())
}

pub(super) struct ArrowFile {
    file: WholeFile,
    limits: Limits,
    schema: SchemaRef,
    decoder: FileDecoder,
    batches: VecDeque<Block>,
}

impl ArrowFile {
    pub fn open(file: WholeFile, limits: Limits) -> Result<ArrowFile, String> {
        guarded(KIND, || ArrowFile::read_index(file, limits).map_err(|error| damaged(KIND, error)))
    }

    fn read_index(file: WholeFile, limits: Limits) -> anyhow::Result<ArrowFile> {
        let end = file.size().saturating_sub(10);
        let length = read_footer_length(file.read_range(end, 10)?[..].try_into()?)? as u64;
        let footer = file.read_range(end.saturating_sub(length), length)?;
        let footer = root_as_footer(&footer).map_err(|_| anyhow::anyhow!("its index cannot be read"))?;
        let schema = SchemaRef::new(try_fb_to_schema(footer.schema().ok_or(anyhow::anyhow!("it has no schema"))?)?);
        let decoder = FileDecoder::new(schema.clone(), footer.version());
        let batches = footer.recordBatches().iter().flatten().copied().collect();
        let mut arrow = ArrowFile { file, limits, schema, decoder, batches };
        for block in footer.dictionaries().iter().flatten() {
            let buffer = arrow.read_block(block).map_err(anyhow::Error::msg)?;
            arrow.decoder.read_dictionary(block, &buffer)?;
        }
        Ok(arrow)
    }

    fn read_block(&self, block: &Block) -> Result<Buffer, String> {
        let length = (block.metaDataLength() as u64).saturating_add(block.bodyLength() as u64);
        let bytes = self.file.read_range(block.offset() as u64, length).map_err(|error| damaged(KIND, error))?;
        let message = metadata_range(&bytes).and_then(|range| root_as_message(bytes.get(range)?).ok());
        let message = message.ok_or_else(|| damaged(KIND, "a batch cannot be read"))?;
        check_unpacked_size(message, &bytes[block.metaDataLength() as usize..], self.limits)?;
        Ok(Buffer::from_vec(bytes))
    }
}

impl BatchReader for ArrowFile {
    fn schema(&self) -> TableSchema {
        TableSchema::new(&self.schema)
    }

    fn next_batch(&mut self) -> Result<Option<RecordBatch>, String> {
        let Some(block) = self.batches.pop_front() else { return Ok(None) };
        guarded(KIND, || match self.decoder.read_record_batch(&block, &self.read_block(&block)?) {
            Ok(Some(batch)) => Ok(Some(batch)),
            Ok(None) => Err(damaged(KIND, "a batch is missing")),
            Err(error) => Err(damaged(KIND, error)),
        })
    }
}

pub(super) struct ArrowStream {
    decoder: StreamDecoder,
    limits: Limits,
}

impl ArrowStream {
    pub fn new(limits: Limits) -> ArrowStream {
        ArrowStream { decoder: StreamDecoder::new(), limits }
    }

    /// Takes whole messages off the front, up to the first that is a batch. Another stream may follow one's end.
    pub fn next_batch(&mut self, bytes: &mut Vec<u8>, is_all: bool) -> Result<Option<RecordBatch>, String> {
        while let Some(metadata) = metadata_range(bytes).filter(|range| range.end <= bytes.len()) {
            if metadata.is_empty() {
                bytes.drain(..metadata.end);
                self.decoder = StreamDecoder::new();
                continue;
            }
            let message = root_as_message(&bytes[metadata.clone()]).map_err(|_| damaged(KIND, "a bad message"))?;
            let end = metadata.end.saturating_add(message.bodyLength() as usize);
            let Some(body) = bytes.get(metadata.end..end) else { break };
            check_unpacked_size(message, body, self.limits)?;
            let mut buffer = Buffer::from_vec(crate::formats::decoding::take_front(bytes, end));
            let batch = guarded(KIND, || self.decoder.decode(&mut buffer).map_err(|error| damaged(KIND, error)))?;
            if batch.is_some() {
                return Ok(batch);
            }
        }
        if bytes.len() as u64 > self.limits.held {
            return Err(format!("a batch is larger than the limit of {} MB", self.limits.held >> 20));
        }
        if is_all && !bytes.is_empty() { Err(damaged(KIND, "it ends within a message")) } else { Ok(None) }
    }
}
