//! What is said on a connection: records, requests and subscriptions, or the frames of devices.

mod byte_stream;
mod devices;
mod ending;
mod handler;
mod replies;
mod requests;
mod session;
mod transport;

pub(super) use byte_stream::serve_session;
pub(super) use devices::serve_devices;
pub(super) use ending::SessionEnd;
pub(super) use session::{SessionSettings, run_session};
pub(super) use transport::{Duplex, GREETING_TIME, QUEUED_WRITES, ReadAllowance, close};
