//! Makes and deletes tenants and their tokens, and finds the tenant of a token.
//!
//! A change holds at once, and is answered when it is on disk. While the log cannot be written, only what takes access
//! away is accepted.

use super::tenant::Tenant;
use crate::brokers::is_plain_name;
use crate::server::access::{Access, Digest, Grant, digest};
use crate::server::core::{Cores, DEFAULT_TENANT, Unavailable};
use crate::server::search::SearchesOfAll;
use crate::storage::{GivenLimits, StoredToken, TenantChange, TenantKey, TokenRole};
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use hashbrown::HashMap;
use parking_lot::RwLock;
use ring::rand::SystemRandom;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use tokio_util::sync::CancellationToken;

const MOST_TENANTS: usize = 10_000;
/// Of all tenants together.
const MOST_TOKENS: usize = 1_000_000;

#[derive(Debug, thiserror::Error)]
pub(crate) enum TenantError {
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    Unknown(String),
    /// It is needed as it is.
    #[error("{0}")]
    InUse(String),
    #[error("{0}")]
    TooMany(String),
    #[error(transparent)]
    Unavailable(#[from] Unavailable),
}

#[derive(serde::Serialize)]
pub(crate) struct IssuedToken {
    pub id: String,
    pub token: String,
}

struct KnownToken {
    tenant: Arc<Tenant>,
    access: Access,
    revoked: CancellationToken,
}

#[derive(Default)]
struct Directory {
    tenants: BTreeMap<String, Arc<Tenant>>,
    /// The time of a look-up tells only of the digest, and so nothing of any token.
    tokens: HashMap<Digest, KnownToken>,
}

impl Directory {
    fn tenant(&self, name: &str) -> Result<Arc<Tenant>, TenantError> {
        self.tenants.get(name).cloned().ok_or_else(|| TenantError::Unknown(format!("there is no tenant {name:?}")))
    }

    fn add_token(&mut self, tenant: &Arc<Tenant>, token: &StoredToken) {
        let access = match &token.role {
            TokenRole::Write => Access::Full,
            TokenRole::Read => Access::Read,
            TokenRole::Object(id) => Access::Object(id.clone()),
        };
        self.tokens
            .insert(token.digest, KnownToken { tenant: tenant.clone(), access, revoked: CancellationToken::new() });
    }

    fn revoke(&mut self, token: &StoredToken) {
        if let Some(known) = self.tokens.remove(&token.digest) {
            known.revoked.cancel();
        }
    }

    fn delete(&mut self, tenant: &Tenant) -> impl Future<Output = Result<(), Unavailable>> + use<> {
        self.tenants.remove(&tenant.core.name);
        for token in tenant.core.record.lock().tokens.values() {
            self.revoke(token);
        }
        tenant.core.change(TenantChange::Delete)
    }
}

pub(crate) struct Tenants {
    pub cores: Arc<Cores>,
    pub default: Arc<Tenant>,
    directory: RwLock<Directory>,
    searches: SearchesOfAll,
    buffered_bytes: Arc<AtomicUsize>,
}

fn random_bytes<const N: usize>() -> [u8; N]
where
    [u8; N]: ring::rand::RandomlyConstructable,
{
    ring::rand::generate(&SystemRandom::new()).expect("the system gives random bytes").expose()
}

impl Tenants {
    pub fn new(cores: Arc<Cores>) -> Tenants {
        let (searches, buffered_bytes) = (SearchesOfAll::default(), Arc::default());
        let mut directory = Directory::default();
        for core in cores.all() {
            // A log that was cut may have lost the deletion of an older tenant of this name.
            if let Ok(older) = directory.tenant(&core.name) {
                drop(directory.delete(&older));
            }
            let tenant = Tenant::new(core, &searches, &buffered_bytes);
            for token in tenant.core.record.lock().tokens.values() {
                directory.add_token(&tenant, token);
            }
            directory.tenants.insert(tenant.core.name.clone(), tenant);
        }
        let default = directory.tenants[DEFAULT_TENANT].clone();
        Tenants { cores, default, directory: RwLock::new(directory), searches, buffered_bytes }
    }

    /// In order of name.
    pub fn all(&self) -> Vec<Arc<Tenant>> {
        self.directory.read().tenants.values().cloned().collect()
    }

    pub fn get(&self, name: &str) -> Result<Arc<Tenant>, TenantError> {
        self.directory.read().tenant(name)
    }

    /// Whether anything was made that only tokens protect.
    pub fn need_tokens(&self) -> bool {
        let directory = self.directory.read();
        directory.tenants.len() > 1 || !directory.tokens.is_empty()
    }

    /// What a token gives that was made at run time.
    pub fn grant(&self, token: &str) -> Option<(Arc<Tenant>, Grant)> {
        let directory = self.directory.read();
        if directory.tokens.is_empty() {
            return None;
        }
        let known = directory.tokens.get(&digest(token))?;
        Some((known.tenant.clone(), Grant::until_cancelled(known.access.clone(), known.revoked.clone())))
    }

