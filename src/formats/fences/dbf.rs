//! The dBASE table that holds a Shapefile's properties.
//!
//! The `dbase` crate passes over deleted rows, which would pair every later shape with the wrong name.

use super::room::{FEATURE_BYTES, PROPERTY_BYTES, Room};
use crate::text::{excerpt, text_of};
use encoding_rs::{Encoding, UTF_8};
use serde_json::{Map, Value as Json};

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

fn decode(bytes: &[u8], encoding: Option<&'static Encoding>) -> Option<String> {
    let mut bytes = bytes.split(|byte| *byte == 0).next().unwrap_or_default();
    // Writers cut a value at the field's width, even within a character.
    if let Err(error) = str::from_utf8(bytes)
        && error.error_len().is_none()
        && encoding == Some(UTF_8)
    {
        bytes = &bytes[..error.valid_up_to()];
    }
    let text = match encoding {
        Some(encoding) => encoding.decode_without_bom_handling_and_without_replacement(bytes),
        None => text_of(bytes, true),
    };
    Some(text?.trim().into())
}

fn typed(kind: u8, text: String) -> Json {
    match kind {
        // A missing number is spaces or asterisks, and a whole one may have zeros after its point.
        b'N' | b'F' => {
            let is_whole = text.split_once('.').is_none_or(|(_, fraction)| fraction.bytes().all(|byte| byte == b'0'));
            match text.split('.').next().and_then(|whole| whole.parse::<i64>().ok()).filter(|_| is_whole) {
                Some(whole) => whole.into(),
                None => text.replace(',', ".").parse::<f64>().map_or(Json::Null, Json::from),
            }
        }
        b'L' if ["T", "t", "Y", "y"].contains(&text.as_str()) => true.into(),
        b'L' if ["F", "f", "N", "n"].contains(&text.as_str()) => false.into(),
        b'D' if text.len() == 8 && text.is_ascii() => format!("{}-{}-{}", &text[..4], &text[4..6], &text[6..]).into(),
        b'C' => text.into(),
        _ => Json::Null,
    }
}

/// The properties of each row, or `None` for one that is marked as deleted.
pub(super) fn read_dbf(
    bytes: &[u8],
    encoding: Option<&'static Encoding>,
    room: &Room,
) -> Result<Vec<Option<Map<String, Json>>>, String> {
    let header: &[u8; 32] = bytes.first_chunk().ok_or(DAMAGED)?;
    let row_count = u32::from_le_bytes([header[4], header[5], header[6], header[7]]) as usize;
    let [first_row, row_length] = [8, 10].map(|at| usize::from(u16::from_le_bytes([header[at], header[at + 1]])));
    let encoding = encoding.or(encoding_of_driver(header[29]));
    let decode = |bytes: &[u8]| {
        decode(bytes, encoding)
            .ok_or("its .dbf has text that is not valid in its encoding; name the right one in a .cpg")
    };
    // Each row begins with the byte that marks it as deleted.
    let (mut fields, mut start) = (Vec::new(), 1);
    for descriptor in bytes.get(32..first_row).ok_or(DAMAGED)?.chunks_exact(32).take_while(|field| field[0] != b'\r') {
        let end = start + usize::from(descriptor[16]);
        if end > start {
            fields.push((decode(&descriptor[..11])?, descriptor[11], start..end));
        }
        start = end;
    }
    if start > row_length || (bytes.len() - first_row) / row_length < row_count {
        return Err(DAMAGED.into());
    }
    room.check(row_count as u64 * (FEATURE_BYTES + fields.len() as u64 * PROPERTY_BYTES))?;
    let mut rows = Vec::new();
    for row in bytes[first_row..].chunks_exact(row_length).take(row_count) {
        if row[0] == b'*' {
            rows.push(None);
            continue;
        }
        let mut properties = Map::new();
        for (name, kind, range) in fields.iter().filter(|(_, kind, _)| b"CNFLD".contains(kind)) {
            properties.insert(name.clone(), typed(*kind, decode(&row[range.clone()])?));
        }
        rows.push(Some(properties));
    }
    Ok(rows)
}
