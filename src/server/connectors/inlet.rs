//! From a broker's messages to records that are on disk.

use super::{Connector, Health};
use crate::model::{Block, Control};
use crate::process::say;
use crate::server::feed::{Feed, Piece};
use crate::server::{Intake, Server, steps::Steps};
use crate::telemetry::CONNECTOR_REJECTED;
use std::{fmt::Display, sync::Arc, time::Duration, time::Instant};

/// The most messages that share one wait for the disk.
pub(super) const BATCH: usize = 256;
/// A sender of nothing but bad records fills the log no faster than a line in this time.
const QUIET: Duration = Duration::from_secs(10);

pub(super) struct Inlet {
    pub server: Arc<Server>,
    pub health: Arc<Health>,
    allow_queries: bool,
    steps: Steps,
    complained: Option<Instant>,
}

impl Inlet {
    pub fn new(server: &Arc<Server>, connector: &Connector) -> Inlet {
        CONNECTOR_REJECTED.add_named(&connector.name, 0);
        let (health, allow_queries) = (Arc::new(Health::new(&connector.name)), connector.allow_queries);
        Inlet { server: server.clone(), health, allow_queries, steps: server.steps(), complained: None }
    }

    /// Takes a message in any input format. Bad records are counted, since no second try would mend them.
    pub async fn take(&mut self, topic: &str, payload: &[u8], intake: &Intake) -> anyhow::Result<()> {
        let mut feed = Feed::new(intake);
        feed.push(payload)?;
        feed.finish();
        while let Some(pieces) = feed.next().map_err(|error| self.reject(topic, error)).unwrap_or_default() {
            for piece in pieces {
                match piece {
                    Piece::Records(block) => {
                        let block = self.permitted(topic, block);
                        self.steps.push(block, Instant::now());
                    }
                    Piece::Reject { line, cause } => self.reject(topic, format_args!("line {line}: {cause}")),
                    Piece::Request { .. } => self.reject(topic, "this \"op\" is for TCP and WebSocket connections"),
                }
            }
            // One message may unpack to any size.
            if payload.len() > 4096 {
                self.submit().await?;
            }
        }
        Ok(())
    }

    /// Whoever can publish a position, such as any phone, should not be able to delete a zone.
    fn permitted(&mut self, topic: &str, block: Block) -> Block {
        let changes = block.controls().iter().filter(|(_, control)| !matches!(control, Control::Tick));
        let refused: Vec<usize> = changes.filter(|_| !self.allow_queries).map(|(row, _)| *row as usize).collect();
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

    pub fn reject(&mut self, topic: &str, cause: impl Display) {
        CONNECTOR_REJECTED.add_named(&self.health.name, 1);
        if self.complained.is_none_or(|then| then.elapsed() > QUIET) {
            self.complained = Some(Instant::now());
            say(format_args!("warning: connector {}: {topic:?}: {cause}", self.health.name));
        }
    }

    async fn submit(&mut self) -> anyhow::Result<()> {
        if let Some((blocks, arrived)) = self.steps.take() {
            self.server.core.submit(blocks, arrived).await?;
        }
        Ok(())
    }

    /// Returns once all that it has taken is on disk, and may be acknowledged.
    pub async fn commit(&mut self, messages: usize) -> anyhow::Result<()> {
        self.steps.flush(Instant::now());
        self.submit().await?;
        self.server.core.sync().await?;
        self.health.moved(messages);
        Ok(())
    }
}
