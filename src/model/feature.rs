//! What a query may ask for, and what a pipeline can give.

/// A form or an option that a pipeline may be unable to honour.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Feature {
    Fence,
    Everywhere,
    Follow,
    Each,
    Nearest,
    /// `k` with `follow` or `each`.
    MovingNearest,
    Where,
    Margin,
    /// The option `attrs`.
    EventAttrs,
    Cross,
    /// A line or a polygon with a radius.
    Corridor,
    Ttl,
    SkipFasterThan,
    /// It makes use of a limit on the objects' speed. No pipeline refuses one.
    MaxSpeed,
}

impl Feature {
    pub const ALL: [Feature; 14] = [
        Feature::Cross,
        Feature::Corridor,
        Feature::SkipFasterThan,
        Feature::EventAttrs,
        Feature::Fence,
        Feature::Everywhere,
        Feature::Follow,
        Feature::Each,
        Feature::Nearest,
        Feature::MovingNearest,
        Feature::Where,
        Feature::Margin,
        Feature::Ttl,
        Feature::MaxSpeed,
    ];

    fn name(self) -> &'static str {
        match self {
            Feature::Fence => "rectangles, circles and polygons",
            Feature::Everywhere => "\"everywhere\"",
            Feature::Follow => "\"follow\"",
            Feature::Each => "\"each\"",
            Feature::Nearest => "\"k\"",
            Feature::MovingNearest => "\"k\" around an object",
            Feature::Where => "filters",
            Feature::Margin => "\"margin\"",
            Feature::EventAttrs => "\"attrs\"",
            Feature::Cross => "\"cross\"",
            Feature::Corridor => "a \"geometry\" with a \"radius\"",
            Feature::Ttl => "a time to live",
            Feature::SkipFasterThan => "the skipping of jumps",
            Feature::MaxSpeed => "a speed limit",
        }
    }
}

/// What a pipeline cannot do. The default can do everything.
#[derive(Clone, Debug, Default)]
pub(crate) struct Abilities {
    pub pipeline: String,
    pub lacks: Vec<Feature>,
}

impl Abilities {
    pub fn check(&self, feature: Feature) -> Result<(), String> {
        if self.lacks.contains(&feature) {
            return Err(format!("the pipeline {} cannot honour {}", self.pipeline, feature.name()));
        }
        Ok(())
    }
}
