//! The answers that folding the events gives, by query and by object.

use super::holders::{Hold, Holders};
use crate::model::{EventBatch, EventKind, EventRow, Id};
use crate::schemes::Slot;
use hashbrown::{HashMap, HashSet};
use smallvec::SmallVec;
use std::ops::Range;

/// Events are folded in groups, so that the cache misses of a group overlap.
const GROUP: usize = 32;
const VACANT: Slot = Slot::MAX;

/// The answers of one query.
#[derive(Default)]
struct Entry {
    id: Id,
    /// The members of a range query's one answer, by their slots among the holders. An exit only leaves a vacancy,
    /// since to close it would touch another object.
    members: Vec<Slot>,
    vacancies: Vec<u32>,
    /// It is out of line, as most queries are fences and have none.
    several: Option<Box<SeveralAnswers>>,
}

#[derive(Default)]
struct SeveralAnswers {
    /// Of an `each` range query, each focal with each of its members.
    pairs: HashSet<(Id, Id)>,
    /// Of a nearest query, each focal's list.
    lists: HashMap<Id, Vec<Id>>,
    /// The sum of the lists' lengths.
    listed: usize,
}

impl Entry {
    fn size(&self) -> usize {
        let several = self.several.as_ref().map_or(0, |several| several.pairs.len() + several.listed);
        self.members.len() - self.vacancies.len() + several
    }

    #[inline]
    fn enter(&mut self, no: u32, holders: &mut Holders, hash: u32, focal: &Id, object: &Id) {
        if !focal.is_empty() {
            if self.several.get_or_insert_default().pairs.insert((focal.clone(), object.clone())) {
                holders.count(object, no, 1);
            }
            return;
        }
        let place = self.vacancies.last().copied().unwrap_or(self.members.len() as u32);
        let Some(slot) = holders.insert(hash, object, Hold::as_member(no), place) else { return };
        if self.vacancies.pop().is_some() {
            self.members[place as usize] = slot;
        } else {
            self.members.push(slot);
        }
    }

    #[inline]
    fn exit(&mut self, no: u32, holders: &mut Holders, hash: u32, focal: &Id, object: &Id) {
        if !focal.is_empty() {
            if self.several.get_or_insert_default().pairs.remove(&(focal.clone(), object.clone())) {
                holders.count(object, no, -1);
            }
            return;
        }
        let Some(place) = holders.remove(hash, object, Hold::as_member(no)) else { return };
        self.members[place as usize] = VACANT;
        self.vacancies.push(place);
        if self.vacancies.len() > 256 && self.vacancies.len() > self.members.len() / 16 * 15 {
            self.close_vacancies(no, holders);
        }
    }

    fn close_vacancies(&mut self, no: u32, holders: &mut Holders) {
        self.members.retain(|&slot| slot != VACANT);
        self.members.shrink_to_fit();
        self.vacancies = Vec::new();
        for (place, &slot) in (0..).zip(&self.members) {
            *holders.value_mut(slot, Hold::as_member(no)).expect("a member is held") = place;
        }
    }

    fn set_list(&mut self, no: u32, holders: &mut Holders, focal: &Id, new: &[Id]) {
        let SeveralAnswers { lists, listed, .. } = &mut **self.several.get_or_insert_default();
        let held = lists.entry(focal.clone()).or_default();
        // Most changes leave both ends of a list as they were.
        let same_start = held.iter().zip(new).take_while(|(old, new)| old == new).count();
        let (old_rest, new_rest) = (&held[same_start..], &new[same_start..]);
        let same_end = old_rest.iter().rev().zip(new_rest.iter().rev()).take_while(|(old, new)| old == new).count();
        for object in &new_rest[..new_rest.len() - same_end] {
            holders.count(object, no, 1);
        }
        for object in &old_rest[..old_rest.len() - same_end] {
            holders.count(object, no, -1);
        }
        *listed = *listed + new.len() - held.len();
        if new.is_empty() {
            lists.remove(focal);
        } else {
            new.clone_into(held);
        }
    }
}

