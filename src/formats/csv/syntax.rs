//! The syntax of delimited text.
//!
//! This is written by hand because a library reads on to the end of the file after a quote that is never
//! closed. Here that costs one row. The `csv` crate is its oracle in the tests.

use crate::formats::fields::TypedCell;
use crate::text::line_end;

const DELIMITERS: [u8; 4] = *b",;\t|";
/// A quoted field that spans lines is at most this long.
const LONGEST_QUOTED: usize = 64 << 10;

/// How the row that begins some bytes ends.
#[derive(Debug, PartialEq)]
pub(crate) enum RowEnd {
    /// The row ends at the first offset, and the next row begins at the second.
    Valid(usize, usize),
    /// A quote is not closed, or text follows it. The row is taken to be its first line.
    Broken(usize, usize),
    NeedsMore,
}

/// Goes through a row. `field` gets each field without its padding or quotes, and whether it has doubled quotes.
pub(crate) fn scan_row(bytes: &[u8], delimiter: u8, is_all: bool, mut field: impl FnMut(&[u8], bool)) -> RowEnd {
    let skip_spaces = |from: usize| from + bytes[from..].iter().take_while(|&&byte| byte == b' ').count();
    let first_line = line_end(bytes).or(is_all.then_some((bytes.len(), bytes.len())));
    let broken = first_line.map_or(RowEnd::NeedsMore, |(end, next)| RowEnd::Broken(end, next));
    let mut at = 0;
    loop {
        at = skip_spaces(at);
        if bytes.get(at) == Some(&b'"') {
            let (start, mut is_escaped) = (at + 1, false);
            let search_end =
                bytes.len().min((start + LONGEST_QUOTED).max(first_line.map_or(usize::MAX, |(end, _)| end)));
            at = start;
            loop {
                match memchr::memchr(b'"', &bytes[at.min(search_end)..search_end]) {
                    None if search_end == bytes.len() && !is_all => return RowEnd::NeedsMore,
                    None => return broken,
                    Some(quote) if bytes.get(at + quote + 1) == Some(&b'"') => {
                        at += quote + 2;
                        is_escaped = true;
                    }
                    Some(quote) => {
                        at += quote;
                        break;
                    }
                }
            }
            field(&bytes[start..at], is_escaped);
            at = if delimiter == b' ' { at + 1 } else { skip_spaces(at + 1) };
        } else {
            let end = memchr::memchr3(delimiter, b'\n', b'\r', &bytes[at..]).map_or(bytes.len(), |length| at + length);
            field(bytes[at..end].trim_ascii(), false);
            at = end;
        }
        match bytes[at..] {
            [] if is_all => return RowEnd::Valid(at, at),
            [] => return RowEnd::NeedsMore,
            [b'\r', b'\n', ..] => return RowEnd::Valid(at, at + 2),
            [b'\r' | b'\n', ..] => return RowEnd::Valid(at, at + 1),
            [byte, ..] if byte == delimiter => at += 1,
            _ => return broken,
        }
    }
}

/// The fields of one whole row.
pub(crate) fn cells(row: &str, delimiter: u8) -> Vec<TypedCell<'_>> {
    let (row, mut cells) = (if delimiter == b' ' { row.trim_end() } else { row }, Vec::with_capacity(16));
    scan_row(row.as_bytes(), delimiter, true, |field, is_escaped| {
        // Fields end at ASCII bytes, so they are whole characters.
        let start = field.as_ptr().addr().saturating_sub(row.as_ptr().addr());
        let text = row.get(start..start + field.len()).unwrap_or_default().trim();
        cells.push(TypedCell::Plain(if is_escaped { text.replace("\"\"", "\"").into() } else { text.into() }));
    });
    cells
}

/// The one that gives a line the most fields. The last of equals wins, so a decimal comma does not outvote a semicolon.
/// Runs of spaces part the fields only if nothing else does.
pub(crate) fn likeliest_delimiter(line: &str) -> u8 {
    let fields = |delimiter: u8| cells(line, delimiter).iter().rposition(|cell| !cell.is_blank());
    let best =
        DELIMITERS.into_iter().filter(|delimiter| line.as_bytes().contains(delimiter)).max_by_key(|&it| fields(it));
    best.unwrap_or(if line.trim().contains(' ') { b' ' } else { b',' })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_what_the_csv_crate_writes_as_it_does() {
        let mut rng = fastrand::Rng::with_seed(9);
        for _ in 0..3_000 {
            let delimiter = DELIMITERS[rng.usize(..4)];
            let style = [csv::QuoteStyle::Necessary, csv::QuoteStyle::Always][rng.usize(..2)];
            let ending =
                [csv::Terminator::CRLF, csv::Terminator::Any(b'\n'), csv::Terminator::Any(b'\r')][rng.usize(..3)];
            let mut writer = csv::WriterBuilder::new()
                .delimiter(delimiter)
                .quote_style(style)
                .terminator(ending)
                .from_writer(Vec::new());
            for _ in 0..4 {
                let mut field = || {
                    (0..rng.usize(..5))
                        .map(|_| ["a", "é", ",", ";", "|", "\"", "a\nb", "a b"][rng.usize(..8)])
                        .collect::<String>()
                };
                writer.write_record([field(), field(), field()]).unwrap();
            }
            let text = String::from_utf8(writer.into_inner().unwrap()).unwrap();
            let mut rest = text.as_str();
            for theirs in
                csv::ReaderBuilder::new().delimiter(delimiter).has_headers(false).from_reader(text.as_bytes()).records()
            {
                let RowEnd::Valid(end, next) = scan_row(rest.as_bytes(), delimiter, false, |_, _| ()) else {
                    panic!("{rest:?}")
                };
                let theirs: Vec<_> = theirs.unwrap().iter().map(|it| TypedCell::Plain(it.to_owned().into())).collect();
                assert_eq!(cells(&rest[..end], delimiter), theirs, "{text:?}");
                assert_eq!(
                    scan_row(&rest.as_bytes()[..rng.usize(..=end)], delimiter, false, |_, _| ()),
                    RowEnd::NeedsMore
                );
                rest = &rest[next..];
            }
            assert_eq!(rest, "");
        }
    }

    #[test]
    fn a_quote_that_is_not_closed_costs_one_line() {
        assert_eq!(scan_row(b"\"a\",\"17\n\"b\",\"18\"\n", b',', false, |_, _| ()), RowEnd::Broken(7, 8));
        assert_eq!(scan_row(b"\"a,17\nb,18\n", b',', true, |_, _| ()), RowEnd::Broken(5, 6));
    }
}
