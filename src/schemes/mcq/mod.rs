//! MCQ, moving continuous queries that the clients answer themselves, and its baseline RMD.
//!
//! A step goes in cycles of three iterations. The region servers *exchange* handovers and snapshots. They *join* their
//! clients with all that is near, and send candidates. Where a mobile region leaves doubt, its own server
//! *probes* the client, and another cycle follows.
//!
//! # Departures from the paper
//!
//! - A client gets a new list whenever the one that it holds no longer decides its answer, and the server keeps a
//!   64-bit sum of that list. The paper misses an object that nears a silent client, and a member that turns early.
//! - Both mobile regions widen the radius, since both ends of a pair are uncertain.
//! - Clients near a region's edge are copied to its neighbours, which answers queries across boundaries in one
//!   exchange.
//! - Regions are drawn from a sample, and a split that cannot help is not made. Balancing would not end when all stand
//!   on one spot.
//! - Replies to probes are counted, since they use the radio too.

mod bootstrap;
mod client;
mod context;
mod differ;
mod grid;
mod join;
mod params;
mod partition;
mod record;
mod regions;
mod server;

pub(crate) use client::Client;
pub(super) use differ::{AnswerDiffer, Answers};
pub(super) use regions::REGIONS;
