//! A stable sort by small keys.

/// The keys must be less than `limit`.
#[inline(always)]
pub(super) fn counting_sort<T: Copy>(items: &[T], limit: usize, key: impl Fn(&T) -> usize) -> Vec<T> {
    let mut sorted = Vec::new();
    counting_sort_into(items.iter().copied(), limit, key, &mut Vec::new(), &mut sorted);
    sorted
}

/// As [`counting_sort`], into a vector that is kept. `starts` then tells where each key begins there.
#[inline(always)]
pub(super) fn counting_sort_into<T: Copy>(
    items: impl DoubleEndedIterator<Item = T> + ExactSizeIterator + Clone,
    limit: usize,
    key: impl Fn(&T) -> usize,
    starts: &mut Vec<u32>,
    sorted: &mut Vec<T>,
) {
    starts.clear();
    starts.resize(limit, 0);
    match items.clone().next() {
        Some(filler) => sorted.resize(items.len(), filler),
        None => sorted.clear(),
    }
    for item in items.clone() {
        starts[key(&item)] += 1;
    }
    let mut end = 0;
    for start in starts.iter_mut() {
        end += *start;
        *start = end;
    }
    for item in items.rev() {
        let start = &mut starts[key(&item)];
        *start -= 1;
        sorted[*start as usize] = item;
    }
}
