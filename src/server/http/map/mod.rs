//! The live map: a page that is built in, and the routes that feed it.

mod outline;
mod scene;

pub(super) use scene::scene;

use super::{Problem, Shared};
use axum::extract::{Path, State};
use axum::http::{StatusCode, header};
use axum::{Json, response::IntoResponse, response::Response};
use serde_json::{Value, json};

const SCRIPT: &str = "text/javascript; charset=utf-8";
const ASSETS: &[(&str, &str, &str)] = &[
    ("style.css", "text/css; charset=utf-8", include_str!("assets/style.css")),
    ("api.js", SCRIPT, include_str!("assets/api.js")),
    ("app.js", SCRIPT, include_str!("assets/app.js")),
    ("backdrop.js", SCRIPT, include_str!("assets/backdrop.js")),
    ("camera.js", SCRIPT, include_str!("assets/camera.js")),
    ("dom.js", SCRIPT, include_str!("assets/dom.js")),
    ("paint.js", SCRIPT, include_str!("assets/paint.js")),
    ("panel.js", SCRIPT, include_str!("assets/panel.js")),
    ("pointer.js", SCRIPT, include_str!("assets/pointer.js")),
    ("world.js", SCRIPT, include_str!("assets/world.js")),
];

/// The page may load nothing from elsewhere but tiles, and no other site may frame it.
pub(super) async fn page(State(server): Shared) -> Response {
    let images = if server.options.map_tiles.is_some() { "data: http: https:" } else { "data:" };
    let policy = format!("default-src 'self'; img-src {images}; frame-ancestors 'none'; base-uri 'none'");
    let headers = [(header::CONTENT_TYPE, "text/html; charset=utf-8"), (header::CACHE_CONTROL, "no-cache")];
    (headers, [(header::CONTENT_SECURITY_POLICY, policy)], include_str!("assets/index.html")).into_response()
}

pub(super) async fn asset(Path(name): Path<String>) -> Result<Response, Problem> {
    let found = ASSETS.iter().find(|(known, ..)| *known == name);
    let (_, kind, text) = found.ok_or_else(|| Problem(StatusCode::NOT_FOUND, "there is no such file".into()))?;
    Ok(([(header::CONTENT_TYPE, *kind), (header::CACHE_CONTROL, "no-cache")], *text).into_response())
}

/// What stays the same while the server runs. A tile address may hold a key, so this needs a token.
pub(super) async fn settings(State(server): Shared) -> Json<Value> {
    Json(json!({
        "space": server.intake.context.space,
        "tiles": server.options.map_tiles,
        "attribution": server.options.map_attribution,
        "streets": server.streets,
    }))
}
