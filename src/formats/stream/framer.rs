//! From bytes to chunks of whole records.

use super::chunk::Chunk;
use super::detect::{Contents, open_whole_file, sniff, splitter_for};
#[cfg(feature = "archives")]
use super::members::MemberQueue;
use super::sampler::Sampler;
use super::source::ByteSource;
use crate::formats::decoding::{
    Budget, DecodeSettings, Decoder, Limits, Notes, Payload, SplitResult, Splitter, WholeFile,
};
use crate::formats::fields::{DAY_OR_MONTH, DateEvidence, may_have_ambiguous_date};
use crate::formats::options::{Context, Delivery, Format, InputOptions, file_stem};
use crate::model::Block;
use crate::text::Unpacker;
use std::{collections::VecDeque, sync::Arc};

/// How much may be held back while waiting for a date that shows whether the day comes first.
const DATE_LOOKAHEAD: usize = 64 << 20;

/// The input cannot be read any further.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct InputError(String);

/// The search for whether the day or the month comes first in the input's dates.
#[derive(Clone, Copy, PartialEq)]
enum DateSearch {
    /// No records have come yet.
    NotStarted,
    /// Payloads are held back until one shows the order.
    Open { held_bytes: usize },
    /// The order is known, or does not matter.
    Done,
}

/// Tells the user why no records come out while the search is open.
const LOOKAHEAD_NOTE: &str =
    "reading ahead for a date that shows whether the day comes first; --time-format spares that";

/// Cuts one input into chunks. Push bytes, and then take chunks until there is none; or let it read a source.
pub(crate) struct Framer {
    name: String,
    delivery: Delivery,
    settings: Arc<DecodeSettings>,
    unpacker: Unpacker,
    /// What has been unpacked, and not yet taken by the splitter.
    text: Vec<u8>,
    format: Option<Format>,
    splitter: Option<Box<dyn Splitter>>,
    /// A file that has yet to be opened in place of `text`.
    whole_file: Option<WholeFile>,
    /// Once the input has turned out to be an archive, the chunks come from here.
    #[cfg(feature = "archives")]
    members: Option<Box<ArchiveReader>>,
    /// `--id` as it was given, for the files of an archive. `None` within one.
    member_id: Option<Option<String>>,
    sampler: Sampler,
    date_search: DateSearch,
    held: VecDeque<Box<dyn Payload>>,
    /// An error in unpacking, which is kept until the records before it are out.
    failure: Option<String>,
    /// Any error that came while the sampler held records back. It too waits for them.
    sampling_failure: Option<String>,
}

impl Framer {
    /// `name` is that of the file. It may become an id, by `--id` or for a GPX track without a name.
    pub fn new(name: &str, delivery: Delivery, options: &InputOptions, context: &Context) -> Framer {
        let settings = DecodeSettings::new(options.for_file(name), context.clone());
        Framer {
            name: name.into(),
            delivery,
            settings: Arc::new(DecodeSettings { source: file_stem(name), ..settings }),
            whole_file: None,
            #[cfg(feature = "archives")]
            members: None,
            member_id: Some(options.id.clone()),
            unpacker: Unpacker::new(options.text.encoding),
            text: Vec::new(),
            format: options.format,
            splitter: None,
            sampler: Sampler::new(delivery),
            date_search: if options.time_format.is_some() { DateSearch::Done } else { DateSearch::NotStarted },
            held: VecDeque::new(),
            failure: None,
            sampling_failure: None,
        }
    }

    /// Makes one for what a client or a broker sends, which is held to smaller limits. `sender` is its address, if it has one.
    pub fn for_sender(
        sender: Option<String>,
        delivery: Delivery,
        limits: Limits,
        options: &InputOptions,
        context: &Context,
    ) -> Framer {
        let mut framer = Framer::new("track", delivery, options, context);
        let settings = Arc::make_mut(&mut framer.settings);
        settings.budget = Budget::new(limits);
        if let Some(sender) = sender {
            settings.source = sender;
        }
        framer
    }

    /// Makes one for a file of the archive that has these settings.
    #[cfg(feature = "archives")]
    fn for_member(name: &str, archive: &DecodeSettings) -> Framer {
        let mut framer = Framer::new(name, Delivery::File, &archive.options, &archive.context);
        Arc::make_mut(&mut framer.settings).budget = archive.budget.clone();
        Framer { member_id: None, ..framer }
    }

    /// Reads this file, and not what is pushed. `--format` then describes the files of an archive.
    pub(super) fn use_whole_file(&mut self, format: Format, file: WholeFile) {
        self.count_input(file.size());
        self.format = Some(format);
        self.whole_file = Some(file);
    }

