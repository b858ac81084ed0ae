//! The webhooks that tenants make at run time. Their settings are in each tenant's record, and their places in cursors.

use super::health::ConnectorHealth;
use super::outbound::{OutboundConnector, SinkOptions, SinkPlace};
use super::public_addresses::{PublicResolver, check_host};
use super::shape::Sink;
use super::supervisor::run_sink;
use super::webhook::{Receiver, client_builder, deliver, parse_url};
use crate::brokers::is_plain_name;
use crate::model::{Id, Time};
use crate::server::access::LEAST_SECRET_BYTES;
use crate::server::core::{Core, Obstacle, Unavailable};
use crate::server::{state::Server, tenants::TenantError};
use crate::storage::{ConnectorCursor, Cursors, StoredWebhook, TenantChange, TenantKey};
use hashbrown::HashMap;
use parking_lot::Mutex;
use reqwest::Client;
use ring::hmac;
use std::num::NonZeroU16;
use std::sync::{Arc, atomic::Ordering};
use tokio::task::AbortHandle;
use tracing::Instrument;

/// Of one tenant.
const MOST_WEBHOOKS: usize = 32;
const MOST_SETTINGS_BYTES: usize = 64 << 10;

/// What a tenant is shown of a webhook.
#[derive(serde::Serialize)]
pub(crate) struct WebhookState {
    pub id: String,
    url: String,
    queries: Option<Vec<Id>>,
    prefix: Option<String>,
    batch: Option<NonZeroU16>,
    /// The `seq` up to which the receiver has taken its events.
    delivered: u64,
    /// The events after that, of any query.
    waiting: u64,
    /// The events that it was sent a gap for, since the server started.
    missed: u64,
    failing: bool,
    last_error: Option<String>,
    last_error_at: Option<Time>,
}

struct RunningWebhook {
    health: Arc<ConnectorHealth>,
    place: Arc<SinkPlace>,
    task: AbortHandle,
}

pub(crate) struct TenantWebhooks {
    server: Arc<Server>,
    running: Mutex<HashMap<(TenantKey, String), RunningWebhook>>,
    /// A client that trusts the machine's certificates is large, so webhooks share one. The key says whether it speaks
    /// TLS, and whether it may call any address.
    clients: Mutex<HashMap<(bool, bool), Client>>,
    /// Held through each change.
    changes: tokio::sync::Mutex<()>,
}

struct TenantWebhook {
    settings: StoredWebhook,
    options: SinkOptions,
    all: Arc<TenantWebhooks>,
}

impl Sink for TenantWebhook {
    type Limits = Option<usize>;
    const NAMES_STREAM: bool = false;

    fn options(&self) -> &SinkOptions {
        &self.options
    }

    async fn send(&self, outbound: &mut OutboundConnector, max_bytes: &mut Option<usize>) -> anyhow::Result<()> {
        let key = hmac::Key::new(hmac::HMAC_SHA256, self.settings.secret.as_bytes());
        let receiver = Receiver { client: self.all.client(&self.settings)?, url: &self.settings.url, key };
        deliver(&receiver, outbound, max_bytes.get_or_insert(usize::MAX)).await
    }
}

fn cursor_of(core: &Core, id: &str) -> Option<ConnectorCursor> {
    core.cores.cursors.as_ref().map(|cursors| cursors.get(&Cursors::name_of_webhook(core.key, id)))
}

impl TenantWebhooks {
    pub fn new(server: &Arc<Server>) -> Arc<TenantWebhooks> {
        let (running, clients, changes) = Default::default();
        Arc::new(TenantWebhooks { server: server.clone(), running, clients, changes })
    }

    pub fn start_stored(self: &Arc<Self>) -> anyhow::Result<()> {
        for core in self.server.tenants.cores.all() {
            let stored = core.record.lock().webhooks.clone();
            for (id, settings) in stored {
                self.run(&core, &id, settings, SinkPlace::open(&core, cursor_of(&core, &id))?);
            }
        }
        Ok(())
    }

    fn client(&self, settings: &StoredWebhook) -> anyhow::Result<Client> {
        let url = parse_url(&settings.url)?;
        let names_it =
            |(host, port): &(String, u16)| url.host_str() == Some(host) && url.port_or_known_default() == Some(*port);
        let is_allowed = self.server.options.allow_webhook.iter().any(names_it);
        if !is_allowed {
            check_host(&url)?;
        }
        let build = || -> anyhow::Result<Client> {
            // A proxy would look the name up itself, unchecked.
            let builder = client_builder(&url, settings.ca.as_deref())?.no_proxy();
            Ok(if is_allowed { builder } else { builder.dns_resolver(PublicResolver) }.build()?)
        };
        if settings.ca.is_some() {
            return build();
        }
        let (mut clients, kind) = (self.clients.lock(), (url.scheme() == "https", is_allowed));
        if !clients.contains_key(&kind) {
            clients.insert(kind, build()?);
        }
        Ok(clients[&kind].clone())
    }

