//! Keeps foreign web pages from using the server.

use std::net::IpAddr;

/// A browser lets any page send requests to loopback, and DNS rebinding lets it read the replies. The first
/// shows in `Origin`, and the second in `Host`.
#[derive(Clone)]
pub(crate) struct SitePolicy {
    /// The names that are allowed besides addresses and `localhost`; `None` allows any.
    pub hosts: Option<Vec<String>>,
    pub origins: Vec<String>,
}

impl SitePolicy {
    /// Fails if the request is not allowed. Returns true if it is allowed and comes from another site.
    pub fn check(&self, host: &str, origin: Option<&str>) -> Result<bool, String> {
        let name = host.rsplit_once(':').filter(|(_, port)| !port.contains(']')).map_or(host, |(name, _)| name);
        let is_local =
            name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok() || name.eq_ignore_ascii_case("localhost");
        let is_named = |allowed: &String| allowed.eq_ignore_ascii_case(name) || allowed.eq_ignore_ascii_case(host);
        if !is_local && self.hosts.as_ref().is_some_and(|hosts| !hosts.iter().any(is_named)) {
            return Err(format!("this server is not known as {name:?}; if it should be, start it with --allow-host"));
        }
        let Some(origin) = origin else { return Ok(false) };
        if origin.split_once("://").is_some_and(|(_, site)| site.eq_ignore_ascii_case(host)) {
            return Ok(false);
        }
        if self.origins.iter().any(|allowed| allowed.trim_end_matches('/').eq_ignore_ascii_case(origin)) {
            return Ok(true);
        }
        Err(format!("pages of {origin:?} may not use this server; see --allow-origin"))
    }
}
