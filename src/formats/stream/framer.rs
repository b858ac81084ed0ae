//! From bytes to chunks of whole records.

use super::chunk::Chunk;
use super::detect::{Contents, Start, declared_encoding, open_whole_file, sniff_binary, sniff_text, splitter_for};
#[cfg(feature = "archives")]
use super::members::Members;
use super::sampler::Sampler;
use super::source::ByteSource;
use crate::formats::decoding::{Budget, DecodeSettings, Items, Limits, SplitResult, Splitter, WholeFile, unpacks_past};
use crate::formats::layers::Sidecars;
use crate::formats::options::{Context, Delivery, Format, InputOptions, Purpose, file_stem};
use crate::formats::roles::Finding;
use crate::formats::rows::path_fields;
use crate::text::{TextDecoder, Unpacker};
use std::sync::Arc;

/// The input cannot be read any further.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct InputError(String);

impl From<String> for InputError {
    fn from(cause: String) -> InputError {
        InputError(cause)
    }
}

/// Cuts one input into chunks. Push bytes, and then take chunks until there is none; or let it read a source.
pub(crate) struct Framer {
    name: String,
    delivery: Delivery,
    pub(super) settings: Arc<DecodeSettings>,
    pub(super) sidecars: Option<Sidecars>,
    unpacker: Unpacker,
    /// It is made once the input has shown itself to be text.
    text_decoder: Option<TextDecoder>,
    /// What has been unpacked, and not yet taken by the splitter.
    text: Vec<u8>,
    /// How many bytes at its start have been through the text decoder.
    decoded: usize,
    format: Option<Format>,
    splitter: Option<Box<dyn Splitter>>,
    /// A file that has yet to be opened in place of `text`.
    whole_file: Option<WholeFile>,
    /// Once the input has turned out to be an archive, the chunks come from here.
    #[cfg(feature = "archives")]
    members: Option<Box<Members>>,
    /// `--id` as it was given, for the files of an archive. `None` within one.
    member_id: Option<Option<String>>,
    sampler: Sampler,
    /// An error in unpacking, which is kept until the records before it are out.
    failure: Option<String>,
    /// Any error that came while the sampler held records back. It too waits for them.
    sampling_failure: Option<String>,
}

impl Framer {
    /// `name` is the path of the file. It may become an id, by `--id` or for a GPX track without a name.
    pub fn new(name: &str, delivery: Delivery, options: &InputOptions, context: &Context) -> Framer {
        Framer::within(name, delivery, Budget::new(Limits::COMMAND), options, context)
    }