    /// The bytes of a file within an archive are unpacked ones, and earn it nothing.
    fn count_input(&self, bytes: u64) {
        if self.member_id.is_some() {
            self.settings.budget.receive(bytes);
        }
    }

    pub fn push(&mut self, bytes: &[u8]) {
        self.count_input(bytes.len() as u64);
        self.unpacker.push(bytes, false, &mut self.text);
    }

    /// Marks the end of the input.
    pub fn finish(&mut self) {
        self.unpacker.push(&[], true, &mut self.text);
    }

    /// It is `None` until enough bytes have come to tell.
    pub fn format(&self) -> Option<Format> {
        self.format
    }

    pub fn next_chunk(&mut self) -> Result<Option<Chunk>, InputError> {
        let chunk = self.next_own_chunk()?;
        #[cfg(feature = "archives")]
        if let (None, Some(members)) = (&chunk, &mut self.members) {
            return members.next_chunk();
        }
        Ok(chunk)
    }

    /// Reads from the source until there is a chunk. It gives `None` only at the end.
    pub(super) fn next_chunk_from(&mut self, source: &mut ByteSource) -> Result<Option<Chunk>, InputError> {
        loop {
            if let Some(chunk) = self.next_chunk()? {
                return Ok(Some(source.reclaim(chunk)));
            } else if source.has_ended {
                return Ok(None);
            }
            // Bytes that need no unpacking are read straight into the text, and leave this empty.
            let mut packed = Vec::new();
            let buffer = if self.unpacker.is_transparent() { &mut self.text } else { &mut packed };
            let count = source.append_to(buffer).map_err(|error| InputError(error.to_string()))?;
            self.count_input(count as u64);
            self.unpacker.push(&packed, source.has_ended, &mut self.text);
        }
    }

    fn next_own_chunk(&mut self) -> Result<Option<Chunk>, InputError> {
        loop {
            let was_holding = self.is_holding();
            if !was_holding && let Some(payload) = self.held.pop_front() {
                return Ok(Some(Chunk::new(payload, self.settings.clone())));
            }
            let Some(payload) = self.next_sampled().map_err(InputError)? else {
                if was_holding && (self.is_lookahead_full() || self.unpacker.has_ended()) {
                    return Err(InputError(format!("its dates {DAY_OR_MONTH}")));
                }
                return Ok(None);
            };
            self.search_dates(&*payload);
            self.held.push_back(payload);
            if self.is_holding() && !was_holding {
                return Ok(Some(Chunk::new(Box::new(Notes(vec![LOOKAHEAD_NOTE.into()])), self.settings.clone())));
            }
        }
    }

    fn is_holding(&self) -> bool {
        matches!(self.date_search, DateSearch::Open { .. })
    }

    fn is_lookahead_full(&self) -> bool {
        matches!(self.date_search, DateSearch::Open { held_bytes } if held_bytes > DATE_LOOKAHEAD)
    }

    /// The first records decide whether a search is needed. It then goes on until a date shows the order.
    fn search_dates(&mut self, payload: &dyn Payload) {
        let bytes = payload.bytes();
        if self.date_search == DateSearch::NotStarted && !bytes.is_empty() {
            let is_needed = may_have_ambiguous_date(&bytes[..bytes.len().min(4096)]);
            self.date_search = if is_needed { DateSearch::Open { held_bytes: 0 } } else { DateSearch::Done };
        }
        let DateSearch::Open { held_bytes } = self.date_search else { return };
        let evidence = self.date_evidence(payload);
        if evidence.shown.is_none() && (evidence.has_ambiguous || held_bytes > 0) {
            self.date_search = DateSearch::Open { held_bytes: held_bytes + bytes.len() };
        } else {
            self.date_search = DateSearch::Done;
            Arc::make_mut(&mut self.settings).date_order = evidence.shown;
        }
    }

    /// Decodes a payload only to see its dates.
    fn date_evidence(&self, payload: &dyn Payload) -> DateEvidence {
        let mut block = Block::default();
        let mut decoder = Decoder::new(&self.settings, &mut block);
        payload.decode(&mut decoder);
        decoder.times.evidence
    }

