//! What is said on a connection: records, requests and subscriptions, or the frames of devices.

mod devices;
mod encoding;
mod requests;
mod session;
mod subscription;
mod transport;

pub(super) use devices::serve_devices;
pub(super) use encoding::{EventWriter, ServerMessage, WireFormat};
pub(super) use session::{QUEUED_WRITES, SessionEnd, SessionSettings, run_session, serve_session};
pub(super) use subscription::{SubscribeRequest, Subscription};
pub(super) use transport::{Duplex, GREETING_TIME, ReadAllowance, close};
