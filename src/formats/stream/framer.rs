//! From bytes to chunks of whole records.

use super::chunk::Chunk;
use super::detect::{sniff, splitter_for};
use super::sampler::{Notes, Sampler};
use crate::formats::decoding::{DecodeSettings, Decoder, Payload, SplitResult, Splitter};
use crate::formats::fields::{DAY_OR_MONTH, DateEvidence, may_have_ambiguous_date};
use crate::formats::options::{Context, Delivery, Format, InputOptions};
use crate::model::Block;
use crate::text::Unpacker;
use std::{collections::VecDeque, sync::Arc};

/// How much may be held back while waiting for a date that shows whether the day comes first.
const DATE_LOOKAHEAD: usize = 64 << 20;

/// The input cannot be read any further.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct InputError(pub(super) String);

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

/// Cuts one input into chunks. It does no I/O: push bytes, and then take chunks until there is none.
pub(crate) struct Framer {
    name: String,
    delivery: Delivery,
    settings: Arc<DecodeSettings>,
    unpacker: Unpacker,
    /// What has been unpacked, and not yet taken by the splitter.
    text: Vec<u8>,
    format: Option<Format>,
    splitter: Option<Box<dyn Splitter>>,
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
        Framer {
            name: name.into(),
            delivery,
            settings: Arc::new(DecodeSettings::new(options.for_file(name), context.clone())),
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

    pub fn push(&mut self, bytes: &[u8]) {
        self.unpacker.push(bytes, false, &mut self.text);
    }

    /// The buffer that bytes can be appended to in place of a [`push`](Self::push), if they need no unpacking.
    pub(super) fn direct_buffer(&mut self) -> Option<&mut Vec<u8>> {
        self.unpacker.is_transparent().then_some(&mut self.text)
    }

    /// Marks the end of the input.
    pub fn finish(&mut self) {
        self.unpacker.push(&[], true, &mut self.text);
    }

    /// `None` until enough bytes have come to tell.
    pub fn format(&self) -> Option<Format> {
        self.format
    }

    pub fn next_chunk(&mut self) -> Result<Option<Chunk>, InputError> {
        loop {
            let was_holding = self.is_holding();
            if !was_holding && let Some(payload) = self.held.pop_front() {
                return Ok(Some(Chunk { payload, settings: self.settings.clone() }));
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
                return Ok(Some(Chunk {
                    payload: Box::new(Notes(vec![LOOKAHEAD_NOTE.into()])),
                    settings: self.settings.clone(),
                }));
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
                Ok(Some(payload)) => self.sampler.push(payload, &mut self.settings),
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
            match self.unpacker.inflate(&mut self.text) {
                Ok(true) => {}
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
        let Some(format) = self.format else { return Ok(None) };
        let splitter =
            self.splitter.get_or_insert_with(|| splitter_for(format, &self.name, self.delivery, &self.settings));
        splitter.next(&mut self.text, is_all)
    }
}
