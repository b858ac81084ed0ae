//! The reply to a request that has failed.

use crate::server::{access::Denied, core::Obstacle, core::Unavailable, service::CommandError, tenants::TenantError};
use crate::telemetry::REFUSED;
use axum::response::{IntoResponse, Response};
use axum::{Json, http::StatusCode};
use serde_json::json;

/// A reply of `{"error": …}`.
pub(super) struct HttpError(pub StatusCode, pub String);

impl HttpError {
    pub fn bad_request(cause: impl ToString) -> HttpError {
        HttpError(StatusCode::BAD_REQUEST, cause.to_string())
    }
}

impl IntoResponse for HttpError {
    fn into_response(self) -> Response {
        (self.0, Json(json!({"error": self.1}))).into_response()
    }
}

impl From<Denied> for HttpError {
    fn from(denied: Denied) -> HttpError {
        REFUSED.add_to("token", 1);
        tracing::warn!("refused a request: {denied}");
        HttpError(StatusCode::FORBIDDEN, denied.to_string())
    }
}

impl From<CommandError> for HttpError {
    fn from(error: CommandError) -> HttpError {
        match error {
            CommandError::Denied(denied) => denied.into(),
            CommandError::Unavailable(refusal) => refusal.into(),
            CommandError::TooLarge(cause) => HttpError(StatusCode::UNPROCESSABLE_ENTITY, cause),
            CommandError::Invalid(cause) => HttpError::bad_request(cause),
            CommandError::Failed(cause) => HttpError(StatusCode::INTERNAL_SERVER_ERROR, cause),
            CommandError::Conflict(cause) => HttpError(StatusCode::PRECONDITION_FAILED, cause),
        }
    }
}

impl From<TenantError> for HttpError {
    fn from(error: TenantError) -> HttpError {
        match error {
            TenantError::Invalid(cause) => HttpError::bad_request(cause),
            TenantError::Unknown(cause) => HttpError(StatusCode::NOT_FOUND, cause),
            TenantError::InUse(cause) => HttpError(StatusCode::CONFLICT, cause),
            TenantError::TooMany(cause) => HttpError(StatusCode::UNPROCESSABLE_ENTITY, cause),
            TenantError::Unavailable(refusal) => refusal.into(),
        }
    }
}

impl From<Unavailable> for HttpError {
    fn from(refusal: Unavailable) -> HttpError {
        let status = match refusal.obstacle() {
            Some(Obstacle::Disk(_)) => StatusCode::INSUFFICIENT_STORAGE,
            Some(Obstacle::Group(_) | Obstacle::Standby(_)) | None => StatusCode::SERVICE_UNAVAILABLE,
        };
        HttpError(status, refusal.to_string())
    }
}
