//! The k nearest. Each answer keeps the objects of a circle that is a little wider than its list. The cells tell it
//! of every move in that circle, and search again when it may no longer hold the whole list.

mod answer;
mod pe;
mod search;

pub(in crate::schemes) use pe::NEAREST;
pub(super) use search::KnnSearch;
