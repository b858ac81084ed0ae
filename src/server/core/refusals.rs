//! Why a server takes no records for now.

use serde::{Deserialize, Serialize};
use std::fmt::{self, Display};

/// Where clients reach a server.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Addresses {
    pub tcp: String,
    pub http: String,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Obstacle {
    /// Its own log cannot be written.
    Disk(String),
    /// The log of its group cannot be written or followed.
    Group(String),
    /// It does not lead its group. It may know who does.
    Standby(Option<Addresses>),
}

/// The committer says what is wrong with the disk, and a group's member what else stands in the way.
#[derive(Default)]
pub(super) struct Obstacles {
    pub disk: Option<String>,
    pub group: Option<Obstacle>,
}

impl Obstacles {
    pub fn any(&self) -> bool {
        self.disk.is_some() || self.group.is_some()
    }

    pub fn first(&self) -> Option<Obstacle> {
        self.group.clone().or_else(|| self.disk.clone().map(Obstacle::Disk))
    }
}

/// Why the server cannot take or answer something now.
#[derive(Clone, Debug)]
pub(crate) enum Unavailable {
    /// Nothing of the request was applied, or ever will be.
    Refused(Obstacle),
    /// Some records were taken before the obstacle was noticed.
    Undecided(Obstacle),
    Stopping,
}

impl Unavailable {
    /// The same refusal, for a client of whose records some have been taken already.
    pub fn after_records_were_taken(self) -> Unavailable {
        if let Unavailable::Refused(obstacle) = self { Unavailable::Undecided(obstacle) } else { self }
    }

    pub fn obstacle(&self) -> Option<&Obstacle> {
        match self {
            Unavailable::Refused(obstacle) | Unavailable::Undecided(obstacle) => Some(obstacle),
            Unavailable::Stopping => None,
        }
    }

    pub fn leader(&self) -> Option<&Addresses> {
        if let Some(Obstacle::Standby(leader)) = self.obstacle() { leader.as_ref() } else { None }
    }
}

impl std::error::Error for Unavailable {}

impl Display for Unavailable {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Some(obstacle) = self.obstacle() else { return f.write_str("the server is stopping") };
        f.write_str(match obstacle {
            Obstacle::Disk(_) => "the server cannot write its log",
            Obstacle::Group(_) => "the server cannot use its group's log in NATS",
            Obstacle::Standby(_) => "the server is a standby",
        })?;
        f.write_str(match (self, obstacle) {
            (Unavailable::Undecided(_), Obstacle::Disk(_)) => {
                ", and this refusal is not final: records that it took before it noticed are applied once it can, \
                unless it stops first; send them again to be sure"
            }
            (Unavailable::Undecided(_), _) => {
                ", and this refusal is not final: records that it took before it noticed may yet be applied; send \
                them again to be sure"
            }
            (_, Obstacle::Standby(_)) => ", and takes no records; these were not applied",
            _ => ", and takes no records until it can; these were not applied",
        })?;
        match obstacle {
            Obstacle::Disk(cause) | Obstacle::Group(cause) => write!(f, ": {cause}"),
            Obstacle::Standby(Some(Addresses { tcp, http })) => write!(f, "; the leader is at {http} and {tcp}"),
            Obstacle::Standby(None) => f.write_str("; it knows of no leader just now"),
        }
    }
}