/// The answers of one query. A focal is empty unless it is an `each` query.
#[derive(Clone, Copy)]
pub(crate) struct QueryAnswers<'a> {
    no: u32,
    entry: &'a Entry,
    holders: &'a Holders,
}

impl<'a> QueryAnswers<'a> {
    /// Gives each focal with each of its members. A nearest list comes in its order.
    pub fn iter(self) -> impl Iterator<Item = (&'a Id, &'a Id)> {
        self.members().chain(self.neighbours())
    }

    /// Those of range answers.
    pub fn members(self) -> impl Iterator<Item = (&'a Id, &'a Id)> {
        let slots = self.entry.members.iter().filter(|&&slot| slot != VACANT);
        let pairs = self.entry.several.iter().flat_map(|several| &several.pairs);
        slots.map(|&slot| (Id::EMPTY, self.holders.id(slot))).chain(pairs.map(|(focal, object)| (focal, object)))
    }

    pub fn has_member(self, focal: &Id, object: &Id) -> bool {
        if focal.is_empty() {
            return self.holders.holds_on(object).any(|hold| hold == Hold::as_member(self.no));
        }
        self.entry.several.as_ref().is_some_and(|several| several.pairs.contains(&(focal.clone(), object.clone())))
    }

    /// Each focal with its nearest list.
    pub fn lists(self) -> impl Iterator<Item = (&'a Id, &'a Vec<Id>)> {
        self.entry.several.iter().flat_map(|several| &several.lists)
    }

    pub fn list_of(self, focal: &Id) -> Option<&'a Vec<Id>> {
        self.entry.several.as_ref()?.lists.get(focal)
    }

    pub fn neighbours(self) -> impl Iterator<Item = (&'a Id, &'a Id)> {
        self.lists().flat_map(|(focal, list)| list.iter().map(move |object| (focal, object)))
    }

    pub fn is_ordered(self) -> bool {
        self.lists().next().is_some()
    }

    pub fn size(self) -> usize {
        self.entry.size()
    }
}

#[derive(Default)]
pub(crate) struct Answers {
    /// The place in `entries` of each query that has any members.
    numbers: HashMap<Id, u32>,
    entries: Vec<Entry>,
    free: Vec<u32>,
    holders: Holders,
    total_size: usize,
}

impl Answers {
    /// The members of all answers together.
    pub fn total_size(&self) -> usize {
        self.total_size
    }

    /// Applies some events of a batch. After each run of events of one query, `note_size` is given that query, with
    /// the most members that it had during the run.
    pub fn fold(&mut self, batch: &EventBatch, rows: Range<usize>, mut note_size: impl FnMut(&Id, usize)) {
        for group in batch.rows()[rows].chunks(GROUP) {
            let hashes: SmallVec<[u32; GROUP]> = group.iter().map(|row| self.holders.hash(&row.object)).collect();
            self.holders.prefetch(&hashes);
            let mut hashes = hashes.into_iter();
            for run in group.chunk_by(|a, b| a.query == b.query) {
                let no = self.number_of(&run[0].query);
                let (entry, holders) = (&mut self.entries[no as usize], &mut self.holders);
                let mut most = 0;
                self.total_size -= entry.size();
                for (row @ EventRow { focal, object, .. }, hash) in run.iter().zip(&mut hashes) {
                    match row.kind {
                        EventKind::Enter => entry.enter(no, holders, hash, focal, object),
                        EventKind::Exit => entry.exit(no, holders, hash, focal, object),
                        EventKind::Nearest => entry.set_list(no, holders, focal, batch.objects(row)),
                        EventKind::Dwell | EventKind::Cross => {}
                    }
                    most = most.max(entry.size());
                }
                self.total_size += entry.size();
                note_size(&run[0].query, most);
                if entry.size() == 0 {
                    self.numbers.remove(&std::mem::take(entry).id);
                    self.free.push(no);
                }
            }
        }
    }