    /// The next payload that the sampler has let through.
    fn next_sampled(&mut self) -> SplitResult {
        loop {
            if let Some(payload) = self.sampler.pop() {
                return Ok(Some(payload));
            } else if let Some(failure) = self.sampling_failure.take() {
                return Err(failure);
            } else if !self.sampler.is_sampling() {
                return self.next_payload();
            }
            match self.next_payload() {
                Ok(Some(payload)) => {
                    self.sampler.push(payload, &mut self.settings);
                    if let Some(splitter) = self.splitter.as_mut().filter(|_| !self.sampler.is_sampling()) {
                        splitter.settle(&self.settings);
                    }
                }
                Ok(None) if !self.unpacker.has_ended() => return Ok(None),
                end => {
                    self.sampling_failure = end.err();
                    self.sampler.finish(&mut self.settings);
                }
            }
        }
    }

    fn next_payload(&mut self) -> SplitResult {
        while !self.is_lookahead_full() {
            if let Some(payload) = self.split()? {
                return Ok(Some(payload));
            }
            if let Some(failure) = self.failure.take() {
                return Err(failure);
            }
            let (limits, before) = (self.settings.budget.limits, self.text.len());
            if limits.is_device && before as u64 > limits.held {
                return Err(format!("a device's record may have at most {} MB", limits.held >> 20));
            }
            match self.unpacker.inflate(&mut self.text) {
                Ok(true) => self.settings.budget.spend((self.text.len() - before) as u64)?,
                Ok(false) => break,
                Err(error) => self.failure = Some(format!("the gzip data is cut short or damaged: {error}")),
            }
        }
        Ok(None)
    }

    fn split(&mut self) -> SplitResult {
        let is_all = self.unpacker.has_ended();
        if self.format.is_none() {
            self.format = sniff(&self.text, is_all)?;
        }
        match self.format {
            _ if self.splitter.is_some() => {}
            Some(format) if format.is_bulk() && self.settings.budget.limits.is_device => {
                return Err("a device may not send Parquet, Arrow, a workbook or an archive".into());
            }
            Some(format) if format.needs_whole_file() => self.open_if_whole(format, is_all)?,
            Some(format) => self.splitter = Some(splitter_for(format, &self.name, self.delivery, &self.settings)?),
            None => {}
        }
        self.splitter.as_mut().map_or(Ok(None), |splitter| splitter.next(&mut self.text, is_all))
    }

    fn open_if_whole(&mut self, format: Format, is_all: bool) -> Result<(), String> {
        let limit = self.settings.budget.limits.held;
        if self.text.len() as u64 > limit {
            return Err(format!(
                "a file of this format is held until it is whole, and the limit is {} MB",
                limit >> 20
            ));
        }
        if is_all && !self.text.is_empty() {
            self.whole_file = Some(WholeFile::in_memory(std::mem::take(&mut self.text)));
        }
        let Some(file) = self.whole_file.take() else { return Ok(()) };
        // However it has come, it can now be sampled as a file is.
        self.sampler = Sampler::new(Delivery::File);
        match open_whole_file(format, file, &self.settings)? {
            Contents::Records(splitter) => self.splitter = Some(splitter),
            #[cfg(feature = "archives")]
            Contents::Files(archive) => {
                let mut settings = DecodeSettings::clone(&self.settings);
                settings.options.id = self.member_id.take().ok_or("it is an archive within an archive; unpack it")?;
                settings.options.format = settings.options.format.filter(|format| *format != Format::Zip);
                let queue = MemberQueue::new(archive, Arc::new(settings))?;
                self.members = Some(Box::new(ArchiveReader { queue, current: None }));
            }
        }
        Ok(())
    }
}

/// Reads the files of an archive in turn, each with a framer of its own.
#[cfg(feature = "archives")]
struct ArchiveReader {
    queue: MemberQueue,
    /// The lock only makes it `Sync`.
    current: Option<(Framer, parking_lot::Mutex<ByteSource>)>,
}

#[cfg(feature = "archives")]
impl ArchiveReader {
    fn next_chunk(&mut self) -> Result<Option<Chunk>, InputError> {
        if let Some(note) = self.queue.take_note() {
            return Ok(Some(note));
        }
        if let Some((framer, source)) = &mut self.current {
            let chunk = framer.next_chunk_from(source.get_mut());
            if let Some(chunk) = chunk.map_err(|error| InputError(format!("{}: {error}", framer.name)))? {
                return Ok(Some(chunk));
            }
        }
        self.current = None;
        let Some((member, start)) = self.queue.pop() else { return Ok(None) };
        let source = ByteSource::new(Box::new(member.open().map_err(InputError)?));
        self.current = Some((Framer::for_member(&member.name, &self.queue.settings), source.into()));
        Ok(Some(start))
    }
}
