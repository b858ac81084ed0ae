//! The files of a zip archive that wait to be read, each as an input of its own.

use super::chunk::Chunk;
use crate::formats::archive::{Archive, Member};
use crate::formats::decoding::{DecodeSettings, Decoder, Notes, Payload};
use crate::text::excerpt;
use std::{collections::VecDeque, sync::Arc};

/// It comes before the records of each file.
struct MemberStart(String);

impl Payload for MemberStart {
    fn decode(&self, decoder: &mut Decoder) {
        decoder.decoded.member = Some(self.0.clone());
    }
}

pub(super) struct MemberQueue {
    pub settings: Arc<DecodeSettings>,
    /// The names of the files that are passed over, until they have been told.
    documents: Vec<String>,
    waiting: VecDeque<Member>,
}

impl MemberQueue {
    pub fn new(archive: Archive, settings: Arc<DecodeSettings>) -> Result<MemberQueue, String> {
        if archive.members.iter().any(|member| ["shp", "kml"].contains(&member.extension().as_str())) {
            return Err("it holds a Shapefile or KML, which are read only as zones; give it to --queries".into());
        }
        let (documents, members): (Vec<_>, Vec<_>) = archive.members.into_iter().partition(Member::is_document);
        let documents = documents.iter().take(8).map(|member| excerpt(&member.name)).collect();
        Ok(MemberQueue { settings, documents, waiting: members.into() })
    }

    /// Gives the note on the files that are passed over, once.
    pub fn take_note(&mut self) -> Option<Chunk> {
        if self.documents.is_empty() {
            return None;
        }
        let note = format!("passing over {}, whose names say that they hold no records", self.documents.join(", "));
        self.documents.clear();
        Some(Chunk::new(Box::new(Notes(vec![note])), self.settings.clone()))
    }

    /// Gives the next file, with the chunk that must come before its records.
    pub fn pop(&mut self) -> Option<(Member, Chunk)> {
        let member = self.waiting.pop_front()?;
        let start = Chunk::new(Box::new(MemberStart(member.name.clone())), self.settings.clone());
        Some((member, start))
    }
}
