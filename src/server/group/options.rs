//! The settings of a group's member.

use crate::brokers::{BrokerLogin, is_plain_name};
use crate::model::parse_duration;
use std::{path::Path, path::PathBuf, time::Duration};

/// A leader writes at least this often within a lease.
const BEATS_IN_LEASE: u32 = 5;

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Failover")]
pub(crate) struct GroupOptions {
    /// Share one log with other servers through this NATS, so that one takes over when another fails. Commas part several
    #[arg(long, value_name = "URL", requires = "data", conflicts_with = "stdin", value_parser = parse_url)]
    pub replicate: Option<String>,
    /// The name of the group, so that several can share a NATS
    #[arg(long, value_name = "NAME", default_value = "default", requires = "replicate", value_parser = parse_name)]
    pub group: String,
    /// How long this server may be silent as the leader before another takes over
    #[arg(long, value_name = "DURATION", default_value = "5s", requires = "replicate", value_parser = parse_lease)]
    pub lease: Duration,
    /// The host name at which standbys tell clients to find this server [default: its address]
    #[arg(long, value_name = "HOST", requires = "replicate")]
    pub advertise: Option<String>,
    /// How many NATS servers keep the log of a new group [default: 3 in a NATS cluster, else 1]
    #[arg(long, value_name = "N", requires = "replicate")]
    pub replicas: Option<usize>,
    /// The user to log in to NATS as
    #[arg(long, value_name = "NAME", requires = "nats_password_file", requires = "replicate")]
    nats_user: Option<String>,
    /// A file with that user's password
    #[arg(long, value_name = "FILE", requires = "nats_user")]
    nats_password_file: Option<PathBuf>,
    /// A file with a token for NATS
    #[arg(long, value_name = "FILE", requires = "replicate")]
    nats_token_file: Option<PathBuf>,
    /// A .creds file for NATS
    #[arg(long, value_name = "FILE", requires = "replicate")]
    nats_credentials_file: Option<PathBuf>,
    /// PEM certificates to trust for NATS, which must then speak TLS
    #[arg(long, value_name = "FILE", requires = "replicate")]
    nats_ca_file: Option<PathBuf>,
}

impl GroupOptions {
    /// Fails if one of its files cannot be read.
    pub(super) fn login(&self) -> anyhow::Result<BrokerLogin> {
        let mut login = BrokerLogin {
            url: self.replicate.clone().unwrap_or_default(),
            user: self.nats_user.clone(),
            password_file: self.nats_password_file.clone(),
            token_file: self.nats_token_file.clone(),
            credentials_file: self.nats_credentials_file.clone(),
            ca_file: self.nats_ca_file.clone(),
        };
        login.resolve_files(Path::new(""))?;
        Ok(login)
    }

    pub(super) fn beat(&self) -> Duration {
        self.lease / BEATS_IN_LEASE
    }
}

fn parse_url(text: &str) -> Result<String, String> {
    let login = BrokerLogin { url: text.into(), ..BrokerLogin::default() };
    let servers = login.nats_servers().map_err(|_| "expected an address such as nats://127.0.0.1:4222")?;
    if servers.iter().any(async_nats::ServerAddr::has_user_pass) {
        return Err("others can read a command line, so give --nats-user and --nats-password-file".into());
    }
    Ok(login.url)
}

fn parse_name(text: &str) -> Result<String, String> {
    is_plain_name(text).then(|| text.into()).ok_or_else(|| "expected up to 64 letters, digits, \"-\" and \"_\"".into())
}

fn parse_lease(text: &str) -> Result<Duration, String> {
    let lease = parse_duration(text).map_err(|error| error.to_string())?;
    let is_sensible = (Duration::from_millis(100)..=Duration::from_secs(3600)).contains(&lease);
    is_sensible.then_some(lease).ok_or_else(|| "a lease lasts from 100ms to 1h".into())
}
