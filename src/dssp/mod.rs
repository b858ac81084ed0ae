//! The stream processing model: epochs of input, processing elements (PEs), and the graph that wires them.
//!
//! Nothing here has a thread, a socket or a clock, which a runtime supplies, and nothing knows a particular scheme.

mod backlog;
mod catalog;
mod codec;
mod counters;
mod density;
mod epoch;
mod host;
mod kind;
mod message;
mod output;
mod pe;
mod reorder;
mod sequencer;
mod settings;
mod sharding;
mod state;
mod topology;
mod wiring;

pub(crate) use backlog::Backlog;
pub(crate) use catalog::Registration;
pub(crate) use codec::{Codec, Codecs};
pub(crate) use counters::Counters;
pub(crate) use density::DensityCount;
pub(crate) use epoch::{Epoch, LogicalTime, QueryChange, QueryNo, Step, Timeline};
pub(crate) use host::{Host, Parcel};
pub(crate) use kind::{NoParams, PeFactory, PeKind, Role, Seconds, params};
pub(crate) use message::{Message, Outbox, PIECE};
pub(crate) use output::{EventSections, Output, Rank, StaleRow};
pub(crate) use pe::{AnyPe, Firing, InputPe, LoopRound, Pe, ShardSetup};
pub(crate) use reorder::{Reorder, Window};
pub(crate) use sequencer::Sequencer;
pub(crate) use settings::{DeviceLink, Limits, MemberLimits, SettingError, Settings};
pub(crate) use sharding::{MAX_SHARDS, PartitionKey, ShardSet, shard_of};
pub(crate) use state::{ObjectState, State, StateCommand, StayDetail, StayState};
pub(crate) use topology::Topology;
