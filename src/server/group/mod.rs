//! Failover: servers that share one log in NATS JetStream. `docs/failover.md` describes it for its users.
//!
//! The log is all the agreement there is. Every message is published on the condition that it gets the next number after
//! the last that its writer knows. So whoever has written the last one has read all before it, and nobody else can add
//! another without reading it. A server begins its *term* as leader by writing a *charter*, and that fences off the
//! leader before it. Clocks only decide when it is worth trying: once the log has been silent for a *lease*.
//!
//! Every server starts as a standby, and comes to lead in place. A deposed leader may have applied records that the log
//! never took, so it starts anew from its folder, within the same process. So does a standby that has had to fetch a
//! *snapshot*, a copy of the leader's folder, because the log no longer reaches back to its own.
//!
//! Each module below imports only from those after it.

mod member;

mod leader;
mod standby;

mod joining;
mod rounds;
mod writer;

mod snapshots;

mod charter;
mod log;
mod options;

pub(super) use member::{Departure, Member};
pub(crate) use options::GroupOptions;
