//! Refuses a parameter that its route does not know, since ignoring it would answer another question than was asked.
//!
//! What each route knows is read from `openapi.json`, so that the two cannot disagree.

use super::error::HttpError;
use crate::model::suggestion;
use axum::extract::{MatchedPath, Request};
use axum::http::Method;
use serde_json::Value;
use std::sync::LazyLock;

pub(super) const DESCRIPTION: &str = include_str!("openapi.json");

static PARSED: LazyLock<Value> = LazyLock::new(|| serde_json::from_str(DESCRIPTION).expect("a test reads it too"));

pub(super) fn check_parameters(request: &Request) -> Result<(), HttpError> {
    let (Some(given), Some(route)) = (request.uri().query(), request.extensions().get::<MatchedPath>()) else {
        return Ok(());
    };
    let method = if request.method() == Method::HEAD { "get".into() } else { request.method().as_str().to_lowercase() };
    let operation = &PARSED["paths"][route.as_str()][method];
    if operation.is_null() || operation["x-takes-any-parameter"] == true {
        return Ok(());
    }
    let described = operation["parameters"].as_array().into_iter().flatten();
    let resolved = described.map(|own| own["$ref"].as_str().and_then(|path| PARSED.pointer(&path[1..])).unwrap_or(own));
    let known: Vec<&str> = resolved.filter(|own| own["in"] == "query").filter_map(|own| own["name"].as_str()).collect();
    let Some((name, _)) = form_urlencoded::parse(given.as_bytes()).find(|(name, _)| !known.contains(&&**name)) else {
        return Ok(());
    };
    let advice = match operation["x-instead-of-parameters"].as_str() {
        Some(advice) => format!("; {advice}"),
        None if known.is_empty() => "; this route takes none".into(),
        None => suggestion(&name, known),
    };
    Err(HttpError::bad_request(format!("unknown parameter {name:?}{advice}")))
}
