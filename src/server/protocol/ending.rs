//! The ways in which a session ends.

use crate::server::access::Denied;
use crate::server::core::Unavailable;
use crate::server::ingest::ParseError;
use crate::server::service::NoSeat;
use crate::telemetry::REFUSED;
use std::io;

/// How a session has ended, for a transport that tells its client.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum SessionEnd {
    Normal,
    ServerStopping,
    /// The client lacked a token, or was silent for too long.
    Refused,
    BadInput,
    TryLater,
}

/// Why a session ends early. The client is told the message.
#[derive(Debug, thiserror::Error)]
pub(super) enum SessionError {
    #[error("this server needs {{\"op\":\"auth\",\"token\":…}} first, with a valid token")]
    Unauthenticated,
    #[error("the token of this connection has been withdrawn")]
    Revoked,
    #[error(transparent)]
    Denied(#[from] Denied),
    #[error(transparent)]
    NoSeat(#[from] NoSeat),
    #[error("the connection was silent for too long; see --max-idle")]
    Idle,
    #[error(transparent)]
    Input(#[from] ParseError),
    #[error(transparent)]
    Core(#[from] Unavailable),
    /// A record that was cut short by this may look whole, as a number does that has lost its last digits.
    #[error("the connection broke, and a record that it had begun is dropped: {0}")]
    Broken(io::Error),
    #[error("the client has gone")]
    Disconnected,
}

impl SessionError {
    pub fn end(&self) -> SessionEnd {
        match self {
            SessionError::Unauthenticated | SessionError::Revoked | SessionError::Denied(_) | SessionError::Idle => {
                SessionEnd::Refused
            }
            SessionError::NoSeat(_) => SessionEnd::TryLater,
            SessionError::Input(_) => SessionEnd::BadInput,
            SessionError::Core(Unavailable::Stopping) => SessionEnd::ServerStopping,
            SessionError::Core(_) => SessionEnd::TryLater,
            SessionError::Broken(_) | SessionError::Disconnected => SessionEnd::Normal,
        }
    }

    pub fn count_and_log(&self) {
        match self {
            SessionError::Unauthenticated | SessionError::Revoked | SessionError::Denied(_) => {
                REFUSED.add_to("token", 1);
                tracing::warn!("closing the connection: {self}");
            }
            SessionError::Idle => {
                REFUSED.add_to("idle", 1);
                tracing::info!("closing the connection: {self}");
            }
            SessionError::Core(_) | SessionError::Input(ParseError::Http) => {
                tracing::warn!("closing the connection: {self}")
            }
            // The message may quote the input, and that may hold a token.
            SessionError::Input(_) => tracing::warn!("closing the connection: its input cannot be read"),
            SessionError::Broken(_) => tracing::info!("{self}"),
            SessionError::NoSeat(_) | SessionError::Disconnected => {}
        }
    }
}
