//! The order in which an answer is given: by focal object, and then by id, or for a nearest list by distance.
//!
//! The members of each nearest list must be in their order already.

use crate::dssp::ObjectState;
use crate::model::{CompiledQuery, Id};

/// Sorts anything of which `ids` gives the focal object and the member.
pub(super) fn sort_answer<T>(query: &CompiledQuery, items: &mut [T], ids: impl Fn(&T) -> (Option<&Id>, &Id)) {
    if query.options().k.is_some() {
        items.sort_by(|a, b| ids(a).0.cmp(&ids(b).0));
    } else {
        items.sort_unstable_by(|a, b| ids(a).cmp(&ids(b)));
    }
}

/// Sorts the members of a query that has one answer.
pub(crate) fn sort_members(query: &CompiledQuery, members: &mut [ObjectState]) {
    sort_answer(query, members, |member| (None, &member.id));
}

/// Sorts pairs of a focal object and a member.
pub(crate) fn sort_pairs(query: &CompiledQuery, pairs: &mut [(Id, Id)]) {
    sort_answer(query, pairs, |(focal, member)| (Some(focal), member));
}
