//! One partition of the simulated cluster, with its transactions.

use bytes::Bytes;
use kafka_protocol::ResponseError;
use kafka_protocol::messages::fetch_response::{AbortedTransaction, PartitionData};
use kafka_protocol::records::{
    Compression, Record, RecordBatchDecoder, RecordBatchEncoder, RecordEncodeOptions, TimestampType,
};
use std::{collections::BTreeMap, ops::Range, time::SystemTime};

pub fn message(key: Option<&[u8]>, value: Option<&[u8]>) -> Record {
    Record {
        transactional: false,
        control: false,
        delete_horizon: false,
        partition_leader_epoch: 0,
        producer_id: -1,
        producer_epoch: -1,
        timestamp_type: TimestampType::Creation,
        offset: 0,
        sequence: 0,
        timestamp: SystemTime::UNIX_EPOCH.elapsed().unwrap().as_millis() as i64,
        key: key.map(Bytes::copy_from_slice),
        value: value.map(Bytes::copy_from_slice),
        headers: Default::default(),
    }
}

fn messages(values: impl IntoIterator<Item = impl ToString>) -> Vec<Record> {
    values.into_iter().map(|value| message(None, Some(value.to_string().as_bytes()))).collect()
}

#[derive(Default)]
pub struct PartitionLog {
    pub leader: usize,
    /// What every request for it is answered with.
    pub error: Option<ResponseError>,
    pub start: i64,
    pub end: i64,
    pub batches: Vec<(Range<i64>, Vec<u8>)>,
    /// The first offset of each producer's open transaction.
    open: BTreeMap<i64, i64>,
    aborted: Vec<(i64, Range<i64>)>,
}

impl PartitionLog {
    pub fn write(&mut self, values: impl IntoIterator<Item = impl ToString>) {
        self.append(messages(values), Compression::None);
    }

    /// Adds one batch. It only claims its compression, so with any it is garbage that has a good checksum.
    pub fn append(&mut self, mut records: Vec<Record>, compression: Compression) {
        let first = self.end;
        for record in &mut records {
            (record.offset, record.sequence) = (self.end, (self.end - first) as i32);
            self.end += 1;
        }
        let copy = |plain: &mut bytes::BytesMut, out: &mut Vec<u8>, _| {
            out.extend_from_slice(plain);
            Ok(())
        };
        let (mut bytes, options) = (Vec::new(), RecordEncodeOptions { version: 2, compression });
        RecordBatchEncoder::encode_with_custom_compression(&mut bytes, &records, &options, Some(copy)).unwrap();
        self.batches.push((first..self.end, bytes));
    }

    fn append_in_transaction(&mut self, producer_id: i64, records: Vec<Record>) {
        let own = |record| Record { transactional: true, producer_id, producer_epoch: 0, ..record };
        self.append(records.into_iter().map(own).collect(), Compression::None);
    }

    pub fn write_in_transaction(&mut self, producer: i64, values: impl IntoIterator<Item = impl ToString>) {
        self.open.entry(producer).or_insert(self.end);
        self.append_in_transaction(producer, messages(values));
    }

    pub fn end_transaction(&mut self, producer: i64, commits: bool) {
        let mark = message(Some(&[0, 0, 0, commits.into()]), Some(&[0; 6]));
        self.append_in_transaction(producer, vec![Record { control: true, ..mark }]);
        let first = self.open.remove(&producer).unwrap();
        if !commits {
            self.aborted.push((producer, first..self.end));
        }
    }

    /// Loses the batches from an offset on, as a leader does that was elected though it was behind.
    pub fn cut(&mut self, end: i64) {
        self.batches.retain(|(offsets, _)| offsets.start < end);
        self.end = end;
    }

    pub fn records(&self) -> Vec<Record> {
        let decode = |(_, bytes): &(_, Vec<u8>)| RecordBatchDecoder::decode(&mut &bytes[..]).unwrap().records;
        self.batches.iter().flat_map(decode).collect()
    }

    /// Cuts the batches off at `limit`, unless the first must be whole.
    pub fn fetch(&self, offset: i64, limit: usize, is_first: bool, reads_committed: bool) -> PartitionData {
        if !(self.start..=self.end).contains(&offset) {
            return PartitionData::default().with_error_code(ResponseError::OffsetOutOfRange.code());
        }
        let stable = self.open.values().copied().min().unwrap_or(self.end);
        let visible = if reads_committed { stable } else { self.end };
        let mut records = Vec::new();
        for (_, bytes) in self.batches.iter().filter(|(offsets, _)| offsets.end > offset && offsets.start < visible) {
            let room = if is_first && records.is_empty() { bytes.len() } else { limit.saturating_sub(records.len()) };
            records.extend_from_slice(&bytes[..room.min(bytes.len())]);
        }
        let listed = self.aborted.iter().filter(|(_, offsets)| reads_committed && offsets.end > offset);
        let aborted = listed.map(|(producer, offsets)| {
            AbortedTransaction::default().with_producer_id((*producer).into()).with_first_offset(offsets.start)
        });
        PartitionData::default()
            .with_high_watermark(self.end)
            .with_last_stable_offset(stable)
            .with_log_start_offset(self.start)
            .with_aborted_transactions(Some(aborted.collect()))
            .with_records(Some(records.into()))
    }
}
