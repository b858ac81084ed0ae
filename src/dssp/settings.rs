//! What an engine is told besides its pipeline.

use crate::geometry::Space;
use crate::model::{Id, Span};
use hashbrown::HashMap;
use std::{fmt, sync::Arc};

#[derive(Clone, Debug, Default)]
pub(crate) struct Settings {
    pub space: Space,
    pub ttl: Option<Span>,
    /// In units of distance a second.
    pub max_speed: Option<f64>,
    /// The objects that are known to be slower than that, with their own top speeds.
    pub top_speeds: Arc<HashMap<Id, f64>>,
    /// A report is dropped if its object could have reached it only above this speed.
    pub skip_faster_than: Option<f64>,
    pub link: DeviceLink,
    /// Whether a host sees only the rows of its own objects, and blanks for the others.
    pub is_input_split: bool,
    pub limits: Limits,
    /// Whether `@speed` is known from the start, as searches and checkpoints need it. Otherwise it is known from when
    /// a query first names it.
    pub keeps_speeds: bool,
    /// For the logs of formats 1 to 3, whose records were acknowledged under other rules and must all count as they did
    /// then: every object goes by the clock, and timers wait for the end of a step.
    pub has_one_clock: bool,
    /// For tests: with this seed, the PEs make at random the choices that no answer may depend on.
    pub random_plans: Option<u64>,
}

/// Bounds on what the input can make grow. By default there are none.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Limits {
    /// The PEs may give up on queries that gain more members than this at one stroke.
    pub members: Option<MemberLimits>,
    /// Whether an object's attributes are held to [`ATTR_LIMITS`](crate::model::ATTR_LIMITS).
    pub bounds_attrs: bool,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct MemberLimits {
    /// `--max-answer`
    pub one_answer: usize,
    /// `--max-members`
    pub all_answers: usize,
}

/// What lies between a pipeline and its devices.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum DeviceLink {
    /// The input is the truth, and the pipeline plays the devices. Each message is late by `delay`, or lost.
    Simulated { delay: Span, loss: f64 },
    /// The input is what real devices have sent. With `is_wall` the clock runs on while they answer.
    Sockets { is_wall: bool },
}

impl Default for DeviceLink {
    fn default() -> DeviceLink {
        DeviceLink::Simulated { delay: Span::from_micros(0), loss: 0.0 }
    }
}

impl DeviceLink {
    /// How long a device has to answer: two seconds, and more on a slow link.
    pub fn reply_timeout(self) -> Span {
        let delay = if let DeviceLink::Simulated { delay, .. } = self { delay.micros() } else { 0 };
        Span::from_micros(delay.saturating_mul(3).max(2_000_000))
    }
}

/// Why a pipeline cannot run with some settings. It names them as the library and config files do.
#[derive(Debug)]
pub(crate) enum SettingError {
    NotPositive { setting: &'static str, value: f64 },
    NeedsMaxSpeed { pipeline: String },
    CannotHonour { pipeline: String, setting: &'static str },
}

impl SettingError {
    /// The message for someone who gave the settings on the command line.
    pub fn naming_flags(&self) -> String {
        self.message(|setting| format!("--{}", setting.replace('_', "-")))
    }

    fn message(&self, name: fn(&str) -> String) -> String {
        match self {
            SettingError::NotPositive { setting, value } => {
                format!("{} must be a positive number, not {value}", name(setting))
            }
            SettingError::NeedsMaxSpeed { pipeline } => {
                format!("the pipeline {pipeline} needs {}: its devices keep silent by that limit", name("max_speed"))
            }
            SettingError::CannotHonour { pipeline, setting } => {
                format!("the pipeline {pipeline} cannot honour {}", name(setting))
            }
        }
    }
}

impl fmt::Display for SettingError {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.message(str::to_owned))
    }
}

impl std::error::Error for SettingError {}
