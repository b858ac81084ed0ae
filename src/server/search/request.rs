//! A search as a client writes it: a query, and whether it wants details.

use crate::model::{CompiledQuery, Query, RecordRules};
use serde::Deserialize;
use serde_json::Value as Json;
use std::sync::Arc;

pub(crate) struct SearchRequest {
    pub query: Arc<CompiledQuery>,
    pub wants_details: bool,
}

impl SearchRequest {
    pub fn from_json(mut body: Json, rules: &RecordRules) -> Result<SearchRequest, String> {
        let wants_details = match body.as_object_mut().and_then(|fields| fields.remove("details")) {
            None | Some(Json::Null) => false,
            Some(Json::Bool(wants_details)) => wants_details,
            Some(_) => return Err("query \"search\": \"details\" is true or false".into()),
        };
        let query = Query::deserialize(body).map_err(|error| format!("query \"search\": {error}"))?;
        Ok(SearchRequest { query: rules.query("search".into(), query)?, wants_details })
    }
}
