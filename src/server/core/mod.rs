//! The engine behind the sockets. Each tenant has a *core*: a whole engine, with its own events. All share the threads.
//!
//! A core's *driver* takes whole steps from the tenant's connections, and hands them to the workers. Its *collector*
//! numbers the events that come out. Neither ever waits, so the cores take turns on two threads. The one *committer*
//! writes the records and events of all to the log, and only then has each core's *publisher* show the events and answer
//! whoever waits. Reads that need the workers queue with the writes, so they too see only what is on disk.
//!
//! In a group, the leader's committer has each write stored in the group's log first. A standby's committer logs what
//! it is given from there, and its cores then apply that.
//!
//! Handing work to another thread costs more than a few records do. So a driver takes a small batch through its hosts
//! itself if they are idle, and without a log there is no committer. A few reports then go all the way on the network
//! thread that has read them.

mod batch;
mod checkpointer;
mod clock;
mod collector;
mod command;
mod committer;
mod cores;
mod describe;
mod downlinks;
mod drift;
mod driver;
mod fingerprint;
mod following;
mod gate;
mod handle;
mod limits;
mod omissions;
mod oversize;
mod publisher;
mod reads;
mod recovery;
mod refusals;
mod relay;
mod replay;
mod restoration;
mod retained;
mod selection;
mod setup;
mod store;
mod subscribers;
mod turns;
mod view;
mod writes;

pub(super) use command::{Origin, Precondition};
pub(super) use committer::GroupEntry;
pub(super) use cores::{CoreExit, Cores, DEFAULT_TENANT};
pub(super) use describe::{describe_events, members_of};
pub(super) use fingerprint::fingerprint;
pub(super) use handle::Core;
pub(super) use limits::{Quota, SUM_FACTOR, TenantLimits};
pub(super) use omissions::Omissions;
pub(super) use refusals::{Addresses, Obstacle, Unavailable};
pub(crate) use retained::Retention;
pub(super) use retained::{EventPage, RetainedEvents};
pub(super) use selection::QuerySelection;
pub(crate) use setup::{Clock, CoreSetup};
pub(super) use subscribers::SubscriberId;
pub(super) use view::AnswerView;
