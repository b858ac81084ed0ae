//! What every request passes before its route.

use super::error::HttpError;
use crate::server::access::{Access, SitePolicy};
use crate::server::state::Server;
use crate::telemetry::REFUSED;
use axum::extract::{Request, State};
use axum::http::{HeaderValue, Method, StatusCode, header::*};
use axum::{middleware::Next, response::IntoResponse, response::Response};
use std::sync::Arc;

/// The query string and the headers may hold a token, so they are left out.
pub(super) async fn log_request(request: Request, next: Next) -> Response {
    let (method, uri) = (request.method().clone(), request.uri().clone());
    let response = next.run(request).await;
    tracing::debug!(%method, path = uri.path(), status = response.status().as_u16(), "answered a request");
    response
}

pub(super) async fn check_site(State(sites): State<Arc<SitePolicy>>, request: Request, next: Next) -> Response {
    let [host, origin] = [HOST, ORIGIN]
        .map(|name| request.headers().get(name).map(|value| String::from_utf8_lossy(value.as_bytes()).into_owned()));
    // A browser always names a host.
    let verdict = sites.check(host.as_deref().unwrap_or("localhost"), origin.as_deref());
    let foreign = verdict.map(|is_foreign| request.headers().get(ORIGIN).filter(|_| is_foreign).cloned());
    let mut response = match foreign {
        Err(cause) => {
            REFUSED.add_to("origin", 1);
            tracing::warn!("refused a request: {cause}");
            HttpError(StatusCode::FORBIDDEN, cause).into_response()
        }
        Ok(None) => next.run(request).await,
        Ok(Some(origin)) => {
            let allowed = [
                (ACCESS_CONTROL_ALLOW_METHODS, "GET, POST, PUT, DELETE"),
                (ACCESS_CONTROL_ALLOW_HEADERS, "authorization, content-type, last-event-id"),
                (VARY, "origin"),
            ];
            let is_preflight = request.method() == Method::OPTIONS;
            let response = if is_preflight { StatusCode::NO_CONTENT.into_response() } else { next.run(request).await };
            (allowed, [(ACCESS_CONTROL_ALLOW_ORIGIN, origin)], response).into_response()
        }
    };
    response.headers_mut().insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}

pub(super) async fn check_token(State(server): State<Arc<Server>>, mut request: Request, next: Next) -> Response {
    let credentials = request.headers().get(AUTHORIZATION).and_then(|value| str::from_utf8(value.as_bytes()).ok());
    let bearer =
        credentials.and_then(|text| text.split_once(' ')).filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
    let access = server.access_control.access(bearer.map(|(_, token)| token.trim()));
    let needed = match (request.method(), request.uri().path()) {
        // The map's own files hold no data, and they are needed to ask the user for a token.
        (_, "/healthz" | "/") => Access::None,
        (_, path) if path.starts_with("/assets/") => Access::None,
        // A page cannot give a WebSocket a header, so it may send its token as the first message.
        (_, "/v1/ws") if credentials.is_none() => Access::None,
        (&Method::GET | &Method::HEAD, _) | (_, "/v1/search") => Access::Read,
        _ => Access::Full,
    };
    if access >= needed {
        request.extensions_mut().insert(access);
        return next.run(request).await;
    }
    REFUSED.add_to("token", 1);
    if access == Access::Read {
        tracing::warn!("refused a request: its token may only read");
        return HttpError(StatusCode::FORBIDDEN, "this token may only read".into()).into_response();
    }
    tracing::warn!("refused a request: it has no valid token");
    let error = HttpError(StatusCode::UNAUTHORIZED, "this needs a valid token in \"Authorization: Bearer\"".into());
    ([(WWW_AUTHENTICATE, "Bearer")], error).into_response()
}
