//! The stream processing model: epochs of input, processing elements (PEs), and the graph that wires them.
//!
//! Nothing here has a thread, a socket or a clock. A runtime supplies those.

mod catalog;
mod codec;
mod epoch;
mod host;
mod output;
mod pe;
mod reorder;
mod sequencer;
mod state;
mod topology;
mod wiring;

pub(crate) use catalog::Registration;
pub(crate) use codec::{Codec, Codecs};
pub(crate) use epoch::{Epoch, QueryChange, QueryNo, Step, When};
pub(crate) use host::{Host, Parcel};
pub(crate) use output::{Counters, EventSections, Output, Traffic};
pub(crate) use pe::{
    Factory, Key, Kind, MAX_SHARDS, Message, NoParams, Outlet, Pe, Role, Setup, Shards, Turn, params, shard_of,
};
pub(crate) use reorder::{Reorder, Window};
pub(crate) use sequencer::Sequencer;
pub(crate) use state::{ObjectState, State, StateCommand, StayDetail, StayState};
pub(crate) use topology::{DeviceLink, Settings, Topology};
