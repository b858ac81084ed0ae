//! The engine behind the sockets, on three threads.
//!
//! The *driver* takes whole steps from all connections, and hands them to the workers. The *collector* numbers
//! the events that come out. The *committer* writes records and events to the log, and only then publishes the
//! events and answers whoever waits. Reads that need the workers queue with the writes, so they too see only
//! what is on disk.

mod clock;
mod collector;
mod command;
mod committer;
mod describe;
mod downlinks;
mod driver;
mod handle;
mod history;
mod in_flight;
mod oversize;
mod reads;
mod recovery;
mod replay;
mod setup;
mod stale;
mod store;
mod subscribers;
mod threads;
mod view;

pub(super) use describe::{describe_events, members_of};
pub(super) use handle::{Core, Unavailable};
pub(crate) use history::Retention;
pub(super) use history::{EventHistory, HistoryPage};
pub(crate) use setup::{Clock, CoreSetup};
pub(super) use stale::StaleCount;
pub(super) use subscribers::SubscriberCursors;
pub(super) use threads::{CoreExit, start};
pub(super) use view::AnswerView;