    /// Makes an entry if there is none.
    fn number_of(&mut self, query: &Id) -> u32 {
        *self.numbers.entry(query.clone()).or_insert_with(|| {
            let no = self.free.pop().unwrap_or(self.entries.len() as u32);
            if no as usize == self.entries.len() {
                self.entries.push(Entry::default());
            }
            self.entries[no as usize].id = query.clone();
            no
        })
    }

    pub fn add_member(&mut self, query: &Id, focal: &Id, object: &Id) {
        let (no, hash) = (self.number_of(query), self.holders.hash(object));
        let entry = &mut self.entries[no as usize];
        self.total_size -= entry.size();
        entry.enter(no, &mut self.holders, hash, focal, object);
        self.total_size += entry.size();
    }

    /// Adds an object at the end of a nearest list.
    pub fn add_neighbour(&mut self, query: &Id, focal: Id, object: Id) {
        let no = self.number_of(query);
        self.holders.count(&object, no, 1);
        let several = self.entries[no as usize].several.get_or_insert_default();
        several.listed += 1;
        self.total_size += 1;
        several.lists.entry(focal).or_default().push(object);
    }

    fn by_number(&self, no: u32) -> QueryAnswers<'_> {
        QueryAnswers { no, entry: &self.entries[no as usize], holders: &self.holders }
    }

    pub fn get(&self, query: &Id) -> Option<QueryAnswers<'_>> {
        self.numbers.get(query).map(|&no| self.by_number(no))
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Id, QueryAnswers<'_>)> {
        self.numbers.iter().map(|(query, &no)| (query, self.by_number(no)))
    }

    /// The queries whose answers hold an object, in order of id.
    pub fn queries_holding(&self, object: &Id) -> Vec<Id> {
        let holds = self.holders.holds_on(object);
        let mut queries: Vec<Id> = holds.map(|hold| self.entries[hold.query() as usize].id.clone()).collect();
        queries.sort_unstable();
        queries.dedup();
        queries
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::geometry::Point;
    use crate::model::Time;
    use std::collections::BTreeSet;

    /// The answers swell and dwindle in turn, so that vacancies are reused and closed.
    #[test]
    fn agrees_with_a_set_of_triples() {
        let (mut rng, mut answers, mut model) = (fastrand::Rng::with_seed(1), Answers::default(), BTreeSet::new());
        for round in 0..8 {
            let mut batch = EventBatch::default();
            for _ in 0..12_000 {
                let (query, object) =
                    (Id::new(["a", "b"][rng.usize(..2)]), Id::from(format!("{:0>20}", rng.u32(..600))));
                let focal = Id::new(["", "", "", "f", "g"][rng.usize(..5)]);
                let triple = (query.clone(), focal.clone(), object.clone());
                let kind = if (rng.u8(..50) == 0) == (round % 2 == 1) { EventKind::Enter } else { EventKind::Exit };
                if kind == EventKind::Enter {
                    model.insert(triple);
                } else {
                    model.remove(&triple);
                }
                batch.push(EventRow::new(Time::NONE, kind, query, focal, object, Point::NOWHERE));
            }
            answers.fold(&batch, 0..batch.rows().len(), |_, _| ());

            let mut found = Vec::new();
            for (query, of_query) in answers.iter() {
                assert_eq!(of_query.size(), of_query.iter().count());
                assert!(of_query.iter().all(|(focal, object)| of_query.has_member(focal, object)));
                found.extend(of_query.iter().map(|(focal, object)| (query.clone(), focal.clone(), object.clone())));
            }
            found.sort();
            assert_eq!(answers.total_size(), model.len());
            assert!(found.iter().eq(&model), "round {round}");
            assert!(round % 2 == 0 || answers.entries.iter().all(|entry| entry.members.len() < 300));
            for row in &batch.rows()[..100] {
                let holding = model.iter().filter(|(.., object)| *object == row.object);
                let queries: BTreeSet<&Id> = holding.map(|(query, ..)| query).collect();
                assert!(answers.queries_holding(&row.object).iter().eq(queries));
            }
        }
    }
}
