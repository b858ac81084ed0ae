//! Pairs the outputs of a runtime with the purposes for which their epochs were submitted.
//!
//! A runtime gives one output for each epoch, in order, and knows nothing else of them. So whoever submits epochs
//! states their purpose, and whoever takes the outputs gets it back with them, on the same thread or another.

use super::{Outputs, WorkerError, Workers};
use crate::dssp::{Epoch, Host, Output};
use crossbeam_channel::{Receiver, Sender};
use std::{mem, sync::Arc};

/// Some consecutive epochs with one purpose. With no epochs, it only marks a place in the order.
struct Submission<P> {
    purpose: P,
    epochs: usize,
}

/// Submits epochs together with their purpose. All epochs of a runtime must pass through it.
pub(crate) struct Submitter<P>(Sender<Submission<P>>);

/// Gives back each purpose with the outputs of its epochs, in the order of submission.
pub(crate) struct OutputMatcher<P> {
    submissions: Receiver<Submission<P>>,
    /// The oldest submission, once it has been taken from the queue, and those of its outputs that have come.
    current: Option<Submission<P>>,
    outputs: Vec<Output>,
}

impl<P> Submitter<P> {
    /// Blocks while too many epochs are under way.
    pub fn submit(&self, workers: &Workers, epochs: Vec<Epoch>, purpose: P) -> Result<(), WorkerError> {
        self.state_purpose(epochs.len(), purpose);
        for epoch in epochs {
            workers.submit(epoch)?;
        }
        Ok(())
    }

    /// States the purpose of the next epochs, which reach the workers in another way.
    pub fn state_purpose(&self, epochs: usize, purpose: P) {
        // If the matcher has gone, nobody takes the outputs either.
        let _ = self.0.send(Submission { purpose, epochs });
    }

    /// As [`submit`](Self::submit), for a host that the caller runs itself.
    pub fn submit_to_host(&self, host: &mut Host, epochs: Vec<Epoch>, purpose: P) {
        self.state_purpose(epochs.len(), purpose);
        for epoch in epochs {
            host.begin(Arc::new(epoch));
        }
    }
}

impl<P> OutputMatcher<P> {
    /// The caller bounds the submissions that are under way.
    pub fn unbounded() -> (Submitter<P>, OutputMatcher<P>) {
        let (sender, submissions) = crossbeam_channel::unbounded();
        (Submitter(sender), OutputMatcher { submissions, current: None, outputs: Vec::new() })
    }

    /// The number of submissions that have not been given back.
    pub fn in_flight(&self) -> usize {
        self.submissions.len() + usize::from(self.current.is_some())
    }

    /// Waits for the oldest submission to finish. Gives `None` once the submitter has gone and all are through.
    pub fn wait(&mut self, outputs: &mut Outputs) -> Result<Option<(P, Vec<Output>)>, WorkerError> {
        if self.current.is_none() {
            self.current = self.submissions.recv().ok();
        }
        while self.lacks_output() {
            self.outputs.push(outputs.next().ok_or(WorkerError::Stopped)??);
        }
        Ok(self.take_current())
    }

    /// Gives the oldest submission if `finished` has all its outputs, and never waits.
    pub fn poll(&mut self, mut finished: impl FnMut() -> Option<Output>) -> Option<(P, Vec<Output>)> {
        if self.current.is_none() {
            self.current = self.submissions.try_recv().ok();
        }
        while self.lacks_output() {
            self.outputs.push(finished()?);
        }
        self.take_current()
    }

    fn lacks_output(&self) -> bool {
        self.current.as_ref().is_some_and(|current| self.outputs.len() < current.epochs)
    }

    fn take_current(&mut self) -> Option<(P, Vec<Output>)> {
        Some((self.current.take()?.purpose, mem::take(&mut self.outputs)))
    }
}
