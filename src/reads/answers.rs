//! The answers that folding the events gives, by query and by object.

use crate::model::{EventKind, EventRow, Id};
use hashbrown::{HashMap, HashSet};
use smallvec::SmallVec;

/// The answers of one query. A focal is empty unless it is an `each` query.
#[derive(Default)]
pub(crate) struct QueryAnswers {
    /// Of a range query, each focal with each of its members.
    pub members: HashSet<(Id, Id)>,
    /// Of a nearest query, each focal's list.
    pub lists: HashMap<Id, Vec<Id>>,
    /// The sum of the lists' lengths.
    listed: usize,
}

impl QueryAnswers {
    /// Gives each focal with each of its members. A nearest list comes in its order.
    pub fn iter(&self) -> impl Iterator<Item = (&Id, &Id)> {
        self.members().chain(self.neighbours())
    }

    pub fn members(&self) -> impl Iterator<Item = (&Id, &Id)> {
        self.members.iter().map(|(focal, object)| (focal, object))
    }

    pub fn neighbours(&self) -> impl Iterator<Item = (&Id, &Id)> {
        self.lists.iter().flat_map(|(focal, list)| list.iter().map(move |object| (focal, object)))
    }

    pub fn is_ordered(&self) -> bool {
        !self.lists.is_empty()
    }

    pub fn size(&self) -> usize {
        self.members.len() + self.listed
    }

    fn set_list(&mut self, EventRow { query, focal, .. }: &EventRow, new: &[Id], holders: &mut Holders) {
        let held = self.lists.entry(focal.clone()).or_default();
        // Most changes leave both ends of a list as they were.
        let same_start = held.iter().zip(new).take_while(|(old, new)| old == new).count();
        let (old_rest, new_rest) = (&held[same_start..], &new[same_start..]);
        let same_end = old_rest.iter().rev().zip(new_rest.iter().rev()).take_while(|(old, new)| old == new).count();
        for object in &new_rest[..new_rest.len() - same_end] {
            holders.add(object, query);
        }
        for object in &old_rest[..old_rest.len() - same_end] {
            holders.remove(object, query);
        }
        self.listed = self.listed + new.len() - held.len();
        if new.is_empty() {
            self.lists.remove(focal);
        } else {
            new.clone_into(held);
        }
    }
}

/// For each object that is in any answer: its queries in order of id, each with how many of its answers hold it.
#[derive(Default)]
struct Holders(HashMap<Id, SmallVec<[(Id, u32); 1]>>);

impl Holders {
    fn add(&mut self, object: &Id, query: &Id) {
        let queries = self.0.entry(object.clone()).or_default();
        match queries.binary_search_by(|(id, _)| id.cmp(query)) {
            Ok(index) => queries[index].1 += 1,
            Err(index) => queries.insert(index, (query.clone(), 1)),
        }
    }

    fn remove(&mut self, object: &Id, query: &Id) {
        let Some(queries) = self.0.get_mut(object) else { return };
        let Ok(index) = queries.binary_search_by(|(id, _)| id.cmp(query)) else { return };
        queries[index].1 -= 1;
        if queries[index].1 == 0 {
            queries.remove(index);
        }
        if queries.is_empty() {
            self.0.remove(object);
        }
    }
}

#[derive(Default)]
pub(crate) struct Answers {
    /// Empty ones are left out.
    by_query: HashMap<Id, QueryAnswers>,
    holders: Holders,
}

impl Answers {
    /// Applies an event, with its list if it has one. Gives the size of its query after it.
    pub fn fold(&mut self, row: &EventRow, list: &[Id]) -> usize {
        let answers = self.by_query.entry(row.query.clone()).or_default();
        let pair = || (row.focal.clone(), row.object.clone());
        match row.kind {
            EventKind::Enter => {
                if answers.members.insert(pair()) {
                    self.holders.add(&row.object, &row.query);
                }
            }
            EventKind::Exit => {
                if answers.members.remove(&pair()) {
                    self.holders.remove(&row.object, &row.query);
                }
            }
            EventKind::Nearest => answers.set_list(row, list, &mut self.holders),
            EventKind::Dwell => {}
        }
        let size = answers.size();
        if size == 0 {
            self.by_query.remove(&row.query);
        }
        size
    }

    pub fn add_member(&mut self, query: Id, focal: Id, object: Id) {
        self.holders.add(&object, &query);
        self.by_query.entry(query).or_default().members.insert((focal, object));
    }

    /// Adds an object at the end of a nearest list.
    pub fn add_neighbour(&mut self, query: Id, focal: Id, object: Id) {
        self.holders.add(&object, &query);
        let answers = self.by_query.entry(query).or_default();
        answers.listed += 1;
        answers.lists.entry(focal).or_default().push(object);
    }

    pub fn get(&self, query: &Id) -> Option<&QueryAnswers> {
        self.by_query.get(query)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Id, &QueryAnswers)> {
        self.by_query.iter()
    }

    /// The queries whose answers hold an object, in order of id.
    pub fn queries_holding(&self, object: &Id) -> Vec<Id> {
        self.holders.0.get(object).into_iter().flatten().map(|(query, _)| query.clone()).collect()
    }
}
