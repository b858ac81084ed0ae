//! `ETag`, `If-Match` and `If-None-Match` for queries, as RFC 9110 has them.

use super::error::HttpError;
use crate::model::{Block, Id, Query};
use crate::server::core::{Precondition, fingerprint};
use axum::http::header::{IF_MATCH, IF_NONE_MATCH};
use axum::http::{HeaderMap, HeaderName};

const LISTED_CONFLICTS: usize = 10;

/// It depends only on what the query says, so it holds over restarts.
pub(super) fn entity_tag(query: &Query) -> String {
    format!("\"{:016x}\"", fingerprint(query))
}

/// The tags that a header lists, or `None` if the request lacks it.
fn listed_tags(headers: &HeaderMap, name: HeaderName) -> Result<Option<Vec<String>>, HttpError> {
    let mut tags = Vec::new();
    for value in headers.get_all(&name) {
        let text = value.to_str().map_err(|_| HttpError::bad_request(format!("{name} is not a list of tags")))?;
        tags.extend(text.split(',').map(|tag| tag.trim().to_owned()));
    }
    Ok(Some(tags).filter(|tags| !tags.is_empty()))
}

/// What a request expects of the queries that it names.
pub(super) struct Conditions {
    if_match: Option<Vec<String>>,
    if_none_match: Option<Vec<String>>,
}

impl Conditions {
    pub fn of(headers: &HeaderMap) -> Result<Conditions, HttpError> {
        Ok(Conditions {
            if_match: listed_tags(headers, IF_MATCH)?,
            if_none_match: listed_tags(headers, IF_NONE_MATCH)?,
        })
    }

    /// Whether `If-Match` is absent or holds for the query with this tag, if there is such a query.
    pub fn is_expected(&self, tag: Option<&str>) -> bool {
        let Some(listed) = &self.if_match else { return true };
        tag.is_some_and(|tag| listed.iter().any(|expected| expected == "*" || expected == tag))
    }

    /// Whether `If-None-Match` names the query with this tag. Only this header lets a weak tag count.
    pub fn is_excluded(&self, tag: Option<&str>) -> bool {
        let mut listed = self.if_none_match.iter().flatten();
        tag.is_some_and(|tag| listed.any(|excluded| excluded == "*" || excluded.trim_start_matches("W/") == tag))
    }

    /// Holds them against every query that a block would put or cancel. `None` if the request has none.
    pub fn for_block(self, block: &Block) -> Option<Precondition> {
        if self.if_match.is_none() && self.if_none_match.is_none() {
            return None;
        }
        let ids: Vec<Id> = block.controls().iter().filter_map(|(_, control)| control.query_id().cloned()).collect();
        Some(Precondition::Queries(Box::new(move |registered| {
            let mut conflicts = Vec::new();
            for id in &ids {
                let tag = registered.query(id).map(|query| entity_tag(&query.definition()));
                if self.is_excluded(tag.as_deref()) {
                    conflicts.push(id);
                } else if !self.is_expected(tag.as_deref()) {
                    return Err(unexpected(id, tag.is_some()));
                }
            }
            if conflicts.is_empty() { Ok(()) } else { Err(would_replace(&conflicts)) }
        })))
    }
}

pub(super) fn unexpected(id: &Id, exists: bool) -> String {
    if exists { format!("the query {id:?} has changed since it was read") } else { format!("there is no query {id:?}") }
}

fn would_replace(ids: &[&Id]) -> String {
    let mut listed: Vec<String> = ids.iter().take(LISTED_CONFLICTS).map(|id| format!("{id:?}")).collect();
    if ids.len() > LISTED_CONFLICTS {
        listed.push(format!("and {} more", ids.len() - LISTED_CONFLICTS));
    }
    format!("it would replace {}", listed.join(", "))
}
