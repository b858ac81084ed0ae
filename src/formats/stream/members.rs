//! The files of a zip archive, each read as an input of its own.

use super::chunk::Chunk;
use super::files::{Kind, has_no_zones, kind_of};
use super::framer::{Framer, InputError};
use super::source::ByteSource;
use crate::formats::archive::{Archive, Member};
use crate::formats::decoding::{DecodeSettings, Items};
use crate::formats::layers::Sidecars;
use crate::formats::options::Purpose;
use crate::formats::roles::Finding;
use std::{collections::VecDeque, sync::Arc};

pub(super) struct Members {
    settings: Arc<DecodeSettings>,
    all: Arc<[Member]>,
    /// The names of the files that are passed over, until they have been told.
    documents: Vec<String>,
    waiting: VecDeque<Member>,
    /// The lock only makes it `Sync`.
    current: Option<(String, Framer, parking_lot::Mutex<ByteSource>)>,
}

impl Members {
    pub fn new(archive: Archive, settings: Arc<DecodeSettings>) -> Result<Members, String> {
        let purpose = settings.options.purpose;
        let of_kind = |kind: Kind| archive.members.iter().filter(move |member| kind_of(&member.name, purpose) == kind);
        let documents = of_kind(Kind::Document).map(|member| member.name.clone()).collect();
        let waiting: VecDeque<Member> = of_kind(Kind::Rows).cloned().collect();
        if waiting.is_empty() && purpose == Purpose::Zones {
            return Err(has_no_zones());
        }
        Ok(Members { settings, all: archive.members.into(), documents, waiting, current: None })
    }

    pub fn next_chunk(&mut self) -> Result<Option<Chunk>, InputError> {
        if let Some((name, framer, source)) = &mut self.current
            && let Some(chunk) = framer.next_chunk_from(source.get_mut()).map_err(|error| format!("{name}: {error}"))?
        {
            return Ok(Some(chunk));
        }
        self.current = None;
        let documents = Some(std::mem::take(&mut self.documents)).filter(|names| !names.is_empty());
        if let Some(names) = documents {
            return Ok(Some(Chunk::new(Items::of_findings([Finding::OtherFiles(names)]), self.settings.clone())));
        }
        let Some(member) = self.waiting.pop_front() else { return Ok(None) };
        let (all, stem) = (self.all.clone(), member.name.rsplit_once('.').map_or("", |(stem, _)| stem).to_owned());
        let sidecars: Sidecars = Arc::new(move |extension| {
            let name = format!("{stem}.{extension}");
            all.iter().find(|other| other.name.eq_ignore_ascii_case(&name)).map(Member::read).transpose()
        });
        let (framer, source) =
            (Framer::for_member(&member.name, sidecars, &self.settings), ByteSource::new(Box::new(member.open()?)));
        self.current = Some((member.name.clone(), framer, source.into()));
        Ok(Some(Chunk::new(Box::new(Items { member: Some(member.name), ..Items::default() }), self.settings.clone())))
    }
}
