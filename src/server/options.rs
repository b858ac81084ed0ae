//! The settings of the server itself.

use crate::model::parse_duration;
use std::net::{SocketAddr, ToSocketAddrs};
use std::{path::PathBuf, time::Duration};

#[derive(Clone, Debug, clap::Args)]
pub(crate) struct ServerOptions {
    /// Where to take records and subscriptions over TCP. Port 0 picks a free one
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7450", value_parser = parse_address)]
    pub tcp: SocketAddr,
    /// Where to serve HTTP
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7451", value_parser = parse_address)]
    pub http: SocketAddr,
    /// With a device pipeline: where devices connect [default: port 7452 of the --tcp host]
    #[arg(long, value_name = "ADDR", value_parser = parse_address)]
    pub devices: Option<SocketAddr>,
    /// Also take reports in UDP datagrams
    #[arg(long, value_name = "ADDR", value_parser = parse_address)]
    pub udp: Option<SocketAddr>,
    /// Also speak the TCP protocol on a Unix socket
    #[arg(long, value_name = "PATH")]
    pub unix: Option<PathBuf>,
    /// Also speak the TCP protocol on stdin and stdout
    #[arg(long)]
    pub stdin: bool,

    /// A file of tokens that may do everything, one a line
    #[arg(long, value_name = "FILE", help_heading = "Security")]
    pub token_file: Option<PathBuf>,
    /// A file of tokens that may only read and subscribe
    #[arg(long, value_name = "FILE", requires = "token_file", help_heading = "Security")]
    pub read_token_file: Option<PathBuf>,
    /// A file of secrets, one a line. Tokens that `rangewatch token` makes with any of them may report one object
    #[arg(long, value_name = "FILE", requires = "token_file", help_heading = "Security")]
    pub object_secret_file: Option<PathBuf>,
    /// Listen beyond loopback even though no token is set
    #[arg(long, help_heading = "Security")]
    pub allow_unauthenticated: bool,
    /// A host name by which HTTP clients may address this server. May be repeated
    #[arg(long, value_name = "NAME", value_delimiter = ',', help_heading = "Security")]
    pub allow_host: Vec<String>,
    /// Another site whose pages may use the API, such as https://ops.example.com. May be repeated
    #[arg(long, value_name = "ORIGIN", value_delimiter = ',', help_heading = "Security")]
    pub allow_origin: Vec<String>,
    /// An address that is not public, and that webhooks made over HTTP may call. May be repeated
    #[arg(long, value_name = "HOST:PORT", value_delimiter = ',', value_parser = parse_host_and_port, help_heading = "Security")]
    pub allow_webhook: Vec<(String, u16)>,
    /// A PEM certificate chain. TCP, HTTP and the socket of devices then speak only TLS
    #[arg(long, value_name = "FILE", requires = "tls_key", help_heading = "Security")]
    pub tls_cert: Option<PathBuf>,
    /// The PEM private key of --tls-cert
    #[arg(long, value_name = "FILE", requires = "tls_cert", help_heading = "Security")]
    pub tls_key: Option<PathBuf>,

    /// Raster tiles to show under the live map, such as https://tiles.example.com/{z}/{x}/{y}.png
    #[arg(long, value_name = "URL", value_parser = parse_tiles, help_heading = "Map")]
    pub map_tiles: Option<String>,
    /// The credit that the provider of the tiles asks for
    #[arg(long, value_name = "TEXT", requires = "map_tiles", help_heading = "Map")]
    pub map_attribution: Option<String>,

    /// The most connections at once
    #[arg(long, value_name = "N", default_value_t = 4096, help_heading = "Limits")]
    pub max_connections: u16,
    /// The largest HTTP body. A WebSocket message may be as large, up to 16MB
    #[arg(long, value_name = "SIZE", default_value = "256MB", value_parser = parse_size, help_heading = "Limits")]
    pub max_body: u64,
    /// Stop waiting for more records of one time once they take this much memory; a report counts as 64 bytes
    #[arg(long, value_name = "SIZE", default_value = "128MB", value_parser = parse_size, help_heading = "Limits")]
    pub max_step: u64,
    /// Close a connection that has been silent this long, unless it is subscribed, or has not read for this long
    #[arg(long, value_name = "DURATION", default_value = "10m", value_parser = parse_duration, help_heading = "Limits")]
    pub max_idle: Duration,
}

/// `HOST:PORT`, or a port on loopback.
pub(crate) fn parse_address(text: &str) -> Result<SocketAddr, String> {
    if let Ok(port) = text.parse() {
        return Ok(SocketAddr::from(([127, 0, 0, 1], port)));
    }
    let first = text.to_socket_addrs().map_err(|error| error.to_string())?.min_by_key(SocketAddr::is_ipv6);
    first.ok_or_else(|| "the name has no address".into())
}

/// The host is spelt as that of a parsed URL is.
fn parse_host_and_port(text: &str) -> Result<(String, u16), String> {
    let url = reqwest::Url::parse(&format!("http://{text}/")).ok();
    let port = text.rsplit_once(':').and_then(|(_, port)| port.parse().ok());
    let host = url.as_ref().and_then(|url| url.host_str()).map(String::from);
    host.zip(port).ok_or_else(|| "expected a host and a port, such as billing.internal:8080".into())
}

fn parse_tiles(text: &str) -> Result<String, String> {
    let is_address = text.starts_with("https://") || text.starts_with("http://");
    let is_template = is_address && ["{z}", "{x}", "{y}"].iter().all(|part| text.contains(part));
    if !is_template {
        return Err("expected an http or https address with {z}, {x} and {y} in it".into());
    }
    Ok(text.into())
}

/// Bytes, or a number with `KB`, `MB` or `GB`, which count in 1,024s.
pub(crate) fn parse_size(text: &str) -> Result<u64, String> {
    let (digits, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let shift = ["", "k", "m", "g"]
        .iter()
        .position(|prefix| unit.trim().to_lowercase().trim_end_matches(['i', 'b']) == *prefix);
    let bytes = shift.and_then(|shift| digits.parse::<u64>().ok()?.checked_mul(1 << (10 * shift)));
    bytes.ok_or_else(|| format!("{text:?} is not a size such as 4096, 64KB or 1GB"))
}
