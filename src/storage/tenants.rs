//! What a folder keeps of a tenant besides its objects and queries, and the changes to that.

use super::Lineage;
use crate::model::Id;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::num::{NonZeroU16, NonZeroU32, NonZeroU64};

/// A name may be used again, so a tenant is stored under the microsecond at which it was made.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct TenantKey(pub u64);

impl TenantKey {
    pub const DEFAULT: TenantKey = TenantKey(0);

    pub fn is_default(&self) -> bool {
        *self == TenantKey::DEFAULT
    }
}

/// The limits that a tenant was given. Each that is absent has a default, which may depend on the server's flags.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct GivenLimits {
    pub max_objects: Option<u64>,
    pub max_queries: Option<u64>,
    pub max_members: Option<u64>,
    pub max_rate: Option<NonZeroU32>,
    pub max_connections: Option<NonZeroU16>,
    pub retain: Option<NonZeroU64>,
    pub retain_bytes: Option<NonZeroU64>,
    pub workers: Option<NonZeroU16>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum TokenRole {
    Write,
    Read,
    Object(Id),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct StoredToken {
    /// The token's SHA-256.
    pub digest: [u8; 32],
    pub role: TokenRole,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct StoredWebhook {
    pub url: String,
    pub secret: String,
    /// PEM certificates to trust in place of the machine's.
    pub ca: Option<String>,
    pub queries: Option<Vec<Id>>,
    pub prefix: Option<String>,
    pub batch: Option<NonZeroU16>,
}

/// The history of a tenant's events. That of the default tenant is the folder's own.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct TenantStream {
    pub lineage: Lineage,
    /// The folder's stream when this was last named. If that has forked since, this must fork too.
    pub of_folder: String,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct TenantRecord {
    /// It is empty for the default tenant.
    pub name: String,
    pub stream: Option<TenantStream>,
    pub limits: GivenLimits,
    pub tokens: BTreeMap<String, StoredToken>,
    pub webhooks: BTreeMap<String, StoredWebhook>,
}

/// A checkpoint may know of changes that come after it in the log, so each must bear being made twice.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum TenantChange {
    Create(TenantRecord),
    Delete,
    Stream(TenantStream),
    Limits(GivenLimits),
    /// `None` takes it away.
    Token(String, Option<StoredToken>),
    Webhook(String, Option<StoredWebhook>),
}

impl TenantRecord {
    pub fn apply(&mut self, change: TenantChange) {
        match change {
            TenantChange::Create(_) | TenantChange::Delete => {}
            TenantChange::Stream(stream) => self.stream = Some(stream),
            TenantChange::Limits(limits) => self.limits = limits,
            TenantChange::Token(id, Some(token)) => drop(self.tokens.insert(id, token)),
            TenantChange::Token(id, None) => drop(self.tokens.remove(&id)),
            TenantChange::Webhook(id, Some(webhook)) => drop(self.webhooks.insert(id, webhook)),
            TenantChange::Webhook(id, None) => drop(self.webhooks.remove(&id)),
        }
    }
}
