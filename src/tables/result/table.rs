//! Writes the rows in batches, which all threads encode while the next are merged.

use super::columns::{Keyed, Layout};
use super::totals::Total;
use crate::formats::{Batch, Column, ColumnType, OutputFormat, begin_table};
use crate::model::Id;
use crate::tables::disk::{Page, Sortable, Sorted, Store};
use crate::tables::outcome::{Error, Finding, Summary};
use crate::tables::progress::{Progress, Stage};
use crate::tables::request::{Grouping, Request};
use crate::tables::row::Row;
use crate::tables::sketch::Line;
use crate::tables::zones::Zones;
use rayon::{ThreadPool, prelude::*};
use std::{io, io::Write, sync::Arc};

/// A batch has about this many bytes of rows. That is fixed, so that the same input always gives the same bytes.
const TYPED_BATCH_BYTES: usize = 3 << 20;
/// Rows take several times the room as text.
const TEXT_BATCH_BYTES: usize = 512 << 10;

pub(crate) struct Table {
    pub summary: Summary,
    pub findings: Vec<Finding>,
    pub(in crate::tables) request: Request,
    pub(in crate::tables) grouping: Option<Grouping>,
    pub(in crate::tables) label_columns: Vec<Id>,
    pub(in crate::tables) objects: Vec<Id>,
    pub(in crate::tables) zones: Zones,
    pub(in crate::tables) has_zones: bool,
    /// The times of the earliest and the latest report, and a sample of the tracks if it is for a page.
    pub(in crate::tables) period: [i64; 2],
    pub(in crate::tables) lines: Vec<Line>,
    /// With a grouping the totals are written, and the rows are there only for a page.
    pub(in crate::tables) rows: Sorted<Row>,
    pub(in crate::tables) totals: Sorted<Total>,
    pub(in crate::tables) store: Arc<Store>,
    pub(in crate::tables) pool: ThreadPool,
    pub(in crate::tables) progress: Arc<Progress>,
}

/// The rows of a table, or its totals.
struct Contents<'a, T> {
    table: &'a Table,
    rows: &'a Sorted<T>,
    layout: Layout<'a, T>,
}

/// Lets one writer serve both kinds of contents.
trait Batches: Sync {
    /// Looks at all values of the user's columns, for the formats that need their types beforehand.
    fn find_types(&mut self) -> Result<(), Error>;

    fn columns(&self) -> &[Column];

    /// Shows the batches in order, a few at a time, each with its number. They are made when they are called for.
    fn for_each_few(&self, bytes: usize, visit: &mut Visitor) -> Result<(), Error>;
}

type Visitor<'a> =
    dyn for<'b> FnMut(std::ops::Range<usize>, &(dyn Fn(usize) -> Batch<'b> + Sync)) -> Result<(), Error> + Send + 'a;

impl<T: Keyed + Sortable> Batches for Contents<'_, T> {
    fn find_types(&mut self) -> Result<(), Error> {
        let mut kinds = vec![None; self.layout.labels];
        if !kinds.is_empty() {
            self.rows.for_each(|_, tail| {
                let widen =
                    |index: usize, value| kinds[index] = ColumnType::widest(kinds[index], ColumnType::of(&value));
                self.layout.read_tail(tail, widen);
                self.table.progress.check()
            })?;
        }
        self.layout.set_label_types(&kinds);
        Ok(())
    }

    fn columns(&self) -> &[Column] {
        &self.layout.columns
    }

    fn for_each_few(&self, bytes: usize, visit: &mut Visitor) -> Result<(), Error> {
        let Table { pool, progress, .. } = self.table;
        progress.begin(Stage::Writing, self.rows.rows);
        let mut merge = self.rows.merge()?;
        let mut next_few = || -> Result<Vec<Page<T>>, Error> {
            std::iter::from_fn(|| merge.next_page(bytes).transpose()).take(pool.current_num_threads()).collect()
        };
        let (mut pages, mut first) = (next_few()?, 0);
        while !pages.is_empty() {
            let batch = |index: usize| self.layout.batch(&pages[index - first]);
            let (visited, next) = pool.join(|| visit(first..first + pages.len(), &batch), &mut next_few);
            visited?;
            progress.advance(pages.iter().map(|page| page.rows.len()).sum())?;
            (first, pages) = (first + pages.len(), next?);
        }
        Ok(())
    }
}

/// Encodes the batches on all threads, and hands them on in order.
fn encode_all<E: Send>(
    contents: &dyn Batches,
    bytes: usize,
    encode: impl Fn(Batch, usize) -> io::Result<E> + Sync,
    mut take: impl FnMut(E) -> io::Result<()> + Send,
) -> Result<(), Error> {
    contents.for_each_few(bytes, &mut |numbers, batch| {
        let encoded: io::Result<Vec<E>> = numbers.into_par_iter().map(|number| encode(batch(number), number)).collect();
        encoded.and_then(|encoded| encoded.into_iter().try_for_each(&mut take)).map_err(Error::Output)
    })
}

impl Table {
    fn contents(&self, needs_types: bool) -> Result<Box<dyn Batches + '_>, Error> {
        let mut contents: Box<dyn Batches> = match &self.grouping {
            Some(grouping) => {
                Box::new(Contents { table: self, rows: &self.totals, layout: Layout::of_totals(self, grouping) })
            }
            None => Box::new(Contents { table: self, rows: &self.rows, layout: Layout::of_rows(self) }),
        };
        if needs_types {
            contents.find_types()?;
        }
        Ok(contents)
    }

    /// If it fails, `out` has a part of the table. Its caller must take that back, or tell its reader.
    pub fn write(&self, format: OutputFormat, out: impl Write + Send) -> Result<(), Error> {
        let contents = self.contents(format.is_columnar())?;
        let (encoder, mut writer) =
            begin_table(format, contents.columns(), &self.request.timezone, out).map_err(Error::Output)?;
        let bytes = if format.is_columnar() { TYPED_BATCH_BYTES } else { TEXT_BATCH_BYTES };
        encode_all(&*contents, bytes, |batch, number| encoder.encode(batch, number), |encoded| writer.write(encoded))?;
        writer.finish().map_err(Error::Output)
    }

    #[cfg(feature = "columnar")]
    pub fn to_arrow(&self) -> Result<(arrow_schema::SchemaRef, Vec<arrow_array::RecordBatch>), Error> {
        let contents = self.contents(true)?;
        let (encoder, mut batches) =
            (crate::formats::ArrowEncoder::new(contents.columns(), &self.request.timezone), Vec::new());
        let keep = |batch| {
            batches.push(batch);
            Ok(())
        };
        encode_all(&*contents, TYPED_BATCH_BYTES, |batch, _| encoder.encode(batch), keep)?;
        Ok((encoder.schema(), batches))
    }
}
