//! One server's way through its group: first a standby, and then perhaps the leader.

use super::GroupOptions;
use super::leader::Leader;
use super::rounds::Rounds;
use super::standby::{Outcome, Standby};
use super::writer::{Deposed, Writer};
use crate::server::core::Obstacle;
use crate::server::{duties::Duties, state::Server};
use crate::telemetry::TAKEOVERS;
use std::{net::SocketAddr, sync::Arc};
use tokio_util::sync::CancellationToken;

#[derive(PartialEq)]
pub(crate) enum Departure {
    /// The server has been told to stop, and its group needs nothing more of it.
    Stopped,
    /// What it has in memory is of no use, and it must start anew from its folder.
    StartsAnew,
}

pub(crate) struct Member {
    pub server: Arc<Server>,
    pub options: GroupOptions,
    pub duties: Duties,
    /// Those of `--tcp` and `--http`.
    pub sockets: [SocketAddr; 2],
    /// Cancelled once the server has something to show its clients.
    pub is_worth_asking: CancellationToken,
}

impl Member {
    pub async fn take_part(self) -> anyhow::Result<Departure> {
        let Member { server, options, duties, sockets, is_worth_asking } = self;
        options.login()?;
        let mut rounds = Rounds::new(&server, duties.tenants_of_connectors())?;
        let (log, charter, place) =
            match Standby::new(&server, &options, sockets, &is_worth_asking, &mut rounds).follow().await? {
                Outcome::Leads(log, charter, place) => (log, *charter, place),
                Outcome::HasSnapshot => return Ok(Departure::StartsAnew),
                Outcome::Stopped => return Ok(Departure::Stopped),
            };

        tracing::info!("the server leads its group from message {} on", place.sequence);
        TAKEOVERS.add(1);
        let leader = Leader::new(Writer::new(&server, log, charter, place, options.beat()));
        let on_duty = || {
            // The sinks hold their own events now.
            drop(rounds);
            server.lease.take_up_duty();
            is_worth_asking.cancel();
        };
        let Err(error) = leader.lead(duties, on_duty).await else {
            return Ok(Departure::Stopped);
        };
        let Deposed(cause) = error.downcast()?;
        tracing::warn!("the server no longer leads its group: {cause}");
        server.lease.end();
        server.tenants.cores.set_group_obstacle(Some(Obstacle::Standby(None)));
        Ok(Departure::StartsAnew)
    }
}
