//! A search as a client writes it: a query, whether it wants details, and as of when.

use crate::model::{CompiledQuery, Query, RecordRules, Time, WrittenTime};
use jiff::tz::TimeZone;
use serde::Deserialize;
use serde_json::Value as Json;
use std::sync::Arc;

pub(crate) struct SearchRequest {
    pub query: Arc<CompiledQuery>,
    pub wants_details: bool,
    pub at: Option<Time>,
}

impl SearchRequest {
    pub fn from_json(mut body: Json, rules: &RecordRules) -> Result<SearchRequest, String> {
        let wants_details = match body.as_object_mut().and_then(|fields| fields.remove("details")) {
            None | Some(Json::Null) => false,
            Some(Json::Bool(wants_details)) => wants_details,
            Some(_) => return Err("query \"search\": \"details\" is true or false".into()),
        };
        let at = body.as_object_mut().and_then(|fields| fields.remove("at")).filter(|at| !at.is_null());
        let zone = rules.timezone.clone().unwrap_or(TimeZone::UTC);
        let at = at.map(|at| WrittenTime::from_json(&at)?.in_zone(&zone)).transpose();
        let at = at.map_err(|cause| format!("query \"search\": \"at\": {cause}"))?;
        let query = Query::deserialize(body).map_err(|error| format!("query \"search\": {error}"))?;
        Ok(SearchRequest { query: rules.query("search".into(), query)?, wants_details, at })
    }
}
