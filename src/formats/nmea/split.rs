//! Reads the sentences in turn. One may depend on those before it, so this cannot be left to the decoder.

use super::ais::AisReader;
use super::fixes::FixReader;
use super::sentence::{POSITION_KINDS, Sentence, find_start};
use crate::formats::decoding::{DecodeResult, DecodeSettings, Fault, Items, SplitResult, Splitter};
use crate::formats::options::Delivery;
use crate::formats::roles::Finding;
use crate::formats::rows::Table;
use crate::text::line_end;
use std::sync::Arc;

/// A sentence has at most 82 characters by the standard. A line is cut after this many.
const MAX_LINE: usize = 4096;
/// In a file, this many fixes may wait for the first date. On a live input, only one does.
const MAX_UNDATED: usize = 3600;

pub(crate) struct NmeaSplitter {
    line: u64,
    /// The last line ended in a carriage return, so a line feed that comes next belongs to it.
    after_return: bool,
    /// Once the sender is known to write checksums, a sentence without one has been cut short.
    has_checksums: bool,
    fixes: FixReader,
    ais: AisReader,
    table: Arc<Table>,
    /// Whether the user has yet to be told what id the fixes get.
    has_to_tell: bool,
}

impl NmeaSplitter {
    pub fn new(delivery: Delivery, settings: &DecodeSettings) -> NmeaSplitter {
        let max_undated = if delivery == Delivery::Live { 1 } else { MAX_UNDATED };
        let table = Arc::new(Table::fixed(
            &["mmsi or source", "time", "longitude", "latitude"],
            &["speed", "course", "heading", "status"],
        ));
        NmeaSplitter {
            line: 0,
            after_return: false,
            has_checksums: false,
            fixes: FixReader::new(settings.source.clone(), table.clone(), max_undated),
            ais: AisReader::default(),
            table,
            has_to_tell: settings.options.id.is_none(),
        }
    }

    fn read_line(&mut self, line: &[u8], out: &mut Items) -> DecodeResult {
        if line.trim_ascii().is_empty() || line.starts_with(b"#") {
            return Ok(());
        }
        let Some(start) = find_start(line) else {
            // A stream is joined in the middle of a sentence, and a log may have a title.
            return if self.line == 1 { Ok(()) } else { Err((Fault::Syntax, "the line has no NMEA sentence".into())) };
        };
        let sentence = Sentence::parse(line, start)?;
        self.has_checksums |= sentence.has_checksum;
        if self.has_checksums && !sentence.has_checksum && POSITION_KINDS.contains(&sentence.kind) {
            return Err((Fault::Syntax, "the sentence has no checksum, so it was cut short".into()));
        }
        if POSITION_KINDS[..4].contains(&sentence.kind) && std::mem::take(&mut self.has_to_tell) {
            out.findings.push(Finding::IdOfSource);
        }
        match sentence.kind {
            "RMC" => self.fixes.read_rmc(&sentence, self.line, out)?,
            "GGA" | "GNS" | "GLL" => self.fixes.read_undated(&sentence, self.line, out)?,
            "ZDA" => self.fixes.read_zda(&sentence, out),
            "VDM" | "VDO" => match self.ais.read(&sentence)? {
                Some(cells) => out.records.push((self.line, Ok((self.table.clone(), cells)), line.to_vec())),
                None => out.no_position += 1,
            },
            _ => out.no_position += 1,
        }
        Ok(())
    }
}

impl Splitter for NmeaSplitter {
    fn next(&mut self, text: &mut Vec<u8>, is_all: bool) -> SplitResult {
        let mut out = Items::default();
        let mut rest = &text[..];
        if self.after_return && !rest.is_empty() {
            self.after_return = false;
            rest = rest.strip_prefix(b"\n").unwrap_or(rest);
        }
        while !rest.is_empty() {
            let start = &rest[..rest.len().min(MAX_LINE)];
            let cut = (is_all || start.len() == MAX_LINE).then_some((start.len(), start.len()));
            let Some((end, next)) = line_end(start).or(cut) else { break };
            self.line += 1;
            if let Err(fault) = self.read_line(&rest[..end], &mut out) {
                out.records.push((self.line, Err(fault), rest[..end].to_vec()));
            }
            self.after_return = next == rest.len() && rest.ends_with(b"\r");
            rest = &rest[next..];
        }
        text.drain(..text.len() - rest.len());
        if is_all {
            self.fixes.flush(&mut out);
        }
        Ok(out.into_payload())
    }
}
