//! The catalogues and outlines that a device keeps, within its room.

use super::sketch::{Stub, digest};
use crate::model::{Catalogue, Holdings};
use bytes::Bytes;

const SAVED_FORMAT: u8 = 1;

#[derive(Debug)]
struct Item {
    is_catalogue: bool,
    digest: u64,
    bytes: Bytes,
}

#[derive(Debug)]
pub(in crate::schemes) struct Store {
    room: usize,
    /// The one that was used last comes last.
    items: Vec<Item>,
}

/// Both ends know a catalogue by the digest of these bytes.
pub(super) fn encode_catalogue(catalogue: &Catalogue) -> Vec<u8> {
    rmp_serde::to_vec(catalogue).expect("a catalogue is plain data")
}

impl Store {
    pub fn new(room: u32) -> Store {
        Store { room: room as usize, items: Vec::new() }
    }

    pub fn holdings(&self) -> Holdings {
        let catalogues = self.items.iter().filter(|item| item.is_catalogue).map(|item| item.digest).collect();
        Holdings { room: self.room as u32, catalogues }
    }

    pub(super) fn room(&self) -> usize {
        self.room
    }

    fn touch(&mut self, is_wanted: impl Fn(&Item) -> bool) -> Option<&Bytes> {
        let index = self.items.iter().rposition(is_wanted)?;
        self.items[index..].rotate_left(1);
        self.items.last().map(|item| &item.bytes)
    }

    pub(super) fn catalogue(&mut self, digest: u64) -> Option<Catalogue> {
        rmp_serde::from_slice(self.touch(|item| item.is_catalogue && item.digest == digest)?).ok()
    }

    /// Marks a catalogue as in use, so that outlines give way before it does.
    pub(super) fn keep_catalogue(&mut self, digest: u64) {
        self.touch(|item| item.is_catalogue && item.digest == digest);
    }

    /// An outline is found by its size and its tag. It must fit the stub's box too, so that no far outline is mistaken
    /// for it by a chance tag.
    pub(super) fn outline(&mut self, stub: &Stub) -> Option<&Bytes> {
        self.touch(|item| {
            !item.is_catalogue
                && item.digest as u32 == stub.tag
                && item.bytes.len() == stub.size
                && stub.fits(&item.bytes)
        })
    }

    /// Makes room by dropping what was used longest ago, and gives the item's digest.
    pub(super) fn insert(&mut self, is_catalogue: bool, bytes: Bytes) -> u64 {
        let digest = digest(&bytes);
        self.items.retain(|item| item.bytes != bytes);
        self.items.push(Item { is_catalogue, digest, bytes });
        if self.items.iter().filter(|item| item.is_catalogue).count() > Holdings::MAX_CATALOGUES
            && let Some(oldest) = self.items.iter().position(|item| item.is_catalogue)
        {
            self.items.remove(oldest);
        }
        let mut used: usize = self.items.iter().map(|item| item.bytes.len()).sum();
        while used > self.room {
            used -= self.items.remove(0).bytes.len();
        }
        digest
    }

    pub fn save(&self) -> Vec<u8> {
        let items: Vec<(bool, &Bytes)> = self.items.iter().map(|item| (item.is_catalogue, &item.bytes)).collect();
        rmp_serde::to_vec(&(SAVED_FORMAT, items)).expect("bytes are plain data")
    }

    /// Each item is known by the digest of its bytes, so one that was damaged is merely never used.
    pub fn restore(&mut self, saved: &[u8]) -> bool {
        let Ok((SAVED_FORMAT, items)) = rmp_serde::from_slice::<(u8, Vec<(bool, Bytes)>)>(saved) else { return false };
        for (is_catalogue, bytes) in items {
            self.insert(is_catalogue, bytes);
        }
        true
    }
}

#[test]
fn a_store_keeps_to_its_room_and_drops_what_was_used_longest_ago() {
    let mut store = Store::new(25);
    let [first, _] = [1, 2].map(|fill| store.insert(true, vec![fill; 10].into()));
    store.keep_catalogue(first);
    let third = store.insert(true, vec![3; 10].into());
    let mut restored = Store::new(25);
    assert!(restored.restore(&store.save()) && !restored.restore(b"junk"));
    assert_eq!(restored.holdings().catalogues, [first, third]);
}
