//! The parameters of a list that comes in pages.

use crate::model::PageRequest;
use serde::Deserialize;
use std::num::NonZeroUsize;

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct PageParams {
    limit: Option<NonZeroUsize>,
    after: String,
    prefix: String,
}

impl PageParams {
    pub fn into_request(self, default_limit: usize) -> PageRequest {
        let limit = self.limit.map_or(default_limit, NonZeroUsize::get);
        PageRequest { after: self.after.into(), prefix: self.prefix.into(), limit }
    }
}
