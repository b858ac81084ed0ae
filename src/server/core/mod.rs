//! The engine behind the sockets, on three threads.
//!
//! The *driver* takes whole steps from all connections, and hands them to the workers. The *collector* numbers
//! the events that come out. The *committer* writes records and events to the log, and only then publishes the
//! events and answers whoever waits. Reads that need the workers queue with the writes, so they too see only
//! what is on disk.
//!
//! Handing work to another thread costs more than a few records do. So the driver takes a small batch through the
//! workers and the collector itself if they are idle, and without a log the committer has no thread of its own. A few
//! reports then go all the way on the network thread that has read them.

mod batch;
mod clock;
mod collector;
mod command;
mod committer;
mod describe;
mod downlinks;
mod driver;
mod fingerprint;
mod handle;
mod history;
mod in_flight;
mod omissions;
mod oversize;
mod queue;
mod reads;
mod recovery;
mod relay;
mod replay;
mod selection;
mod setup;
mod store;
mod subscribers;
mod threads;
mod turns;
mod view;

pub(super) use command::{Origin, Precondition};
pub(super) use describe::{describe_events, members_of};
pub(super) use fingerprint::fingerprint;
pub(super) use handle::{Core, Unavailable};
pub(crate) use history::Retention;
pub(super) use history::{EventHistory, HistoryPage};
pub(super) use omissions::Omissions;
pub(super) use selection::QuerySelection;
pub(crate) use setup::{Clock, CoreSetup};
pub(super) use subscribers::SubscriberId;
pub(super) use threads::{CoreExit, start};
pub(super) use view::AnswerView;
