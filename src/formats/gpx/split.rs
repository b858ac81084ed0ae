//! Finds the track points in the XML. A point's track is named further up, so this cannot be left to the decoder.

use super::decode::{TrackPoint, TrackPoints};
use crate::formats::decoding::{MAX_RECORD, SplitResult, Splitter, take_front};
use crate::text::count_lines;
use quick_xml::events::{BytesStart, Event};
use quick_xml::{Error, Reader};

pub(crate) struct GpxSplitter {
    /// The file's name without its extension, for tracks that have no name.
    file: String,
    line: u64,
    /// The names of the open elements.
    path: Vec<Vec<u8>>,
    /// How many tracks have begun.
    tracks: usize,
    /// The point that is being read, with the name of the open track.
    point: TrackPoint,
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
        let (mut points, mut done) = (Vec::new(), 0);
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
        if !points.is_empty() {
            return Ok(Some(Box::new(TrackPoints(points))));
        }
        if text.len() > MAX_RECORD || is_all && !self.path.is_empty() {
            self.path.clear();
            return Err(format!("the GPX is cut short or damaged at line {}", self.line));
        }
        Ok(None)
    }
}

impl GpxSplitter {
    pub fn new(file: &str) -> GpxSplitter {
        let stem =
            std::path::Path::new(file).file_prefix().map_or("track".into(), |stem| stem.to_string_lossy().into_owned());
        GpxSplitter { file: stem, line: 1, path: Vec::new(), tracks: 0, point: TrackPoint::default() }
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
                self.point.track =
                    if self.tracks == 1 { self.file.clone() } else { format!("{}-{}", self.file, self.tracks) };
            }
            b"trkpt" => {
                let track = std::mem::take(&mut self.point.track);
                self.point = TrackPoint {
                    line: self.line,
                    track,
                    is_of_later_track: self.tracks > 1,
                    lon: attribute("lon"),
                    lat: attribute("lat"),
                    time: String::new(),
                };
            }
            _ => {}
        }
        self.path.push(name);
        Ok(())
    }

    fn close_element(&mut self, content: &[u8], points: &mut Vec<TrackPoint>) {
        let unwrapped = content.trim_ascii().strip_prefix(b"<![CDATA[").and_then(|rest| rest.strip_suffix(b"]]>"));
        let content = unwrapped.unwrap_or(content);
        let name = self.path.pop().unwrap_or_default();
        match (self.path.last().map_or(&[][..], Vec::as_slice), &name[..]) {
            (b"trk", b"name") if !content.trim_ascii().is_empty() => self.point.track = unescape(content),
            (b"trkpt", b"time") => self.point.time = unescape(content),
            (_, b"trkpt") => points.push(self.point.clone()),
            _ => {}
        }
    }
}
