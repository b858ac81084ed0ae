//! What every request passes before its route.

use super::error::HttpError;
use super::parameters::check_parameters;
use crate::server::access::{Access, Denied, SitePolicy};
use crate::server::service::Service;
use crate::server::state::Server;
use crate::telemetry::REFUSED;
use axum::extract::{Request, State};
use axum::http::{HeaderValue, Method, StatusCode, header::*};
use axum::{Json, middleware::Next, response::IntoResponse, response::Response};
use base64::{Engine, engine::general_purpose::STANDARD};
use serde_json::json;
use std::{sync::Arc, time::Duration};
use tracing::{Instrument, Span};

/// The map sends this, so that what it holds of one tenant never goes to another whose token is typed later.
const EXPECTED_TENANT: &str = "rangewatch-tenant";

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
                (ACCESS_CONTROL_ALLOW_METHODS, "GET, POST, PUT, PATCH, DELETE"),
                (ACCESS_CONTROL_ALLOW_HEADERS, "authorization, content-type, last-event-id, if-match, if-none-match"),
                (ACCESS_CONTROL_EXPOSE_HEADERS, "etag, retry-after"),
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

/// The token of a request: a bearer's, the password of HTTP Basic, or a parameter where clients can set no header.
fn token_of(request: &Request) -> Option<String> {
    if matches!(request.uri().path(), "/v1/track" | "/v1/events") {
        let mut parameters = form_urlencoded::parse(request.uri().query().unwrap_or_default().as_bytes());
        // This comes first, since OwnTracks may send a user's name as Basic with no password.
        if let Some((_, token)) = parameters.find(|(name, _)| name == "token") {
            return Some(token.into_owned());
        }
    }
    let (scheme, value) = str::from_utf8(request.headers().get(AUTHORIZATION)?.as_bytes()).ok()?.split_once(' ')?;
    if scheme.eq_ignore_ascii_case("basic") {
        let login = String::from_utf8(STANDARD.decode(value.trim()).ok()?).ok()?;
        return login.split_once(':').map(|(_, password)| password.into());
    }
    scheme.eq_ignore_ascii_case("bearer").then(|| value.trim().into())
}

/// The service checks each command too, but this refuses a request before its body is read.
pub(super) async fn check_token(State(server): State<Arc<Server>>, request: Request, next: Next) -> Response {
    let service = Service::for_token(&server, token_of(&request).as_deref());
    let core = &service.tenant.core;
    // A proxy may send the requests of many tenants on one connection.
    let span = if core.key.is_default() { Span::none() } else { tracing::error_span!("request", tenant = core.name) };
    admit(service, request, next).instrument(span).await
}

fn is_read(request: &Request) -> bool {
    let path = request.uri().path();
    path == "/v1/search" || path != "/v1/track" && matches!(*request.method(), Method::GET | Method::HEAD)
}

fn check_access(service: &Service, request: &Request) -> Result<(), Denied> {
    let access = service.access();
    match (request.method(), request.uri().path()) {
        // The map's own files hold no data, and they are needed to ask the user for a token.
        (_, "/healthz" | "/readyz" | "/") => Ok(()),
        (_, path) if path.starts_with("/assets/") => Ok(()),
        // A page cannot give a WebSocket a header, so it may send its token as the first message.
        (_, "/v1/ws") if *access != Access::None || !request.headers().contains_key(AUTHORIZATION) => Ok(()),
        (_, "/metrics") if !service.tenant.core.key.is_default() => Err(Denied::Metrics),
        (_, path) if path.starts_with("/v1/tenants") => service.tenants().map(drop),
        // A webhook's address may hold a secret.
        (_, path) if path.starts_with("/v1/webhooks") => access.check_full(),
        // The routes that take reports check whose they are.
        (_, "/v1/track") | (&Method::POST, "/v1/records") => access.check_report(),
        _ if is_read(request) => access.check_read(),
        (_, path) if path.starts_with("/v1/objects/") => access.check_report(),
        _ => access.check_full(),
    }
}

async fn admit(mut service: Service, mut request: Request, next: Next) -> Response {
    match check_access(&service, &request) {
        Ok(()) => {}
        Err(_) if *service.access() == Access::None => return ask_for_token(),
        Err(denied) => return HttpError::from(denied).into_response(),
    }
    if let Err(error) = check_parameters(&request) {
        return error.into_response();
    }
    if request.headers().get(EXPECTED_TENANT).is_some_and(|name| name != &service.tenant.core.name) {
        return HttpError(StatusCode::CONFLICT, format!("the token is not of the tenant in {EXPECTED_TENANT}"))
            .into_response();
    }
    let path = request.uri().path();
    if path.starts_with("/v1/")
        && let Err(refusal) = service.take_seat()
    {
        return too_many(Duration::ZERO, refusal.to_string());
    }
    // Only the leader knows how its webhooks fare.
    if (!is_read(&request) || path.starts_with("/v1/webhooks"))
        && let Err(refusal) = service.tenant.core.cores.check_leading()
    {
        REFUSED.add_to("group", 1);
        let body = json!({"error": refusal.to_string(), "applied": false, "leader": refusal.leader()});
        return (StatusCode::SERVICE_UNAVAILABLE, Json(body)).into_response();
    }
    let brings_records = !is_read(&request) && !path.starts_with("/v1/tenants") && !path.starts_with("/v1/webhooks");
    if brings_records
        && let Some(rate) = service.tenant.core.limits().max_rate
        && let Some(delay) = Some(service.tenant.core.rate_delay()).filter(|delay| !delay.is_zero())
    {
        let cause = format!("the tenant is past its max_rate of {rate} records a second, so nothing was applied");
        REFUSED.add_to("rate", 1);
        tracing::warn!("refused a request: {cause}");
        return too_many(delay, cause);
    }
    let revoked = service.until_revoked();
    request.extensions_mut().insert(service);
    // A body may go on for hours.
    tokio::select! {
        biased;
        response = next.run(request) => response,
        () = revoked => ask_for_token(),
    }
}

fn too_many(delay: Duration, cause: String) -> Response {
    ([(RETRY_AFTER, delay.as_secs() + 1)], HttpError(StatusCode::TOO_MANY_REQUESTS, cause)).into_response()
}

fn ask_for_token() -> Response {
    REFUSED.add_to("token", 1);
    tracing::warn!("refused a request: it has no valid token");
    let error = HttpError(StatusCode::UNAUTHORIZED, "this needs a valid token in \"Authorization: Bearer\"".into());
    ([(WWW_AUTHENTICATE, "Bearer")], error).into_response()
}
