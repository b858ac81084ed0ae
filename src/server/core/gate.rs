//! Holds a tenant to its limits on objects and queries, and looks at preconditions.
//!
//! It runs in the driver, so no other writer can get in between a look and the write, and only what it lets through is
//! logged. Mostly a count of the rows shows that there is room. Otherwise the submission waits until all before it has
//! been applied, and is then gone through row by row.

use super::command::{Precondition, Submission};
use super::relay::Relay;
use super::{Core, TenantLimits};
use crate::dssp::{ObjectState, Sequencer, StateCommand};
use crate::model::{Block, Control, Id, Time};
use crate::runtime::WorkerError;
use crate::telemetry::DROPPED;
use hashbrown::HashMap;

/// A core's engine, as its driver has it between two commands.
pub(super) struct GateContext<'a> {
    pub core: &'a Core,
    pub relay: &'a Relay,
    pub sequencer: &'a mut Sequencer,
    /// Whether the batch that is being gathered has records, which neither the sequencer nor the hosts know of.
    pub has_open_batch: bool,
}

impl GateContext<'_> {
    fn is_settled(&self) -> bool {
        !self.has_open_batch && self.relay.is_idle()
    }

    /// The relay must be idle.
    fn find<'a>(&mut self, ids: impl Iterator<Item = &'a Id>) -> Result<Vec<ObjectState>, WorkerError> {
        if let Some(objects) = &self.core.objects {
            let reader = objects.read();
            return Ok(ids.filter_map(|id| reader.get(id)).collect());
        }
        let epoch = self.sequencer.command_epoch(StateCommand::Find(ids.cloned().collect()), []);
        Ok(self.relay.run_now(epoch)?.state.objects)
    }

    pub fn can_check(&self, condition: &Precondition) -> bool {
        match condition {
            Precondition::Queries(_) => !self.has_open_batch,
            Precondition::Object(..) => self.is_settled(),
        }
    }

    /// Gives the reason if it does not hold.
    pub fn check(&mut self, condition: Precondition) -> Result<Result<(), String>, WorkerError> {
        Ok(match condition {
            Precondition::Queries(check) => check(self.sequencer),
            Precondition::Object(id, filter) => match self.find([&id].into_iter())?.pop() {
                Some(object) if object.matches(&filter) => Ok(()),
                Some(_) => Err(format!("the object {id:?} does not match \"if\", so nothing was changed")),
                None => Err(format!("there is no object {id:?}")),
            },
        })
    }
}

/// Upper bounds on what the batch that is being gathered adds.
#[derive(Default)]
pub(super) struct Gate {
    new_objects: usize,
    new_queries: usize,
}

fn reported(blocks: &[Block]) -> impl Iterator<Item = &Id> {
    blocks.iter().flat_map(Block::rows).filter(|row| row.at.is_somewhere()).map(|row| &row.id)
}

fn exceeds(count: usize, limit: Option<u64>) -> bool {
    limit.is_some_and(|most| count as u64 > most)
}

impl Gate {
    /// Takes out of some steps what would pass a limit. False if that cannot be told before the engine has settled.
    pub fn admit(&mut self, steps: &mut Submission, context: &mut GateContext) -> Result<bool, WorkerError> {
        let limits = context.core.limits();
        if limits.max_objects.is_none() && limits.max_queries.is_none() {
            return Ok(true);
        }
        let queries = steps.blocks.iter().flat_map(Block::queries);
        let new_queries = queries.filter(|query| context.sequencer.query(&query.id).is_none()).count();
        let mut new_objects: usize = steps.blocks.iter().map(|block| block.len() - block.controls().len()).sum();
        let objects = context.relay.most_objects() + self.new_objects;
        if exceeds(objects + new_objects, limits.max_objects) && context.relay.is_idle() {
            new_objects = reported(&steps.blocks).count().saturating_sub(context.find(reported(&steps.blocks))?.len());
        }
        let queries = context.sequencer.registered_queries() + self.new_queries;
        if new_objects > 0 && exceeds(objects + new_objects, limits.max_objects)
            || new_queries > 0 && exceeds(queries + new_queries, limits.max_queries)
        {
            if !context.is_settled() {
                return Ok(false);
            }
            leave_out_excess(steps, context, limits)?;
        }
        self.new_objects += new_objects;
        self.new_queries += new_queries;
        Ok(true)
    }
}

