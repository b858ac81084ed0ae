//! From bytes to UTF-8. This is the one place that does it: `chardetng` names the encoding, and `encoding_rs` decodes
//! it.

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};
use std::{io, mem, path::Path};

/// Written in place of bytes that are not valid in their encoding. It is invalid in UTF-8, so the record that holds it
/// is refused. The usual U+FFFD could make two different ids equal.
const MALFORMED: u8 = 0x81;

/// The encoding is told from at most this many bytes, from the first that is not ASCII.
const JUDGED_BYTES: usize = 64 << 10;

/// The encoding of text that is not UTF-8. A few letters fit many, and the domain makes Windows-1252 win such a tie.
pub(crate) fn guess_encoding(text: &[u8]) -> &'static Encoding {
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(&text[..text.len().min(JUDGED_BYTES)], false);
    detector.guess(Some(b"uk"), Utf8Detection::Deny)
}

/// Turns one input into UTF-8 as it comes. ASCII is the same in all encodings, so the first other line decides.
#[derive(Default)]
pub(crate) struct TextDecoder {
    /// The encoding that the user or the file states. Text that is valid UTF-8 overrules it, since an editor may have
    /// saved the file again, and one flag serves all files of a run.
    pub stated: Option<&'static Encoding>,
    /// The encoding that was guessed, until the caller has told the user.
    pub guessed: Option<&'static Encoding>,
    /// The start of the line that will decide.
    waiting: Vec<u8>,
    is_decided: bool,
    /// It is `None` for UTF-8, which passes as it is.
    decoder: Option<Decoder>,
}

impl TextDecoder {
    pub fn new(stated: Option<&'static Encoding>) -> TextDecoder {
        let decoder = stated.filter(|encoding| !encoding.is_ascii_compatible()).map(Encoding::new_decoder);
        TextDecoder { stated, is_decided: decoder.is_some(), decoder, ..TextDecoder::default() }
    }

    /// Converts `text[from..]` in place.
    pub fn decode(&mut self, text: &mut Vec<u8>, mut from: usize, is_last: bool) {
        // UTF-16 has a zero byte in every digit, so a file with none is one of those that the flag is not meant for.
        if self.stated.is_some_and(|stated| stated == UTF_16LE || stated == UTF_16BE) && !text.is_empty() {
            self.stated = None;
            if text.len() > 8 && !text.contains(&0) {
                *self = TextDecoder::default();
            }
        }
        if !self.is_decided {
            if self.waiting.is_empty() {
                // A loop with no early exit is compiled to vector instructions, and most input is all ASCII.
                let is_ascii = |piece: &&[u8]| piece.iter().fold(0u8, |all, byte| all | byte).is_ascii();
                from += 1024 * text[from..].chunks_exact(1024).take_while(is_ascii).count();
                from += Encoding::ascii_valid_up_to(&text[from..]);
            }
            self.waiting.extend(text.drain(from..));
            let Some((encoding, mark_length)) = self.choose(text, is_last) else { return };
            self.is_decided = true;
            self.decoder = (encoding != UTF_8).then(|| encoding.new_decoder_without_bom_handling());
            text.extend(&mem::take(&mut self.waiting)[mark_length..]);
        }
        let Some(decoder) = &mut self.decoder else { return };
        let bytes = text.split_off(from);
        let mut rest = &bytes[..];
        loop {
            let length = text.len();
            text.resize(length + rest.len().min(16 << 10) * 3 + 16, 0);
            let (result, read, written) =
                decoder.decode_to_utf8_without_replacement(rest, &mut text[length..], is_last);
            text.truncate(length + written);
            rest = &rest[read..];
            match result {
                DecoderResult::InputEmpty => break,
                DecoderResult::OutputFull => {}
                DecoderResult::Malformed(..) => text.push(MALFORMED),
            }
        }
        self.decoder.take_if(|_| is_last);
    }

    /// The encoding and the length of its byte-order mark, once enough waits. `before` is the ASCII that came first.
    fn choose(&mut self, before: &[u8], is_last: bool) -> Option<(&'static Encoding, usize)> {
        let waiting = &self.waiting[..self.waiting.len().min(JUDGED_BYTES)];
        let end = memchr::memchr2(b'\n', b'\r', waiting);
        if let Some(marked) = Encoding::for_bom(waiting).filter(|_| before.is_empty()) {
            return Some(marked);
        }
        match str::from_utf8(&waiting[..end.unwrap_or(waiting.len())]) {
            Ok("") => return None,
            Ok(_) => return Some((UTF_8, 0)),
            Err(cut) if cut.error_len().is_none() && cut.valid_up_to() > 0 && end.is_none() => return Some((UTF_8, 0)),
            Err(_) if end.is_none() && !is_last && waiting.len() < JUDGED_BYTES => return None,
            Err(_) => {}
        }
        if self.stated.is_none() {
            // The letters just before show which script the first word is in.
            self.guessed = Some(guess_encoding(&[&before[before.len().saturating_sub(8)..], waiting].concat()));
        }
        Some((self.stated.or(self.guessed)?, 0))
    }
}

/// A config, pipeline or token file as text with line feeds, whatever encoding and line ends it was saved with.
pub(crate) fn read_text(path: &Path) -> io::Result<String> {
    let mut bytes = std::fs::read(path)?;
    TextDecoder::default().decode(&mut bytes, 0, true);
    let text = String::from_utf8(bytes).map_err(|_| io::Error::other("it is not valid text; save it as UTF-8"))?;
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use encoding_rs::{GBK, SHIFT_JIS, WINDOWS_1251, WINDOWS_1252};

    fn decoded(bytes: &[u8], piece_size: usize) -> String {
        let (mut decoder, mut text) = (TextDecoder::default(), Vec::new());
        for piece in bytes.chunks(piece_size).chain([&[][..]]) {
            let from = text.len();
            text.extend(piece);
            decoder.decode(&mut text, from, piece.is_empty());
        }
        String::from_utf8(text).unwrap()
    }

    #[test]
    fn the_encoding_shows_in_the_first_line_that_is_not_ascii() {
        let western = "Zoë|Señor Bus|Väsö|Müller|Ærø|São João|É1|13.4°|Þór|£5|Œuvre|à|Hôtel-Dieu|ü".split('|');
        let others = [(WINDOWS_1251, "Грузовик номер один"), (SHIFT_JIS, "東京のトラック"), (GBK, "北京市的货车司机")];
        for (encoding, name) in western.map(|name| (WINDOWS_1252, name)).chain(others) {
            let text = format!("id,lon\na,1\n{name},2\n");
            let utf_16: Vec<u8> = format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
            for bytes in [&*encoding.encode(&text).0, text.as_bytes(), &utf_16] {
                assert_eq!([decoded(bytes, 1), decoded(bytes, 999)], [&*text; 2]);
            }
        }
    }
}
