//! Checks the records that the server has made of a request.

use super::parser::{InputParser, ParseError, ParsedInput};
use super::settings::IngestSettings;
use crate::formats::{Delivery, Format, InputOptions};
use crate::model::{Block, Feature, Filter};
use serde::Deserialize;
use serde_json::Value;
use tokio::sync::Semaphore;

#[derive(Default)]
pub(crate) struct OwnRecords {
    pub block: Block,
    pub faults: usize,
    pub first_fault: Option<String>,
}

impl OwnRecords {
    /// Checks records in rangewatch's own form as all others are checked. The flags that describe the layout of the
    /// server's other input do not apply to them.
    pub async fn decode(
        ingest: &IngestSettings,
        decoders: &Semaphore,
        records: &[Value],
    ) -> Result<OwnRecords, ParseError> {
        let usual = &ingest.options;
        let options =
            InputOptions { format: Some(Format::Ndjson), timezone: usual.timezone.clone(), ..usual.only_drops() };
        let mut parser = InputParser::new(&IngestSettings { options, ..ingest.clone() }, Delivery::Message);
        let lines: String = records.iter().map(|record| format!("{record}\n")).collect();
        parser.push(lines.as_bytes())?;
        parser.finish();
        let mut decoded = OwnRecords::default();
        while let Some(inputs) = parser.next_off_thread(decoders).await? {
            for input in inputs {
                match input {
                    ParsedInput::Records(block) => decoded.block.extend_from(&block, 0..block.len()),
                    ParsedInput::Reject { cause, .. } => {
                        decoded.faults += 1;
                        decoded.first_fault.get_or_insert(cause);
                    }
                    ParsedInput::Request { .. } => unreachable!("the server chooses each record's op"),
                }
            }
        }
        Ok(decoded)
    }
}

/// A `set` that applies only if its object matches a filter.
pub(crate) struct ConditionalSet {
    /// It has one row.
    pub set: Block,
    pub filter: Filter,
}

impl ConditionalSet {
    pub async fn decode(
        ingest: &IngestSettings,
        decoders: &Semaphore,
        mut record: Value,
    ) -> Result<ConditionalSet, String> {
        let abilities = &ingest.context.abilities;
        if abilities.lacks.contains(&Feature::Where) {
            return Err(format!("the pipeline {} keeps no attributes", abilities.pipeline));
        }
        let condition = record.as_object_mut().and_then(|fields| fields.remove("if")).unwrap_or_default();
        let filter = Filter::deserialize(condition).map_err(|error| format!("\"if\": {error}"))?;
        let decoded = OwnRecords::decode(ingest, decoders, &[record]).await.map_err(|error| error.to_string())?;
        if decoded.block.is_empty() {
            return Err(decoded.first_fault.unwrap_or_default());
        }
        Ok(ConditionalSet { set: decoded.block, filter })
    }
}
