//! Keeps the queries that would be too large out of a stream of records.

use super::step_buffer::StepBuffer;
use crate::model::{Block, Control, Time};
use crate::server::core::{Core, Unavailable};
use crate::server::search::Searches;
use std::time::Instant;

impl StepBuffer {
    /// As [`push`](Self::push), but leaves out each query whose answer would pass `--max-answer`, and gives the reasons.
    pub async fn push_admitted(
        &mut self,
        block: Block,
        now: Instant,
        core: &Core,
        searches: &Searches,
    ) -> Result<Vec<String>, Unavailable> {
        let mut doubtful = Vec::new();
        for (row, control) in block.controls() {
            if let Control::Query(query) = control
                && searches.may_be_too_large(query, self.rows() + *row as usize)
            {
                doubtful.push((*row as usize, query.clone()));
            }
        }
        let Some(&(first, _)) = doubtful.first() else {
            self.push(block, now);
            return Ok(Vec::new());
        };

        // The records before the first of them must be applied, to count. All are measured then, on one copy.
        let mut before = Block::default();
        before.extend_from(&block, 0..first);
        self.push(before, now);
        let t = block.times()[first];
        if t == Time::NONE || self.open_time() != Some(t) {
            self.close_unless_reordering();
        }
        self.submit(core).await?;
        let refusals = searches.refusals(doubtful.iter().map(|(_, query)| query.clone()).collect()).await?;

        let mut kept = Block::default();
        let mut reasons = Vec::new();
        let mut next = first;
        for ((row, _), refusal) in doubtful.into_iter().zip(refusals) {
            if let Some(refusal) = refusal {
                kept.extend_from(&block, next..row);
                next = row + 1;
                reasons.push(refusal.to_string());
            }
        }
        kept.extend_from(&block, next..block.len());
        self.push(kept, now);
        Ok(reasons)
    }
}
