//! Hints that bring memory into the cache before it is needed.
//!
//! They pay best in runs of 8 to 16 lines. A lone one holds up the code behind it while its address is translated, which
//! is slow in a virtual machine, and a processor drops those beyond about two dozen at once.

/// Starts to load a value's first cache line.
#[inline(always)]
pub(crate) fn prefetch<T>(value: &T) {
    prefetch_address(std::ptr::from_ref(value).cast());
}

/// Starts to load all of a value's cache lines, up to a length at which the processor sees the pattern by itself.
#[inline(always)]
pub(crate) fn prefetch_all<T: ?Sized>(value: &T) {
    let start: *const u8 = std::ptr::from_ref(value).cast();
    if let Some(last) = size_of_val(value).min(2048).checked_sub(1) {
        for line in 0..last.div_ceil(64) {
            prefetch_address(start.wrapping_add(64 * line));
        }
        prefetch_address(start.wrapping_add(last));
    }
}

/// Starts to load the cache line at any address.
#[inline(always)]
pub(crate) fn prefetch_address(address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch of any address changes nothing that a program can observe, and every x86-64 processor has SSE.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address.cast());
    }

    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}
