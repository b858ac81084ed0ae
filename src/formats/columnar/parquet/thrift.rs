//! Just enough of Thrift's compact protocol to see what a Parquet file declares before the library believes it.

use std::io::{self, Read};

/// The library's own limit for what it skips.
const MAX_DEPTH: usize = 64;

/// What a known field must be. The library goes by a field's number and not by its declared type, so a file in which
/// the two disagree could show it something else than it has shown here.
#[derive(Clone, Copy)]
pub(super) enum Field {
    Bool,
    Byte,
    Int,
    Text,
    /// With its known fields, from number 1 on.
    Struct(&'static [Field]),
}

/// The types on the wire. A struct's boolean field has its value in its type.
mod wire {
    pub const TRUE: u8 = 1;
    pub const FALSE: u8 = 2;
    pub const BYTE: u8 = 3;
    pub const I16: u8 = 4;
    pub const I64: u8 = 6;
    pub const DOUBLE: u8 = 7;
    pub const BINARY: u8 = 8;
    pub const LIST: u8 = 9;
    pub const STRUCT: u8 = 12;
}

pub(super) fn malformed() -> io::Error {
    io::Error::other("its structure is malformed")
}

/// Thrift's unsigned numbers, which the delta encodings have too.
pub(super) fn read_varint(source: &mut impl Read) -> io::Result<u64> {
    let mut number = 0;
    for shift in (0..64).step_by(7) {
        let mut byte = [0];
        source.read_exact(&mut byte)?;
        number |= u64::from(byte[0] & 0x7f) << shift;
        if byte[0] < 0x80 {
            return Ok(number);
        }
    }
    Err(malformed())
}

pub(super) struct ThriftReader<R> {
    source: R,
    /// The numbers of the fields that lead to the value at hand. A list counts as a field too.
    path: Vec<u16>,
}

/// Is given each value with its path: a number as it is, and text by its length.
type Visit<'a> = &'a mut dyn FnMut(&[u16], u64);

impl<R: Read> ThriftReader<R> {
    pub fn new(source: R) -> ThriftReader<R> {
        ThriftReader { source, path: Vec::new() }
    }

    fn byte(&mut self) -> io::Result<u8> {
        let mut byte = [0];
        self.source.read_exact(&mut byte)?;
        Ok(byte[0])
    }

    /// A negative number comes as a huge one, which no limit lets through.
    fn int(&mut self) -> io::Result<u64> {
        let zigzag = read_varint(&mut self.source)?;
        Ok(if zigzag & 1 == 0 { zigzag >> 1 } else { u64::MAX })
    }

    fn skip_bytes(&mut self, length: u64) -> io::Result<u64> {
        let skipped = io::copy(&mut self.source.by_ref().take(length), &mut io::sink())?;
        if skipped == length { Ok(length) } else { Err(malformed()) }
    }

    /// The number and the type of a struct's next field, after the one numbered `last`.
    fn next_field(&mut self, last: u16) -> io::Result<Option<(u16, u8)>> {
        let byte = self.byte()?;
        let number = match (byte >> 4, byte & 0x0f) {
            (_, 0) => return Ok(None),
            (0, _) => self.int()?,
            (delta, _) => u64::from(last) + u64::from(delta),
        };
        Ok(Some((i16::try_from(number).map_err(|_| malformed())? as u16, byte & 0x0f)))
    }

    /// The type of a list's items, and how many there are.
    fn list_header(&mut self) -> io::Result<(u8, u64)> {
        let byte = self.byte()?;
        Ok((byte & 0x0f, if byte >> 4 == 15 { read_varint(&mut self.source)? } else { u64::from(byte >> 4) }))
    }

    /// Passes over the value of the field with this number.
    fn value(&mut self, number: u16, kind: u8, known: &[Field], visit: Visit) -> io::Result<()> {
        self.path.push(number);
        let value = match kind {
            _ if self.path.len() > MAX_DEPTH => return Err(malformed()),
            wire::TRUE | wire::FALSE => 0,
            wire::BYTE => self.skip_bytes(1)?,
            wire::I16..=wire::I64 => self.int()?,
            wire::DOUBLE => self.skip_bytes(8)?,
            wire::BINARY => read_varint(&mut self.source).and_then(|length| self.skip_bytes(length))?,
            wire::LIST => {
                let (item, count) = self.list_header()?;
                let item = if matches!(item, wire::TRUE | wire::FALSE) { wire::BYTE } else { item };
                for _ in 0..count {
                    self.value(0, item, &[], visit)?;
                }
                count
            }
            wire::STRUCT => self.fields(known, visit).map(|()| 0)?,
            _ => return Err(malformed()),
        };
        visit(&self.path, value);
        self.path.pop();
        Ok(())
    }

    fn fields(&mut self, known: &[Field], visit: Visit) -> io::Result<()> {
        let mut last = 0;
        while let Some((number, kind)) = self.next_field(last)? {
            let inner = match (known.get(usize::from(number).wrapping_sub(1)), kind) {
                (Some(Field::Struct(inner)), wire::STRUCT) => inner,
                (None, _)
                | (Some(Field::Bool), wire::TRUE | wire::FALSE)
                | (Some(Field::Byte), wire::BYTE)
                | (Some(Field::Int), wire::I16..=wire::I64)
                | (Some(Field::Text), wire::BINARY) => &[][..],
                _ => return Err(malformed()),
            };
            self.value(number, kind, inner, visit)?;
            last = number;
        }
        Ok(())
    }

    /// Reads a struct, and gives the values at some paths. One that it lacks is 0.
    pub fn read_struct<const N: usize>(&mut self, known: &[Field], paths: [&[u16]; N]) -> io::Result<[u64; N]> {
        let mut found = [0; N];
        self.fields(known, &mut |path, value| {
            if let Some(place) = paths.iter().position(|&wanted| wanted == path) {
                found[place] = value;
            }
        })?;
        Ok(found)
    }

    /// Goes into a struct up to its field `wanted`, which must be a list of structs, and gives the length of that.
    pub fn enter_list(&mut self, wanted: u16) -> io::Result<u64> {
        let mut last = 0;
        while let Some((number, kind)) = self.next_field(last)? {
            if number == wanted {
                let (item, count) = self.list_header()?;
                return if (kind, item) == (wire::LIST, wire::STRUCT) { Ok(count) } else { Err(malformed()) };
            }
            self.value(number, kind, &[], &mut |_, _| ())?;
            last = number;
        }
        Err(malformed())
    }
}
