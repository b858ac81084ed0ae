//! From bytes to chunks of whole records, for files, stdin, sockets and HTTP bodies alike.

use super::decode::{Body, Chunk, Reading};
use super::split::{MAX_RECORD, Splitter, sniff};
use super::times::{DAY_OR_MONTH, may_have_unordered_date};
use super::unpack::Unpacker;
use super::{Context, Format, InputOptions};
use std::io::{ErrorKind, Read};
use std::{collections::VecDeque, sync::Arc};

/// A chunk becomes an epoch, and the engine is faster on large ones. Reads start small, so that small inputs are too.
const READ_BYTES: std::ops::RangeInclusive<usize> = 64 << 10..=4 << 20;
/// How much may be held back while waiting for a date that shows whether the day comes first.
const DATE_LOOKAHEAD: usize = 64 << 20;

/// The input cannot be read any further.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct InputError(String);

enum Dates {
    Unseen,
    /// Chunks are held back, with this many bytes, until one shows the order.
    Ambiguous(usize),
    Settled,
}

/// It does no I/O: push bytes, and then take chunks until there is none.
pub(crate) struct Framer {
    name: String,
    reading: Arc<Reading>,
    unpacker: Unpacker,
    text: Vec<u8>,
    format: Option<Format>,
    splitter: Option<Splitter>,
    dates: Dates,
    held: VecDeque<Body>,
    /// It is told once the records before it are out.
    failure: Option<String>,
}

impl Framer {
    /// `name` is that of the file. Only a GPX track without a name of its own needs it.
    pub fn new(name: &str, options: &InputOptions, context: &Context) -> Framer {
        Framer {
            name: name.into(),
            reading: Arc::new(Reading { options: options.clone(), context: context.clone(), order: None }),
            unpacker: Unpacker::new(options.encoding),
            text: Vec::new(),
            format: options.format,
            splitter: None,
            dates: if options.time_format.is_some() { Dates::Settled } else { Dates::Unseen },
            held: VecDeque::new(),
            failure: None,
        }
    }

    pub fn push(&mut self, bytes: &[u8]) {
        self.unpacker.push(Some(bytes), &mut self.text);
    }

    /// No more bytes will come.
    pub fn finish(&mut self) {
        self.unpacker.push(None, &mut self.text);
    }

    /// Once it is known.
    pub fn format(&self) -> Option<Format> {
        self.format
    }

    pub fn next_chunk(&mut self) -> Result<Option<Chunk>, InputError> {
        loop {
            if !matches!(self.dates, Dates::Ambiguous(_))
                && let Some(body) = self.held.pop_front()
            {
                return Ok(Some(Chunk { body, reading: self.reading.clone() }));
            }
            match self.next_body().map_err(InputError)? {
                Some(body) => {
                    let was_ambiguous = matches!(self.dates, Dates::Ambiguous(_));
                    self.weigh_dates(body);
                    if matches!(self.dates, Dates::Ambiguous(_)) && !was_ambiguous {
                        let note = "reading ahead for a date that shows whether the day comes first; --time-format spares that";
                        return Ok(Some(Chunk { body: Body::Note(note), reading: self.reading.clone() }));
                    }
                }
                None if matches!(self.dates, Dates::Ambiguous(held) if held > DATE_LOOKAHEAD || self.unpacker.has_ended()) =>
                {
                    return Err(InputError(format!("its dates {DAY_OR_MONTH}")));
                }
                None => return Ok(None),
            }
        }
    }

    fn weigh_dates(&mut self, body: Body) {
        let bytes = body.bytes();
        self.dates = match self.dates {
            Dates::Unseen if bytes.is_empty() => Dates::Unseen,
            Dates::Unseen if may_have_unordered_date(&bytes[..bytes.len().min(4096)]) => Dates::Ambiguous(0),
            Dates::Ambiguous(held) => Dates::Ambiguous(held),
            _ => Dates::Settled,
        };
        if let Dates::Ambiguous(held) = self.dates {
            let evidence = self.reading.survey_dates(&body);
            let is_open = evidence.shown.is_none() && (evidence.has_ambiguous || held > 0);
            self.dates = if is_open { Dates::Ambiguous(held + bytes.len()) } else { Dates::Settled };
            Arc::make_mut(&mut self.reading).order = evidence.shown;
        }
        self.held.push_back(body);
    }

    fn next_body(&mut self) -> Result<Option<Body>, String> {
        while !matches!(self.dates, Dates::Ambiguous(held) if held > DATE_LOOKAHEAD) {
            if let Some(body) = self.split()? {
                return Ok(Some(body));
            }
            if let Some(failure) = self.failure.take() {
                return Err(failure);
            }
            match self.unpacker.pull(&mut self.text) {
                Ok(true) => {}
                Ok(false) => break,
                Err(error) => self.failure = Some(format!("the gzip data is cut short or damaged: {error}")),
            }
        }
        Ok(None)
    }

    fn split(&mut self) -> Result<Option<Body>, String> {
        let (is_all, Reading { options, context, .. }) = (self.unpacker.has_ended(), &*self.reading);
        if self.format.is_none() {
            self.format = sniff(&self.text, is_all)?;
        }
        match (&mut self.splitter, self.format) {
            (Some(splitter), _) => splitter.next(&mut self.text, is_all),
            (None, None) => Ok(None),
            (None, Some(Format::Csv)) if !self.text.is_empty() => {
                let Some((splitter, lines)) = Splitter::table(&mut self.text, is_all, options, context)? else {
                    return Ok(None);
                };
                self.splitter = Some(splitter);
                Ok(Some(Body::Header { lines }))
            }
            (None, Some(Format::Csv)) => Ok(None),
            (None, Some(format)) => {
                self.splitter.insert(Splitter::plain(format, &self.name, true, MAX_RECORD)).next(&mut self.text, is_all)
            }
        }
    }
}

/// A [`Framer`] on a file or a pipe. It never waits for more than the first whole record.
pub(crate) struct Reader {
    source: Box<dyn Read + Send>,
    framer: Framer,
    /// How much the next read asks for. It follows what the last one got, since the buffer must be cleared first.
    appetite: usize,
    has_ended: bool,
}

impl Reader {
    pub fn new(source: Box<dyn Read + Send>, framer: Framer) -> Reader {
        Reader { source, framer, appetite: *READ_BYTES.start(), has_ended: false }
    }

    pub fn next_chunk(&mut self) -> Result<Option<Chunk>, InputError> {
        loop {
            match self.framer.next_chunk()? {
                None if !self.has_ended => self.read()?,
                chunk => return Ok(chunk),
            }
        }
    }

    fn read(&mut self) -> Result<(), InputError> {
        let (is_direct, mut packed) = (self.framer.unpacker.is_transparent(), Vec::new());
        let buffer = if is_direct { &mut self.framer.text } else { &mut packed };
        let length = buffer.len();
        buffer.resize(length + self.appetite, 0);
        let outcome = self.source.read(&mut buffer[length..]);
        buffer.truncate(length + outcome.as_ref().map_or(0, |&count| count));
        match outcome {
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(InputError(error.to_string())),
            Ok(0) => {
                self.has_ended = true;
                self.framer.finish();
            }
            Ok(count) => {
                self.appetite = (2 * count).clamp(*READ_BYTES.start(), *READ_BYTES.end());
                self.framer.push(&packed);
            }
        }
        Ok(())
    }
}
