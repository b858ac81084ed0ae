//! Record batches as a fetch gives them: which of them count, and the messages in each.
//!
//! The library checks a batch and reads its header. Its reader of records allocates for each, and gives up a whole
//! batch for one header whose name is not UTF-8, so the records are read here, and the tests compare the two.

use super::compression::unpack;
use anyhow::{Context, ensure};
use bytes::{Buf, Bytes};
use kafka_protocol::records::{BatchDecodeInfo, Compression, RecordBatchDecoder, TimestampType};
use std::collections::{HashSet, VecDeque};
use std::ops::Range;

// Where some fields lie in a batch. Its length counts from the end of that field.
const LENGTH_AT: usize = 8;
const LENGTH_END: usize = 12;
const MAGIC_AT: usize = 16;
const LAST_OFFSET_DELTA_AT: usize = 23;
const MAX_TIMESTAMP_AT: usize = 35;
const RECORDS_AT: usize = 61;

/// No producer in use can be set to put more in a batch.
const MAX_MESSAGES: i32 = 1_000_000;

pub(crate) struct RecordBatch {
    header: BatchDecodeInfo,
    bytes: Bytes,
    /// The offsets that it stands for. Compaction may have taken some of their messages.
    pub offsets: Range<i64>,
}

/// Its key and its value are ranges of the buffer that its batch was unpacked into. A null one is empty.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct KafkaMessage {
    pub offset: i64,
    /// In milliseconds. It is the producer's or the broker's, as the topic is set.
    pub timestamp: i64,
    pub key: Range<usize>,
    pub value: Range<usize>,
}

/// Gives the batches within `offsets` that a reader of committed records may see, and the offset after all that it has
/// looked at. `aborted` has the first offset and the producer of each aborted transaction that the broker lists.
pub(super) fn committed_batches(
    mut records: Bytes,
    offsets: Range<i64>,
    mut aborted: Vec<(i64, i64)>,
) -> anyhow::Result<(Vec<RecordBatch>, i64)> {
    aborted.sort_unstable_by(|a, b| b.cmp(a));
    let (mut batches, mut next_offset, mut aborting) = (Vec::new(), offsets.start, HashSet::new());
    while let Some(batch) = RecordBatch::take(&mut records)?
        && batch.offsets.start < offsets.end
    {
        while let Some((_, producer)) = aborted.pop_if(|(first_offset, _)| *first_offset < batch.offsets.end) {
            aborting.insert(producer);
        }
        let BatchDecodeInfo { control, transactional, producer_id, .. } = batch.header;
        let is_new = batch.offsets.end > next_offset;
        next_offset = next_offset.max(batch.offsets.end);
        if control {
            // A producer has one transaction open at a time, and this mark ends it.
            aborting.remove(&producer_id);
        } else if is_new && !(transactional && aborting.contains(&producer_id)) {
            batches.push(batch);
        }
    }
    Ok((batches, next_offset))
}

impl RecordBatch {
    /// Takes the first batch off some. `None` if that is not whole, since a fetch may end anywhere.
    fn take(records: &mut Bytes) -> anyhow::Result<Option<RecordBatch>> {
        if records.len() <= MAGIC_AT {
            return Ok(None);
        }
        let (base_offset, length) = ((&records[..]).get_i64(), LENGTH_END + (&records[LENGTH_AT..]).get_u32() as usize);
        if records.len() < length {
            return Ok(None);
        }
        let magic = records[MAGIC_AT];
        ensure!(magic == 2, "offset {base_offset} has the message format {magic}, and only 2, of Kafka 0.11, is read");
        let bytes = records.split_to(length);
        let damaged = || format!("the batch at offset {base_offset} is damaged");
        let header = RecordBatchDecoder::decode_batch_info(&mut bytes.clone()).with_context(damaged)?;
        let header = header.into_iter().next().with_context(damaged)?;
        let end = base_offset.checked_add(i64::from((&bytes[LAST_OFFSET_DELTA_AT..]).get_i32()) + 1);
        Ok(Some(RecordBatch { header, bytes, offsets: base_offset..end.with_context(damaged)? }))
    }

