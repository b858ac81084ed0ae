//! Bad records: a few examples and a count of each cause, and with `--rejects` all of them.

use std::io::{self, BufWriter, Write};
use std::{fs::File, path::Path};

const EXAMPLES: u64 = 5;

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

    /// For `map_err`.
    pub(super) fn because(self) -> impl Fn(String) -> (Fault, String) {
        move |cause| (self, cause)
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Reject {
    /// To be added to the `lines` of the chunks before.
    pub line: u64,
    /// How many rows the block had when it was met.
    pub row: usize,
    pub fault: Fault,
    pub cause: String,
    /// Empty if it was too large to keep.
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

    /// Gives a line to show, for the first few of each cause.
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

    /// The counts by cause, if not all were shown.
    pub fn finish(self) -> io::Result<Option<String>> {
        let hint = if self.file.is_some() { "" } else { "; --rejects FILE keeps them all" };
        self.file.map(|mut file| file.flush()).transpose()?;
        let counted = Fault::ALL.into_iter().zip(self.counts).filter(|(_, count)| *count > 0);
        let counts: Vec<String> =
            counted.map(|(fault, count)| format!("{count} for their {}", fault.label())).collect();
        Ok(self
            .counts
            .iter()
            .any(|&count| count > EXAMPLES)
            .then(|| format!("bad records: {}{hint}", counts.join(", "))))
    }
}
