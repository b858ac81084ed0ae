//! What each kind of connector implements, as a source of records or a sink of events. The supervisor does the rest.

use super::inbound::{InboundConnector, SourceOptions};
use super::outbound::{OutboundConnector, SinkOptions};
use std::path::Path;

/// What a table of the config file gives.
pub(super) trait Connector {
    /// Takes its paths from `folder`, and finds the faults that need no connection to be found.
    fn prepare(&mut self, name: &str, folder: &Path) -> anyhow::Result<()>;
}

pub(super) trait Source: Send + Sync + 'static {
    /// Whether its broker numbers the messages, so that its position can be stored with each commit.
    const STORES_EACH_POSITION: bool;

    fn options(&self) -> &SourceOptions;

    /// Connects, and works until the server stops. After an error it is called again.
    fn receive(&self, inbound: &mut InboundConnector) -> impl Future<Output = anyhow::Result<()>> + Send;
}

pub(super) trait Sink: Send + Sync + 'static {
    /// What it learns of its receiver's limits, which outlives a connection.
    type Limits: Default + Send;
    /// Whether each event names its stream, for want of an envelope that does.
    const NAMES_STREAM: bool;

    fn options(&self) -> &SinkOptions;

    /// Connects, and works until a stopping server has no more events. After an error it is called again.
    fn send(
        &self,
        outbound: &mut OutboundConnector,
        limits: &mut Self::Limits,
    ) -> impl Future<Output = anyhow::Result<()>> + Send;
}
