//! A device in its resident domain.

use crate::geometry::{Cover, Point, Rect};
use crate::model::{Domain, FenceUpdates, Outline, UplinkCause};

#[derive(Debug)]
pub(in crate::schemes) struct ResidentDomain {
    rect: Rect,
    /// The queries that it holds, each with its bounds, which rule most of them out without a look at the shape.
    fences: Vec<(Rect, u32, Outline)>,
    /// The queries that the server has it in, whether they are held or cover the whole domain.
    inside: Vec<u32>,
}

impl ResidentDomain {
    pub fn new(Domain { rect: [west, south, east, north], fences, inside }: Domain) -> ResidentDomain {
        let fences = fences.into_iter().map(|(no, outline)| (outline.shape().bounds(), no, outline)).collect();
        ResidentDomain { rect: Rect::new(west, south, east, north), fences, inside }
    }

    /// Notes whether the device is inside a query. True if the server does not know that yet.
    #[inline]
    fn note(inside: &mut Vec<u32>, no: u32, is_inside: bool) -> bool {
        let place = inside.iter().position(|&other| other == no);
        match place {
            None if is_inside => inside.push(no),
            Some(place) if !is_inside => drop(inside.swap_remove(place)),
            _ => return false,
        }
        true
    }

    pub fn check(&mut self, at: Point) -> Option<UplinkCause> {
        if !self.rect.contains(at) {
            return Some(UplinkCause::Left);
        }
        let mut has_crossed = false;
        for (bounds, no, outline) in &self.fences {
            has_crossed |=
                ResidentDomain::note(&mut self.inside, *no, bounds.contains(at) && outline.shape().holds(at));
        }
        has_crossed.then_some(UplinkCause::Crossed)
    }

    pub fn apply_updates(
        &mut self,
        FenceUpdates(news): &FenceUpdates,
        at: Point,
        capability: u16,
    ) -> Option<UplinkCause> {
        let mut has_crossed = false;
        self.fences.retain(|(_, held, _)| news.iter().all(|(no, _)| no != held));
        for (no, outline) in news {
            let is_inside = outline.as_ref().is_some_and(|outline| outline.shape().holds(at));
            // The server takes it out of a query that ends without being told.
            has_crossed |= ResidentDomain::note(&mut self.inside, *no, is_inside) && outline.is_some();
            if let Some(outline) = outline
                && outline.shape().cover_closely(&self.rect) == Cover::Partial
            {
                self.fences.push((outline.shape().bounds(), *no, outline.clone()));
            }
        }
        if self.fences.len() > capability.into() {
            self.rect = Rect::at(at);
            self.fences = Vec::new();
            return Some(UplinkCause::Left);
        }
        has_crossed.then_some(UplinkCause::Crossed)
    }
}
