//! Hands the library the pages of a Parquet file, and stops it before a batch would take too much memory.
//!
//! Nothing in the footer can be trusted for that. So each page is counted by its own header before it is unpacked, and
//! by its contents before it is decoded.

use super::expansion::PageExpansion;
use super::thrift::Field::{self, Bool, Int, Struct};
use super::thrift::ThriftReader;
use crate::formats::decoding::WholeFile;
use bytes::Bytes;
use flate2::bufread::MultiGzDecoder;
use parking_lot::Mutex;
use parquet::arrow::arrow_reader::RowGroups;
use parquet::basic::Compression;
use parquet::column::page::{Page, PageIterator, PageMetadata, PageReader};
use parquet::errors::{ParquetError, Result};
use parquet::file::metadata::{ParquetMetaData, RowGroupMetaData};
use parquet::file::reader::{ChunkReader, Length, SerializedPageReader};
use parquet::schema::types::ColumnDescPtr;
use std::io::{self, BufReader, Read};
use std::sync::atomic::{AtomicU64, Ordering};
use std::{ops::Range, sync::Arc};

const PAGE_HEADER: &[Field] = &[
    Int,
    Int,
    Int,
    Int,
    Struct(&[Int; 4]),
    Struct(&[]),
    Struct(&[Int, Int, Bool]),
    Struct(&[Int, Int, Int, Int, Int, Int, Bool]),
];
/// The numbers of a header's fields: the size of its page unpacked and as it is stored, and in the second version of
/// data pages the two sizes of the levels, which come first and are not compressed.
const SIZES: [&[u16]; 4] = [&[2], &[3], &[8, 5], &[8, 6]];

/// No compressed byte stands for more than this many.
const GZIP_RATIO: u64 = 1032;
const LZ4_RATIO: u64 = 255;
const LZ4_FRAME_MAGIC: &[u8] = b"\x04\x22\x4d\x18";

/// The memory of the batch that is being read.
pub(super) struct BatchMeter {
    limit: u64,
    used: u64,
    /// For each column, its dictionary and its latest page, which the next batch begins with.
    carried: Vec<u64>,
    /// The bytes of all pages so far, unpacked.
    pub unpacked: u64,
}

impl BatchMeter {
    pub fn new(limit: u64, columns: usize) -> BatchMeter {
        BatchMeter { limit, used: 0, carried: vec![0; columns], unpacked: 0 }
    }

    pub fn begin_batch(&mut self) {
        self.used = self.carried.iter().sum();
    }

    pub fn is_exceeded(&self) -> bool {
        self.used > self.limit
    }

    fn charge(&mut self, bytes: u64) -> Result<()> {
        self.used = self.used.saturating_add(bytes);
        if self.is_exceeded() { Err(ParquetError::General("the batch is too large".into())) } else { Ok(()) }
    }
}

/// Some row groups of a file.
#[derive(Clone)]
pub(super) struct MeteredRowGroups {
    pub file: WholeFile,
    pub metadata: Arc<ParquetMetaData>,
    pub groups: Range<usize>,
    pub batch_rows: usize,
    pub meter: Arc<Mutex<BatchMeter>>,
}

impl RowGroups for MeteredRowGroups {
    fn num_rows(&self) -> usize {
        self.row_groups().map(|group| group.num_rows() as usize).sum()
    }

    fn column_chunks(&self, column: usize) -> Result<Box<dyn PageIterator>> {
        Ok(Box::new(ColumnChunks { rest: self.clone(), column }))
    }

    fn row_groups(&self) -> Box<dyn Iterator<Item = &RowGroupMetaData> + '_> {
        Box::new(self.metadata.row_groups()[self.groups.clone()].iter())
    }

    fn metadata(&self) -> &ParquetMetaData {
        &self.metadata
    }
}

struct ColumnChunks {
    rest: MeteredRowGroups,
    column: usize,
}

impl PageIterator for ColumnChunks {}

impl Iterator for ColumnChunks {
    type Item = Result<Box<dyn PageReader>>;

