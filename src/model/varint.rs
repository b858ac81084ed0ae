//! Whole numbers in as few bytes as they need: seven bits in each, the lowest first, as in Protocol Buffers.

pub(crate) fn put_unsigned(mut number: u64, out: &mut Vec<u8>) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

/// Zigzag coding keeps small negative numbers short.
pub(crate) fn put_signed(number: i64, out: &mut Vec<u8>) {
    put_unsigned((number << 1 ^ number >> 63) as u64, out);
}

/// Takes values off the front of some bytes. Each method gives `None` if they end too soon.
pub(crate) struct VarintReader<'a>(pub &'a [u8]);

impl VarintReader<'_> {
    pub fn unsigned(&mut self) -> Option<u64> {
        let length = self.0.iter().take(10).position(|byte| *byte < 0x80)? + 1;
        let bytes = self.0.split_off(..length)?;
        Some(bytes.iter().rev().fold(0, |number, byte| number << 7 | u64::from(byte & 0x7f)))
    }

    pub fn signed(&mut self) -> Option<i64> {
        self.unsigned().map(|zigzag| (zigzag >> 1) as i64 ^ -((zigzag & 1) as i64))
    }

    pub fn bytes<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.0.split_off(..N)?.try_into().ok()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}
