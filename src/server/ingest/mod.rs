//! The way of every record into the server, whatever carries it: from bytes to records, and on to whole steps.

mod admission;
mod note_log;
mod own_records;
mod parser;
mod settings;
mod step_buffer;

pub(super) use note_log::NoteLog;
pub(super) use own_records::{ConditionalSet, OwnRecords};
pub(super) use parser::{InputParser, ParseError, ParsedInput};
pub(crate) use settings::IngestSettings;
pub(super) use step_buffer::{BufferedBytes, StepBuffer};
