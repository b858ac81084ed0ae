//! Searches for delimiters, quotes and control characters, many bytes at a time.

use crate::geometry::Kernels;

/// A mask whose lowest set bit lies in the first byte of `word` that is a control character, a quote or `other`.
/// It is zero if there is no such byte.
#[inline(always)]
pub(crate) fn specials(word: u64, other: u8) -> u64 {
    const ONES: u64 = 0x0101_0101_0101_0101;
    let below = |word: u64, limit: u8| word.wrapping_sub(ONES * u64::from(limit)) & !word & ONES << 7;
    // With one bit flipped, the quote comes right after the control characters.
    below(word ^ (ONES * 2), b' ' + 1) | below(word ^ (ONES * u64::from(other)), 1)
}

/// Where the first control character, quote or `other` is. It looks at eight bytes at once, which for short
/// fields beats both a loop and `memchr`.
#[inline(always)]
pub(crate) fn find_special(bytes: &[u8], other: u8) -> Option<usize> {
    let mut at = 0;
    while let Some(word) = bytes.get(at..).and_then(<[u8]>::first_chunk).map(|word| u64::from_le_bytes(*word)) {
        let found = specials(word, other);
        if found != 0 {
            return Some(at + found.trailing_zeros() as usize / 8);
        }
        at += 8;
    }
    bytes[at..].iter().position(|&byte| byte < b' ' || byte == b'"' || byte == other).map(|length| at + length)
}

/// Two masks with a bit for each byte: the delimiters, and the other bytes that are quotes or not printable ASCII.
/// `None` if the second mask is empty, or if the processor lacks the vector instructions.
#[inline(always)]
pub(crate) fn classify(kernels: Kernels, bytes: &[u8; 64], delimiter: u8) -> Option<(u64, u64)> {
    #[cfg(target_arch = "x86_64")]
    if let Kernels::Avx2(pulp::x86::V3 { avx, avx2, .. }) = kernels {
        let (mut delimiters, mut specials, all) = (0, 0, |byte: u8| avx._mm256_set1_epi8(byte as i8));
        for (half, shift) in pulp::cast::<_, [_; 2]>(*bytes).into_iter().zip([0, 32]) {
            let odd =
                avx2._mm256_or_si256(avx2._mm256_cmpgt_epi8(all(b' '), half), avx2._mm256_cmpeq_epi8(half, all(b'"')));
            delimiters |=
                u64::from(avx2._mm256_movemask_epi8(avx2._mm256_cmpeq_epi8(half, all(delimiter))) as u32) << shift;
            specials |= u64::from(avx2._mm256_movemask_epi8(odd) as u32) << shift;
        }
        return (specials & !delimiters != 0).then_some((delimiters, specials & !delimiters));
    }
    let _ = (kernels, bytes, delimiter);
    None
}
