//! The devices' side of every cooperative scheme.
//!
//! ```text
//! simulator or gateway ⇄ the scheme's server PE → QueryPE
//! ```
//!
//! A pipeline file names one PE for it. In `run` that is a simulator, which plays the devices of a trace. In `serve`
//! it is the gateway to real ones.

mod capabilities;
mod device;
mod fleet;
mod gateway;
mod kinds;
mod link;
mod simulator;

pub(crate) use capabilities::Capabilities;
pub use device::Device;
pub(super) use kinds::{CLIENTS, DEVICES};
pub(super) use link::SimulatedLink;
