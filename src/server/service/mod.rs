//! What a client can have the server do, whatever carries its requests. Access and limits are checked here.

mod commands;
mod devices;
mod subscription;

pub(super) use commands::{CommandError, NoSeat, Service};
pub(super) use devices::DeviceLink;
pub(super) use subscription::{Progress, SubscribeRequest};
