//! MCQ, moving continuous queries that the clients answer themselves, and its baseline RMD.
//!
//! A step goes in cycles of three iterations. The region servers *exchange* handovers and snapshots. They *join* their
//! clients with all that is near, and send candidates. Where a mobile region leaves doubt, its own server
//! *probes* the client, and another cycle follows.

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
