//! Single records, and the rules that every record must pass.

use super::{Abilities, Block, CompiledQuery, Filter, Id, Query, Time, Value, check_id};
use crate::geometry::Space;
use jiff::tz::TimeZone;
use std::sync::Arc;

/// One item of input: a position, a change of attributes, a removal, a query, a cancellation or a tick.
#[derive(Clone, Debug, PartialEq)]
pub struct Record {
    t: Time,
    body: Body,
}

#[derive(Clone, Debug, PartialEq)]
enum Body {
    Position { id: Id, at: [f64; 2], attrs: Vec<(Id, Option<Value>)> },
    Set { id: Id, attrs: Vec<(Id, Option<Value>)> },
    Remove(Id),
    Query(Id, Box<Query>),
    Cancel(Id),
    Tick,
}

impl Record {
    /// Whether it is a position whose own attributes match a filter.
    pub(crate) fn is_report_matching(&self, filter: &Filter) -> bool {
        let Body::Position { attrs, .. } = &self.body else { return false };
        filter.matches_fields(|name| attrs.iter().rfind(|(own, _)| own == name)?.1.clone())
    }

    /// An object is at `at`: longitude and latitude, or x and y.
    pub fn position(object: impl Into<Id>, at: [f64; 2]) -> Record {
        Record::position_with(object, at, Vec::new())
    }

    /// As [`position`](Self::position), and sets the named attributes. `None` deletes one; the others stay.
    pub fn position_with(object: impl Into<Id>, at: [f64; 2], attrs: Vec<(Id, Option<Value>)>) -> Record {
        Record { t: Time::NONE, body: Body::Position { id: object.into(), at, attrs } }
    }

    /// Changes only attributes, which no report that is dated before it changes back. It is never stale, leaves the
    /// object's time and its time to live alone, and does nothing to an unknown object.
    pub fn set(object: impl Into<Id>, attrs: Vec<(Id, Option<Value>)>) -> Record {
        Record { t: Time::NONE, body: Body::Set { id: object.into(), attrs } }
    }

    /// An object is gone.
    pub fn remove(object: impl Into<Id>) -> Record {
        Record { t: Time::NONE, body: Body::Remove(object.into()) }
    }

    /// Registers a query, or replaces the one with this id.
    pub fn query(id: impl Into<Id>, query: Query) -> Record {
        Record { t: Time::NONE, body: Body::Query(id.into(), Box::new(query)) }
    }

    /// Ends a query.
    pub fn cancel(query: impl Into<Id>) -> Record {
        Record { t: Time::NONE, body: Body::Cancel(query.into()) }
    }

    /// Closes the open step and advances the clock to `t`.
    pub fn tick(t: Time) -> Record {
        Record { t, body: Body::Tick }
    }

    /// Dates the record. Consecutive records with the same time are one step.
    #[must_use]
    pub fn at(self, t: Time) -> Record {
        Record { t, ..self }
    }

    /// Checks the record and appends it. An error leaves the block as it was.
    pub(crate) fn append_to(self, block: &mut Block, rules: &RecordRules) -> Result<(), String> {
        let t = rules.time(self.t)?;
        match self.body {
            Body::Position { id, at: [x, y], attrs } => {
                check_id(&id)?;
                let at = rules.space.position(x, y)?;
                check_attrs(&attrs)?;
                block.push_position(id, t, at);
                for (name, value) in attrs {
                    block.push_attr(name, value);
                }
            }
            Body::Set { id, attrs } => {
                check_id(&id)?;
                check_attrs(&attrs)?;
                block.push_set(id, t);
                for (name, value) in attrs {
                    block.push_attr(name, value);
                }
            }
            Body::Remove(id) => {
                check_id(&id)?;
                block.push_remove(id, t);
            }
            Body::Query(id, query) => block.push_query(rules.query(id, *query)?, t),
            Body::Cancel(id) => {
                check_id(&id)?;
                block.push_cancel(id, t);
            }
            Body::Tick => block.push_tick(t),
        }
        Ok(())
    }
}

fn check_attrs(attrs: &[(Id, Option<Value>)]) -> Result<(), String> {
    for (name, value) in attrs {
        if matches!(value, Some(Value::Number(number)) if !number.is_finite()) {
            return Err(format!("attribute {name:?} is not a finite number"));
        }
    }
    Ok(())
}

/// What makes a well-formed record acceptable to one engine.
#[derive(Clone, Debug)]
pub(crate) struct RecordRules {
    pub space: Space,
    /// The latest time that a record may have.
    pub horizon: Time,
    pub abilities: Arc<Abilities>,
    /// The zone of the local times in a query that names none.
    pub timezone: Option<TimeZone>,
}

impl RecordRules {
    /// Rules that accept any time, and take local times for UTC.
    pub fn new(space: Space, abilities: Arc<Abilities>) -> RecordRules {
        RecordRules { space, horizon: Time::NEVER, abilities, timezone: None }
    }

    #[inline]
    pub fn time(&self, t: Time) -> Result<Time, String> {
        if t <= self.horizon { Ok(t) } else { Err(too_far_ahead(t)) }
    }

    /// The error names the query.
    pub fn query(&self, id: Id, query: Query) -> Result<Arc<CompiledQuery>, String> {
        check_id(&id)?;
        let checked =
            CompiledQuery::in_zone(id.clone(), query, self.space, self.timezone.as_ref()).and_then(|compiled| {
                compiled.features().try_for_each(|feature| self.abilities.check(feature))?;
                Ok(Arc::new(compiled))
            });
        checked.map_err(|cause| format!("query {id:?}: {cause}"))
    }
}

#[cold]
fn too_far_ahead(t: Time) -> String {
    format!("the time {t} is further ahead of this machine's clock than --max-ahead allows")
}
