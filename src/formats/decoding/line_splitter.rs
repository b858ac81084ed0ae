//! Cuts text at line ends, for the formats that have a record on each line.

use super::payload::{Items, MAX_RECORD, Payload, take_front};
use crate::text::line_end;

#[derive(Default)]
pub(crate) struct LineSplitter {
    /// The text up to here has been searched in vain for the end of a record.
    searched: usize,
    /// The text begins with the rest of a line that was too long.
    is_skipping: bool,
    /// The last line ended in a carriage return, so a line feed that comes next belongs to it.
    after_return: bool,
}

impl LineSplitter {
    /// Removes the first `length` bytes, which must end where a line does, and gives them.
    pub fn take(&mut self, text: &mut Vec<u8>, length: usize) -> Vec<u8> {
        self.searched = 0;
        self.after_return = text[..length].ends_with(b"\r");
        take_front(text, length)
    }

    /// Takes the whole records off the text, and has `wrap` make a payload of them.
    ///
    /// `whole_records` is given whole lines, and tells how many of those bytes are whole records too.
    pub fn next<P: Payload + 'static>(
        &mut self,
        text: &mut Vec<u8>,
        is_all: bool,
        whole_records: impl FnOnce(&[u8]) -> usize,
        wrap: impl FnOnce(Vec<u8>) -> P,
    ) -> Option<Box<dyn Payload>> {
        self.drop_rest_of_last_line(text);
        let length = if is_all {
            text.len()
        } else {
            let last_end = memchr::memrchr2(b'\n', b'\r', &text[self.searched..]);
            last_end.map_or(0, |at| whole_records(&text[..self.searched + at + 1]))
        };
        if length > 0 {
            return Some(Box::new(wrap(self.take(text, length))));
        }
        if text.len() > MAX_RECORD {
            *text = Vec::new();
            self.searched = 0;
            self.is_skipping = true;
            return Some(Box::new(Items { lines: 1, ..Items::oversized(1) }));
        }
        self.searched = text.len();
        None
    }

    fn drop_rest_of_last_line(&mut self, text: &mut Vec<u8>) {
        if self.is_skipping {
            let end = line_end(text);
            self.take(text, end.map_or(text.len(), |(_, next)| next));
            self.is_skipping = end.is_none();
        }
        if self.after_return && !text.is_empty() {
            self.after_return = false;
            if text[0] == b'\n' {
                text.remove(0);
            }
        }
    }
}
