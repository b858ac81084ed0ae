//! The switches of a scenario.

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Feature {
    Rect,
    Circle,
    Polygon,
    Follow,
    Each,
    /// `k` around a fixed point.
    Nearest,
    FollowNearest,
    EachNearest,

    /// Attributes that change, and filters with every operator.
    Where,
    /// Many queries, each pinned to one of many owners.
    Owners,
    /// `from` and `until`.
    Window,
    Margin,
    Dwell,
    Ttl,

    Remove,
    Cancel,
    /// A query is nudged, given other options, or swapped for one of another form.
    Replace,
    /// Within one step, an object reports twice, and a remove or a cancel is undone.
    Undo,
    Tick,
    Untimed,
    /// Times that run backwards, so that some reports are stale.
    Disorder,
    /// Silences of about the hour for which a removal is remembered.
    Silence,
    /// Ids of every length, in several scripts, and as numbers.
    OddIds,
    /// The crowd grows, shrinks, spreads, gathers and moves away.
    Migration,
    BadRecords,
    /// Records that change only attributes, also of objects that are gone, and also with old times.
    Set,
    Timed,
    Cross,
    /// Polygons get a radius, and some become lines.
    Corridor,
    /// Filters on `@age` and `@speed`, and `everywhere` in place of some rectangles.
    Derived,
    /// Windows of a few rounds that come back every day or week.
    Schedule,
}

use Feature::*;

pub const FENCES: &[Feature] = &[Rect, Circle, Polygon];
pub const RANGES: &[Feature] = &[Rect, Circle, Polygon, Follow, Each];
pub const RANKINGS: &[Feature] = &[Nearest, FollowNearest, EachNearest];
pub const FORMS: &[Feature] = &[Rect, Circle, Polygon, Follow, Each, Nearest, FollowNearest, EachNearest];
pub const OPTIONS: &[Feature] = &[Where, Window, Margin, Dwell, Ttl];
pub const CHURN: &[Feature] = &[Remove, Cancel, Replace, Undo];
pub const ODDITIES: &[Feature] = &[Tick, Untimed, Disorder, Silence, OddIds, Migration, BadRecords];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Pace {
    /// Many records share each time.
    Frames,
    /// Nearly every record has a time of its own.
    Feed,
    /// Stretches of both.
    Mixed,
}

/// What is not switched on never occurs: by default records are dated, in order and valid.
#[derive(Clone, Debug)]
pub struct Recipe {
    pub features: Vec<Feature>,
    /// `None` leaves it to the seed.
    pub pace: Option<Pace>,
    pub objects: usize,
    pub queries: usize,
    pub records: usize,
    /// Keeps every object within [`Scenario::max_speed`](super::scenario::Scenario::max_speed).
    pub speed_limit: bool,
}

impl Recipe {
    pub fn of(features: &[Feature]) -> Recipe {
        let features = features.to_vec();
        Recipe { features, pace: None, objects: 24, queries: 8, records: 400, speed_limit: false }
    }

    pub fn everything() -> Recipe {
        Recipe::of(FORMS)
            .with(OPTIONS)
            .with(CHURN)
            .with(ODDITIES)
            .with(&[Set, Timed, Cross, Corridor, Derived, Schedule])
    }

    pub fn with(mut self, features: &[Feature]) -> Recipe {
        self.features.extend(features);
        self
    }

    pub fn without(mut self, features: &[Feature]) -> Recipe {
        self.features.retain(|feature| !features.contains(feature));
        self
    }

    pub fn pace(self, pace: Pace) -> Recipe {
        Recipe { pace: Some(pace), ..self }
    }

    pub fn size(self, objects: usize, queries: usize, records: usize) -> Recipe {
        Recipe { objects, queries, records, ..self }
    }

    pub fn speed_limit(self) -> Recipe {
        Recipe { speed_limit: true, ..self }
    }

    pub fn has(&self, feature: Feature) -> bool {
        self.features.contains(&feature)
    }
}
