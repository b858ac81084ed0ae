//! Follows the brackets of JSON without parsing it, so that a bad value costs no other.

/// It can go on where it stopped, once more of the text has come.
#[derive(Clone, Copy, Default)]
pub(crate) struct Brackets {
    /// Where it goes on. After a backslash at the very end, that lies past the text.
    pub at: usize,
    /// How many brackets are open.
    pub depth: usize,
    is_in_string: bool,
}

impl Brackets {
    pub fn starting_at(at: usize) -> Brackets {
        Brackets { at, ..Brackets::default() }
    }

    /// The next byte that lies in no string, with its place. Of a string it gives the opening quote.
    #[inline]
    pub fn next(&mut self, text: &[u8]) -> Option<(usize, u8)> {
        while self.is_in_string {
            let Some(found) = memchr::memchr3(b'"', b'\\', b'\n', text.get(self.at..)?) else {
                self.at = text.len();
                return None;
            };
            // No string spans lines, so one that lacks its quote spoils no more than its line.
            let byte = text[self.at + found];
            self.at += found + usize::from(byte != b'\n') + usize::from(byte == b'\\');
            self.is_in_string = byte == b'\\';
        }
        let byte = *text.get(self.at)?;
        self.at += 1;
        match byte {
            b'"' => self.is_in_string = true,
            b'{' | b'[' => self.depth += 1,
            b'}' | b']' => self.depth = self.depth.saturating_sub(1),
            _ => {}
        }
        Some((self.at - 1, byte))
    }
}
