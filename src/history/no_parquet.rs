//! A build without the feature `columnar` keeps no reports, and refuses a folder that has some.

use super::layout::Layout;
use super::segment::{Segment, Selection};
use crate::geometry::Space;
use crate::model::{Block, Id, Time};
use crate::storage::StorageError;
use hashbrown::HashSet;
use std::{fs::File, path::Path};

fn refusal(path: &Path) -> StorageError {
    StorageError::at(path, "history needs a build with the feature \"columnar\"")
}

pub(super) fn write(path: &Path, _: Space, _: [Time; 2], _: &Layout) -> Result<(), StorageError> {
    Err(refusal(path))
}

pub(super) enum SegmentFile {}

impl SegmentFile {
    pub fn open(path: &Path, _: &File) -> Result<SegmentFile, StorageError> {
        Err(refusal(path))
    }

    pub fn summary(&self) -> Result<Segment, StorageError> {
        match *self {}
    }

    pub fn read<E>(&self, _: &Selection, _: impl FnMut(Block) -> Result<(), E>) -> Result<(), E> {
        match *self {}
    }

    pub fn write_without(&self, _: &HashSet<Id>, _: &Path, _: Space) -> Result<bool, StorageError> {
        match *self {}
    }
}
