//! How records are read and cut into steps.

use crate::dssp::Window;
use crate::formats::{Context, InputOptions};
use std::time::Duration;

#[derive(Clone)]
pub(crate) struct IngestSettings {
    pub options: InputOptions,
    pub context: Context,
    pub reorder: Option<Window>,
    pub linger: Option<Duration>,
}
