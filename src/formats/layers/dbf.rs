//! The dBASE table that holds a Shapefile's properties.
//!
//! The `dbase` crate passes over deleted rows, which would pair every later shape with the wrong name.

use crate::formats::fields::TypedCell;
use crate::text::{excerpt, guess_encoding};
use encoding_rs::{Encoding, UTF_8};
use std::ops::Range;

const DAMAGED: &str = "its .dbf is cut short or damaged";

/// The encoding that a .cpg file names, as in `UTF-8`, `1251`, `ANSI 1252` or `88591`.
pub(super) fn encoding_of_cpg(cpg: &str) -> Result<&'static Encoding, String> {
    let name = cpg.trim_start_matches('\u{feff}').trim().to_lowercase();
    let number = name.trim_start_matches(char::is_alphabetic).trim_start_matches([' ', '-', '_']);
    let label = match number {
        "65001" => "utf-8".into(),
        "866" => "ibm866".into(),
        "932" => "shift_jis".into(),
        "936" => "gbk".into(),
        "949" => "euc-kr".into(),
        "950" => "big5".into(),
        _ => match number.strip_prefix("8859") {
            Some(part) => format!("iso-8859-{}", part.trim_start_matches(['-', '_'])),
            None => format!("windows-{number}"),
        },
    };
    let known =
        [name.as_str(), &label].into_iter().find_map(|label| Encoding::for_label_no_replacement(label.as_bytes()));
    known.ok_or_else(|| format!("its .cpg names the encoding {}, which is not known; give --encoding", excerpt(&name)))
}

/// The encoding that the table's own "language driver" stands for. The one for Western Europe says nothing, since
/// many programs write it whatever their text is in.
fn encoding_of_driver(driver: u8) -> Option<&'static Encoding> {
    let label = match driver {
        0x13 | 0x7b => "shift_jis",
        0x26 | 0x65 => "ibm866",
        0x4d | 0x7a => "gbk",
        0x4e | 0x79 => "euc-kr",
        0x4f | 0x78 => "big5",
        0xc8 => "windows-1250",
        0xc9 => "windows-1251",
        0xca => "windows-1254",
        0xcb => "windows-1253",
        _ => return None,
    };
    Encoding::for_label(label.as_bytes())
}

/// Writers cut a value at the field's width, even within a character.
fn without_padding(bytes: &[u8], is_utf_8: bool) -> &[u8] {
    let bytes = bytes.split(|byte| *byte == 0).next().unwrap_or_default();
    match str::from_utf8(bytes.trim_ascii_end()) {
        Err(cut) if cut.error_len().is_none() && is_utf_8 && bytes.len() - cut.valid_up_to() < 4 => {
            &bytes[..cut.valid_up_to()]
        }
        _ => bytes,
    }
}

fn typed(kind: u8, text: String) -> TypedCell<'static> {
    match kind {
        // A missing number is spaces or asterisks, and a whole one may have zeros after its point.
        b'N' | b'F' => {
            let is_whole = text.split_once('.').is_none_or(|(_, fraction)| fraction.bytes().all(|byte| byte == b'0'));
            match text.split('.').next().and_then(|whole| whole.parse().ok()).filter(|_| is_whole) {
                Some(whole) => TypedCell::Integer(whole),
                None => text.replace(',', ".").parse().map_or(TypedCell::Null, TypedCell::Float),
            }
        }
        b'L' if ["T", "t", "Y", "y", "F", "f", "N", "n"].contains(&text.as_str()) => {
            TypedCell::Bool("TtYy".contains(&text))
        }
        b'D' if text.len() == 8 && text.is_ascii() => {
            TypedCell::Text(format!("{}-{}-{}", &text[..4], &text[4..6], &text[6..]).into())
        }
        b'C' => TypedCell::Text(text.into()),
        _ => TypedCell::Null,
    }
}

pub(crate) struct Dbf<'a> {
    pub names: Vec<String>,
    /// The type of each field, and where it lies in a row.
    fields: Vec<(u8, Range<usize>)>,
    /// Each begins with the byte that marks it as deleted.
    pub rows: Vec<&'a [u8]>,
    encoding: &'static Encoding,
}

impl<'a> Dbf<'a> {
    pub fn open(bytes: &'a [u8], encoding: Option<&'static Encoding>) -> Result<Dbf<'a>, String> {
        let header: &[u8; 32] = bytes.first_chunk().ok_or(DAMAGED)?;
        let row_count = u32::from_le_bytes([header[4], header[5], header[6], header[7]]) as usize;
        let [first_row, row_length] = [8, 10].map(|at| usize::from(u16::from_le_bytes([header[at], header[at + 1]])));
        let (mut names, mut fields, mut start) = (Vec::new(), Vec::new(), 1);
        for descriptor in
            bytes.get(32..first_row).ok_or(DAMAGED)?.chunks_exact(32).take_while(|field| field[0] != b'\r')
        {
            let end = start + usize::from(descriptor[16]);
            if end > start && b"CNFLD".contains(&descriptor[11]) {
                names.push(&descriptor[..11]);
                fields.push((descriptor[11], start..end));
            }
            start = end;
        }
        if start > row_length || (bytes.len() - first_row) / row_length < row_count {
            return Err(DAMAGED.into());
        }
        let rows: Vec<&[u8]> = bytes[first_row..].chunks_exact(row_length).take(row_count).collect();
        let encoding = encoding.or(encoding_of_driver(header[29])).unwrap_or_else(|| {
            let texts = rows
                .iter()
                .flat_map(|row| fields.iter().map(|(_, range)| &row[range.clone()]))
                .chain(names.iter().copied());
            let texts: Vec<&[u8]> = texts.filter(|text| !text.is_ascii()).take(1000).collect();
            let is_utf_8 = |text: &&[u8]| {
                str::from_utf8(text).is_ok()
                    || str::from_utf8(without_padding(text, true)).is_ok_and(|it| !it.is_ascii())
            };
            if texts.iter().all(is_utf_8) { UTF_8 } else { guess_encoding(&texts.join(&b'\n')) }
        });
        let mut dbf = Dbf { names: Vec::new(), fields, rows, encoding };
        dbf.names = names.into_iter().map(|name| dbf.decode(name)).collect::<Result<_, _>>()?;
        Ok(dbf)
    }

    fn decode(&self, bytes: &[u8]) -> Result<String, String> {
        let text = self
            .encoding
            .decode_without_bom_handling_and_without_replacement(without_padding(bytes, self.encoding == UTF_8));
        Ok(text
            .ok_or("its .dbf has text that is not valid in its encoding; name the right one in a .cpg")?
            .trim()
            .into())
    }

    /// `None` for a row that is marked as deleted.
    pub fn cells(&self, row: &[u8]) -> Result<Option<Vec<TypedCell<'static>>>, String> {
        let cells = self.fields.iter().map(|(kind, range)| Ok(typed(*kind, self.decode(&row[range.clone()])?)));
        (row[0] != b'*').then(|| cells.collect()).transpose()
    }
}
