//! Questions about the present: a search, a standing query's answer, and an object.

use super::{Engine, Error};
use crate::dssp::{ObjectState, Output, StateCommand};
use crate::geometry::{Point, Rect};
use crate::model::{CompiledQuery, Focus, Id, Query, Time, Value};
use crate::reads::{Found, search_copy, sort_members, sort_pairs};
use crate::schemes::ReadBudget;
use std::sync::atomic::AtomicBool;

/// What is known of an object.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Object {
    /// Its id.
    pub id: Id,
    /// Where it was last reported: longitude and latitude, or x and y.
    pub position: [f64; 2],
    /// The time of its last report, if any has had one.
    pub t: Option<Time>,
    /// Its attributes, in order of name.
    pub attrs: Vec<(Id, Value)>,
    /// The standing queries whose answers hold it, in order of id.
    pub queries: Vec<Id>,
}

/// An object in an answer.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Member {
    /// For an `each` query, the object whose answer it is in.
    pub focal: Option<Id>,
    /// The object.
    pub object: Object,
    /// How far it is from the query's centre or focal object, if there is one.
    pub distance: Option<f64>,
}

/// Each read ends the open step, and so sees all that was pushed. The events of that step stay for
/// [`events`](Engine::events). In a device pipeline, positions are those that the devices last sent.
impl Engine {
    /// Answers a query once, and gives no events. Nearest lists come in their order, and all else in order of id.
    ///
    /// It costs by the objects near the answer. With `each`, or in a device pipeline, it costs by all objects.
    ///
    /// ```
    /// use rangewatch::{Engine, Query, Record, Space};
    ///
    /// let mut engine = Engine::builder().space(Space::Plane).build()?;
    /// engine.push(Record::position("near", [3.0, 4.0]))?;
    /// engine.push(Record::position("far", [30.0, 40.0]))?;
    ///
    /// let found = engine.search(Query::around([0.0, 0.0]).nearest(1))?;
    /// assert_eq!((found[0].object.id.as_str(), found[0].distance), ("near", Some(5.0)));
    /// # Ok::<(), rangewatch::Error>(())
    /// ```
    pub fn search(&mut self, query: Query) -> Result<Vec<Member>, Error> {
        let query = CompiledQuery::new(Id::default(), query, self.rules.space).map_err(Error::Record)?;
        self.flush();
        if !query.is_active_at(self.sequencer.clock()) {
            return Ok(Vec::new());
        }
        if let Some(objects) = self.objects.as_ref().filter(|_| query.options().each.is_none()) {
            let found = objects.read().search(&query, &mut ReadBudget::unlimited());
            let (center, mut members) = found.expect("the budget has no limit");
            sort_members(&query, &mut members);
            return Ok(members.iter().map(|object| self.member(None, center, object)).collect());
        }

        let all = StateCommand::Sample { within: Rect::EVERYWHERE, most: usize::MAX, density: None };
        let objects = self.run_command(all).state.objects;
        let found = search_copy(self.rules.space, &objects, &query, usize::MAX, &AtomicBool::new(false));
        let Found { center, pairs } = found.expect("it has no limit, and nobody can abandon it");
        let member = |(focal, object): (Option<&ObjectState>, _)| {
            self.member(focal.map(|focal| &focal.id), focal.map(|focal| focal.at).or(center), object)
        };
        Ok(pairs.into_iter().map(member).collect())
    }

    /// The answer of a standing query, in the order of [`search`](Self::search). `None` if there is no such query.
    pub fn answer(&mut self, query: impl Into<Id>) -> Option<Vec<Member>> {
        self.flush();
        let query = self.sequencer.query(&query.into())?.clone();
        let answers = self.answers.get(&query.id).into_iter().flat_map(|answers| answers.iter());
        let mut pairs: Vec<(Id, Id)> = answers.map(|(focal, object)| (focal.clone(), object.clone())).collect();
        sort_pairs(&query, &mut pairs);

        let mut members = Vec::new();
        for of_focal in pairs.chunk_by(|a, b| a.0 == b.0) {
            let focal = Some(&of_focal[0].0).filter(|focal| !focal.is_empty());
            let center = match query.focus() {
                Focus::Fixed => query.center(self.rules.space),
                Focus::Object(followed) => self.find(followed).map(|followed| followed.at),
                Focus::Each(_) => self.find(&of_focal[0].0).map(|focal| focal.at),
            };
            for (_, id) in of_focal {
                if let Some(object) = self.find(id) {
                    members.push(self.member(focal, center, &object));
                }
            }
        }
        Some(members)
    }

    /// An object by its id. The cost does not depend on how many objects or queries there are.
    pub fn object(&mut self, id: impl Into<Id>) -> Option<Object> {
        self.flush();
        let state = self.find(&id.into())?;
        Some(self.describe(&state))
    }

    #[cfg(test)]
    pub(crate) fn shared_objects(&self) -> &crate::schemes::SharedObjects {
        self.objects.as_ref().expect("the pipeline has no devices")
    }

    fn find(&mut self, id: &Id) -> Option<ObjectState> {
        if let Some(objects) = &self.objects {
            return objects.read().get(id);
        }
        self.run_command(StateCommand::Find(vec![id.clone()])).state.objects.pop()
    }

    pub(super) fn run_command(&mut self, command: StateCommand) -> Output {
        let epoch = self.sequencer.command_epoch(command, []);
        self.runtime.run([epoch]).pop().expect("an epoch has an output")
    }

    fn describe(&self, state @ ObjectState { id, at, attrs, .. }: &ObjectState) -> Object {
        let queries = self.answers.queries_holding(id);
        Object {
            id: id.clone(),
            position: [at.x, at.y],
            t: state.last_report(),
            attrs: attrs.entries().to_vec(),
            queries,
        }
    }

    fn member(&self, focal: Option<&Id>, center: Option<Point>, object: &ObjectState) -> Member {
        let distance = center.map(|center| self.rules.space.distance(center, object.at));
        Member { focal: focal.cloned(), object: self.describe(object), distance }
    }
}
