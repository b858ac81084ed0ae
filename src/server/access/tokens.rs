//! Tokens, and what the holder of each may do.

use super::object_tokens::ObjectSecrets;
use super::secret_files::read_secrets;
use super::sites::SitePolicy;
use crate::model::{Block, Id};
use crate::server::options::ServerOptions;
use anyhow::bail;
use std::{path::Path, sync::Arc};
use subtle::{Choice, ConstantTimeEq};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Access {
    None,
    /// It may report, set and remove one object, and read nothing.
    Object(Id),
    Read,
    Full,
}

/// Why a valid token is not enough.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Denied {
    #[error("this token may only read")]
    ReadOnly,
    #[error("this token may only report, set and remove the object {0:?}")]
    OneObject(Id),
    #[error("only the tokens of --token-file manage tenants")]
    NotOperator,
    #[error("a connection stays with the tenant of its first token")]
    OtherTenant,
    #[error("the metrics are of the whole server, so only tokens of the tenant \"default\" may read them")]
    Metrics,
}

impl Access {
    /// The caller must have refused [`Access::None`] already, since that asks for a token and not for a better one.
    fn denial(&self) -> Denied {
        if let Access::Object(id) = self { Denied::OneObject(id.clone()) } else { Denied::ReadOnly }
    }

    pub fn check_read(&self) -> Result<(), Denied> {
        if matches!(self, Access::Read | Access::Full) { Ok(()) } else { Err(self.denial()) }
    }

    /// Whether it may write about some object, which the records must then show to be the right one.
    pub fn check_report(&self) -> Result<(), Denied> {
        if matches!(self, Access::Object(_) | Access::Full) { Ok(()) } else { Err(self.denial()) }
    }

    pub fn check_full(&self) -> Result<(), Denied> {
        if *self == Access::Full { Ok(()) } else { Err(self.denial()) }
    }

    pub fn check_object(&self, object: &Id) -> Result<(), Denied> {
        if matches!(self, Access::Object(own) if own == object) { Ok(()) } else { self.check_full() }
    }

    /// A query, a cancel and a tick have an empty id, which no token speaks for.
    pub fn check_records(&self, block: &Block) -> Result<(), Denied> {
        if *self == Access::Full {
            return Ok(());
        }
        block.rows().iter().try_for_each(|row| self.check_object(&row.id))
    }
}

/// Tokens are kept and compared as digests, so that the time of a comparison does not reveal even their length.
pub(crate) type Digest = [u8; 32];

pub(crate) fn digest(token: &str) -> Digest {
    let digest = ring::digest::digest(&ring::digest::SHA256, token.as_bytes());
    digest.as_ref().try_into().expect("SHA-256 gives 32 bytes")
}

/// What a token gave when it was shown. A connection keeps this, and ends if the token is withdrawn.
#[derive(Clone)]
pub(crate) struct Grant {
    pub access: Access,
    source: GrantSource,
}

#[derive(Clone)]
enum GrantSource {
    /// No token was needed, or none has been accepted.
    NoToken,
    File(Arc<str>),
    /// A token that was made at run time, with the sign of its revocation.
    Issued(CancellationToken),
}

impl Grant {
    pub const FULL: Grant = Grant { access: Access::Full, source: GrantSource::NoToken };

    pub fn until_cancelled(access: Access, revoked: CancellationToken) -> Grant {
        Grant { access, source: GrantSource::Issued(revoked) }
    }

    /// Whether its token is one of `--token-file`.
    pub fn is_operator(&self) -> bool {
        self.access == Access::Full && matches!(self.source, GrantSource::File(_))
    }
}

#[derive(Default)]
struct Keys {
    full: Vec<Digest>,
    read: Vec<Digest>,
    object_secrets: ObjectSecrets,
}

