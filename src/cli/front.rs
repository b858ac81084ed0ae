//! Whom a command serves: a user at a terminal, or a program that has called it in its own process.

use crate::process::say;
use crate::tables::Progress;
use parking_lot::Mutex;
use std::fmt::{self, Display};
use std::io::{self, Write};
use std::sync::Arc;

/// Something that a command tells beside its result.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Remark {
    /// It has guessed something, or has advice.
    Note,
    /// The result may not be what was meant.
    Warning,
    /// It has skipped records.
    BadRecords,
    /// The counts of a run that has gone well.
    Summary,
}

/// What a calling program gives a command, and gets from it.
#[derive(Default)]
pub(super) struct Caller {
    /// They stand in for the files of positions, and of queries.
    #[cfg(feature = "columnar")]
    pub positions: Mutex<Option<Box<dyn arrow_array::RecordBatchReader + Send>>>,
    pub queries: Option<Vec<u8>>,
    pub remarks: Mutex<Vec<(Remark, String)>>,
    /// It stands in for stdout.
    pub output: Mutex<Vec<u8>>,
}

/// By default it is the terminal.
#[derive(Clone, Default)]
pub(super) struct Front {
    pub caller: Option<Arc<Caller>>,
    pub progress: Arc<Progress>,
}

impl fmt::Debug for Front {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(if self.caller.is_some() { "a caller" } else { "the terminal" })
    }
}

struct CallersOutput(Arc<Caller>);

impl Write for CallersOutput {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.output.lock().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Front {
    pub fn tell(&self, remark: Remark, text: impl Display) {
        match (&self.caller, remark) {
            (Some(caller), _) => caller.remarks.lock().push((remark, text.to_string())),
            (None, Remark::Note) => say(format_args!("note: {text}")),
            (None, Remark::Warning) => say(format_args!("warning: {text}")),
            (None, Remark::BadRecords | Remark::Summary) => say(text),
        }
    }

    pub fn output(&self) -> Box<dyn Write> {
        match &self.caller {
            Some(caller) => Box::new(CallersOutput(caller.clone())),
            None => Box::new(io::stdout()),
        }
    }

    /// The bytes of a file of queries that the caller has given.
    pub fn queries(&self) -> Option<&[u8]> {
        self.caller.as_ref()?.queries.as_deref()
    }
}
