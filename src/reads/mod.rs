//! What the library and the server both need to answer a question about the present.

mod answers;
mod evaluate;

pub(crate) use answers::{Answers, QueryAnswers};
pub(crate) use evaluate::{ObjectIndex, ObjectNo, Stopped};
