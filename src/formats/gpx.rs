//! GPX tracks. Each is one object, named as the track is, or else after the file.

use crate::formats::decoding::{Items, MAX_RECORD, SplitResult, Splitter, take_front};
use crate::formats::fields::TypedCell;
use crate::formats::roles::Finding;
use crate::formats::rows::Table;
use crate::text::count_lines;
use quick_xml::events::{BytesStart, Event};
use quick_xml::{Error, Reader};
use std::sync::Arc;

pub(crate) struct GpxSplitter {
    /// The file's name without its extension, for tracks that have no name.
    file: String,
    table: Arc<Table>,
    /// Whether the user has yet to be told that there are several objects.
    has_to_tell: bool,
    line: u64,
    /// The names of the open elements.
    path: Vec<Vec<u8>>,
    /// How many tracks have begun.
    tracks: usize,
    /// The line of the point that is being read, and its track's name, time, longitude and latitude.
    point: (u64, [String; 4]),
}

fn unescape(bytes: &[u8]) -> String {
    let text = String::from_utf8_lossy(bytes);
    quick_xml::escape::unescape(&text).map_or_else(|_| text.to_string(), Into::into).trim().into()
}

impl Splitter for GpxSplitter {
    /// It reads as far as the last whole tag, and starts a new reader there the next time.
    fn next(&mut self, text: &mut Vec<u8>, is_all: bool) -> SplitResult {
        let mut reader = Reader::from_reader(&text[..memchr::memrchr(b'>', text).map_or(0, |end| end + 1)]);
        let config = reader.config_mut();
        config.check_end_names = false;
        config.allow_unmatched_ends = true;
        config.expand_empty_elements = true;
        config.allow_dangling_amp = true;
        let (mut points, mut done) = (Items::default(), 0);
        loop {
            let before = reader.buffer_position() as usize;
            match reader.read_event() {
                Ok(Event::Start(tag)) => self.open_element(&tag)?,
                Ok(Event::End(_)) => self.close_element(&text[done.min(before)..before], &mut points),
                Ok(Event::Eof) | Err(Error::Syntax(_)) => break,
                Ok(_) => continue,
                Err(Error::Encoding(_)) => return Err(format!("line {}: it is not UTF-8; give --encoding", self.line)),
                Err(error) => return Err(format!("line {}: {error}", self.line)),
            }
            let position = reader.buffer_position() as usize;
            self.line += count_lines(&text[done..position]);
            done = position;
        }
        take_front(text, done);
        if let Some(payload) = points.into_payload() {
            return Ok(Some(payload));
        }
        if text.len() > MAX_RECORD || is_all && !self.path.is_empty() {
            self.path.clear();
            return Err(format!("the GPX is cut short or damaged at line {}", self.line));
        }
        Ok(None)
    }
}

impl GpxSplitter {
    /// With `has_id` the user has named the one object.
    pub fn new(file: &str, has_id: bool) -> GpxSplitter {
        let stem =
            std::path::Path::new(file).file_prefix().map_or("track".into(), |stem| stem.to_string_lossy().into_owned());
        let table = Arc::new(Table::fixed(&["trk.name", "time", "lon", "lat"], &[]));
        GpxSplitter {
            file: stem,
            table,
            has_to_tell: !has_id,
            line: 1,
            path: Vec::new(),
            tracks: 0,
            point: Default::default(),
        }
    }

    fn open_element(&mut self, tag: &BytesStart) -> Result<(), String> {
        let name = tag.local_name().as_ref().as_bytes().to_vec();
        let attribute = |name: &str| {
            tag.try_get_attribute(name).ok().flatten().map(|found| unescape(found.value.as_bytes())).unwrap_or_default()
        };
        match &name[..] {
            root if self.path.is_empty() && root != b"gpx" => {
                return Err("it is XML, but not GPX; save it as GPX, GeoJSON or CSV".into());
            }
            _ if self.path.len() > 128 => {
                return Err(format!("line {}: elements are nested deeper than 128", self.line));
            }
            b"trk" => {
                self.tracks += 1;
                self.point.1[0] =
                    if self.tracks == 1 { self.file.clone() } else { format!("{}-{}", self.file, self.tracks) };
            }
            b"trkpt" => {
                let track = std::mem::take(&mut self.point.1[0]);
                self.point = (self.line, [track, String::new(), attribute("lon"), attribute("lat")]);
            }
            _ => {}
        }
        self.path.push(name);
        Ok(())
    }

    fn close_element(&mut self, content: &[u8], points: &mut Items) {
        let unwrapped = content.trim_ascii().strip_prefix(b"<![CDATA[").and_then(|rest| rest.strip_suffix(b"]]>"));
        let content = unwrapped.unwrap_or(content);
        let name = self.path.pop().unwrap_or_default();
        match (self.path.last().map_or(&[][..], Vec::as_slice), &name[..]) {
            (b"trk", b"name") if !content.trim_ascii().is_empty() => self.point.1[0] = unescape(content),
            (b"trkpt", b"time") => self.point.1[1] = unescape(content),
            (_, b"trkpt") => {
                if self.tracks > 1 && std::mem::take(&mut self.has_to_tell) {
                    points.findings.push(Finding::ObjectPerTrack);
                }
                points.push(
                    self.point.0,
                    &self.table,
                    self.point.1.clone().map(|text| TypedCell::Plain(text.into())).into(),
                );
            }
            _ => {}
        }
    }
}
