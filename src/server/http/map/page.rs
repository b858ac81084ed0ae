//! The map's page, its built-in files, and its settings.

use crate::model::zone_name;
use crate::server::http::error::HttpError;
use crate::server::service::Service;
use crate::server::state::Server;
use axum::extract::{Extension, Path, State};
use axum::http::{StatusCode, header};
use axum::{Json, response::IntoResponse, response::Response};
use serde_json::{Value, json};
use std::sync::Arc;

const SCRIPT: &str = "text/javascript; charset=utf-8";
/// The name, the content type and the text of each file.
const ASSETS: &[(&str, &str, &str)] = &[
    ("style.css", "text/css; charset=utf-8", include_str!("assets/style.css")),
    ("api.js", SCRIPT, include_str!("assets/api.js")),
    ("app.js", SCRIPT, include_str!("assets/app.js")),
    ("backdrop.js", SCRIPT, include_str!("assets/backdrop.js")),
    ("camera.js", SCRIPT, include_str!("assets/camera.js")),
    ("changes.js", SCRIPT, include_str!("assets/changes.js")),
    ("density.js", SCRIPT, include_str!("assets/density.js")),
    ("dom.js", SCRIPT, include_str!("assets/dom.js")),
    ("events.js", SCRIPT, include_str!("assets/events.js")),
    ("filter.js", SCRIPT, include_str!("assets/filter.js")),
    ("finder.js", SCRIPT, include_str!("assets/finder.js")),
    ("form.js", SCRIPT, include_str!("assets/form.js")),
    ("geojson.js", SCRIPT, include_str!("assets/geojson.js")),
    ("handles.js", SCRIPT, include_str!("assets/handles.js")),
    ("history.js", SCRIPT, include_str!("assets/history.js")),
    ("json.js", SCRIPT, include_str!("assets/json.js")),
    ("labels.js", SCRIPT, include_str!("assets/labels.js")),
    ("lists.js", SCRIPT, include_str!("assets/lists.js")),
    ("lookup.js", SCRIPT, include_str!("assets/lookup.js")),
    ("object-card.js", SCRIPT, include_str!("assets/object-card.js")),
    ("paint.js", SCRIPT, include_str!("assets/paint.js")),
    ("panel.js", SCRIPT, include_str!("assets/panel.js")),
    ("pointer.js", SCRIPT, include_str!("assets/pointer.js")),
    ("scenes.js", SCRIPT, include_str!("assets/scenes.js")),
    ("schedule.js", SCRIPT, include_str!("assets/schedule.js")),
    ("status.js", SCRIPT, include_str!("assets/status.js")),
    ("stays.js", SCRIPT, include_str!("assets/stays.js")),
    ("text.js", SCRIPT, include_str!("assets/text.js")),
    ("timeline.js", SCRIPT, include_str!("assets/timeline.js")),
    ("track.js", SCRIPT, include_str!("assets/track.js")),
    ("view.js", SCRIPT, include_str!("assets/view.js")),
    ("world.js", SCRIPT, include_str!("assets/world.js")),
    ("zone-card.js", SCRIPT, include_str!("assets/zone-card.js")),
];

/// The page may load nothing from elsewhere but tiles, and no other site may frame it.
pub(in crate::server::http) async fn page(State(server): State<Arc<Server>>) -> Response {
    let images = if server.options.map_tiles.is_some() { "data: http: https:" } else { "data:" };
    let policy = format!("default-src 'self'; img-src {images}; frame-ancestors 'none'; base-uri 'none'");
    let headers = [(header::CONTENT_TYPE, "text/html; charset=utf-8"), (header::CACHE_CONTROL, "no-cache")];
    (headers, [(header::CONTENT_SECURITY_POLICY, policy)], include_str!("assets/index.html")).into_response()
}

pub(in crate::server::http) async fn asset(Path(name): Path<String>) -> Result<Response, HttpError> {
    let found = ASSETS.iter().find(|(known, ..)| *known == name);
    let (_, kind, text) = found.ok_or_else(|| HttpError(StatusCode::NOT_FOUND, "there is no such file".into()))?;
    Ok(([(header::CONTENT_TYPE, *kind), (header::CACHE_CONTROL, "no-cache")], *text).into_response())
}

/// What stays the same while the server runs. A tile address may hold a key, so this needs a token.
pub(in crate::server::http) async fn settings(Extension(service): Extension<Service>) -> Json<Value> {
    let server = &service.server;
    Json(json!({
        "can_write": service.access().check_full().is_ok(),
        "tenant": service.tenant.core.name,
        "has_history": service.tenant.core.history.as_ref().is_some_and(|history| history.is_on),
        "timezone": server.ingest.options.timezone.as_ref().map(zone_name),
        "space": server.ingest.context.space,
        "tiles": server.options.map_tiles,
        "attribution": server.options.map_attribution,
        "streets": server.streets,
    }))
}
