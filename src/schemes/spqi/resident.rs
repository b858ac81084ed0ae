//! A device in its resident domain.

use crate::geometry::{Cover, Point, Rect};
use crate::model::{Domain, ExactShape, FenceUpdates, UplinkCause};

#[derive(Debug)]
pub(in crate::schemes) struct ResidentDomain {
    rect: Rect,
    /// The queries that it holds, each with its bounds, which rule most of them out without a look at the shape.
    fences: Vec<(Rect, u32, ExactShape)>,
    /// The queries that the server has it in, whether they are held or cover the whole domain.
    inside: Vec<u32>,
    /// In a BP-tree, the leaves that cut the queries into pieces, and the one that it was last in.
    leaves: Vec<Rect>,
    leaf: Option<usize>,
}

impl ResidentDomain {
    /// `reported` is where it last said that it was.
    pub fn new(Domain { rect, fences, inside, leaves }: Domain, reported: Point) -> ResidentDomain {
        let as_rect = |[west, south, east, north]: [f64; 4]| Rect::new(west, south, east, north);
        let fences = fences.into_iter().map(|(no, fence)| (fence.shape().bounds(), no, fence)).collect();
        let leaves: Vec<Rect> = leaves.into_iter().map(as_rect).collect();
        let leaf = leaves.iter().position(|leaf| leaf.contains(reported));
        ResidentDomain { rect: as_rect(rect), fences, inside, leaves, leaf }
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
        for (bounds, no, fence) in &self.fences {
            has_crossed |= ResidentDomain::note(&mut self.inside, *no, bounds.contains(at) && fence.shape().holds(at));
        }
        // It cannot tell that two pieces are of one query, so it reports a move from one to the other.
        let leaf = self.leaves.iter().position(|leaf| leaf.contains(at));
        has_crossed |= std::mem::replace(&mut self.leaf, leaf) != leaf && !self.inside.is_empty();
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
        for (no, fence) in news {
            let is_inside = fence.as_ref().is_some_and(|fence| fence.shape().holds(at));
            // The server takes it out of a query that ends without being told.
            has_crossed |= ResidentDomain::note(&mut self.inside, *no, is_inside) && fence.is_some();
            if let Some(fence) = fence
                && fence.shape().cover_closely(&self.rect) == Cover::Partial
            {
                self.fences.push((fence.shape().bounds(), *no, fence.clone()));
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

#[test]
fn a_move_between_two_pieces_of_one_query_is_reported_only_in_a_bp_tree() {
    let reports = |leaves: Vec<[f64; 4]>, inside: Vec<u32>| {
        let domain = Domain { rect: [0.0, 0.0, 8.0, 8.0], fences: Vec::new(), inside, leaves };
        let mut resident = ResidentDomain::new(domain, Point::new(1.0, 1.0));
        [2.0, 6.0, 7.0].map(|x| resident.check(Point::new(x, 1.0)).is_some())
    };
    let halves = vec![[0.0, 0.0, 4.0, 8.0], [4.0, 0.0, 8.0, 8.0]];
    assert_eq!(reports(halves.clone(), vec![7]), [false, true, false]);
    assert_eq!([reports(halves, Vec::new()), reports(Vec::new(), vec![7])], [[false; 3]; 2]);
}
