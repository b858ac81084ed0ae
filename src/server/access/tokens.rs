//! Tokens, and what the holder of each may do.

use super::object_tokens::ObjectSecrets;
use super::sites::SitePolicy;
use crate::model::{Block, Id};
use crate::server::options::ServerOptions;
use crate::text::read_text;
use anyhow::{Context, bail};
use std::path::Path;
use subtle::{Choice, ConstantTimeEq};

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
type Digest = [u8; 32];

fn digest(token: &str) -> Digest {
    let digest = ring::digest::digest(&ring::digest::SHA256, token.as_bytes());
    digest.as_ref().try_into().expect("SHA-256 gives 32 bytes")
}

fn read_tokens(path: Option<&Path>) -> anyhow::Result<Vec<Digest>> {
    let Some(path) = path else { return Ok(Vec::new()) };
    let text = read_text(path).with_context(|| path.display().to_string())?;
    let tokens: Vec<Digest> = text.lines().map(str::trim).filter(|line| !line.is_empty()).map(digest).collect();
    if tokens.is_empty() {
        bail!("{}: it holds no token", path.display());
    }
    Ok(tokens)
}

pub(crate) struct AccessControl {
    full: Vec<Digest>,
    read: Vec<Digest>,
    object_secrets: ObjectSecrets,
    pub sites: SitePolicy,
}

impl AccessControl {
    /// Reads the token files. Fails if the server would be open to the network and was not told to be.
    pub fn new(options: &ServerOptions) -> anyhow::Result<AccessControl> {
        let full = read_tokens(options.token_file.as_deref())?;
        let read = read_tokens(options.read_token_file.as_deref())?;
        let exposed = [options.tcp, options.http]
            .into_iter()
            .chain(options.udp)
            .chain(options.devices)
            .find(|address| !address.ip().is_loopback());
        if let Some(address) = exposed
            && full.is_empty()
            && !options.allow_unauthenticated
        {
            bail!("anyone who reaches {address} could read and write; give --token-file, or --allow-unauthenticated");
        }
        let hosts = (full.is_empty() || options.http.ip().is_loopback()).then(|| options.allow_host.clone());
        let object_secrets =
            options.object_secret_file.as_deref().map(ObjectSecrets::read).transpose()?.unwrap_or_default();
        Ok(AccessControl {
            full,
            read,
            object_secrets,
            sites: SitePolicy { hosts, origins: options.allow_origin.clone() },
        })
    }

    /// What the holder of `token` may do. On a server without tokens, anyone may do anything.
    pub fn access(&self, token: Option<&str>) -> Access {
        if self.full.is_empty() {
            return Access::Full;
        }
        let Some(token) = token else { return Access::None };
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

/// Takes the same time wherever the match is.
fn is_among(given: &Digest, tokens: &[Digest]) -> bool {
    let mut is_found = Choice::from(0);
    for token in tokens {
        is_found |= token.ct_eq(given);
    }
    is_found.into()
}
