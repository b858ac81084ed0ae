//! A device that goes by a catalogue, and fetches each outline when it first comes near.

use super::sketch::{Side, Stub, side_of};
use super::store::{Store, encode_catalogue};
use crate::geometry::{Point, Rect, Space};
use crate::model::{Catalogue, ExactShape, UplinkCause, VarintReader};
use bytes::Bytes;

#[derive(Debug)]
pub(in crate::schemes) struct CataloguedDomain {
    space: Space,
    rect: Rect,
    digest: u64,
    /// The room that the catalogue leaves for outlines.
    outline_room: usize,
    stubs: Vec<Stub>,
    exact: Vec<(Rect, ExactShape)>,
    /// For each entry, the side that the server has it on, as far as the device can know.
    believed: Vec<Side>,
}

impl CataloguedDomain {
    /// `reported` is where it last said that it was. `inside` lists the entries that the server has it in, if the
    /// server has not tested that position against them all. `None` if the catalogue cannot be read.
    pub fn new(
        catalogue: &Catalogue,
        inside: Option<&[u16]>,
        store: &mut Store,
        space: Space,
        reported: Point,
    ) -> Option<CataloguedDomain> {
        let (mut stubs, mut reader) = (Vec::new(), VarintReader(&catalogue.stubs));
        while !reader.is_empty() {
            stubs.push(Stub::decode(&mut reader)?);
        }
        let ([west, south, east, north], bytes) = (catalogue.rect, encode_catalogue(catalogue));
        let mut domain = CataloguedDomain {
            space,
            rect: Rect::new(west, south, east, north),
            outline_room: store.room().saturating_sub(bytes.len()),
            digest: store.insert(true, bytes.into()),
            believed: vec![Side::Outside; stubs.len() + catalogue.exact.len()],
            stubs,
            exact: catalogue.exact.iter().map(|outline| (outline.shape().bounds(), outline.clone())).collect(),
        };
        for entry in 0..domain.believed.len() {
            let side = domain.side(entry, reported, store);
            // A report may have passed this catalogue on its way, so the server may go by either.
            let is_agreed = inside.is_none_or(|inside| side == Side::of(inside.contains(&(entry as u16))));
            domain.believed[entry] = if is_agreed { side } else { Side::InDoubt };
        }
        Some(domain)
    }

    pub fn from_store(digest: u64, store: &mut Store, space: Space, reported: Point) -> Option<CataloguedDomain> {
        CataloguedDomain::new(&store.catalogue(digest)?, None, store, space, reported)
    }

    #[inline]
    fn side(&self, entry: usize, at: Point, store: &mut Store) -> Side {
        let Some(stub) = self.stubs.get(entry) else {
            let (bounds, outline) = &self.exact[entry - self.stubs.len()];
            return Side::of(bounds.contains(at) && outline.shape().holds(at));
        };
        // The antimeridian and the poles have more than one spelling.
        if self.space == Space::Geo && (at.x.abs() == 180.0 || at.y.abs() == 90.0) {
            Side::InDoubt
        } else if stub.bounds.contains(at) {
            store.outline(stub).map_or(Side::InDoubt, |sketch| side_of(sketch, at))
        } else {
            Side::Outside
        }
    }

    pub fn check(&mut self, at: Point, store: &mut Store) -> Option<UplinkCause> {
        if !self.rect.contains(at) {
            // The server answers with another domain. Should this one outlast that, nothing in it is sure.
            self.believed.fill(Side::InDoubt);
            return Some(UplinkCause::Check(Vec::new()));
        }
        let mut must_report = false;
        for entry in 0..self.believed.len() {
            let side = self.side(entry, at, store);
            must_report |= side == Side::InDoubt || side != self.believed[entry];
            self.believed[entry] = side;
        }
        must_report.then(|| UplinkCause::Check(self.wanted_outlines(at, store)))
    }

    /// Gives the outlines that it lacks here, as far as they fit beside those that it needs here and has.
    fn wanted_outlines(&self, at: Point, store: &mut Store) -> Vec<u16> {
        let mut room = self.outline_room;
        let mut lacking = Vec::new();
        for (stub, index) in self.stubs.iter().zip(0..=u16::MAX) {
            if stub.size > 0 && stub.bounds.contains(at) {
                match store.outline(stub) {
                    Some(_) => room = room.saturating_sub(stub.size),
                    None => lacking.push((index, stub.size)),
                }
            }
        }
        let mut wanted = Vec::new();
        for (index, size) in lacking {
            if size <= room {
                room -= size;
                wanted.push(index);
            }
        }
        wanted
    }

    /// The new outlines tell it what the server made of its last report.
    pub fn add_outlines(&mut self, outlines: Vec<Bytes>, store: &mut Store, reported: Point) {
        let lacked: Vec<usize> = (0..self.stubs.len())
            .filter(|&entry| self.stubs[entry].bounds.contains(reported) && store.outline(&self.stubs[entry]).is_none())
            .collect();
        store.keep_catalogue(self.digest);
        for outline in outlines {
            store.insert(false, outline);
        }
        if self.rect.contains(reported) {
            for entry in lacked {
                self.believed[entry] = self.side(entry, reported, store);
            }
        }
    }
}
