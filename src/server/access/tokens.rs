//! Tokens, and what the holder of each may do.

use super::sites::SitePolicy;
use crate::server::options::ServerOptions;
use crate::text::read_text;
use anyhow::{Context, bail};
use std::path::Path;
use subtle::{Choice, ConstantTimeEq};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Access {
    None,
    Read,
    Full,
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
        Ok(AccessControl { full, read, sites: SitePolicy { hosts, origins: options.allow_origin.clone() } })
    }

    /// What the holder of `token` may do. On a server without tokens, anyone may do anything.
    pub fn access(&self, token: Option<&str>) -> Access {
        if self.full.is_empty() {
            return Access::Full;
        }
        let Some(given) = token.map(digest) else { return Access::None };
        let (is_full, is_read) = (is_among(&given, &self.full), is_among(&given, &self.read));
        if is_full {
            Access::Full
        } else if is_read {
            Access::Read
        } else {
            Access::None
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
