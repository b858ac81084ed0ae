//! What a decoder must know about the engine that its records are for.

use crate::geometry::Space;
use crate::model::{Abilities, Id, RecordRules, Time, Value};
use jiff::tz::TimeZone;
use std::{sync::Arc, time::Duration};

#[derive(Clone, Debug)]
pub(crate) struct Context {
    pub space: Space,
    /// Whether the user chose the space. If not, fields named `x` and `y` get a warning.
    pub space_given: bool,
    pub abilities: Arc<Abilities>,
    /// A record dated further than this into the future is refused.
    pub max_ahead: Option<Duration>,
    /// The fields that are kept as attributes when `--attrs` is not given; `None` keeps all.
    pub default_attrs: Option<Vec<Id>>,
    /// The attributes whose numbers stay text if they would not be written again as they were typed, such as 1.10.
    pub spelt_attrs: Vec<Id>,
    /// The time that `max_ahead` counts from, if not from now.
    pub received: Option<Time>,
    /// The zone of the local times in a query that names none.
    pub timezone: Option<TimeZone>,
}

impl Context {
    /// A context that accepts any time and keeps all attributes.
    pub fn new(space: Option<Space>, abilities: Abilities) -> Context {
        let (space, space_given, abilities) = (space.unwrap_or_default(), space.is_some(), Arc::new(abilities));
        Context {
            space,
            space_given,
            abilities,
            max_ahead: None,
            default_attrs: None,
            spelt_attrs: Vec::new(),
            received: None,
            timezone: None,
        }
    }

    /// The value of an attribute that was read from this text.
    #[inline]
    pub(in crate::formats) fn as_spelt(&self, name: &Id, value: Option<Value>, text: &str) -> Option<Value> {
        match value {
            Some(Value::Number(number)) if self.spelt_attrs.contains(name) => {
                // With a decimal point a filter still takes it for a number.
                let text = text.trim().replacen(',', ".", 1);
                Some(if number.to_string() == text { Value::Number(number) } else { Value::Text(text.into()) })
            }
            other => other,
        }
    }

    pub fn rules(&self) -> RecordRules {
        let horizon =
            self.max_ahead.map_or(Time::NEVER, |ahead| self.received.unwrap_or_else(Time::now).plus(ahead.into()));
        RecordRules { space: self.space, horizon, abilities: self.abilities.clone(), timezone: self.timezone.clone() }
    }
}
