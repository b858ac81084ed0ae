//! Queries that are answered once, and the test of whether a standing query would be too large.

mod evaluate;
mod service;

pub(super) use service::{AnswerPairs, SearchError, Searches};
