//! Line ends: a line feed, a carriage return, or both.

/// Where the first line ends, and where the second begins. `None` if there is no line end.
#[inline]
pub(crate) fn line_end(bytes: &[u8]) -> Option<(usize, usize)> {
    let end = memchr::memchr2(b'\n', b'\r', bytes)?;
    Some((end, end + 1 + usize::from(bytes[end..].starts_with(b"\r\n"))))
}

pub(crate) fn count_lines(bytes: &[u8]) -> u64 {
    memchr::memchr2_iter(b'\n', b'\r', bytes).filter(|&at| !bytes[at..].starts_with(b"\r\n")).count() as u64
}
