//! Starts a pipeline from a checkpoint, on any runtime.

use crate::dssp::{Epoch, Sequencer, Settings, State, StateCommand};
use crate::model::{CompiledQuery, Control, Time};
use std::sync::Arc;

/// The part of a checkpoint from which a pipeline goes on.
pub(crate) struct RestorePoint {
    pub clock: Time,
    pub queries: Vec<Arc<CompiledQuery>>,
    pub state: State,
}

impl RestorePoint {
    /// Gives a sequencer that goes on from here, and the epoch that new hosts must run before any other.
    ///
    /// With `keeps_journal` the sequencer records every change of query, from the restored ones on, and the caller
    /// must go on taking them with [`Sequencer::take_journal`].
    pub fn restore(self, settings: &Settings, keeps_journal: bool) -> (Sequencer, Epoch) {
        let mut sequencer = Sequencer::starting_at(settings, self.clock);
        if keeps_journal {
            sequencer.take_journal();
        }
        let queries = self.queries.into_iter().map(Control::Query);
        let epoch = sequencer.command_epoch(StateCommand::Restore(self.state), queries);
        (sequencer, epoch)
    }
}
