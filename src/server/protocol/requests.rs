//! What a client may ask on a socket.

use crate::model::Id;
use crate::server::service::SubscribeRequest;
use serde::Deserialize;
use serde_json::Value as Json;

#[derive(Deserialize)]
#[serde(tag = "op", rename_all = "lowercase")]
pub(super) enum ClientRequest {
    Auth {
        token: String,
    },
    Sync {},
    Subscribe(SubscribeRequest),
    Get {
        id: Id,
    },
    /// Its query is checked only once the client is known to be allowed to search.
    #[serde(skip)]
    Search(Json),
    /// A `set` that has an `if`.
    #[serde(skip)]
    SetIf(Json),
}

impl ClientRequest {
    pub fn from_json(mut body: Json) -> Result<ClientRequest, String> {
        if body["op"] == "search"
            && let Some(fields) = body.as_object_mut()
        {
            // A client may well send the record of a standing query with only its `op` changed.
            fields.retain(|key, _| key != "op" && key != "id");
            return Ok(ClientRequest::Search(body));
        }
        if body["op"] == "set" {
            return Ok(ClientRequest::SetIf(body));
        } else if body["op"] == "auth" {
            // The parser's own message might quote the token.
            return ClientRequest::deserialize(body).map_err(|_| "\"auth\" needs a \"token\" that is text".into());
        }
        ClientRequest::deserialize(body).map_err(|error| error.to_string())
    }
}
