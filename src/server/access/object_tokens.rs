//! Tokens that speak for one object. Each is its object's id and a signature, so the server stores none.

use super::secret_files::read_secrets;
use crate::model::{Id, check_id};
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use ring::hmac;
use std::path::Path;

const PREFIX: &str = "object.";

/// The first secret signs, and any of them is accepted.
#[derive(Default)]
pub(crate) struct ObjectSecrets(Vec<hmac::Key>);

/// What is signed. It begins with its purpose, so that a secret which is also used elsewhere gives nothing away.
fn message(object: &[u8]) -> Vec<u8> {
    [b"rangewatch object token\0", object].concat()
}

impl ObjectSecrets {
    pub fn read(path: &Path) -> anyhow::Result<ObjectSecrets> {
        let keys = read_secrets(path)?.into_iter().map(|secret| hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()));
        Ok(ObjectSecrets(keys.collect()))
    }

    /// The token needs no escaping in an address. `None` if there is no secret.
    pub fn token_for(&self, object: &Id) -> Option<String> {
        let signature = hmac::sign(self.0.first()?, &message(object.as_bytes()));
        Some(format!("{PREFIX}{}.{}", URL_SAFE_NO_PAD.encode(object.as_bytes()), URL_SAFE_NO_PAD.encode(signature)))
    }

    /// The object that a token speaks for, if it is a valid one.
    pub fn object_of(&self, token: &str) -> Option<Id> {
        let (object, signature) = token.strip_prefix(PREFIX)?.split_once('.')?;
        let (object, signature) = (URL_SAFE_NO_PAD.decode(object).ok()?, URL_SAFE_NO_PAD.decode(signature).ok()?);
        let message = message(&object);
        let is_signed = self.0.iter().any(|key| hmac::verify(key, &message, &signature).is_ok());
        Id::from_utf8(&object).filter(|id| is_signed && check_id(id).is_ok())
    }
}
