//! The schemes: a folder for each paper, and the parts that they share.

mod baselines;
mod counters;
mod device_streams;
mod devices;
mod dibcsr;
mod dis;
mod id_map;
mod id_table;
mod mcq;
mod pipelines;
mod plu;
mod query;
mod slab;
mod spqi;
mod station;
mod timers;

pub(crate) use counters::{
    SWITCHES, {DeviceCounters, Traffic},
};
pub(crate) use devices::Capabilities;
pub use devices::Device;
pub(crate) use dis::{
    CODECS, FixedFences, ObjectCopy, ObjectReader, OverBudget, ReadBudget, RefusedAttr, SharedObjects,
};
pub(crate) use id_table::{IdTable, Slot};
pub(crate) use pipelines::{BUILT_IN, DEFAULT_PIPELINE, parse, pipeline};
pub(crate) use query::AnswerOverflow;
