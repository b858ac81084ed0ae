//! Reads the files of a zip archive in turn, each as an input of its own.

use super::chunk::Chunk;
use super::framer::{Framer, InputError};
use super::reader::Reader;
use crate::formats::archive::{Archive, Member};
use crate::formats::decoding::{DecodeSettings, Decoder, Notes, Payload};
use crate::text::excerpt;
use parking_lot::Mutex;
use std::{collections::VecDeque, sync::Arc};

/// Comes before the records of each file.
struct MemberStart(String);

impl Payload for MemberStart {
    fn decode(&self, decoder: &mut Decoder) {
        decoder.decoded.member = Some(self.0.clone());
    }
}

pub(super) struct MemberReader {
    settings: Arc<DecodeSettings>,
    /// The names of the files that are passed over, until they have been told.
    documents: Vec<String>,
    waiting: VecDeque<Member>,
    /// The lock only makes it `Sync`.
    current: Option<(String, Mutex<Reader>)>,
}

impl MemberReader {
    pub fn new(archive: Archive, settings: Arc<DecodeSettings>) -> Result<MemberReader, String> {
        if archive.members.iter().any(|member| ["shp", "kml"].contains(&member.extension().as_str())) {
            return Err("it holds a Shapefile or KML, which are read only as zones; give it to --queries".into());
        }
        let (documents, members): (Vec<_>, Vec<_>) = archive.members.into_iter().partition(Member::is_document);
        let documents = documents.iter().take(8).map(|member| excerpt(&member.name)).collect();
        Ok(MemberReader { settings, documents, waiting: members.into(), current: None })
    }

    pub fn next_chunk(&mut self) -> Result<Option<Chunk>, InputError> {
        let settings = self.settings.clone();
        if !self.documents.is_empty() {
            let note = format!("passing over {}, whose names say that they hold no records", self.documents.join(", "));
            self.documents.clear();
            return Ok(Some(Chunk::new(Box::new(Notes(vec![note])), settings)));
        }
        if let Some((name, reader)) = &mut self.current
            && let Some(chunk) =
                reader.get_mut().next_chunk().map_err(|error| InputError(format!("{name}: {error}")))?
        {
            return Ok(Some(chunk));
        }
        self.current = None;
        let Some(member) = self.waiting.pop_front() else { return Ok(None) };
        let reader =
            Reader::new(Box::new(member.open().map_err(InputError)?), Framer::for_member(&member.name, &settings));
        self.current = Some((member.name.clone(), Mutex::new(reader)));
        Ok(Some(Chunk::new(Box::new(MemberStart(member.name)), settings)))
    }
}