    /// Makes a change that the leader of this server's group has made.
    pub fn follow(&self, key: TenantKey, change: TenantChange) -> Result<(), Unavailable> {
        let mut directory = self.directory.write();
        let Some(tenant) = self.cores.get(key).and_then(|core| directory.tenant(&core.name).ok()) else {
            if let TenantChange::Create(record) = change {
                let tenant = Tenant::new(self.cores.add(key, record)?, &self.searches, &self.buffered_bytes);
                directory.tenants.insert(tenant.core.name.clone(), tenant);
            }
            return Ok(());
        };
        match &change {
            TenantChange::Delete => {
                drop(directory.delete(&tenant));
                return Ok(());
            }
            TenantChange::Token(_, Some(token)) => directory.add_token(&tenant, token),
            TenantChange::Token(id, None) => {
                tenant.core.record.lock().tokens.get(id).into_iter().for_each(|token| directory.revoke(token))
            }
            _ => {}
        }
        drop(tenant.core.change(change));
        Ok(())
    }

    /// A new tenant is on disk once any later change is.
    fn get_or_create(&self, name: &str, limits: GivenLimits) -> Result<Arc<Tenant>, TenantError> {
        if !is_plain_name(name) {
            return Err(TenantError::Invalid("a tenant's name is up to 64 letters, digits, \"-\" and \"_\"".into()));
        }
        let mut directory = self.directory.write();
        if let Ok(tenant) = directory.tenant(name) {
            return Ok(tenant);
        } else if directory.tenants.len() >= MOST_TENANTS {
            return Err(TenantError::TooMany(format!("a server has at most {MOST_TENANTS} tenants")));
        }
        let tenant = Tenant::new(self.cores.create(name, limits)?, &self.searches, &self.buffered_bytes);
        directory.tenants.insert(name.into(), tenant.clone());
        tracing::info!(tenant = name, "made a tenant");
        Ok(tenant)
    }

    /// Makes a tenant, or gives one other limits.
    pub async fn put(&self, name: &str, limits: GivenLimits) -> Result<Arc<Tenant>, TenantError> {
        self.cores.check_writable()?;
        let tenant = self.get_or_create(name, limits)?;
        tenant.core.change(TenantChange::Limits(limits)).await?;
        Ok(tenant)
    }

    /// Deleting something unknown does nothing, so a retry after a lost reply succeeds.
    pub async fn delete(&self, name: &str) -> Result<(), TenantError> {
        self.cores.check_leading()?;
        let stored = {
            let mut directory = self.directory.write();
            let Ok(tenant) = directory.tenant(name) else { return Ok(()) };
            if tenant.core.key.is_default() {
                return Err(TenantError::InUse("the tenant \"default\" cannot be deleted".into()));
            } else if tenant.has_connector.load(Ordering::Relaxed) {
                return Err(TenantError::InUse(format!("a connector in the config file names the tenant {name:?}")));
            }
            directory.delete(&tenant)
        };
        tracing::info!(tenant = name, "deleted a tenant");
        Ok(stored.await?)
    }

    pub async fn issue_token(&self, name: &str, role: TokenRole) -> Result<IssuedToken, TenantError> {
        self.cores.check_writable()?;
        // Neither needs escaping in an address.
        let id = format!("{:016x}", u64::from_le_bytes(random_bytes()));
        let token = format!("rw_{}", URL_SAFE_NO_PAD.encode(random_bytes::<32>()));
        let stored = {
            let mut directory = self.directory.write();
            let tenant = directory.tenant(name)?;
            if directory.tokens.len() >= MOST_TOKENS {
                return Err(TenantError::TooMany(format!("a server keeps at most {MOST_TOKENS} tokens")));
            }
            let hashed = StoredToken { digest: digest(&token), role };
            directory.add_token(&tenant, &hashed);
            tenant.core.change(TenantChange::Token(id.clone(), Some(hashed)))
        };
        tracing::info!(tenant = name, "made the token {id}");
        stored.await?;
        Ok(IssuedToken { id, token })
    }

    /// A slip in the id must not pass for a revocation, so an unknown one is an error.
    pub async fn revoke_token(&self, name: &str, id: &str) -> Result<(), TenantError> {
        self.cores.check_leading()?;
        let stored = {
            let mut directory = self.directory.write();
            let tenant = directory.tenant(name)?;
            let token = tenant.core.record.lock().tokens.get(id).cloned();
            directory.revoke(&token.ok_or_else(|| TenantError::Unknown(format!("{name:?} has no token {id:?}")))?);
            tenant.core.change(TenantChange::Token(id.into(), None))
        };
        tracing::info!(tenant = name, "revoked the token {id}");
        Ok(stored.await?)
    }
}
