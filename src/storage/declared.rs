//! What the files of `--queries` said when they were last applied. It is stored in the same commit as their records.

use serde::{Deserialize, Serialize};
use std::sync::Arc;

/// A fingerprint of each id with its definition, in ascending order.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct DeclaredQueries(Arc<[u64]>);

impl DeclaredQueries {
    pub fn new(mut fingerprints: Vec<u64>) -> DeclaredQueries {
        fingerprints.sort_unstable();
        DeclaredQueries(fingerprints.into())
    }

    pub fn contains(&self, fingerprint: u64) -> bool {
        self.0.binary_search(&fingerprint).is_ok()
    }
}
