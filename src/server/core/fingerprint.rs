//! A short stand-in for what a query says.

use ring::digest::{SHA256, digest};
use serde::Serialize;

/// It is stored in data folders, so it must be the same in every release.
pub(crate) fn fingerprint(value: &impl Serialize) -> u64 {
    let json = serde_json::to_vec(value).expect("a query is plain data");
    u64::from_be_bytes(*digest(&SHA256, &json).as_ref().first_chunk().expect("SHA-256 gives 32 bytes"))
}