    pub(in crate::formats) fn within(
        name: &str,
        delivery: Delivery,
        budget: Budget,
        options: &InputOptions,
        context: &Context,
    ) -> Framer {
        let path_fields = if options.purpose == Purpose::Reports { path_fields(name) } else { Vec::new() };
        let (own_options, context, source) = (options.for_file(name), context.clone(), file_stem(name));
        Framer {
            name: name.into(),
            delivery,
            sidecars: None,
            unpacker: Unpacker::new(budget.limits.held / 4),
            settings: Arc::new(DecodeSettings {
                options: own_options,
                context,
                reading: None,
                budget,
                source,
                path_fields,
            }),
            text_decoder: None,
            text: Vec::new(),
            decoded: 0,
            format: options.format,
            splitter: None,
            whole_file: None,
            #[cfg(feature = "archives")]
            members: None,
            member_id: Some(options.id.clone()),
            sampler: Sampler::new(delivery, options.purpose),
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
        let mut framer = Framer::within("track", delivery, Budget::new(limits), options, context);
        if let Some(sender) = sender {
            Arc::make_mut(&mut framer.settings).source = sender;
        }
        framer
    }

    /// Makes one for a file of the archive that has these settings.
    #[cfg(feature = "archives")]
    pub(super) fn for_member(name: &str, sidecars: Sidecars, archive: &DecodeSettings) -> Framer {
        let framer = Framer::within(name, Delivery::File, archive.budget.clone(), &archive.options, &archive.context);
        Framer { member_id: None, sidecars: Some(sidecars), ..framer }
    }

    /// Reads this file, and not what is pushed. `--format` then describes the files of an archive.
    pub(super) fn use_whole_file(&mut self, format: Format, file: WholeFile) {
        self.count_input(file.size());
        self.format = Some(format);
        self.whole_file = Some(file);
    }

    /// Reads a table of this process, and not what is pushed.
    #[cfg(feature = "columnar")]
    pub(super) fn use_table(&mut self, batches: Box<dyn arrow_array::RecordBatchReader + Send>) {
        self.format = Some(Format::Arrow);
        self.splitter = Some(Box::new(crate::formats::columnar::TableSplitter::for_given(batches, &self.settings)));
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
        let payload = self.next_sampled()?;
        #[cfg(feature = "archives")]
        if let (None, Some(members)) = (&payload, &mut self.members) {
            return members.next_chunk();
        }
        Ok(payload.map(|payload| Chunk::new(payload, self.settings.clone())))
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
            let count = source.append_to(buffer).map_err(|error| error.to_string())?;
            self.count_input(count as u64);
            self.unpacker.push(&packed, source.has_ended, &mut self.text);
        }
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
                Ok(Some(payload)) => self.sampler.push(payload, &mut self.settings)?,
                Ok(None) if !self.unpacker.has_ended() => return Ok(None),
                end => {
                    self.sampling_failure = end.err();
                    self.sampler.finish(&mut self.settings)?;
                }
            }
            if let Some(splitter) = self.splitter.as_mut().filter(|_| !self.sampler.is_sampling()) {
                splitter.settle(&self.settings);
            }
        }
    }

    fn next_payload(&mut self) -> SplitResult {
        loop {
            if let Some(payload) = self.split()? {
                return Ok(Some(payload));
            }
            if let Some(failure) = self.failure.take() {
                return Err(failure);
            }
            let (budget, before) = (&self.settings.budget, self.text.len());
            if budget.limits.is_device && before as u64 > budget.limits.held {
                return Err(format!("a device's record may have at most {} MB", budget.limits.held >> 20));
            }
            match self.unpacker.inflate(&mut self.text) {
                Ok(true) => budget.spend((self.text.len() - before) as u64)?,
                Ok(false) => return Ok(None),
                Err(error) => self.failure = Some(format!("the gzip or zstd data is cut short or damaged: {error}")),
            }
        }
    }

    fn split(&mut self) -> SplitResult {
        let (is_all, DecodeSettings { options, budget, .. }) = (self.unpacker.has_ended(), &*self.settings);
        if options.purpose == Purpose::Zones && !is_all {
            return if self.text.len() as u64 > budget.at_once() {
                Err(unpacks_past(budget.at_once()))
            } else {
                Ok(None)
            };
        }
        if self.format.is_none() && self.text_decoder.is_none() {
            match sniff_binary(&self.text, is_all, options)? {
                Start::TooShort => return Ok(None),
                Start::Binary(format) => self.format = Some(format),
                Start::Text => {}
            }
        }
        if self.format.is_none_or(Format::is_text) {
            let decoder = self.text_decoder.get_or_insert_with(|| TextDecoder::new(options.text.encoding));
            if self.splitter.is_none() {
                decoder.stated = decoder.stated.or_else(|| declared_encoding(&self.text));
            }
            decoder.decode(&mut self.text, self.decoded, is_all);
            self.decoded = self.text.len();
            if let Some(encoding) = decoder.guessed.take() {
                return Ok(Some(Items::of_findings([Finding::Encoding(encoding)])));
            }
        }
        if self.format.is_none() {
            self.format = sniff_text(&self.text, is_all, options.purpose)?;
        }
        match self.format {
            _ if self.splitter.is_some() => {}
            Some(format) if format.is_bulk() && budget.limits.is_device => {
                return Err("a device may not send Parquet, Arrow, a workbook or an archive".into());
            }
            Some(format) if format.needs_whole_file() => self.open_if_whole(format, is_all)?,
            Some(format) => {
                self.splitter = Some(splitter_for(format, &self.name, &self.text, self.delivery, &self.settings)?)
            }
            None => {}
        }
        let payload = self.splitter.as_mut().map_or(Ok(None), |splitter| splitter.next(&mut self.text, is_all));
        self.decoded = self.text.len();
        payload
    }

    fn open_if_whole(&mut self, format: Format, is_all: bool) -> Result<(), String> {
        let DecodeSettings { options, budget, .. } = &*self.settings;
        let limit = if options.purpose == Purpose::Zones { budget.limits.at_once } else { budget.limits.held };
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
        self.sampler = Sampler::new(Delivery::File, options.purpose);
        let sidecars = self.sidecars.take().unwrap_or_else(|| Arc::new(|_| Ok(None)));
        match open_whole_file(format, file, &sidecars, &self.settings)? {
            Contents::Rows(splitter) => self.splitter = Some(splitter),
            #[cfg(feature = "archives")]
            Contents::Files(archive) => {
                let mut settings = DecodeSettings::clone(&self.settings);
                settings.options.id = self.member_id.take().ok_or("it is an archive within an archive; unpack it")?;
                settings.options.format = settings.options.format.filter(|format| *format != Format::Zip);
                self.members = Some(Box::new(Members::new(archive, Arc::new(settings))?));
            }
        }
        Ok(())
    }
}
