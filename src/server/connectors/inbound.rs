//! What the inbound connectors share: from a broker's messages to records that are on disk.

use super::config::ConnectorConfig;
use super::health::ConnectorHealth;
use crate::formats::Delivery;
use crate::model::{Block, Control};
use crate::server::ingest::{IngestSettings, InputParser, NoteLog, ParsedInput, StepBuffer};
use crate::server::state::Server;
use crate::telemetry::CONNECTOR_REJECTED;
use std::{fmt::Display, sync::Arc, time::Instant};

/// The most messages that share one wait for the disk.
pub(super) const MESSAGES_PER_COMMIT: usize = 256;

pub(super) struct InboundConnector {
    pub server: Arc<Server>,
    pub health: Arc<ConnectorHealth>,
    allow_queries: bool,
    notes: NoteLog,
    steps: StepBuffer,
}

impl InboundConnector {
    pub fn new(server: &Arc<Server>, connector: &ConnectorConfig) -> InboundConnector {
        CONNECTOR_REJECTED.add_named(&connector.name, 0);
        let health = Arc::new(ConnectorHealth::new(&connector.name));
        InboundConnector {
            server: server.clone(),
            health,
            allow_queries: connector.allow_queries,
            notes: NoteLog::default(),
            steps: server.step_buffer(),
        }
    }

    /// Takes a message in any input format. Bad records are counted, since no second try would mend them.
    pub async fn ingest_message(&mut self, topic: &str, payload: &[u8], ingest: &IngestSettings) -> anyhow::Result<()> {
        self.steps.stale.log_first();
        let mut parser = InputParser::new(ingest, Delivery::Message);
        parser.push(payload)?;
        parser.finish();
        loop {
            let inputs = match parser.next_off_thread(&self.server.decoders).await {
                Ok(Some(inputs)) => inputs,
                Ok(None) => return Ok(()),
                Err(error) => {
                    self.reject(topic, error);
                    return Ok(());
                }
            };
            self.notes.log(&parser.take_notes());
            for input in inputs {
                match input {
                    ParsedInput::Records(block) => {
                        let block = self.without_forbidden_queries(topic, block);
                        let Server { core, searches, .. } = &*self.server;
                        for reason in self.steps.push_admitted(block, Instant::now(), core, searches).await? {
                            self.reject(topic, reason);
                        }
                    }
                    ParsedInput::Reject { line, cause } => self.reject(topic, format_args!("line {line}: {cause}")),
                    ParsedInput::Request { .. } => {
                        self.reject(topic, "this \"op\" is for TCP and WebSocket connections")
                    }
                }
            }
            // A message may unpack to any size, so it is what it unpacks to that decides when to submit.
            self.steps.submit_if_large(&self.server.core).await?;
        }
    }

    /// Whoever can publish a position, such as any phone, should not be able to delete a zone.
    fn without_forbidden_queries(&self, topic: &str, block: Block) -> Block {
        if self.allow_queries {
            return block;
        }
        let changes = block.controls().iter().filter(|(_, control)| !matches!(control, Control::Tick));
        let refused: Vec<usize> = changes.map(|(row, _)| *row as usize).collect();
        if refused.is_empty() {
            return block;
        }
        let mut kept = Block::default();
        for row in 0..block.len() {
            match refused.binary_search(&row) {
                Ok(_) => self.reject(topic, "it may not change queries; see allow_queries"),
                Err(_) => kept.push_copy(&block, row),
            }
        }
        kept
    }

    pub fn reject(&self, topic: &str, cause: impl Display) {
        CONNECTOR_REJECTED.add_named(&self.health.name, 1);
        tracing::warn!("connector {}: {topic:?}: {cause}", self.health.name);
    }

    /// Returns once all that it has taken is on disk, and may be acknowledged.
    pub async fn commit(&mut self, messages: usize) -> anyhow::Result<()> {
        self.steps.sync(&self.server.core).await?;
        self.health.record_progress(messages);
        Ok(())
    }
}
