//! The parameters of the region servers, under the paper's names.

use serde::Deserialize;
use std::num::NonZeroU8;

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Mode {
    Nmr,
    Mr,
    Rmd,
}

/// Times are in seconds.
#[derive(Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Params {
    pub mode: Mode,
    pub servers: NonZeroU8,
    pub joins: Vec<f64>,
    pub lambda: f64,
    pub cache_lifetime: f64,
    pub sigma: f64,
    pub beta: f64,
    pub t_d: f64,
    pub gamma: f64,
    pub t_e: f64,
}

impl Default for Params {
    fn default() -> Params {
        let (mode, servers, joins) = (Mode::Nmr, const { NonZeroU8::new(8).unwrap() }, Vec::new());
        Params {
            mode,
            servers,
            joins,
            lambda: 20.0,
            cache_lifetime: 5.0,
            sigma: 1.0,
            beta: 3.0,
            t_d: 10.0,
            gamma: 0.5,
            t_e: 10.0,
        }
    }
}

impl Params {
    /// Lists every rule that they break.
    pub fn check(&self) -> Result<(), Vec<String>> {
        let Params { lambda, sigma, beta, gamma, t_d, t_e, cache_lifetime, .. } = *self;
        let rules = [
            (usize::from(self.servers.get()) + self.joins.len() <= 64, "there can be at most 64 servers"),
            ((1e-9..1e15).contains(&lambda) && sigma > 0.0, "\"lambda\" and \"sigma\" must be positive"),
            (beta > 1.0, "\"beta\" must be more than 1"),
            (gamma > 0.0 && gamma <= 1.0, "\"gamma\" must be above 0 and at most 1"),
            ([t_d, t_e, cache_lifetime].iter().all(|&seconds| seconds >= 0.0), "a time cannot be negative"),
        ];
        let broken: Vec<String> = rules.iter().filter(|(holds, _)| !holds).map(|(_, rule)| rule.to_string()).collect();
        if broken.is_empty() { Ok(()) } else { Err(broken) }
    }
}
