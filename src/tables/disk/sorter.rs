//! An external merge sort. It is stable among the rows that one sorter was given.

use super::page::{Page, Stored};
use super::store::{Kept, Store};
use crate::tables::outcome::Error;
use std::collections::{BinaryHeap, binary_heap::PeekMut};
use std::{borrow::Cow, cmp::Ordering, sync::Arc};

/// A merge holds a page of each run, so more runs than this are first merged into longer ones.
const MOST_RUNS: usize = 256;

pub(crate) trait Sortable: Stored {
    /// `tails` compares their tails, should those count.
    fn order(&self, other: &Self, tails: impl FnOnce() -> Ordering) -> Ordering;
}

type Run<T> = Vec<Kept<T>>;

pub(crate) struct Sorter<T> {
    store: Arc<Store>,
    unsorted: Page<T>,
    runs: Vec<Run<T>>,
    rows: u64,
    /// It waits for [`check`](Self::check), so that those who push rows need not pass errors on.
    failure: Option<Error>,
}

impl<T: Sortable> Sorter<T> {
    pub fn new(store: &Arc<Store>) -> Sorter<T> {
        Sorter { store: store.clone(), unsorted: Page::default(), runs: Vec::new(), rows: 0, failure: None }
    }

    #[inline]
    pub fn push(&mut self, row: T, tail: &[u8]) {
        self.unsorted.push(row, tail);
        if self.unsorted.bytes() >= self.store.sort_bytes {
            self.close_run();
        }
    }

    pub fn check(&mut self) -> Result<(), Error> {
        self.failure.take().map_or(Ok(()), Err)
    }

    /// Sorts and keeps the rows that wait.
    #[inline(never)]
    pub fn close_run(&mut self) {
        let mut rows = std::mem::take(&mut self.unsorted.rows);
        let page = &self.unsorted;
        rows.sort_by(|a, b| a.order(b, || page.tail_of(a).cmp(page.tail_of(b))));
        let mut run = RunWriter::new(&self.store);
        match rows.iter().try_for_each(|row| run.push(*row, page.tail_of(row))).and_then(|()| run.finish()) {
            Ok(run) => self.runs.push(run),
            Err(error) => self.failure = Some(error),
        }
        self.rows += rows.len() as u64;
        self.unsorted.rows = rows;
        self.unsorted.clear();
    }

    pub fn finish(self) -> Result<Sorted<T>, Error> {
        Sorted::new(&self.store.clone(), [self])
    }
}

struct RunWriter<'a, T> {
    store: &'a Store,
    page: Page<T>,
    run: Run<T>,
}

impl<'a, T: Stored> RunWriter<'a, T> {
    fn new(store: &'a Store) -> RunWriter<'a, T> {
        RunWriter { store, page: Page::default(), run: Vec::new() }
    }

    #[inline]
    fn push(&mut self, row: T, tail: &[u8]) -> Result<(), Error> {
        self.page.push(row, tail);
        if self.page.bytes() >= self.store.page_bytes {
            self.run.push(self.store.keep(&mut self.page)?);
        }
        Ok(())
    }

    fn finish(mut self) -> Result<Run<T>, Error> {
        if !self.page.rows.is_empty() {
            self.run.push(self.store.keep(&mut self.page)?);
        }
        Ok(self.run)
    }
}

/// Rows that can be gone through in order, any number of times.
pub(crate) struct Sorted<T> {
    store: Arc<Store>,
    runs: Vec<Run<T>>,
    pub rows: u64,
}

impl<T: Sortable> Sorted<T> {
    /// Joins the rows of sorters that use one store.
    pub fn new(store: &Arc<Store>, sorters: impl IntoIterator<Item = Sorter<T>>) -> Result<Sorted<T>, Error> {
        let (mut runs, mut rows) = (Vec::new(), 0);
        for mut sorter in sorters {
            if !sorter.unsorted.rows.is_empty() {
                sorter.close_run();
            }
            sorter.check()?;
            runs.extend(sorter.runs);
            rows += sorter.rows;
        }
        while runs.len() > MOST_RUNS {
            let merged = |some: &[Run<T>]| {
                let mut run = RunWriter::new(store);
                Merge::new(store, some)?.for_each(|row, tail| run.push(*row, tail))?;
                run.finish()
            };
            runs = runs.chunks(MOST_RUNS).map(merged).collect::<Result<_, _>>()?;
        }
        Ok(Sorted { store: store.clone(), runs, rows })
    }

    pub fn merge(&self) -> Result<Merge<'_, T>, Error> {
        Merge::new(&self.store, &self.runs)
    }

