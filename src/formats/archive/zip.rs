//! Lists the files of a zip archive, and unpacks each as a stream. All is checked against what the index declares.

use crate::formats::decoding::{Budget, WholeFile, damaged, guarded, unpacks_past};
use crate::text::{excerpt, printable};
use flate2::{CrcReader, read::DeflateDecoder};
use std::io::{self, BufReader, Read};
use zip::{CompressionMethod, ZipArchive};

const KIND: &str = "zip archive or Excel workbook";

#[derive(Clone)]
pub(crate) struct Member {
    pub name: String,
    size: u64,
    crc: u32,
    /// The archive, at the start of the member's packed bytes.
    packed: WholeFile,
    packed_size: u64,
    /// An error if it is packed in a way that is not read.
    is_deflated: Result<bool, &'static str>,
}

pub(crate) struct Archive {
    /// In order of their names, without folders and the files that operating systems add.
    pub members: Vec<Member>,
}

impl Archive {
    /// `limit` bounds the size of all its files together.
    pub fn open(file: &WholeFile, limit: u64, budget: &Budget) -> Result<Archive, String> {
        let mut members = guarded(KIND, || list_members(file).map_err(|error| damaged(KIND, error)))?;
        let total = members.iter().fold(0, |total: u64, member| total.saturating_add(member.size));
        if total > limit {
            return Err(unpacks_past(limit));
        }
        budget.spend(total)?;
        members.retain(|member| !member.file_name().starts_with('.') && !member.name.starts_with("__MACOSX/"));
        members.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(Archive { members })
    }

    /// Whether it is a workbook, and an error for the kinds of spreadsheet that are not read.
    pub fn is_workbook(&self) -> Result<bool, String> {
        let has = |name: &str| self.members.iter().any(|member| member.name.eq_ignore_ascii_case(name));
        if has("xl/workbook.bin") || has("mimetype") && has("content.xml") {
            return Err("it is a spreadsheet of a kind that is not read; save it as .xlsx or CSV".into());
        }
        Ok(has("xl/workbook.xml"))
    }

    /// Unpacks everything once, for a library that would trust the declared sizes.
    pub fn verify(&self, limit: u64) -> Result<(), String> {
        if self.members.iter().map(|member| member.size).sum::<u64>() > limit {
            return Err(unpacks_past(limit));
        }
        for member in &self.members {
            io::copy(&mut member.open()?, &mut io::sink()).map_err(|error| error.to_string())?;
        }
        Ok(())
    }
}

fn list_members(file: &WholeFile) -> zip::result::ZipResult<Vec<Member>> {
    let mut archive = ZipArchive::new(BufReader::new(file.at(0)))?;
    let mut members = Vec::new();
    for index in 0..archive.len() {
        let entry = archive.by_index_raw(index)?;
        if entry.is_dir() {
            continue;
        }
        members.push(Member {
            name: printable(&entry.name()?.replace('\\', "/")),
            size: entry.size(),
            crc: entry.crc32(),
            packed: file.at(entry.data_start().unwrap_or(file.size())),
            packed_size: entry.compressed_size(),
            is_deflated: match entry.compression() {
                _ if entry.encrypted() => Err("is encrypted"),
                CompressionMethod::Stored => Ok(false),
                CompressionMethod::Deflated => Ok(true),
                _ => Err("is packed by a method other than Deflate"),
            },
        });
    }
    Ok(members)
}

impl Member {
    fn file_name(&self) -> &str {
        self.name.rsplit('/').next().unwrap_or_default()
    }

    pub fn open(&self) -> Result<impl Read + Send + Sync + use<>, String> {
        let is_deflated =
            self.is_deflated.map_err(|cause| format!("{} {cause}; unpack it first", excerpt(&self.name)))?;
        let packed = self.packed.clone().take(self.packed_size);
        let unpacked: Box<dyn Read + Send + Sync> =
            if is_deflated { Box::new(DeflateDecoder::new(packed)) } else { Box::new(packed) };
        Ok(CheckedReader { bytes: CrcReader::new(unpacked), left: self.size, crc: self.crc })
    }

    pub fn read(&self) -> Result<Vec<u8>, String> {
        let mut bytes = Vec::new();
        self.open()?.read_to_end(&mut bytes).map_err(|error| error.to_string())?;
        Ok(bytes)
    }
}

/// Fails unless the bytes have the size and the checksum that the index gives them.
struct CheckedReader {
    bytes: CrcReader<Box<dyn Read + Send + Sync>>,
    left: u64,
    crc: u32,
}

impl Read for CheckedReader {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let fault = |cause: &dyn std::fmt::Display| io::Error::other(damaged(KIND, cause));
        let count = self.bytes.read(into).map_err(|error| fault(&error))?;
        self.left = self.left.checked_sub(count as u64).ok_or_else(|| fault(&"a file is longer than it says"))?;
        let is_end = self.left == 0 || count == 0 && !into.is_empty();
        if is_end && (self.left > 0 || self.bytes.crc().sum() != self.crc) {
            return Err(fault(&"a file's checksum is wrong"));
        }
        Ok(count)
    }
}
