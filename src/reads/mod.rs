//! What the library and the server both need to answer a question about the present.

mod answers;
mod evaluate;
mod holders;
mod order;

pub(crate) use answers::{Answers, QueryAnswers};
pub(crate) use evaluate::{Found, ObjectIndex, Stopped, search_copy};
pub(crate) use order::{sort_members, sort_pairs};