    /// Its bytes as they came.
    pub fn size(&self) -> usize {
        self.bytes.len()
    }

    pub fn is_packed(&self) -> bool {
        self.header.compression != Compression::None
    }

    /// Appends at most `limit` bytes to `buffer`, and its messages from an offset on. After an error it adds nothing.
    pub fn unpack(
        &self,
        from: i64,
        limit: usize,
        buffer: &mut Vec<u8>,
        messages: &mut VecDeque<KafkaMessage>,
    ) -> anyhow::Result<()> {
        let BatchDecodeInfo { record_count, compression, .. } = self.header;
        ensure!(record_count <= MAX_MESSAGES, "it has {record_count} messages, and the limit is {MAX_MESSAGES}");
        let (start, earlier) = (buffer.len(), messages.len());
        let outcome = unpack(compression, &self.bytes[RECORDS_AT..], limit, buffer).and_then(|()| {
            self.list_messages(Cursor { buffer, at: start }, from, messages).context("its records are malformed")
        });
        if outcome.is_err() {
            buffer.truncate(start);
            messages.truncate(earlier);
        }
        outcome
    }

    fn list_messages(&self, mut records: Cursor, from: i64, messages: &mut VecDeque<KafkaMessage>) -> Option<()> {
        let appended = (&self.bytes[MAX_TIMESTAMP_AT..]).get_i64();
        let mut unused = self.offsets.clone();
        for _ in 0..self.header.record_count {
            let extent = records.field()?;
            // The record's first byte holds attributes, of which none is defined. Its headers follow its value.
            let mut record = Cursor { buffer: &records.buffer[..extent.end], at: extent.start + 1 };
            let created = self.header.min_timestamp.saturating_add(record.varint()?);
            let offset = self.offsets.start.checked_add(record.varint()?).filter(|offset| unused.contains(offset))?;
            unused.start = offset + 1;
            let timestamp = if self.header.timestamp_type == TimestampType::LogAppend { appended } else { created };
            let (key, value) = (record.field()?, record.field()?);
            if offset >= from {
                messages.push_back(KafkaMessage { offset, timestamp, key, value });
            }
        }
        Some(())
    }
}

struct Cursor<'a> {
    buffer: &'a [u8],
    at: usize,
}