/// Which objects and queries there are, as the rows of a submission go by.
struct Headcount<'a> {
    limits: TenantLimits,
    sequencer: &'a Sequencer,
    objects: usize,
    /// Those of the submission's objects that exist, each with the time before which a remove is stale.
    known_objects: HashMap<Id, Time>,
    queries: usize,
    /// Whether each query that the submission has named so far exists.
    known_queries: HashMap<Id, bool>,
}

impl Headcount<'_> {
    /// Counts a row, or gives the reason why there is no room for it.
    fn count(&mut self, block: &Block, row: usize) -> Result<(), String> {
        match block.control(row) {
            Some(Control::Query(query)) => self.count_query(&query.id, true),
            Some(Control::Cancel(id)) => self.count_query(id, false),
            Some(Control::Tick) => Ok(()),
            None => self.count_object(block, row),
        }
    }

    fn count_query(&mut self, id: &Id, exists: bool) -> Result<(), String> {
        let existed = self.known_queries.get(id).copied().unwrap_or_else(|| self.sequencer.query(id).is_some());
        if let Some(most) = self.limits.max_queries.filter(|&most| exists && !existed && self.queries as u64 >= most) {
            return Err(format!("the query {id:?} is refused, since it would pass the tenant's max_queries of {most}"));
        }
        self.queries = self.queries + usize::from(exists) - usize::from(existed);
        self.known_queries.insert(id.clone(), exists);
        Ok(())
    }

    fn count_object(&mut self, block: &Block, row: usize) -> Result<(), String> {
        let (record, t) = (&block.rows()[row], block.times()[row]);
        let id = &record.id;
        match self.known_objects.get_mut(id) {
            Some(last) if record.at.is_somewhere() => *last = t.max(*last),
            Some(last) if !record.is_set() && (t == Time::NONE || t >= *last) => {
                self.known_objects.remove(id);
                self.objects -= 1;
            }
            None if record.at.is_somewhere() => {
                if let Some(most) = self.limits.max_objects.filter(|&most| self.objects as u64 >= most) {
                    return Err(format!(
                        "the object {id:?} is refused, since it would pass the tenant's max_objects of {most}"
                    ));
                }
                self.known_objects.insert(id.clone(), t);
                self.objects += 1;
            }
            _ => {}
        }
        Ok(())
    }
}

fn leave_out_excess(
    steps: &mut Submission,
    context: &mut GateContext,
    limits: TenantLimits,
) -> Result<(), WorkerError> {
    let named = steps.blocks.iter().flat_map(Block::rows).map(|row| &row.id).filter(|id| !id.is_empty());
    let known_objects = context.find(named)?.into_iter().map(|object| (object.id, object.t)).collect();
    let mut headcount = Headcount {
        limits,
        sequencer: context.sequencer,
        objects: context.relay.most_objects(),
        known_objects,
        queries: context.sequencer.registered_queries(),
        known_queries: HashMap::new(),
    };
    let mut kept = Block::default();
    let (mut refused, mut first_reason) = (0, None);
    for block in &steps.blocks {
        for row in 0..block.len() {
            let Err(reason) = headcount.count(block, row) else {
                kept.push_copy(block, row);
                continue;
            };
            refused += 1;
            if let Some(omissions) = &steps.origin.omissions {
                omissions.note_over_limit(&reason);
            }
            first_reason.get_or_insert(reason);
        }
    }
    if let Some(reason) = first_reason {
        DROPPED.add_to("limit", refused);
        tracing::warn!("{reason}");
        steps.blocks = vec![if steps.origin.is_all_or_none { Block::default() } else { kept }];
    }
    Ok(())
}
