//! Checks the records that a route has made of a request.

use super::error::HttpError;
use crate::formats::{Delivery, Format, InputOptions};
use crate::model::Block;
use crate::server::ingest::{IngestSettings, InputParser, ParsedInput};
use crate::server::state::Server;
use serde_json::Value;

#[derive(Default)]
pub(super) struct OwnRecords {
    pub block: Block,
    pub faults: usize,
    pub first_fault: Option<String>,
}

impl OwnRecords {
    /// Checks records in rangewatch's own form as all others are checked. The flags that describe the layout of the
    /// server's other input do not apply to them.
    pub async fn decode(server: &Server, records: &[Value]) -> Result<OwnRecords, HttpError> {
        let usual = &server.ingest.options;
        let options =
            InputOptions { format: Some(Format::Ndjson), timezone: usual.timezone.clone(), ..usual.only_drops() };
        let mut parser = InputParser::new(&IngestSettings { options, ..server.ingest.clone() }, Delivery::Message);
        let lines: String = records.iter().map(|record| format!("{record}\n")).collect();
        parser.push(lines.as_bytes()).map_err(HttpError::bad_request)?;
        parser.finish();
        let mut decoded = OwnRecords::default();
        while let Some(inputs) = parser.next_off_thread(&server.decoders).await.map_err(HttpError::bad_request)? {
            for input in inputs {
                match input {
                    ParsedInput::Records(block) => decoded.block.extend_from(&block, 0..block.len()),
                    ParsedInput::Reject { cause, .. } => {
                        decoded.faults += 1;
                        decoded.first_fault.get_or_insert(cause);
                    }
                    ParsedInput::Request { .. } => unreachable!("the routes choose each record's op"),
                }
            }
        }
        Ok(decoded)
    }
}
