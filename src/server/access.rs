//! Who may do what: tokens, and the guards against foreign web pages.

use super::ServerOptions;
use crate::formats::read_text;
use anyhow::{Context, bail};
use std::{net::IpAddr, path::Path};
use subtle::{Choice, ConstantTimeEq};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Access {
    None,
    Read,
    Full,
}

/// Tokens are kept and compared as digests, so that the time taken tells not even their length.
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

pub(super) struct Gate {
    full: Vec<Digest>,
    read: Vec<Digest>,
    pub sites: Sites,
}

impl Gate {
    pub fn new(options: &ServerOptions) -> anyhow::Result<Gate> {
        let (full, read) =
            (read_tokens(options.token_file.as_deref())?, read_tokens(options.read_token_file.as_deref())?);
        let open = [options.tcp, options.http]
            .into_iter()
            .chain(options.udp)
            .chain(options.devices)
            .find(|address| !address.ip().is_loopback());
        if let Some(address) = open.filter(|_| full.is_empty() && !options.allow_unauthenticated) {
            bail!("anyone who reaches {address} could read and write; give --token-file, or --allow-unauthenticated");
        }
        let hosts = (full.is_empty() || options.http.ip().is_loopback()).then(|| options.allow_host.clone());
        Ok(Gate { full, read, sites: Sites { hosts, origins: options.allow_origin.clone() } })
    }

    pub fn access(&self, token: Option<&str>) -> Access {
        let given = token.map(digest);
        let is_among = |tokens: &[Digest]| {
            given
                .is_some_and(|given| tokens.iter().fold(Choice::from(0), |any, token| any | token.ct_eq(&given)).into())
        };
        match (is_among(&self.full), is_among(&self.read)) {
            _ if self.full.is_empty() => Access::Full,
            (true, _) => Access::Full,
            (_, true) => Access::Read,
            _ => Access::None,
        }
    }
}

/// A browser lets any page send requests to loopback, and DNS rebinding lets it read the replies. The first
/// shows in `Origin`, and the second in `Host`.
#[derive(Clone)]
pub(super) struct Sites {
    /// The names that are allowed besides addresses and `localhost`; `None` allows any.
    pub hosts: Option<Vec<String>>,
    pub origins: Vec<String>,
}

impl Sites {
    /// True if the request is from another site that is allowed.
    pub fn check(&self, host: &str, origin: Option<&str>) -> Result<bool, String> {
        let name = host.rsplit_once(':').filter(|(_, port)| !port.contains(']')).map_or(host, |(name, _)| name);
        let is_local =
            name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok() || name.eq_ignore_ascii_case("localhost");
        let is_named = |allowed: &String| allowed.eq_ignore_ascii_case(name) || allowed.eq_ignore_ascii_case(host);
        if !is_local && self.hosts.as_ref().is_some_and(|hosts| !hosts.iter().any(is_named)) {
            return Err(format!("this server is not known as {name:?}; if it should be, start it with --allow-host"));
        }
        match origin {
            None => Ok(false),
            Some(origin) if origin.split_once("://").is_some_and(|(_, site)| site.eq_ignore_ascii_case(host)) => {
                Ok(false)
            }
            Some(origin)
                if self.origins.iter().any(|allowed| allowed.trim_end_matches('/').eq_ignore_ascii_case(origin)) =>
            {
                Ok(true)
            }
            Some(origin) => Err(format!("pages of {origin:?} may not use this server; see --allow-origin")),
        }
    }
}
