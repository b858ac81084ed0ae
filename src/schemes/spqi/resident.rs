//! A device in its resident domain.

use crate::geometry::{Cover, Point, Rect};
use crate::model::{Cause, Domain, News, Outline};

#[derive(Debug)]
pub(in crate::schemes) struct Resident {
    rect: Rect,
    /// With their bounds, which rule most of them out without a look at the shape.
    fences: Vec<(Rect, u32, Outline)>,
    /// The queries that the server has it in, whether they are held or cover the whole domain.
    inside: Vec<u32>,
}

impl Resident {
    pub fn new(Domain { rect: [west, south, east, north], fences, inside }: Domain) -> Resident {
        let fences = fences.into_iter().map(|(no, outline)| (outline.shape().bounds(), no, outline)).collect();
        Resident { rect: Rect::new(west, south, east, north), fences, inside }
    }

    /// True if that is news to the server.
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

    pub fn check(&mut self, at: Point) -> Option<Cause> {
        if !self.rect.contains(at) {
            return Some(Cause::Left);
        }
        let mut has_crossed = false;
        for (bounds, no, outline) in &self.fences {
            has_crossed |= Resident::note(&mut self.inside, *no, bounds.contains(at) && outline.shape().holds(at));
        }
        has_crossed.then_some(Cause::Crossed)
    }

    pub fn learn(&mut self, News(news): &News, at: Point, capability: u16) -> Option<Cause> {
        let mut has_crossed = false;
        self.fences.retain(|(_, held, _)| news.iter().all(|(no, _)| no != held));
        for (no, outline) in news {
            let is_inside = outline.as_ref().is_some_and(|outline| outline.shape().holds(at));
            // The server takes it out of a query that ends without being told.
            has_crossed |= Resident::note(&mut self.inside, *no, is_inside) && outline.is_some();
            let runs_through = |outline: &&Outline| outline.shape().cover_closely(&self.rect) == Cover::Partial;
            self.fences
                .extend(outline.as_ref().filter(runs_through).map(|own| (own.shape().bounds(), *no, own.clone())));
        }
        if self.fences.len() > capability.into() {
            (self.rect, self.fences) = (Rect::at(at), Vec::new());
            return Some(Cause::Left);
        }
        has_crossed.then_some(Cause::Crossed)
    }
}
