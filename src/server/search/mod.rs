//! Reads: searches, look-ups, pages and results, each within bounds.

mod admission;
mod objects;
mod replies;
mod request;
mod service;

pub(super) use replies::{LARGE_ANSWER, ObjectDetails, QueryResult, for_answer_of};
pub(super) use request::SearchRequest;
pub(super) use service::{SearchError, Searches};