    fn next(&mut self) -> Option<Self::Item> {
        let MeteredRowGroups { file, metadata, groups, batch_rows, meter } = &mut self.rest;
        let group = metadata.row_group(groups.next()?);
        let chunk = group.column(self.column);
        let bytes = ChunkBytes {
            file: file.clone(),
            compression: chunk.compression(),
            level_bytes: AtomicU64::new(0),
            meter: meter.clone(),
        };
        let pages = SerializedPageReader::new(Arc::new(bytes), chunk, group.num_rows() as usize, None);
        Some(pages.map(|pages| -> Box<dyn PageReader> {
            Box::new(MeteredPages {
                pages,
                column: self.column,
                descriptor: chunk.column_descr_ptr(),
                expansion: PageExpansion::new(*batch_rows),
                dictionary_bytes: 0,
                meter: meter.clone(),
            })
        }))
    }
}

/// The library asks this for a reader at each page's header, and then for the bytes of that page.
struct ChunkBytes {
    file: WholeFile,
    compression: Compression,
    /// The levels take this many bytes in the page whose header was read last.
    level_bytes: AtomicU64,
    meter: Arc<Mutex<BatchMeter>>,
}

impl Length for ChunkBytes {
    fn len(&self) -> u64 {
        self.file.size()
    }
}

impl ChunkReader for ChunkBytes {
    type T = BufReader<WholeFile>;

    fn get_read(&self, start: u64) -> Result<Self::T> {
        let header = || BufReader::with_capacity(1024, self.file.at(start));
        let [unpacked, stored, definition, repetition] = ThriftReader::new(header()).read_struct(PAGE_HEADER, SIZES)?;
        self.level_bytes.store(definition.saturating_add(repetition), Ordering::Relaxed);
        let mut meter = self.meter.lock();
        meter.charge(unpacked.max(stored))?;
        meter.unpacked += unpacked.max(stored);
        Ok(header())
    }

    /// For gzip and for framed LZ4, the library unpacks past the size that the header has declared.
    fn get_bytes(&self, start: u64, length: usize) -> Result<Bytes> {
        let page = self.file.read_range(start, length as u64)?;
        let packed = page.get(self.level_bytes.load(Ordering::Relaxed) as usize..).unwrap_or_default();
        let mut meter = self.meter.lock();
        let limit = meter.limit;
        match self.compression {
            Compression::GZIP(_) if length as u64 * GZIP_RATIO > limit => {
                // A fault in the data is left to the library, which gets no further than this does.
                let mut inflated = MultiGzDecoder::new(packed).take(limit);
                let _ = io::copy(&mut inflated, &mut io::sink());
                if inflated.limit() == 0 {
                    meter.charge(u64::MAX)?;
                }
            }
            Compression::LZ4 if packed.starts_with(LZ4_FRAME_MAGIC) => meter.charge(length as u64 * LZ4_RATIO)?,
            _ => {}
        }
        Ok(page.into())
    }
}

struct MeteredPages {
    pages: SerializedPageReader<ChunkBytes>,
    column: usize,
    descriptor: ColumnDescPtr,
    expansion: PageExpansion,
    dictionary_bytes: u64,
    meter: Arc<Mutex<BatchMeter>>,
}

impl PageReader for MeteredPages {
    fn get_next_page(&mut self) -> Result<Option<Page>> {
        let Some(page) = self.pages.get_next_page()? else { return Ok(None) };
        let expansion = self.expansion.of(&page, &self.descriptor)?;
        let mut meter = self.meter.lock();
        meter.charge(expansion)?;
        let bytes = page.buffer().len() as u64 + expansion;
        meter.carried[self.column] = self.dictionary_bytes + bytes;
        if page.is_dictionary_page() {
            self.dictionary_bytes = bytes;
        }
        Ok(Some(page))
    }

    fn peek_next_page(&mut self) -> Result<Option<PageMetadata>> {
        self.pages.peek_next_page()
    }

    fn skip_next_page(&mut self) -> Result<()> {
        self.pages.skip_next_page()
    }

    fn at_record_boundary(&mut self) -> Result<bool> {
        self.pages.at_record_boundary()
    }
}

impl Iterator for MeteredPages {
    type Item = Result<Page>;

    fn next(&mut self) -> Option<Result<Page>> {
        self.get_next_page().transpose()
    }
}