impl Cursor<'_> {
    /// Reads a number in the zigzag encoding.
    #[inline]
    fn varint(&mut self) -> Option<i64> {
        let mut bits = 0;
        for shift in (0..64).step_by(7) {
            let byte = *self.buffer.get(self.at)?;
            self.at += 1;
            bits |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some((bits >> 1) as i64 ^ -((bits & 1) as i64));
            }
        }
        None
    }

    /// Passes a length and that many bytes, and gives where those lie. A length of -1 stands for null.
    #[inline]
    fn field(&mut self) -> Option<Range<usize>> {
        let length = match self.varint()? {
            -1 => 0,
            length => usize::try_from(length).ok()?,
        };
        let start = self.at;
        self.at = start.checked_add(length).filter(|&end| end <= self.buffer.len())?;
        Some(start..self.at)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use kafka_protocol::records::{Record, RecordBatchEncoder, RecordEncodeOptions};

    fn random_record(rng: &mut fastrand::Rng, offset: i64, producer_id: i64, control: bool) -> Record {
        let mut bytes = || (rng.u8(..5) > 0).then(|| (0..rng.usize(..300)).map(|_| rng.u8(..)).collect::<Bytes>());
        Record {
            transactional: producer_id >= 0,
            control,
            delete_horizon: false,
            partition_leader_epoch: 0,
            producer_id,
            producer_epoch: 0,
            timestamp_type: TimestampType::Creation,
            offset,
            sequence: offset as i32,
            key: bytes(),
            value: bytes(),
            headers: bytes().map(|value| ("name".into(), Some(value))).into_iter().collect(),
            timestamp: rng.i64(0..1 << 41),
        }
    }

    fn encode(records: &[Record]) -> Vec<u8> {
        let mut bytes = Vec::new();
        RecordBatchEncoder::encode(
            &mut bytes,
            records,
            &RecordEncodeOptions { version: 2, compression: Compression::None },
        )
        .unwrap();
        bytes
    }

    /// Three producers interleave transactions with plain batches, in a log with holes. Each fetch is cut anywhere.
    #[test]
    fn fetches_from_any_offset_give_just_the_committed_messages() {
        for seed in 0..200 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (mut log, mut committed, mut aborted, mut end) = (Vec::new(), Vec::new(), Vec::new(), 0);
            let mut open: [Vec<Record>; 3] = Default::default();
            for turn in 0..43 {
                let producer = if turn < 40 { rng.i64(-1..3) } else { turn - 40 };
                let is_mark = turn >= 40 || producer >= 0 && rng.bool();
                let mut batch = Vec::new();
                for _ in 0..if is_mark { 1 } else { rng.u8(1..4) } {
                    end += rng.i64(1..3);
                    batch.push(random_record(&mut rng, end - 1, producer, is_mark));
                }
                log.push((end, encode(&batch)));
                match open.get_mut(producer as usize) {
                    None => committed.extend(batch),
                    Some(open) if !is_mark => open.extend(batch),
                    Some(open) if rng.bool() => committed.append(open),
                    Some(open) => aborted.extend(open.drain(..).next().map(|first| (first.offset..end, producer))),
                }
            }

            let start = rng.i64(0..end);
            let (mut offset, mut buffer, mut messages) = (start, Vec::new(), VecDeque::new());
            while offset < end {
                let later = log.iter().filter(|(end, _)| *end > offset).flat_map(|(_, bytes)| bytes.clone());
                let listed = aborted.iter().filter(|(span, _)| span.end > offset).map(|(span, id)| (span.start, *id));
                let fetched = later.take(rng.usize(..6000)).collect();
                let (batches, next) = committed_batches(fetched, offset..end, listed.collect()).unwrap();
                for batch in batches {
                    batch.unpack(offset, 1 << 20, &mut buffer, &mut messages).unwrap();
                }
                offset = next;
            }
            committed.retain(|record| record.offset >= start);
            committed.sort_by_key(|record| record.offset);
            assert_eq!(messages.len(), committed.len(), "seed {seed}");
            for (found, record) in messages.into_iter().zip(committed) {
                assert_eq!((found.offset, found.timestamp), (record.offset, record.timestamp), "seed {seed}");
                assert_eq!(buffer[found.key], *record.key.unwrap_or_default(), "seed {seed}");
                assert_eq!(buffer[found.value], *record.value.unwrap_or_default(), "seed {seed}");
            }
        }
    }

    #[test]
    fn a_damaged_batch_is_refused_and_malformed_records_never_reach_outside_it() {
        let mut rng = fastrand::Rng::with_seed(1);
        let good = encode(&[7, 8, 9].map(|offset| random_record(&mut rng, offset, -1, false)));
        let mut refused = 0;
        for at in MAGIC_AT..good.len() {
            let mut bytes = good.clone();
            bytes[at] ^= rng.u8(1..);
            let bytes = Bytes::from(bytes);
            let error = committed_batches(bytes.clone(), 0..10, Vec::new()).err().unwrap();
            assert!(error.to_string().contains("offset 7"), "{error}");

            // A producer could have written the same with a checksum that fits.
            let batch = RecordBatch { bytes, ..RecordBatch::take(&mut good.clone().into()).unwrap().unwrap() };
            let (mut buffer, mut messages) = (Vec::new(), VecDeque::new());
            if batch.unpack(0, 1 << 20, &mut buffer, &mut messages).is_err() {
                assert!(buffer.is_empty() && messages.is_empty());
                refused += 1;
            }
            assert!(messages.iter().all(|it| it.value.end <= buffer.len() && (7..10).contains(&it.offset)));
        }
        assert!(refused > 0);
    }
}
