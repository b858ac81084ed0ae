//! The kinds of PE that pipeline files can name, and their parameters.

use super::{AnyPe, PartitionKey, ShardSetup};
use crate::model::{Feature, Span};
use serde::{Deserialize, de::DeserializeOwned};

/// What a kind of PE is to the host.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Role {
    Server,
    /// It cannot work without a limit on the objects' speed.
    ServerOfBoundedSpeed,
    /// It stands for the devices. If it leads a loop, that comes to rest in each step before the next begins.
    Devices,
}

pub(crate) type PeFactory = Box<dyn Fn(&ShardSetup) -> AnyPe + Send + Sync>;

/// A sort of PE that pipeline files can name.
pub(crate) struct PeKind {
    pub name: &'static str,
    pub role: Role,
    pub keys: &'static [PartitionKey],
    /// Streams that it cannot work without.
    pub needs: &'static [&'static str],
    /// Streams that it must have if some PE of the pipeline gives them.
    pub accepts: &'static [&'static str],
    pub gives: &'static [&'static str],
    /// A pipeline refuses what none of its PEs honours.
    pub honours: &'static [Feature],
    /// Checks the parameters, and lists every fault.
    pub prepare: fn(&toml::Table) -> Result<PeFactory, Vec<String>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct NoParams {}

/// Reads parameters that all have defaults. Each is tried alone first, so that every fault is listed.
pub(crate) fn params<P: DeserializeOwned>(table: &toml::Table) -> Result<P, Vec<String>> {
    let fault = |(name, value): (&String, &toml::Value)| {
        let error = toml::Table::from_iter([(name.clone(), value.clone())]).try_into::<P>().err()?;
        Some(format!("parameter {name:?}: {}", error.message()))
    };
    let faults: Vec<String> = table.iter().filter_map(fault).collect();
    if faults.is_empty() { table.clone().try_into().map_err(|error| vec![error.message().into()]) } else { Err(faults) }
}

/// A parameter that is a time in seconds.
#[derive(Deserialize)]
#[serde(try_from = "f64")]
pub(crate) struct Seconds(pub Span);

impl TryFrom<f64> for Seconds {
    type Error = String;

    fn try_from(seconds: f64) -> Result<Seconds, String> {
        if seconds > 0.0 {
            Ok(Seconds(Span::from_seconds(seconds)))
        } else {
            Err(format!("expected more than 0 seconds, not {seconds}"))
        }
    }
}
