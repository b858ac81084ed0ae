//! Adds up the parts of each group.

use crate::tables::disk::{Sortable, Sorted, Sorter, Store, Stored};
use crate::tables::outcome::Error;
use crate::tables::progress::Progress;
use crate::tables::row::{NOBODY, Part};
use bytemuck::{Pod, Zeroable};
use std::{cmp::Ordering, sync::Arc};

/// The lengths are in microseconds, and negative if the group has none. Its tail has the group's labels.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Total {
    pub count: u64,
    pub micros: i64,
    /// Of the rows that were seen to begin and to end.
    pub median: i64,
    pub longest: i64,
    pub metres: f64,
    pub day: i32,
    pub keys: [u32; 3],
    /// How many different objects and zones the group has.
    pub objects: u32,
    pub zones: u32,
    tail: u32,
    padding: u32,
}

impl Stored for Total {
    fn tail(&self) -> u32 {
        self.tail
    }

    fn with_tail(self, tail: u32) -> Total {
        Total { tail, ..self }
    }
}

impl Sortable for Total {
    /// Within each day the greatest total comes first.
    fn order(&self, other: &Total, tails: impl FnOnce() -> Ordering) -> Ordering {
        (self.day, other.micros, self.keys).cmp(&(other.day, self.micros, other.keys)).then_with(tails)
    }
}

/// For each object or zone, the number of the last group that had it.
struct LastGroups(Vec<u64>);

impl LastGroups {
    fn is_new(&mut self, member: u32, group: u64) -> bool {
        member != NOBODY && std::mem::replace(&mut self.0[member as usize], group) != group
    }
}

/// A group need not fit in memory. One pass adds it up, and a second follows behind to pick its median.
pub(crate) fn sum_up(
    parts: &Sorted<Part>,
    objects: usize,
    zones: usize,
    store: &Arc<Store>,
    progress: &Progress,
) -> Result<Sorted<Total>, Error> {
    let (mut totals, mut behind) = (Sorter::new(store), parts.merge()?);
    let mut close = |mut total: Total, wholes: u64, labels: &[u8]| {
        let (mut passed, mut middles) = (0, [-1; 2]);
        for _ in 0..total.count {
            behind.next(|part, _| {
                if part.is_whole == 1 && part.micros >= 0 {
                    for (middle, place) in middles.iter_mut().zip([(wholes - 1) / 2, wholes / 2]) {
                        *middle = if passed == place { part.micros } else { *middle };
                    }
                    passed += 1;
                }
                Ok(())
            })?;
        }
        total.median = i64::midpoint(middles[0], middles[1]);
        totals.push(total, labels);
        totals.check()?;
        progress.advance(total.count as usize)
    };
    let [mut objects, mut zones] =
        [objects, zones].map(|count| LastGroups(vec![0; if parts.rows > 0 { count } else { 0 }]));
    let (mut open, mut labels, mut group) = (None::<(Total, u64)>, Vec::new(), 0);
    parts.for_each(|part, tail| {
        let is_other =
            |(total, _): &mut (Total, u64)| (total.day, total.keys) != (part.day, part.keys) || labels != tail;
        if let Some((total, wholes)) = open.take_if(is_other) {
            close(total, wholes, &labels)?;
        }
        let (total, wholes) = open.get_or_insert_with(|| {
            group += 1;
            tail.clone_into(&mut labels);
            (Total { day: part.day, keys: part.keys, micros: -1, ..Total::zeroed() }, 0)
        });
        total.count += 1;
        total.objects += u32::from(objects.is_new(part.object, group));
        total.zones += u32::from(zones.is_new(part.zone, group));
        total.metres += part.metres;
        total.longest = part.micros;
        if part.micros >= 0 {
            total.micros = total.micros.max(0).saturating_add(part.micros);
            *wholes += u64::from(part.is_whole);
        }
        Ok(())
    })?;
    if let Some((total, wholes)) = open {
        close(total, wholes, &labels)?;
    }
    totals.finish()
}
