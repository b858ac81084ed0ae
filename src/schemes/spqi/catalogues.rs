//! The server's side of the devices that store outlines: their catalogues, and what each of them holds.

use super::sketch::{Stub, digest, sketch_of};
use super::store::encode_catalogue;
use super::tree::PartitionTree;
use crate::dssp::QueryNo;
use crate::geometry::{Cover, Point, Rect};
use crate::model::{Catalogue, ExactShape, Holdings, Instruction, wire_size};
use crate::schemes::station::{DeviceNo, Fences, Station};
use bytes::Bytes;
use hashbrown::HashMap;
use std::sync::Arc;

/// A catalogue is sent whole when a fence in it changes, so it is kept small, whatever room a device has.
const MAX_CATALOGUE_BYTES: usize = 4096;
/// A shape that has no simplified outline is sent as it is up to this size. Of a larger one, a device gets only the box.
const MAX_EXACT_BYTES: u64 = 512;
/// No entry is smaller than this.
const LEAST_ENTRY_BYTES: usize = 10;
/// So many catalogues are kept for other devices in the same domain.
const MAX_CACHED: usize = 4096;

/// A fence as a catalogue has it.
struct Entry {
    /// The stub, or the exact shape as it is sent. Catalogues are in this order, which outlasts a restart.
    bytes: Vec<u8>,
    exact: Option<ExactShape>,
    sketch: Bytes,
}

struct Listing {
    catalogue: Arc<Catalogue>,
    digest: u64,
    rect: Rect,
    entries: Vec<(QueryNo, Arc<Entry>)>,
}

/// What the server knows of a device that stores outlines.
pub(super) struct StoringDevice {
    holdings: Holdings,
    listing: Option<Arc<Listing>>,
}

impl StoringDevice {
    pub fn new(holdings: &Holdings) -> StoringDevice {
        let catalogues = holdings.catalogues.iter().rev().take(Holdings::MAX_CATALOGUES).rev().copied().collect();
        StoringDevice { holdings: Holdings { room: holdings.room, catalogues }, listing: None }
    }

    /// The other half of its room is for outlines.
    fn catalogue_room(&self) -> usize {
        MAX_CATALOGUE_BYTES.min(self.holdings.room as usize / 2)
    }

    /// Makes a catalogue its current one, and tells whether it has that stored.
    fn adopt(&mut self, listing: Arc<Listing>) -> bool {
        let held = &mut self.holdings.catalogues;
        let place = held.iter().position(|&digest| digest == listing.digest);
        if let Some(dropped) = place.or((held.len() == Holdings::MAX_CATALOGUES).then_some(0)) {
            held.remove(dropped);
        }
        held.push(listing.digest);
        self.listing = Some(listing);
        place.is_some()
    }
}

pub(super) struct Catalogues {
    tolerance: f64,
    entries: HashMap<QueryNo, Arc<Entry>>,
    /// Listings are kept by the bits of their domains.
    cached: HashMap<[u64; 4], Arc<Listing>>,
}

impl Catalogues {
    pub fn new(tolerance: f64) -> Catalogues {
        Catalogues { tolerance, entries: HashMap::new(), cached: HashMap::new() }
    }

    pub fn forget(&mut self, no: QueryNo) {
        self.entries.remove(&no);
        self.cached.clear();
    }

    fn entry(&mut self, station: &Station, no: QueryNo) -> &Arc<Entry> {
        self.entries.entry(no).or_insert_with(|| {
            let query = &station.queries[&no];
            let exact = ExactShape::of(station.space, query).expect("the tree holds only fences");
            let sketch = sketch_of(&query.definition(), station.space, self.tolerance).unwrap_or_default();
            Arc::new(if sketch.is_empty() && wire_size(&exact) <= MAX_EXACT_BYTES {
                let bytes = rmp_serde::to_vec(&exact).expect("a shape is plain data");
                Entry { bytes, exact: Some(exact), sketch: Bytes::new() }
            } else {
                Entry { bytes: Stub::encode(&exact.shape().bounds(), &sketch), exact: None, sketch: sketch.into() }
            })
        })
    }

    fn fits(&mut self, station: &Station, fences: &[QueryNo], room: usize) -> bool {
        fences.len() * LEAST_ENTRY_BYTES <= room
            && fences.iter().map(|&no| self.entry(station, no).bytes.len()).sum::<usize>() <= room
    }

