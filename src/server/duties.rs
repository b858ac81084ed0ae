//! What only one server of a group may do, and one that is alone does from its start: connectors, webhooks and `--queries`.

use super::connectors::{self, ConnectorConfig, TenantWebhooks};
use super::declared::apply_query_files;
use super::state::Server;
use crate::model::Block;
use hashbrown::HashMap;
use std::sync::Arc;

pub(super) struct Duties {
    pub server: Arc<Server>,
    pub connectors: Vec<ConnectorConfig>,
    pub webhooks: Arc<TenantWebhooks>,
    pub queries: Vec<Block>,
}

impl Duties {
    /// By the name of the connector.
    pub fn tenants_of_connectors(&self) -> HashMap<String, String> {
        self.connectors.iter().map(|connector| (connector.name.clone(), connector.tenant.clone())).collect()
    }

    /// It writes nothing to the log.
    pub fn start_webhooks(&self) -> anyhow::Result<()> {
        self.webhooks.start_stored()
    }

    /// The sinks come first, so that they get the events of the queries, and the sources last.
    pub async fn start_others(self) -> anyhow::Result<()> {
        let Duties { server, connectors, queries, .. } = self;
        let cores = &server.tenants.cores;
        let sources = connectors::start(&server, connectors).await?;
        cores.history.iter().for_each(|history| history.note_sinks_started());
        apply_query_files(&server.tenants.default.core, queries, cores.setup.data.is_some()).await?;
        for source in sources {
            server.producers.spawn(source);
        }
        Ok(())
    }
}
