//! All reports of an input, shared out by object so that each share can be sorted into tracks on its own.

use super::disk::{Kept, Page, Sortable, Sorted, Sorter, Store, Stored};
use super::outcome::Error;
use super::progress::Progress;
use super::row::{NOBODY, UNDATED};
use super::values::put_change;
use crate::formats::TimeTrend;
use crate::geometry::{Point, prefetch_address};
use crate::model::{Block, Control, Id};
use bytemuck::{Pod, Zeroable};
use hashbrown::HashTable;
use std::hash::{BuildHasher, RandomState};
use std::{cmp::Ordering, ops::Range, sync::Arc};

const SHARES: usize = 256;

/// A position, a `remove` or a `set`, as a [`Block`] tells them apart. Its tail has its changes of attributes.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Report {
    pub t: i64,
    pub at: Point,
    /// Objects are numbered as they first come.
    pub number: u32,
    tail: u32,
}

impl Stored for Report {
    fn tail(&self) -> u32 {
        self.tail
    }

    fn with_tail(self, tail: u32) -> Report {
        Report { tail, ..self }
    }
}

impl Sortable for Report {
    fn order(&self, other: &Report, _: impl FnOnce() -> Ordering) -> Ordering {
        (self.number, self.t).cmp(&(other.number, other.t))
    }
}

/// The objects' numbers. With a secret seed, nobody can pick ids that collide.
struct Numbers {
    table: HashTable<(Id, u32)>,
    seed: u64,
}

impl Numbers {
    /// The number of each row's object. In a loop of their own, the look-ups' cache misses overlap.
    fn of_rows(&mut self, block: &Block) -> Result<Vec<u32>, Error> {
        let (mut last_id, mut number, seed) = (Id::EMPTY, NOBODY, self.seed);
        let mut numbers = Vec::with_capacity(block.len());
        for id in block.rows().iter().map(|row| &row.id) {
            if id != last_id && !id.is_empty() {
                let known = self.table.find(id.seeded_hash(seed), |(known, _)| known == id);
                (last_id, number) = (id, if let Some(&(_, number)) = known { number } else { self.add(id)? });
            }
            numbers.push(number);
        }
        Ok(numbers)
    }

    #[cold]
    fn add(&mut self, id: &Id) -> Result<u32, Error> {
        let (number, seed) = (self.table.len() as u32, self.seed);
        self.table.insert_unique(id.seeded_hash(seed), (id.clone(), number), |(id, _)| id.seeded_hash(seed));
        if number == NOBODY { Err(Error::TooManyObjects) } else { Ok(number) }
    }
}

/// Which way the file at hand runs.
struct FileOrder {
    /// How many reports each share had when it began.
    starts: Vec<usize>,
    trend: TimeTrend,
}

pub(super) struct Reports {
    store: Arc<Store>,
    numbers: Numbers,
    /// The page that each share is filling.
    open: Box<[Page<Report>; SHARES]>,
    shares: Vec<Share>,
    file: FileOrder,
    /// The time of the last record that had one. A record without one takes it.
    last_time: i64,
    pub count: u64,
    /// The queries and cancels among them, each with its time.
    pub controls: Vec<(i64, Control)>,
    /// The times of the earliest and the latest report that has one.
    pub period: [i64; 2],
    /// The columns that were asked for, and that no report has had so far.
    pub missing_columns: Vec<Id>,
}

impl Reports {
    pub fn new(store: Store, columns: Vec<Id>) -> Reports {
        let store = Arc::new(store);
        let share = |_| Share { store: store.clone(), pages: Vec::new(), rows: 0, backwards: Vec::new(), objects: 0 };
        Reports {
            shares: (0..SHARES).map(share).collect(),
            file: FileOrder { starts: vec![0; SHARES], trend: TimeTrend::default() },
            store,
            numbers: Numbers { table: HashTable::new(), seed: RandomState::new().hash_one(0) },
            open: Box::new(std::array::from_fn(|_| Page::default())),
            last_time: UNDATED,
            count: 0,
            controls: Vec::new(),
            period: [i64::MAX, UNDATED],
            missing_columns: columns,
        }
    }

    pub fn push(&mut self, block: &Block) -> Result<(), Error> {
        let numbers = self.numbers.of_rows(block)?;
        let (mut t, [mut first, mut last], page_bytes) = (self.last_time, self.period, self.store.page_bytes);
        let mut tail = Vec::new();
        for (index, ((row, own_time), number)) in block.rows().iter().zip(block.times()).zip(numbers).enumerate() {
            t = own_time.known().map_or(t, |t| t.micros());
            if row.id.is_empty() {
                self.controls
                    .extend(block.control(index).filter(|it| it.query_id().is_some()).map(|it| (t, it.clone())));
                continue;
            }
            if t != UNDATED {
                (first, last) = (first.min(t), last.max(t));
            }
            tail.clear();
            for (name, value) in block.attrs(index) {
                put_change(name, value.as_ref(), &mut tail);
                self.missing_columns.retain(|column| column != name);
            }
            let share = number as usize % SHARES;
            let page = &mut self.open[share];
            page.push(Report { t, at: row.at, number, tail: 0 }, &tail);
            // So many pages are filled at once that the processor does not see this coming.
            prefetch_address(page.rows.as_ptr_range().end.wrapping_add(2).cast::<u8>());
            if page.bytes() >= page_bytes {
                self.shares[share].rows += page.rows.len();
                self.shares[share].pages.push(self.store.keep(page)?);
            }
        }
        self.file.trend.observe(block);
        (self.last_time, self.period) = (t, [first, last]);
        self.count += (block.len() - block.controls().len()) as u64;
        Ok(())
    }