impl Keys {
    /// Takes the contents of each file that is sound, and gives the faults of the others.
    fn read_files(&mut self, options: &ServerOptions) -> Vec<anyhow::Error> {
        let mut outcomes = Vec::new();
        if let Some(path) = &options.token_file {
            outcomes.push(read_full_tokens(path).map(|tokens| self.full = tokens));
        }
        if let Some(path) = &options.read_token_file {
            outcomes.push(read_tokens(path).map(|tokens| self.read = tokens));
        }
        if let Some(path) = &options.object_secret_file {
            outcomes.push(ObjectSecrets::read(path).map(|secrets| self.object_secrets = secrets));
        }
        outcomes.into_iter().filter_map(Result::err).collect()
    }

    fn access(&self, token: &str) -> Access {
        let given = digest(token);
        let (is_full, is_read) = (is_among(&given, &self.full), is_among(&given, &self.read));
        if is_full {
            Access::Full
        } else if is_read {
            Access::Read
        } else {
            self.object_secrets.object_of(token).map_or(Access::None, Access::Object)
        }
    }
}

fn read_tokens(path: &Path) -> anyhow::Result<Vec<Digest>> {
    Ok(read_secrets(path)?.iter().map(|token| digest(token)).collect())
}

/// The other files may be empty, so that their last entry can be withdrawn.
fn read_full_tokens(path: &Path) -> anyhow::Result<Vec<Digest>> {
    let tokens = read_tokens(path)?;
    if tokens.is_empty() {
        bail!("{}: it holds no token", path.display());
    }
    Ok(tokens)
}

pub(crate) struct AccessControl {
    /// `None` on a server without tokens, where anyone may do anything.
    keys: Option<watch::Sender<Keys>>,
    pub sites: SitePolicy,
}

impl AccessControl {
    /// Reads the token files. Fails if the server would be open to the network and was not told to be.
    pub fn new(options: &ServerOptions) -> anyhow::Result<AccessControl> {
        let mut keys = Keys::default();
        if let Some(fault) = keys.read_files(options).into_iter().next() {
            return Err(fault);
        }
        let is_open = options.token_file.is_none();
        let exposed = [options.tcp, options.http]
            .into_iter()
            .chain(options.udp)
            .chain(options.devices)
            .find(|address| !address.ip().is_loopback());
        if let Some(address) = exposed
            && is_open
            && !options.allow_unauthenticated
        {
            bail!("anyone who reaches {address} could read and write; give --token-file, or --allow-unauthenticated");
        }
        let hosts = (is_open || options.http.ip().is_loopback()).then(|| options.allow_host.clone());
        Ok(AccessControl {
            keys: (!is_open).then(|| watch::Sender::new(keys)),
            sites: SitePolicy { hosts, origins: options.allow_origin.clone() },
        })
    }

    /// Reads the files again. Where one is bad its old contents stay, and its fault is given.
    pub fn reload(&self, options: &ServerOptions) -> Vec<anyhow::Error> {
        let mut faults = Vec::new();
        if let Some(keys) = &self.keys {
            keys.send_modify(|keys| faults = keys.read_files(options));
        }
        faults
    }

    /// What the files let the holder of `token` do, in the default tenant.
    pub fn grant(&self, token: Option<&str>) -> Grant {
        let Some(keys) = &self.keys else { return Grant::FULL };
        let access = token.map_or(Access::None, |token| keys.borrow().access(token));
        let accepted = token.filter(|_| access != Access::None);
        Grant { source: accepted.map_or(GrantSource::NoToken, |token| GrantSource::File(token.into())), access }
    }

    /// Resolves once a grant's token no longer gives what it did.
    pub fn until_revoked(&self, grant: &Grant) -> impl Future<Output = ()> + Send + use<> {
        let (keys, grant) = (self.keys.as_ref().map(watch::Sender::subscribe), grant.clone());
        async move {
            if let GrantSource::Issued(revoked) = &grant.source {
                return revoked.cancelled().await;
            }
            if let (Some(mut keys), GrantSource::File(token)) = (keys, &grant.source)
                && keys.wait_for(|keys| keys.access(token) != grant.access).await.is_ok()
            {
                return;
            }
            std::future::pending().await
        }
    }
}

/// Takes the same time wherever the match is.
fn is_among(given: &Digest, tokens: &[Digest]) -> bool {
    let mut is_found = Choice::from(0);
    for token in tokens {
        is_found |= token.ct_eq(given);
    }
    is_found.into()
}