    /// It takes the place of any that runs under this id.
    fn run(self: &Arc<Self>, core: &Arc<Core>, id: &str, settings: StoredWebhook, place: Arc<SinkPlace>) {
        let options =
            SinkOptions { queries: settings.queries.clone(), prefix: settings.prefix.clone(), batch: settings.batch };
        let sink = TenantWebhook { settings, options, all: self.clone() };
        let health = Arc::new(ConnectorHealth::of_tenant_webhook(id));
        let outbound = OutboundConnector::new(&self.server, core, &sink, health.clone(), place.clone());
        let (all, own_core, key) = (self.clone(), core.clone(), (core.key, id.to_owned()));
        let mut running = self.running.lock();
        if let Some(old) = running.remove(&key) {
            old.task.abort();
        }
        let work = async move {
            if own_core.deleted.run_until_cancelled(run_sink(sink, outbound)).await.is_none() {
                // Until the deletion is in the log, the webhook may come back, and needs its place then.
                own_core.committed().await;
                all.running.lock().remove(&key).inspect(|stopped| stopped.place.forget());
            }
        };
        let task = self
            .server
            .tasks
            .spawn(work.instrument(tracing::error_span!(parent: &core.span, "connector", connector = id)));
        running.insert((core.key, id.into()), RunningWebhook { health, place, task: task.abort_handle() });
    }

    fn check(&self, id: &str, settings: &StoredWebhook) -> anyhow::Result<()> {
        anyhow::ensure!(is_plain_name(id), "a webhook's id is up to 64 letters, digits, \"-\" and \"_\"");
        anyhow::ensure!(
            settings.secret.len() >= LEAST_SECRET_BYTES,
            "\"secret\" needs at least {LEAST_SECRET_BYTES} bytes, or it could be guessed"
        );
        let size = serde_json::to_vec(settings)?.len();
        anyhow::ensure!(size <= MOST_SETTINGS_BYTES, "a webhook's settings may take {MOST_SETTINGS_BYTES} bytes");
        self.client(settings).map(drop)
    }

    /// A new webhook starts with the next event, and one that is put again keeps its place.
    pub async fn put(self: &Arc<Self>, core: &Arc<Core>, id: &str, settings: StoredWebhook) -> Result<(), TenantError> {
        self.check(id, &settings).map_err(|error| TenantError::Invalid(format!("{error:#}")))?;
        core.cores.check_writable()?;
        let turn = self.changes.lock().await;
        let kept = self.running.lock().get(&(core.key, id.to_owned())).map(|running| running.place.clone());
        let place = match kept {
            Some(place) => place,
            None if core.record.lock().webhooks.len() >= MOST_WEBHOOKS => {
                return Err(TenantError::TooMany(format!("a tenant has at most {MOST_WEBHOOKS} webhooks")));
            }
            None => {
                // A kill may have left the cursor of an earlier webhook of this id.
                let open = || SinkPlace::open(core, cursor_of(core, id).inspect(ConnectorCursor::remove));
                tokio::task::block_in_place(open)
                    .map_err(|error| Unavailable::Refused(Obstacle::Disk(error.to_string())))?
            }
        };
        let stored = core.change(TenantChange::Webhook(id.into(), Some(settings.clone())));
        self.run(core, id, settings, place);
        drop(turn);
        Ok(stored.await?)
    }

    pub async fn delete(&self, core: &Arc<Core>, id: &str) -> Result<(), TenantError> {
        core.cores.check_leading()?;
        let _turn = self.changes.lock().await;
        if !core.record.lock().webhooks.contains_key(id) {
            return Ok(());
        }
        let stored = core.change(TenantChange::Webhook(id.into(), None));
        let stopped = self.running.lock().remove(&(core.key, id.to_owned())).inspect(|stopped| stopped.task.abort());
        // Until the deletion is in the log, the webhook may come back, and needs its place then.
        stored.await?;
        stopped.inspect(|stopped| stopped.place.forget());
        Ok(())
    }

    /// In order of id.
    pub fn states(&self, core: &Core) -> Vec<WebhookState> {
        let (stored, published) = (core.record.lock().webhooks.clone(), *core.published.borrow());
        let running = self.running.lock();
        let mut states = Vec::new();
        for (id, StoredWebhook { url, queries, prefix, batch, .. }) in stored {
            let Some(RunningWebhook { health, place, .. }) = running.get(&(core.key, id.clone())) else { continue };
            let (delivered, (last_error_at, last_error)) = (place.sent(), health.last_error.lock().clone().unzip());
            states.push(WebhookState {
                id,
                url,
                queries,
                prefix,
                batch,
                delivered,
                waiting: published.saturating_sub(delivered),
                missed: health.missed.load(Ordering::Relaxed),
                failing: health.is_failing(),
                last_error,
                last_error_at,
            });
        }
        states
    }
}
