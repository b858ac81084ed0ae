//! Keeps the queries that would be too large out of a stream of records.

use super::step_buffer::StepBuffer;
use crate::dssp::Backlog;
use crate::model::{Block, Time};
use crate::server::core::{Core, Unavailable};
use crate::server::search::Searches;
use std::{sync::Arc, time::Instant};

/// Queries that are steps of their own are applied in turns that each add about this many members, which bounds the
/// memory of their events.
const MEMBERS_AT_ONCE: usize = 1 << 20;

impl StepBuffer {
    /// Makes all its records one request, whose queries may add only `--max-answer` members in all. If they are only
    /// positions, they are sorted by time.
    pub fn for_one_request(mut self) -> StepBuffer {
        self.members_added = Some(0);
        self.backlog = Some(Backlog::new());
        self
    }

    /// As [`push`](Self::push), but leaves out each query that would pass a limit on members, and gives the reasons.
    pub async fn push_admitted(
        &mut self,
        block: Block,
        now: Instant,
        core: &Arc<Core>,
        searches: &Searches,
    ) -> Result<Vec<String>, Unavailable> {
        let doubtful = searches.doubtful(&block, self.rows()).await?;
        let Some(&(first, _)) = doubtful.first() else {
            self.push(block, now);
            return Ok(Vec::new());
        };

        // The records before the first of them must be applied, to count. All are measured then, on one copy.
        self.stop_sorting(now);
        let mut before = Block::default();
        before.extend_from(&block, 0..first);
        self.push(before, now);
        let t = block.times()[first];
        if t == Time::NONE || self.open_time() != Some(t) {
            self.close_unless_reordering();
        }
        self.submit(core).await?;
        let queries = doubtful.iter().map(|(_, query)| query.clone()).collect();
        let admissions = searches.admit(queries, self.members_added).await?;

        let mut kept = Block::default();
        let mut reasons = Vec::new();
        let (mut next, mut unapplied_members) = (first, 0);
        for ((row, _), admission) in doubtful.into_iter().zip(admissions) {
            kept.extend_from(&block, next..row + usize::from(admission.is_ok()));
            next = row + 1;
            match admission {
                Ok(members) => {
                    self.members_added = self.members_added.map(|added| added + members);
                    unapplied_members += members;
                }
                Err(refusal) => reasons.push(refusal.to_string()),
            }
            if unapplied_members >= MEMBERS_AT_ONCE && block.times()[row] == Time::NONE {
                self.push(std::mem::take(&mut kept), now);
                self.submit(core).await?;
                core.sync().await?;
                unapplied_members = 0;
            }
        }
        kept.extend_from(&block, next..block.len());
        self.push(kept, now);
        Ok(reasons)
    }
}
