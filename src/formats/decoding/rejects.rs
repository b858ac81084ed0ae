//! Bad records: a few examples and a count of each cause, and with `--rejects` all of them.

use std::io::{self, BufWriter, Write};
use std::{fs::File, path::Path};

/// This many bad records of each kind are shown.
const EXAMPLES: u64 = 5;

/// The error is the kind of fault, and a message that gives its cause.
pub(crate) type DecodeResult<T = ()> = Result<T, (Fault, String)>;

/// What is wrong with a bad record.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Fault {
    Syntax,
    Id,
    Time,
    Position,
    Query,
    Size,
    /// What follows would be misread, so the input ends here.
    Fatal,
}

impl Fault {
    const ALL: [Fault; 7] =
        [Fault::Syntax, Fault::Id, Fault::Time, Fault::Position, Fault::Query, Fault::Size, Fault::Fatal];

    pub fn label(self) -> &'static str {
        ["syntax", "id", "time", "position", "query", "size", "syntax"][self as usize]
    }

    /// Pairs this fault with a message, for `map_err`.
    pub fn with_cause(self) -> impl Fn(String) -> (Fault, String) {
        move |cause| (self, cause)
    }
}

/// A bad record.
#[derive(Clone, Debug)]
pub(crate) struct Reject {
    /// Its line in the input, once the [`Decoded::lines`](super::Decoded::lines) of all earlier chunks are added.
    pub line: u64,
    /// How many rows the block had when it was met.
    pub row: usize,
    pub fault: Fault,
    pub cause: String,
    /// Its bytes, or none if it was too large to keep or may hold a token.
    pub record: Vec<u8>,
}

pub(crate) struct RejectLog {
    file: Option<BufWriter<File>>,
    counts: [u64; Fault::ALL.len()],
}

impl RejectLog {
    pub fn new(path: Option<&Path>) -> io::Result<RejectLog> {
        Ok(RejectLog { file: path.map(File::create).transpose()?.map(BufWriter::new), counts: Default::default() })
    }

    /// Counts a bad record, and keeps it if there is a file. For the first few of each kind it gives a line to show.
    pub fn record(&mut self, file: &str, line: u64, reject: &Reject) -> io::Result<Option<String>> {
        if let Some(kept) = &mut self.file {
            let record = match str::from_utf8(&reject.record) {
                Ok(text) => serde_json::json!(text),
                Err(_) => serde_json::json!(reject.record),
            };
            writeln!(
                kept,
                "{}",
                serde_json::json!({"file": file, "line": line, "cause": reject.cause, "record": record})
            )?;
        }
        let count = &mut self.counts[reject.fault as usize];
        *count += 1;
        Ok((*count <= EXAMPLES).then(|| format!("{file}:{line}: {}", reject.cause)))
    }

    /// Flushes the file. If not all bad records were shown, it gives a line with their counts.
    pub fn finish(mut self) -> io::Result<Option<String>> {
        if let Some(file) = &mut self.file {
            file.flush()?;
        }
        if self.counts.iter().all(|&count| count <= EXAMPLES) {
            return Ok(None);
        }
        let hint = if self.file.is_some() { "" } else { "; --rejects FILE keeps them all" };
        let counted = Fault::ALL.into_iter().zip(self.counts).filter(|(_, count)| *count > 0);
        let counts: Vec<String> =
            counted.map(|(fault, count)| format!("{count} for their {}", fault.label())).collect();
        Ok(Some(format!("bad records: {}{hint}", counts.join(", "))))
    }
}
