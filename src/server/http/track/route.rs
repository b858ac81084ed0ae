//! Takes a phone's request, and replies as its app expects.
//!
//! An app sends the head of its queue again until that is taken, so nothing that can lie in a queue is refused. Only a
//! wrong setting is, since the queue then waits until the setting is mended.

use super::apps::{App, Item, PhoneRequest};
use crate::formats::Fault;
use crate::model::Block;
use crate::server::access::Access;
use crate::server::http::body::BodyReader;
use crate::server::http::error::HttpError;
use crate::server::ingest::OwnRecords;
use crate::server::service::Service;
use crate::server::state::Server;
use crate::telemetry::{DROPPED, REFUSED, REJECTED};
use axum::extract::{Extension, RawQuery};
use axum::http::{HeaderMap, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::{Json, body::Body};
use serde_json::{Value, json};

/// Overland sends up to a thousand fixes at once, of about a kilobyte each.
const BODY_BYTES: u64 = 4 << 20;
/// Reading a body of this size takes about a millisecond.
const QUICK_BYTES: usize = 64 << 10;

pub(in crate::server::http) async fn track(
    Extension(service): Extension<Service>,
    method: Method,
    RawQuery(parameters): RawQuery,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, HttpError> {
    if method == Method::HEAD {
        return Err(HttpError(StatusCode::METHOD_NOT_ALLOWED, "a report comes by GET or POST".into()));
    }
    refuse_other_sites(&headers)?;
    let body = BodyReader::new(&service.server, body, BODY_BYTES)?.read_to_end().await?;
    let own_id = if let Access::Object(id) = service.access() { Some(id.as_str()) } else { None };
    let read = || PhoneRequest::read(parameters.as_deref().unwrap_or_default(), &headers, &body, own_id);
    let request = if body.len() > QUICK_BYTES { tokio::task::block_in_place(read) } else { read() };
    let Some(PhoneRequest { app, sender, items }) = request else {
        return Err(refuse(
            Fault::Syntax,
            "the body is not that of Traccar Client, OwnTracks or Overland; see /v1/records",
        ));
    };
    let fixes = good_fixes(&service.server, &sender, items).await?;
    let (_, omissions) = service.report(fixes).await?;
    if omissions.over_limit() > 0 {
        return Err(HttpError(StatusCode::UNPROCESSABLE_ENTITY, omissions.take_refusals().remove(0)));
    }
    let reply = match app {
        // Traccar Client takes the body for a command, so it must be empty.
        App::OsmAnd | App::TraccarClient => ().into_response(),
        App::OwnTracks => Json(json!([])).into_response(),
        App::Overland => Json(json!({"result": "ok"})).into_response(),
    };
    Ok(([(header::CACHE_CONTROL, "no-store")], reply).into_response())
}

/// Counts and logs the items that are no good fixes, and gives the others.
async fn good_fixes(server: &Server, sender: &Value, items: Vec<Item>) -> Result<Block, HttpError> {
    if items.iter().any(|item| matches!(item, Item::Fix(fix) if fix["id"].is_null())) {
        return Err(refuse(Fault::Id, "it has no valid id; name the device in the app, or add ?id=NAME"));
    }
    let (mut fixes, mut without_position, mut causes) = (Vec::new(), 0, Vec::new());
    for item in items {
        match item {
            Item::Fix(fix) => fixes.push(fix),
            Item::NoPosition => without_position += 1,
            Item::Bad(fault, cause) => {
                REJECTED.add_to(fault.label(), 1);
                causes.push(cause);
            }
        }
    }
    if without_position > 0 {
        DROPPED.add_to("no_position", without_position);
        tracing::info!("skipped {without_position} with no position from the phone {sender}");
    }
    let records = OwnRecords::decode(&server.ingest, &server.decoders, &fixes).await.map_err(HttpError::bad_request)?;
    if let Some(cause) = causes.first().or(records.first_fault.as_ref()) {
        tracing::warn!("skipped {} with a bad fix from the phone {sender}: {cause}", causes.len() + records.faults);
    }
    Ok(records.block)
}

fn refuse(fault: Fault, cause: &str) -> HttpError {
    REJECTED.add_to(fault.label(), 1);
    tracing::warn!("refused a phone's request: {cause}");
    HttpError::bad_request(cause)
}

/// An image on any page makes a browser send a GET, and that has no `Origin` for the usual guard to refuse.
fn refuse_other_sites(headers: &HeaderMap) -> Result<(), HttpError> {
    let text = |name: &str| headers.get(name).map(|value| value.to_str().unwrap_or_default());
    let is_foreign = match (text("sec-fetch-site"), text("referer")) {
        (Some(site), _) => !matches!(site, "same-origin" | "none"),
        // Browsers mark their requests only to HTTPS and to loopback.
        (None, Some(page)) => page.split('/').nth(2) != text("host"),
        (None, None) => false,
    };
    // A request that has an `Origin` has got here only if that is allowed.
    if !is_foreign || headers.contains_key(header::ORIGIN) {
        return Ok(());
    }
    REFUSED.add_to("origin", 1);
    tracing::warn!("refused a report that a page of another site has made a browser send");
    Err(HttpError(StatusCode::FORBIDDEN, "a page of another site may not report; see --allow-origin".into()))
}