    pub fn for_each(&self, visit: impl FnMut(&T, &[u8]) -> Result<(), Error>) -> Result<(), Error> {
        self.merge()?.for_each(visit)
    }

    pub fn for_each_page(&self, mut visit: impl FnMut(&Page<T>) -> Result<(), Error>) -> Result<(), Error> {
        let mut merge = self.merge()?;
        while let Some(page) = merge.next_page(self.store.page_bytes)? {
            visit(&page)?;
        }
        Ok(())
    }
}

/// The place that a merge has come to in one run. The greatest is that of the least row.
struct Cursor<'a, T: Clone> {
    row: T,
    index: usize,
    page: Cow<'a, Page<T>>,
    later_pages: &'a [Kept<T>],
    run: usize,
}

impl<T: Sortable> Ord for Cursor<'_, T> {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        let tails = || other.page.tail_of(&other.row).cmp(self.page.tail_of(&self.row));
        other.row.order(&self.row, tails).then(other.run.cmp(&self.run))
    }
}

impl<T: Sortable> PartialOrd for Cursor<'_, T> {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<T: Sortable> PartialEq for Cursor<'_, T> {
    fn eq(&self, other: &Self) -> bool {
        self.run == other.run
    }
}

impl<T: Sortable> Eq for Cursor<'_, T> {}

pub(crate) struct Merge<'a, T: Clone> {
    store: &'a Store,
    cursors: BinaryHeap<Box<Cursor<'a, T>>>,
}

impl<'a, T: Sortable> Merge<'a, T> {
    fn new(store: &'a Store, runs: &'a [Run<T>]) -> Result<Merge<'a, T>, Error> {
        let mut cursors = BinaryHeap::new();
        for (run, pages) in runs.iter().enumerate() {
            if let Some((first, later_pages)) = pages.split_first() {
                let page = store.load(first)?;
                cursors.push(Box::new(Cursor { row: page.rows[0], index: 0, page, later_pages, run }));
            }
        }
        Ok(Merge { store, cursors })
    }

    /// Visits the next row. It is false at the end.
    #[inline]
    pub fn next(&mut self, visit: impl FnOnce(&T, &[u8]) -> Result<(), Error>) -> Result<bool, Error> {
        let Some(mut cursor) = self.cursors.peek_mut() else { return Ok(false) };
        visit(&cursor.row, cursor.page.tail_of(&cursor.row))?;
        cursor.index += 1;
        if cursor.index == cursor.page.rows.len() {
            let Some(next) = cursor.later_pages.split_off_first() else {
                PeekMut::pop(cursor);
                return Ok(true);
            };
            (cursor.page, cursor.index) = (self.store.load(next)?, 0);
        }
        cursor.row = cursor.page.rows[cursor.index];
        Ok(true)
    }

    fn for_each(mut self, mut visit: impl FnMut(&T, &[u8]) -> Result<(), Error>) -> Result<(), Error> {
        while self.next(&mut visit)? {}
        Ok(())
    }

    /// The next rows, up to about so many bytes of them. It is `None` at the end.
    pub fn next_page(&mut self, bytes: usize) -> Result<Option<Page<T>>, Error> {
        if self.cursors.is_empty() {
            return Ok(None);
        }
        let mut page = Page::with_capacity(bytes / size_of::<T>() + 1);
        while page.bytes() < bytes {
            let push = |row: &T, tail: &[u8]| {
                page.push(*row, tail);
                Ok(())
            };
            if !self.next(push)? {
                break;
            }
        }
        Ok(Some(page))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tables::{request::Resources, row::Row};
    use bytemuck::Zeroable;

    #[test]
    fn more_runs_than_one_merge_takes_come_out_stable_and_with_their_tails() {
        let store = Arc::new(Store::new(&Resources { threads: 1, memory: 4096, folder: std::env::temp_dir() }, 4));
        let (mut sorter, mut rng, mut wanted) = (Sorter::new(&store), fastrand::Rng::with_seed(1), Vec::new());
        for fixes in 0..20_000 {
            let (began, tail) = (rng.i64(-50..50), vec![fixes as u8; rng.usize(..3) * 9]);
            sorter.push(Row { began, fixes, ..Row::zeroed() }, &tail);
            wanted.push((began, fixes, tail));
        }
        assert!(sorter.runs.len() > 2 * MOST_RUNS);
        let mut found = Vec::new();
        let keep = |row: &Row, tail: &[u8]| {
            found.push((row.began, row.fixes, tail.to_vec()));
            Ok(())
        };
        sorter.finish().unwrap().for_each(keep).unwrap();
        wanted.sort();
        assert!(found == wanted);
    }
}
