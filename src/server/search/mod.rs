//! Reads: searches, look-ups, pages and results, each within bounds.

mod admission;
mod objects;
mod past;
mod replies;
mod request;
mod service;
mod tables;

pub(super) use past::PastFleet;
pub(super) use replies::{LARGE_ANSWER, ObjectDetails, QueryResult, for_answer_of};
pub(super) use request::SearchRequest;
pub(super) use service::{SearchError, Searches, SearchesOfAll};
pub(super) use tables::TableRequest;
