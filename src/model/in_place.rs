//! Appends to a vector without a copy on the stack.

/// As `Vec::push`, but the item is built in its place.
///
/// A plain push keeps an item that owns memory on the stack, in case growing fails. It is written there field by field
/// and read back in one piece, which stalls the processor. This spares 2 to 6% of the time on fences.
#[inline(always)]
pub(crate) fn push_in_place<T>(items: &mut Vec<T>, item: impl FnOnce() -> T) {
    items.reserve(1);
    items.spare_capacity_mut()[0].write(item());
    // SAFETY: the place after the last item lies within the capacity, and has just been written.
    unsafe { items.set_len(items.len() + 1) };
}