    /// `fences` are those whose boundaries run through the domain.
    fn listing(&mut self, station: &Station, rect: Rect, fences: &[QueryNo]) -> Arc<Listing> {
        let corners = [rect.min.x, rect.min.y, rect.max.x, rect.max.y];
        if let Some(listing) = self.cached.get(&corners.map(f64::to_bits)) {
            return listing.clone();
        }
        let mut entries: Vec<_> = fences.iter().map(|&no| (no, self.entry(station, no).clone())).collect();
        entries.sort_by(|(_, a), (_, b)| (a.exact.is_some(), &a.bytes).cmp(&(b.exact.is_some(), &b.bytes)));
        let stubs = entries.iter().filter(|(_, entry)| entry.exact.is_none()).flat_map(|(_, entry)| &entry.bytes);
        let exact = entries.iter().filter_map(|(_, entry)| entry.exact.clone()).collect();
        let catalogue = Arc::new(Catalogue { rect: corners, stubs: stubs.copied().collect(), exact });
        let listing = Arc::new(Listing { digest: digest(&encode_catalogue(&catalogue)), catalogue, rect, entries });
        if self.cached.len() == MAX_CACHED {
            self.cached.clear();
        }
        // A domain of one point has no entries, whatever runs through it.
        if rect.min != rect.max {
            self.cached.insert(corners.map(f64::to_bits), listing.clone());
        }
        listing
    }

    /// Sends a device the outlines that it asks for, or with `None`, or if it has left its domain, a new one.
    pub fn answer(
        &mut self,
        station: &mut Station,
        tree: &PartitionTree,
        (device, known): (DeviceNo, &mut StoringDevice),
        wanted: Option<&[u16]>,
    ) {
        let at: Point = station.devices[device].at;
        if let (Some(listing), Some(wanted)) = (&known.listing, wanted)
            && listing.rect.contains(at)
        {
            let asked = listing.entries.iter().zip(0..).filter(|(_, index)| wanted.contains(index));
            let outlines: Vec<Bytes> = asked.map(|((_, entry), _)| entry.sketch.clone()).collect();
            if !outlines.is_empty() {
                station.send(device, Instruction::Outlines(outlines));
            }
            return;
        }
        // A device that has no room even for a leaf gets a domain of one point, and the server tests each move.
        let fitting = tree.domains(at).find(|(_, fences)| self.fits(station, fences, known.catalogue_room()));
        let (rect, fences) = fitting.unwrap_or((Rect::at(at), &[]));
        let listing = self.listing(station, rect, fences);
        let (digest, catalogue) = (listing.digest, listing.catalogue.clone());
        let is_stored = known.adopt(listing);
        station.send(
            device,
            if is_stored { Instruction::Stored(digest) } else { Instruction::Catalogue(catalogue, None) },
        );
    }

    /// A silent device is somewhere in its domain. So only a boundary that now runs through that concerns it.
    pub fn update(&mut self, station: &mut Station, (device, known): (DeviceNo, &mut StoringDevice), changed: &Fences) {
        let Some(rect) = known.listing.as_ref().map(|listing| listing.rect) else { return };
        if station.devices[device].is_unreachable() {
            // The station goes by its last report, which may lie anywhere. If it does hear this, it gets a new domain.
            known.listing = None;
            return station.send(device, Instruction::Probe);
        }
        let mut is_cut = false;
        for (no, shape) in changed.near(&rect) {
            match shape.cover_closely(&rect) {
                _ if rect.min == rect.max => station.set_inside(device, no, shape.holds(rect.min)),
                Cover::Partial => is_cut = true,
                cover => station.set_inside(device, no, cover == Cover::Full),
            }
        }
        if !is_cut {
            return;
        }
        let cutting = station.fences.near(&rect).filter(|(_, shape)| shape.cover_closely(&rect) == Cover::Partial);
        let fences: Vec<QueryNo> = cutting.map(|(no, _)| no).take(MAX_CATALOGUE_BYTES).collect();
        if !self.fits(station, &fences, known.catalogue_room()) {
            known.listing = None;
            return station.request(device, Instruction::Probe);
        }
        let listing = self.listing(station, rect, &fences);
        let members = station.devices[device].inside();
        let inside =
            listing.entries.iter().zip(0..).filter(|((no, _), _)| members.contains(no)).map(|(_, index)| index);
        let instruction = Instruction::Catalogue(listing.catalogue.clone(), Some(inside.collect()));
        known.adopt(listing);
        station.send(device, instruction);
    }

    /// Whether a device's catalogue still lists a fence that has since changed or gone.
    pub fn is_outdated(&self, known: &StoringDevice) -> bool {
        let is_current =
            |(no, entry): &(QueryNo, Arc<Entry>)| self.entries.get(no).is_some_and(|now| Arc::ptr_eq(now, entry));
        known.listing.as_ref().is_some_and(|listing| !listing.entries.iter().all(is_current))
    }
}