    /// A file that runs from the newest to the oldest does so within equal times as well.
    pub fn end_file(&mut self) {
        let runs_backwards = std::mem::take(&mut self.file.trend).runs_backwards();
        for ((share, open), start) in self.shares.iter_mut().zip(&*self.open).zip(&mut self.file.starts) {
            let end = share.rows + open.rows.len();
            if runs_backwards && end > *start + 1 {
                share.backwards.push(*start..end);
            }
            *start = end;
        }
    }

    pub fn finish(mut self) -> (Objects, Vec<Share>) {
        self.end_file();
        let mut numbered = Vec::from_iter(self.numbers.table);
        numbered.sort_unstable();
        let mut ranks = vec![0; numbered.len()];
        for (rank, (_, number)) in (0..).zip(&numbered) {
            ranks[*number as usize] = rank;
        }
        let mut shares = self.shares;
        for (share, open) in shares.iter_mut().zip(*self.open) {
            (share.rows, share.objects) = (share.rows + open.rows.len(), ranks.len().div_ceil(SHARES));
            share.pages.push(Kept::Held(open));
        }
        // The largest are taken from the end, and first, so that no thread is left with one when the others are done.
        shares.retain(|share| share.rows > 0);
        shares.sort_by_key(|share| share.rows);
        (Objects { ids: numbered.into_iter().map(|(id, _)| id).collect(), ranks }, shares)
    }
}

pub(super) struct Objects {
    /// In order. Rows name an object by its place here.
    pub ids: Vec<Id>,
    /// That place for each [`Report::number`].
    pub ranks: Vec<u32>,
}

/// All reports of some objects, in the order in which they came.
pub(super) struct Share {
    store: Arc<Store>,
    pages: Vec<Kept<Report>>,
    rows: usize,
    /// The rows of each file that ran backwards.
    backwards: Vec<Range<usize>>,
    /// No more objects than this are in it.
    objects: usize,
}

/// Room to sort shares in, which a thread uses again and again.
#[derive(Default)]
pub(super) struct SortRoom {
    page: Page<Report>,
    spare: Vec<Report>,
}

/// The reports of a share, by object and then by time. Those of equal time are in the order in which they came.
pub(super) enum Tracks<'a> {
    Held(&'a Page<Report>),
    Merged(Sorted<Report>),
}

impl Share {
    /// `spare` takes the runs of a share that is too large to sort at once.
    pub fn sort<'a>(
        self,
        room: &'a mut SortRoom,
        spare: &Arc<Store>,
        progress: &Progress,
    ) -> Result<Tracks<'a>, Error> {
        if self.pages.iter().map(Kept::bytes).sum::<usize>() > self.store.sort_bytes {
            return self.merge_sort(spare, progress).map(Tracks::Merged);
        }
        room.page.clear();
        for kept in self.pages {
            room.page.append(&*self.store.load(&kept)?);
        }
        for rows in self.backwards {
            room.page.rows[rows].reverse();
        }
        // This is a counting sort by object. Each count becomes the start of its track, and then the end.
        let place = |report: &Report| report.number as usize / SHARES;
        let mut ends = vec![0; self.objects];
        for report in &room.page.rows {
            ends[place(report)] += 1;
        }
        let mut total = 0;
        for end in &mut ends {
            (*end, total) = (total, total + *end);
        }
        room.spare.resize(total, Report::zeroed());
        for report in &room.page.rows {
            room.spare[ends[place(report)]] = *report;
            ends[place(report)] += 1;
        }
        std::mem::swap(&mut room.page.rows, &mut room.spare);
        let mut start = 0;
        for end in ends {
            room.page.rows[start..end].sort_by_key(|report| report.t);
            start = end;
        }
        Ok(Tracks::Held(&room.page))
    }

    fn merge_sort(&self, spare: &Arc<Store>, progress: &Progress) -> Result<Sorted<Report>, Error> {
        let mut page_starts = vec![0];
        for page in &self.pages {
            page_starts.push(page_starts[page_starts.len() - 1] + page.rows());
        }
        let mut sorter = Sorter::new(spare);
        let mut push = |rows: Range<usize>, is_backwards: bool| {
            let pages = page_starts.partition_point(|&start| start <= rows.start) - 1
                ..page_starts.partition_point(|&start| start < rows.end);
            for index in directed(pages, is_backwards) {
                let (page, start) = (self.store.load(&self.pages[index])?, page_starts[index]);
                let own = rows.start.max(start) - start..rows.end.min(page_starts[index + 1]) - start;
                for report in directed(own, is_backwards).map(|row| &page.rows[row]) {
                    sorter.push(*report, page.tail_of(report));
                }
                sorter.check()?;
                progress.check()?;
            }
            Ok::<(), Error>(())
        };
        let mut next = 0;
        for rows in &self.backwards {
            push(next..rows.start, false)?;
            push(rows.clone(), true)?;
            next = rows.end;
        }
        push(next..self.rows, false)?;
        sorter.finish()
    }
}

fn directed(range: Range<usize>, is_backwards: bool) -> impl Iterator<Item = usize> {
    range.clone().map(move |index| if is_backwards { range.end - 1 - (index - range.start) } else { index })
}

impl Tracks<'_> {
    /// A track may go on from one page to the next.
    pub fn for_each_page(&self, mut visit: impl FnMut(&Page<Report>) -> Result<(), Error>) -> Result<(), Error> {
        match self {
            Tracks::Held(page) => visit(page),
            Tracks::Merged(sorted) => sorted.for_each_page(visit),
        }
    }
}
